//! The quantities to predict: T = constant + o'y + l'β + k'v + errors of unsampled units.

use super::Design;
use crate::control::Control;
use crate::error::Result;
use crate::math::rows::Rows;
use nalgebra::{DMatrix, DVector};

/// Each area's mean of its sampled clusters' effects. Many rows have it, so it is kept apart and
/// they stay short: in full, Z is Z + `of_rows` × `sums`.
#[derive(Clone)]
pub struct Composites {
    /// A 1 in each row, for its area.
    pub of_rows: Rows,
    pub sums: Rows,
    /// The clusters' term, and for each area the sum of the squared shares of its other clusters.
    pub term: usize,
    pub rests: Vec<f64>,
}

/// A shrunk term's part of Z, of which many rows are the same: `of_rows` × `distinct`.
#[derive(Clone)]
pub struct Repeated {
    pub of_rows: Rows,
    pub distinct: Rows,
}

impl Repeated {
    /// Adds it to `z`, whose rows may be an `average` of its own.
    pub fn add_to(&self, z: &Rows, average: Option<&Rows>, control: Control) -> Result<Rows> {
        let averaged = average.map(|own| own.product(&self.of_rows));
        let of_rows = averaged.as_ref().unwrap_or(&self.of_rows);
        Ok(z.plus(1.0, &of_rows.checked_product(&self.distinct, control)?))
    }
}

/// Targets as the user states them: contrast × (average × (offset + Xβ + Zv) + observed × e +
/// counted × y + noise).
#[derive(Clone)]
pub struct TargetRows {
    pub x: DMatrix<f64>,
    pub z: Rows,
    pub shrunk: Vec<Repeated>,
    pub composites: Option<Composites>,
    pub offset: Vec<f64>,
    pub average: Option<Rows>,
    /// The weights of sampled units' errors, in a finite population's mean.
    pub observed: Option<Rows>,
    /// The weights of the responses in fully sampled cells, and their offsets' share.
    pub counted: Option<(Rows, Vec<f64>)>,
    /// The variance of the unsampled units' errors, over σ².
    pub noise: Option<Vec<f64>>,
    /// The direct estimate is `direct × y + direct_offset`; a NaN offset means there is none.
    pub direct: Rows,
    pub direct_offset: Vec<f64>,
    pub contrast: Option<Rows>,
}

impl TargetRows {
    /// No targets, for a model that is only to be fitted.
    pub fn none(design: &Design) -> Self {
        TargetRows {
            x: DMatrix::zeros(0, design.p()),
            z: Rows::new(design.q()),
            shrunk: Vec::new(),
            composites: None,
            offset: Vec::new(),
            average: None,
            observed: None,
            counted: None,
            noise: None,
            direct: Rows::new(design.n()),
            direct_offset: Vec::new(),
            contrast: None,
        }
    }
}

#[derive(Clone)]
pub struct Targets {
    pub constant: Vec<f64>,
    pub observed: Rows,
    /// One column l for each target, in the engine's basis.
    fixed: DMatrix<f64>,
    pub random: Rows,
    /// Loadings on independent errors of variance σ², which contrasts may share.
    pub noise: Rows,
    pub direct: Rows,
    pub direct_offset: Vec<f64>,
}

impl Targets {
    pub fn new(design: &Design, rows: TargetRows, control: Control) -> Result<Self> {
        control.reserve("targets", 16.0 * rows.x.len() as f64 + 64.0 * rows.offset.len() as f64)?;
        let count = rows.direct.height();
        let mut targets = Targets {
            constant: rows.offset,
            observed: rows.observed.unwrap_or_else(|| Rows::zeros(count, design.n())),
            fixed: (rows.x * &design.x.r_inverse).transpose(),
            random: rows.z,
            noise: match rows.noise {
                Some(noise) => Rows::diagonal(noise.iter().map(|variance| variance.sqrt())),
                None => Rows::zeros(count, 0),
            },
            direct: rows.direct,
            direct_offset: rows.direct_offset,
        };
        if let Some(average) = &rows.average {
            targets.combine_signals(average, control)?;
        }
        let composites =
            rows.composites.map(|own| Repeated { of_rows: own.of_rows, distinct: own.sums });
        for part in rows.shrunk.iter().chain(&composites) {
            targets.random = part.add_to(&targets.random, rows.average.as_ref(), control)?;
        }
        if targets.observed.entry_count() > 0 {
            // o'e = o'y − o'Xβ − o'Zv.
            for (t, i, weight) in targets.observed.triplets() {
                (0..design.p()).for_each(|j| targets.fixed[(j, t)] -= weight * design.x.q[(i, j)]);
            }
            targets.random = targets.random.plus(-1.0, &targets.observed.product(&design.z));
        }
        if let Some((weights, offset)) = &rows.counted {
            targets.observed = targets.observed.plus(1.0, weights);
            targets
                .constant
                .iter_mut()
                .zip(offset)
                .for_each(|(constant, offset)| *constant += offset);
        }
        match &rows.contrast {
            Some(contrast) => targets.combined(contrast, control),
            None => Ok(targets),
        }
    }

    /// A target for each row of `weights`.
    pub fn combined(mut self, weights: &Rows, control: Control) -> Result<Self> {
        self.combine_signals(weights, control)?;
        for part in [&mut self.observed, &mut self.noise, &mut self.direct] {
            *part = weights.checked_product(part, control)?;
        }
        self.direct_offset = weights.times(&self.direct_offset);
        Ok(self)
    }

    fn combine_signals(&mut self, weights: &Rows, control: Control) -> Result<()> {
        let (p, count) = (self.fixed.nrows(), weights.height());
        control.reserve(
            "targets",
            8.0 * ((p + 1) * count) as f64 + weights.product_bytes(&self.random),
        )?;
        let mut fixed = DMatrix::zeros(p, count);
        for (t, row, weight) in weights.triplets() {
            fixed.column_mut(t).axpy(weight, &self.fixed.column(row), 1.0);
        }
        self.fixed = fixed;
        self.constant = weights.times(&self.constant);
        self.random = weights.product(&self.random);
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.constant.len()
    }

    #[inline(always)]
    pub fn fixed(&self, target: usize) -> &[f64] {
        let p = self.fixed.nrows();
        &self.fixed.as_slice()[target * p..(target + 1) * p]
    }

    #[inline(always)]
    pub fn noise_variance(&self, target: usize) -> f64 {
        self.noise.row(target).map(|(_, loading)| loading * loading).sum()
    }

    /// constant + o'y + l'β.
    pub fn synthetic(&self, target: usize, y: &[f64], beta: &DVector<f64>) -> f64 {
        let fixed: f64 = self.fixed(target).iter().zip(beta).map(|(l, beta)| l * beta).sum();
        self.constant[target] + self.observed.dot(target, y) + fixed
    }
}
