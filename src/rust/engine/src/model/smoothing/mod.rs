//! Sampling variances that are themselves estimates, smoothed.
//!
//! 1. A trend, E v = k exp(z'b), where k is 1/n − 1/N.
//! 2. What v owes to its area's own estimate is taken out.
//! 3. What is left of v over its trend is shrunk towards 1, unless it is an outlier.

mod gamma;
mod link;
mod prior;

use crate::control::Control;
use crate::error::{Error, Result};
use nalgebra::DMatrix;
pub(super) use prior::Prior;

/// A known variance counts in the trend as an estimate with this many degrees of freedom.
const KNOWN_DF: f64 = 1e6;

/// A sample of up to this many degrees of freedom may well be all ties, so its zero counts in the
/// trend. A larger one's zero is more likely a single cluster, and at twice this it counts for nothing.
const MOST_TIED_DF: f64 = 4.0;
/// An estimate under this share of its trend is treated more and more as a zero is.
const ALL_BUT_ZERO: f64 = 1e-4;

/// All but the estimates themselves. Each vector has a value for each sampled area.
#[derive(Clone)]
pub struct Smoother {
    /// Infinite for a known variance, and 0 where there is no estimate.
    pub df: Vec<f64>,
    /// k: 0 for a full count, and NaN for a known variance that is outside the trend.
    pub factors: Vec<f64>,
    /// z, whose first column is ones, and the prior precisions of b.
    pub trend: DMatrix<f64>,
    pub penalties: Vec<f64>,
    /// The covariates of the model for the means.
    pub x: DMatrix<f64>,
}

/// A true variance is its smoothed one times exp(own × u + shared'w + a constant), for independent
/// standard normals u of its own and w that all areas share.
#[derive(Clone)]
pub struct Uncertainty {
    pub own: Vec<f64>,
    pub shared: DMatrix<f64>,
}

impl Uncertainty {
    /// The area's own part has mean 1. The trend's has its log's posterior mean, which for a gamma
    /// likelihood is half its variance above the estimate.
    pub fn constant(&self, i: usize) -> f64 {
        0.5 * (self.shared.row(i).norm_squared() - self.own[i].powi(2))
    }
}

pub struct Smoothed {
    pub variances: Vec<f64>,
    pub trend: Vec<f64>,
    pub prior_df: f64,
    pub uncertainty: Uncertainty,
}

/// The degrees of freedom that each estimate has in the trend, and for its own area.
struct Degrees {
    in_trend: Vec<f64>,
    own: Vec<f64>,
}

fn pick(values: &[f64], rows: &[usize]) -> Vec<f64> {
    rows.iter().map(|&i| values[i]).collect()
}

fn weighted_mean(values: &[f64], weights: &[f64]) -> f64 {
    values.iter().zip(weights).map(|(v, w)| v * w).sum::<f64>() / weights.iter().sum::<f64>()
}

/// The precision of a variance over its trend, from its own error and the areas' real differences.
fn precisions(df: &[f64], prior_df: f64) -> Vec<f64> {
    df.iter().map(|df| 0.5 / (1.0 / df + 1.0 / (prior_df + 2.0))).collect()
}

/// The `ratios` with their link to the `residuals` taken out, and their chances of being outliers.
/// Outliers have no say in the link. They raise the trend, so they are first sought about a
/// mean with no ratio over 1, and then again about the others' link, which may explain them.
fn unlink(
    ratios: &[f64],
    df: &Degrees,
    weights: &[f64],
    residuals: Option<&[f64]>,
) -> Result<[Vec<f64>; 2]> {
    let count = df.own.iter().map(|df| df.min(1.0)).sum();
    let without = |outliers: &[f64]| -> Vec<f64> {
        weights.iter().zip(outliers).map(|(weight, chance)| weight * (1.0 - chance)).collect()
    };
    let unlinked = |weights: &[f64]| -> Result<Vec<f64>> {
        let Some(residuals) = residuals else { return Ok(ratios.to_vec()) };
        let factors = link::factors((ratios, count), &df.in_trend, weights, residuals)?;
        Ok(ratios.iter().zip(factors).map(|(ratio, factor)| ratio / factor).collect())
    };
    let capped: Vec<f64> = ratios.iter().map(|ratio| ratio.min(1.0)).collect();
    let others =
        without(&prior::outliers((ratios, weighted_mean(&capped, weights)), &df.own, count));
    let first = unlinked(&others)?;
    let outliers = prior::outliers((&first, weighted_mean(&first, &others)), &df.own, count);
    let last = unlinked(&without(&outliers))?;
    let rescale = weighted_mean(ratios, weights) / weighted_mean(&last, weights);
    Ok([last.iter().map(|ratio| ratio * rescale).collect(), outliers])
}

impl Smoother {
    /// `raw` may be anything where `df` is 0. With no `y`, step 2 is left out.
    pub fn smooth(&self, raw: &[f64], y: Option<&[f64]>, control: Control) -> Result<Smoothed> {
        control
            .reserve("model", 24.0 * (self.x.len() + self.trend.len() + 16 * raw.len()) as f64)?;
        let used: Vec<usize> =
            (0..raw.len()).filter(|&i| self.df[i] > 0.0 && self.factors[i] > 0.0).collect();
        // How far each estimate is believed as it stands, from 0 to 1.
        let mut belief: Vec<f64> = used.iter().map(|&i| f64::from(raw[i] > 0.0)).collect();
        let mut df = self.degrees(&used, &belief);
        let (mut trend, mut weights) = self.fit_trend(raw, &used, &df)?;
        let is_all_but_zero = |i: usize| raw[i] < ALL_BUT_ZERO * trend[i] && self.df[i].is_finite();
        if used.iter().any(|&i| raw[i] > 0.0 && is_all_but_zero(i)) {
            for (belief, &i) in belief.iter_mut().zip(&used).filter(|pair| is_all_but_zero(*pair.1))
            {
                *belief = raw[i] / (ALL_BUT_ZERO * trend[i]);
            }
            df = self.degrees(&used, &belief);
            (trend, weights) = self.fit_trend(raw, &used, &df)?;
        }
        let usual = |i: usize| if self.df[i].is_finite() { trend[i] } else { raw[i] };
        let usual: Vec<f64> = (0..raw.len()).map(usual).collect();
        let residuals = y.map(|y| link::residuals(&self.x, y, &usual, control)).transpose()?;
        let residuals = residuals.map(|all| pick(&all, &used));
        let ratios: Vec<f64> = used.iter().map(|&i| raw[i] / trend[i]).collect();
        let [unlinked, outliers] = unlink(&ratios, &df, &weights, residuals.as_deref())?;
        let (prior, apart) = (Prior::new(&unlinked, &df.own), Prior::of_outliers());
        let shrink =
            |prior: &Prior, at: usize, ratio: f64| ratio + prior.share(df.own[at]) * (1.0 - ratio);
        let shrunk: Vec<f64> = (0..used.len()).map(|at| shrink(&prior, at, unlinked[at])).collect();
        let mean = weighted_mean(&shrunk, &weights);
        let (mut shares, mut smoothed) = (vec![1.0; raw.len()], vec![mean.recip(); raw.len()]);
        let mut log_variances = vec![prior.log_variance(0.0); raw.len()];
        for (at, &i) in used.iter().enumerate() {
            // With no degrees of freedom of its own, an area has no estimate that could stand.
            let (df, outlier) = (df.own[at], outliers[at] * df.own[at].min(1.0));
            let either = |own: f64, usual: f64| outlier * own + (1.0 - outlier) * usual;
            // Keeping the mean moves the trend's share alone.
            let usual = shrunk[at] / mean.powf(prior.share(df));
            smoothed[i] = either(shrink(&apart, at, ratios[at]), usual);
            shares[i] = either(apart.share(df), prior.share(df));
            log_variances[i] = either(apart.log_variance(df), prior.log_variance(df));
        }
        let variance =
            |i: usize| if self.df[i].is_finite() { trend[i] * smoothed[i] } else { raw[i] };
        Ok(Smoothed {
            variances: (0..raw.len()).map(variance).collect(),
            prior_df: prior.df(),
            uncertainty: self.uncertainty(&shares, &log_variances, &used, &weights)?,
            trend,
        })
    }

    /// A zero says nothing of its own area but that its sample was small. It may count in the
    /// trend, whose mean it is part of.
    fn degrees(&self, used: &[usize], belief: &[f64]) -> Degrees {
        let of = |(&i, belief): (&usize, &f64)| {
            let df = self.df[i].min(KNOWN_DF);
            let if_zero = df.min(2.0 * MOST_TIED_DF - df).max(0.0);
            (belief * df + (1.0 - belief) * if_zero, belief * df)
        };
        let (in_trend, own) = used.iter().zip(belief).map(of).unzip();
        Degrees { in_trend, own }
    }

    /// Each area's trend, and the weights of those `used`. A first fit, as if areas differed
    /// little, shows how much they do.
    fn fit_trend(&self, raw: &[f64], used: &[usize], df: &Degrees) -> Result<(Vec<f64>, Vec<f64>)> {
        let z = self.trend.select_rows(used);
        let scaled: Vec<f64> = used.iter().map(|&i| raw[i] / self.factors[i]).collect();
        let first =
            &z * gamma::fit(&z, &scaled, &precisions(&df.in_trend, 100.0), &self.penalties)?;
        let ratios: Vec<f64> = scaled.iter().zip(&first).map(|(v, log)| v / log.exp()).collect();
        let weights = precisions(&df.in_trend, Prior::new(&ratios, &df.own).df());
        let logs = &self.trend * gamma::fit(&z, &scaled, &weights, &self.penalties)?;
        Ok((logs.iter().zip(&self.factors).map(|(log, k)| k * log.exp()).collect(), weights))
    }

    fn uncertainty(
        &self,
        shares: &[f64],
        log_variances: &[f64],
        used: &[usize],
        weights: &[f64],
    ) -> Result<Uncertainty> {
        let information =
            gamma::information(&self.trend.select_rows(used), weights, &self.penalties);
        let root = information.cholesky().ok_or(Error::NotConverged)?.l();
        let solved = root.solve_lower_triangular(&self.trend.transpose());
        let mut shared = solved.ok_or(Error::NotConverged)?.transpose();
        let mut own = vec![0.0; shares.len()];
        for (i, mut loadings) in shared.row_iter_mut().enumerate() {
            if self.df[i].is_finite() {
                own[i] = log_variances[i].sqrt();
                loadings *= shares[i];
            } else {
                loadings.fill(0.0);
            }
        }
        Ok(Uncertainty { own, shared })
    }
}
