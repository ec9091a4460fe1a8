//! The laws from which censuses are drawn: at the estimates, or with their errors.
//!
//! A replicate first draws the transformation's parameter from its profile likelihood, and analyses
//! the data on that scale. It then simulates a sample from that fit and refits it. The errors of its
//! β and effects, studentised as the paper's pivot is, are added to the fit. So the mean of a large
//! area, on the model's scale, has the paper's interval.

use super::Indicators;
use crate::control::Control;
use crate::error::Result;
use crate::estimate::Status;
use crate::math::columns::column;
use crate::math::hermite;
use crate::math::lanes::{lane_of, splat_all, weighted_sum, Lanes, LANES};
use crate::math::normal::{density, upper_tail};
use crate::math::random::Key;
use crate::model::census::{Errors, Population};
use crate::model::nested::{Clustered, Empirical, Refitter, Scale, Solved};
use nalgebra::DMatrix;

/// The streams of a chunk, as children of its key.
const PARAMETER: usize = 0;
const TABLE: usize = 1;
const SAMPLE: usize = 2;
const CENSUS: usize = 3;
const REGIONS: usize = 4;
const CELLS: usize = 5;
const SPREADS: usize = 6;
const CLUSTERS: usize = 7;
const SLOPES: usize = 8;
const SHRUNK: usize = 9;

/// The data's fit on eight scales.
pub struct Analysed {
    pub scale: Scale,
    pub psi: Vec<Lanes>,
    pub solved: Solved,
}

/// The errors' law, and each cell's spread and extra share of x'β.
struct Noise {
    errors: Errors,
    spreads: Vec<Lanes>,
    slopes: Vec<Lanes>,
}

/// A chunk's populations, and the refits that they came from.
pub struct Replicated {
    pub population: Population,
    pub psi: Vec<Lanes>,
    pub statuses: [Status; LANES],
}

pub struct Populations<'a> {
    scheme: &'a Indicators,
    /// The least-squares β and its fitted values, from which responses are measured.
    baseline: (Vec<f64>, Vec<f64>),
    /// The transpose of the map from the engine's β to the user's.
    to_user: DMatrix<f64>,
    pub own: Analysed,
    /// Each sampled unit's x'β.
    signals: Vec<f64>,
    empirical: Option<Empirical>,
}

impl<'a> Populations<'a> {
    pub fn new(scheme: &'a Indicators, psi: &[f64], control: Control) -> Result<Self> {
        let (model, psi) = (&scheme.setting.model, splat_all(psi));
        let (beta, residuals) = model.design().x.project(&scheme.z);
        let solved = model.solve(&splat_all(&residuals), &psi, control)?;
        let signals: Vec<f64> =
            scheme.z.iter().zip(&solved.residuals).map(|(z, r)| z - r.0[0]).collect();
        let empirical =
            scheme.setting.is_empirical.then(|| Empirical::new(model, &signals, &solved.residuals));
        let fitted = scheme.z.iter().zip(&residuals).map(|(z, residual)| z - residual).collect();
        Ok(Populations {
            scheme,
            baseline: (beta.data.into(), fitted),
            to_user: model.design().x.r_inverse.transpose(),
            signals,
            empirical,
            own: Analysed { scale: scheme.transformation.at(None, scheme.range), psi, solved },
        })
    }

    /// The errors under a fit. `scores` gives the normal scores of a stream and a cell.
    fn noise(
        &self,
        fit: &Analysed,
        key: Key,
        resample: bool,
        scores: impl Fn(usize, usize) -> Lanes,
    ) -> Noise {
        let model = &self.scheme.setting.model;
        let (variance, cells) = (model.error_variance(&fit.psi), 0..model.cell_count());
        let Some(law) = &self.empirical else {
            let [spreads, slopes] =
                [variance.sqrt(), Lanes::ZERO].map(|own| vec![own; cells.len()]);
            return Noise { errors: Errors::Normal, spreads, slopes };
        };
        let table = law.table(model, (&fit.solved.residuals, variance), key.child(TABLE), resample);
        Noise {
            errors: Errors::Table(table),
            spreads: cells.clone().map(|cell| law.spread(cell, scores(SPREADS, cell))).collect(),
            slopes: cells.map(|cell| law.slope(cell, scores(SLOPES, cell))).collect(),
        }
    }

    /// `beta` is measured from the baseline. A cell's slope turns about its sample's mean.
    fn population(
        &self,
        scale: &Scale,
        (beta, mut levels): (&[Lanes], Vec<Lanes>),
        Noise { errors, spreads, slopes }: Noise,
        key: Key,
    ) -> Population {
        let setting = &self.scheme.setting;
        let (mut beta, p) = (beta.to_vec(), self.baseline.0.len());
        beta.iter_mut().zip(&self.baseline.0).for_each(|(beta, &base)| *beta = *beta + base);
        for (cell, (level, &slope)) in levels.iter_mut().zip(&slopes).enumerate() {
            *level -= slope * setting.model.mean_signal(cell, &beta);
        }
        let fixed = (0..p).map(|j| weighted_sum(column(&self.to_user, j), &beta));
        Population {
            scale: scale.clone(),
            gains: slopes.into_iter().map(|slope| slope + 1.0).collect(),
            beta: fixed.chain(beta[p..].iter().copied()).collect(),
            errors: if setting.is_averaged { averaged(errors) } else { errors },
            key: key.child(CENSUS),
            levels,
            spreads,
        }
    }

    /// With the parameters at their estimates. Each effect and departure is at the normal `scores`
    /// of a key of its own, which is the same whatever `key` is.
    pub fn estimated(&self, key: Key, scores: impl Fn(Key) -> Lanes) -> Population {
        let (Analysed { scale, solved, .. }, model) = (&self.own, &self.scheme.setting.model);
        let scores = |stream: usize, at: usize| scores(Key::new(0).child(stream).child(at));
        let levels = solved.effects.iter().enumerate().map(|(cell, effect)| {
            effect.mean
                + effect.own * scores(CELLS, cell)
                + effect.shared * scores(REGIONS, model.region(cell))
        });
        let mut noise = self.noise(&self.own, key, false, scores);
        noise.spreads.iter_mut().zip(&solved.effects).for_each(|(own, cell)| *own *= cell.spread);
        self.population(scale, (&solved.beta, levels.collect()), noise, key)
    }

    /// Sets the sampled units' `z` to their cells' levels, plus new errors and clusters' effects.
    fn draw_sample(
        &self,
        fit: &Analysed,
        (errors, spreads, levels): (&Errors, &[Lanes], &[Lanes]),
        key: Key,
        z: &mut [Lanes],
    ) -> Vec<Clustered> {
        let model = &self.scheme.setting.model;
        errors.draw(key.child(SAMPLE), 0, z);
        let sd = if self.empirical.is_some() {
            model.error_variance(&fit.psi).sqrt()
        } else {
            Lanes::ONE
        };
        let mut cells = model.cluster(z, (&fit.psi, sd), key.child(CLUSTERS));
        z.iter_mut()
            .zip(&model.cells)
            .for_each(|(z, &cell)| *z = *z * spreads[cell] + levels[cell]);
        cells.iter_mut().zip(spreads).for_each(|(cell, &spread)| cell.mean *= spread);
        cells
    }

    /// New incomes for the sampled units, from a population at the estimates.
    pub fn resurvey(&self, population: &Population, key: Key) -> Vec<Lanes> {
        let (setting, Population { errors, spreads, levels, gains, .. }) =
            (&self.scheme.setting, population);
        let mut incomes = vec![Lanes::ZERO; self.signals.len()];
        // The population has its own clusters' means and spreads, which give way to the new ones.
        let effects = spreads.iter().zip(&self.own.solved.effects);
        let spreads: Vec<Lanes> = effects.map(|(&spread, effect)| spread / effect.spread).collect();
        let cells = self.draw_sample(&self.own, (errors, &spreads, levels), key, &mut incomes);
        for (i, (income, &cell)) in incomes.iter_mut().zip(&setting.model.cells).enumerate() {
            *income += gains[cell] * self.signals[i] + setting.offset[i] - cells[cell].mean;
        }
        population.scale.back(&mut incomes);
        incomes
    }

    /// The data, analysed with the transformation's parameter drawn.
    fn reanalysed(
        &self,
        refitter: &Refitter,
        key: Key,
        control: Control,
    ) -> Result<(Analysed, [Status; LANES])> {
        let Indicators { transformation, range, incomes, setting, .. } = self.scheme;
        let scale = transformation.at(Some(key.normals(0)), *range);
        let mut z = vec![Lanes::ZERO; incomes.len()];
        vectorised!(for ((z, &y), &base) in z.iter_mut().zip(incomes).zip(&self.baseline.1) {
            *z = scale.forward(y) - base;
        });
        let (psi, statuses) = refitter.fit(&z, control)?;
        Ok((Analysed { solved: setting.model.solve(&z, &psi, control)?, scale, psi }, statuses))
    }

    pub fn replicated(
        &self,
        refitter: &Refitter,
        key: Key,
        control: Control,
    ) -> Result<Replicated> {
        let model = &self.scheme.setting.model;
        let drawn = (self.scheme.transformation.is_estimated())
            .then(|| self.reanalysed(refitter, key.child(PARAMETER), control))
            .transpose()?;
        let fit = drawn.as_ref().map_or(&self.own, |drawn| &drawn.0);
        let normals = |stream: usize, at: usize| key.child(stream).child(at).normals(0);
        let mut noise = self.noise(fit, key, true, normals);

        let effect = |cell: usize| {
            model.cell_variance(&fit.psi, cell).sqrt() * normals(CELLS, cell)
                + model.region_variance(&fit.psi).sqrt() * normals(REGIONS, model.region(cell))
        };
        let effects: Vec<Lanes> = (0..model.cell_count()).map(effect).collect();
        let mut z = vec![Lanes::ZERO; model.cells.len()];
        let cells = self.draw_sample(fit, (&noise.errors, &noise.spreads, &effects), key, &mut z);
        let shrunk = model.add_shrunk(&fit.psi, |j| normals(SHRUNK, j), &mut z);
        let (psi, mut statuses) = refitter.fit(&z, control)?;
        let mut refit = model.solve(&z, &psi, control)?;

        // The true β is 0, so with this `refit.beta` holds errors.
        let estimates = &mut refit.beta[self.baseline.0.len()..];
        estimates.iter_mut().zip(shrunk).for_each(|(estimate, truth)| *estimate -= truth);
        // Slopes within cells are studentised by the errors' SD.
        let within = model.error_variance(&fit.psi).sqrt() / model.error_variance(&psi).sqrt();
        let beta: Vec<Lanes> = fit
            .solved
            .beta
            .iter()
            .zip(&refit.beta)
            .map(|(&own, &drawn)| own - drawn * within)
            .collect();
        let level = |cell: usize| {
            let (own, refitted) = (&fit.solved.effects[cell], &refit.effects[cell]);
            let (ratio, fixed) = (own.sd() / refitted.sd(), model.mean_signal(cell, &refit.beta));
            let ratio = (ratio.is_finite() & Lanes::ZERO.below(ratio)).select(ratio, within);
            own.mean
                + (effects[cell] + cells[cell].mean - refitted.mean - fixed) * ratio
                + fixed * within
        };
        let levels = (0..model.cell_count()).map(level).collect();
        for (cell, spread) in noise.spreads.iter_mut().enumerate() {
            *spread *=
                fit.solved.effects[cell].spread * cells[cell].spread / refit.effects[cell].spread;
        }
        // A resampled table already errs in its variance, but for the clusters' part.
        if self.empirical.is_none() || model.clusters.is_some() {
            noise.spreads.iter_mut().for_each(|spread| *spread *= within);
        }
        for (lane, status) in statuses.iter_mut().enumerate() {
            if drawn.as_ref().is_some_and(|drawn| !drawn.1[lane].is_usable()) {
                *status = Status::Failed;
            }
        }
        let population = self.population(&fit.scale, (&beta, levels), noise, key);
        Ok(Replicated { population, psi, statuses })
    }
}

/// A few errors that stand for a law: Gauss-Hermite nodes, or the means of a table's slices, which
/// are half a normal score wide.
pub fn averaged(errors: Errors) -> Errors {
    let Errors::Table(table) = errors else {
        let hermite::Rule { centre, pairs } = hermite::rule(4);
        let pair = |&(z, w): &(f64, f64)| {
            [z, -z].map(|z| (Lanes::splat(z), w * density(z) / density(0.0)))
        };
        return Errors::Averaged(
            pairs.iter().flat_map(pair).chain([(Lanes::ZERO, *centre)]).collect(),
        );
    };
    let sorted: [Vec<f64>; LANES] = std::array::from_fn(|lane| {
        let mut errors = lane_of(&table, lane);
        errors.sort_unstable_by(f64::total_cmp);
        errors
    });
    let end =
        |step: i32| (upper_tail(-0.5 * f64::from(step)) * table.len() as f64).round() as usize;
    let slices = (-12..12).map(|step| end(step)..end(step + 1)).filter(|slice| !slice.is_empty());
    let node = |slice: std::ops::Range<usize>| {
        let sum = Lanes::from_fn(|lane| sorted[lane][slice.clone()].iter().sum());
        (sum / slice.len() as f64, slice.len() as f64 / table.len() as f64)
    };
    Errors::Averaged(slices.map(node).collect())
}
