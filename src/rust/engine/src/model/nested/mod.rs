//! The nested-error model as a census needs it: units in cells, which may lie in regions, with a
//! random intercept for each. Sampled units may also lie in clusters, within their cells. It is
//! fitted and solved for eight responses at a time.

mod clusters;
mod departures;
mod errors;
mod profile;
mod refit;
mod scale;

pub use clusters::{Clustered, Clusters};
pub use errors::Empirical;
pub use refit::Refitter;
pub use scale::{Scale, TransformFamily, Transformation, REACH};

use super::oneway::{Pseudo, Weighting};
use super::sparse::Sparse;
use super::{Model, Path};
use crate::control::Control;
use crate::design::{Design, DesignRows, Working};
use crate::error::Result;
use crate::math::columns::column;
use crate::math::lanes::{weighted_sum, Lanes, LANE_BYTES};
use crate::math::rows::Rows;
use crate::math::tall::Tall;
use nalgebra::DMatrix;
use std::sync::Arc;

/// Where the units lie. Cells and regions need not have any.
pub struct Nesting {
    /// Each sampled unit's cell, and each cell's region.
    pub cells: Vec<usize>,
    pub regions: Vec<usize>,
    /// The terms of the cells, and of the regions if there are several.
    pub term: usize,
    pub region_term: Option<usize>,
    pub clusters: Option<Clusters>,
    pub sizes: Option<Sizes>,
    pub weights: Option<Vec<f64>>,
    /// For survey weights with several terms.
    pub working: Option<Working>,
}

/// A term that adds C / N to each cell's variance.
pub struct Sizes {
    pub term: usize,
    pub populations: Vec<f64>,
}

enum Fitter {
    OneWay(Pseudo),
    /// The model, and the working one that predicts if there are weights.
    Sparse(Box<Sparse>, Option<Box<Sparse>>),
}

pub struct Nested {
    fitter: Fitter,
    pub cells: Vec<usize>,
    regions: Vec<usize>,
    term: usize,
    region_term: Option<usize>,
    pub clusters: Option<Clusters>,
    sizes: Option<Sizes>,
    /// The columns of the shrunk coefficients, which follow β wherever that stands.
    shrunk: Tall,
    /// The survey weights, of which the largest is 1.
    weights: Vec<f64>,
    /// Each sampled unit's cluster, or else its cell.
    group_of: Vec<usize>,
    groups: Vec<Group>,
    /// A column for each cell: its sample's mean of X and of `shrunk`, or else that of the whole sample.
    x_means: DMatrix<f64>,
}

/// The sampled units of one cluster, or of a cell that has none.
#[derive(Clone, Copy, Default)]
struct Group {
    cell: usize,
    /// Their number, their weight, and their effective number.
    size: f64,
    total: f64,
    effective: f64,
}

/// A cell's effect, which includes its region's, given the data and with β known.
pub struct Effect {
    pub mean: Lanes,
    /// The SDs of its own part, and of the part that its region's cells share.
    pub own: Lanes,
    pub shared: Lanes,
    /// The SD of the cell's units about it, over the errors'. It is 1 without clusters.
    pub spread: Lanes,
}

impl Effect {
    pub fn sd(&self) -> Lanes {
        (self.own * self.own + self.shared * self.shared).sqrt()
    }
}

pub struct Solved {
    /// In the engine's basis, and then any shrunk coefficients.
    pub beta: Vec<Lanes>,
    /// The response less Xβ.
    pub residuals: Vec<Lanes>,
    pub effects: Vec<Effect>,
}

impl Group {
    fn all(group_of: &[usize], cells: &[usize], weights: &[f64]) -> Vec<Self> {
        let mut groups = vec![Group::default(); group_of.iter().max().map_or(0, |last| last + 1)];
        for ((&at, &cell), weight) in group_of.iter().zip(cells).zip(weights) {
            let Group { size, total, effective, .. } = groups[at];
            groups[at] = Group {
                cell,
                size: size + 1.0,
                total: total + weight,
                effective: effective + weight * weight,
            };
        }
        groups.iter_mut().for_each(|group| group.effective = group.total.powi(2) / group.effective);
        groups
    }
}

impl Nested {
    pub fn new(rows: DesignRows, nesting: Nesting, control: Control) -> Result<Self> {
        let Nesting { cells, regions, term, region_term, clusters, sizes, weights, working } =
            nesting;
        let working =
            working.map(|own| Sparse::new(Design::new(own.of(&rows), None, control)?, control));
        let (working, design) =
            (working.transpose()?.map(Box::new), Design::new(rows, None, control)?);
        let shrunk = Tall::new(&design.z, &design.shrunk_groups());
        let (n, p, count) = (design.n(), design.p() + shrunk.width(), regions.len());
        control.reserve(
            "model",
            (8 * p * count) as f64 + 12.0 * LANE_BYTES * ((n + count) * control.threads()) as f64,
        )?;
        let mut weights = weights.unwrap_or_else(|| vec![1.0; n]);
        let largest = weights.iter().copied().fold(0.0, f64::max);
        weights.iter_mut().for_each(|weight| *weight /= largest);
        let sums = |value: &dyn Fn(usize) -> f64| {
            let mut sums = vec![0.0; count];
            cells.iter().enumerate().for_each(|(i, &cell)| sums[cell] += value(i));
            sums
        };
        let totals = sums(&|i| weights[i]);
        let group_of = clusters.as_ref().map_or(&cells, |own| &own.of_unit).clone();
        let groups = Group::all(&group_of, &cells, &weights);
        let mut x_means = DMatrix::zeros(p, count);
        for j in 0..p {
            let x: Vec<f64> = match j.checked_sub(design.p()) {
                Some(j) => shrunk.column(j).collect(),
                None => column(&design.x.q, j).to_vec(),
            };
            let own = sums(&|i| weights[i] * x[i]);
            let overall = own.iter().sum::<f64>() / totals.iter().sum::<f64>();
            for (cell, &total) in totals.iter().enumerate() {
                x_means[(j, cell)] = if total > 0.0 { own[cell] / total } else { overall };
            }
        }
        let fitter = match Path::new(design, control)? {
            Path::OneWay(model) => {
                let weighting = Arc::new(Weighting::new(&model, &weights, control)?);
                Fitter::OneWay(Pseudo { model, weighting, reweighing: Rows::new(n) })
            }
            Path::Sparse(model) => Fitter::Sparse(model, working),
        };
        Ok(Nested {
            fitter,
            cells,
            regions,
            term,
            region_term,
            clusters,
            sizes,
            shrunk,
            weights,
            group_of,
            groups,
            x_means,
        })
    }

    /// The model whose likelihood is maximised: it has no survey weights.
    pub fn unweighted(&self) -> &dyn Model {
        match &self.fitter {
            Fitter::OneWay(pseudo) => &*pseudo.model,
            Fitter::Sparse(model, _) => &**model,
        }
    }

    pub fn predictor(&self) -> &dyn Model {
        match &self.fitter {
            Fitter::OneWay(pseudo) => pseudo,
            Fitter::Sparse(model, working) => &**working.as_ref().unwrap_or(model),
        }
    }

    pub fn design(&self) -> &Design {
        self.unweighted().design()
    }

    pub fn cell_count(&self) -> usize {
        self.regions.len()
    }

    pub fn region(&self, cell: usize) -> usize {
        self.regions[cell]
    }

    pub fn region_variance(&self, psi: &[Lanes]) -> Lanes {
        self.region_term.map_or(Lanes::ZERO, |term| psi[term])
    }

    pub fn cell_variance(&self, psi: &[Lanes], cell: usize) -> Lanes {
        let of_size = |sizes: &Sizes| psi[sizes.term] / sizes.populations[cell];
        psi[self.term] + self.sizes.as_ref().map_or(Lanes::ZERO, of_size)
    }

    /// With their clusters'.
    pub fn error_variance(&self, psi: &[Lanes]) -> Lanes {
        psi[psi.len() - 1] + self.cluster_variance(psi)
    }

    /// Draws the shrunk coefficients from standard `scores`, and adds their part to the sample's `z`.
    pub fn add_shrunk(
        &self,
        psi: &[Lanes],
        mut scores: impl FnMut(usize) -> Lanes,
        z: &mut [Lanes],
    ) -> Vec<Lanes> {
        let terms = self.design().terms.iter().filter(|term| term.is_shrunk);
        let sds = terms.flat_map(|term| vec![psi[term.covariance.start].sqrt(); term.levels]);
        let coefficients: Vec<Lanes> = sds.enumerate().map(|(j, sd)| sd * scores(j)).collect();
        self.move_by_shrunk(&coefficients, 1.0, z);
        coefficients
    }

    fn move_by_shrunk(&self, coefficients: &[Lanes], sign: f64, z: &mut [Lanes]) {
        if !coefficients.is_empty() {
            let mut parts = z.to_vec();
            self.shrunk.times(coefficients, &mut parts);
            z.iter_mut().zip(parts).for_each(|(z, part)| *z += part * sign);
        }
    }

    fn cluster_variance(&self, psi: &[Lanes]) -> Lanes {
        self.clusters.as_ref().map_or(Lanes::ZERO, |own| psi[own.term])
    }

    /// x̄'β for a cell.
    pub fn mean_signal(&self, cell: usize, beta: &[Lanes]) -> Lanes {
        weighted_sum(column(&self.x_means, cell), beta)
    }

    pub fn solve(&self, z: &[Lanes], psi: &[Lanes], control: Control) -> Result<Solved> {
        let beta = match &self.fitter {
            Fitter::OneWay(pseudo) => {
                pseudo.weighting.solve(z, pseudo.model.internal_lanes(psi).0).beta
            }
            Fitter::Sparse(model, working) => {
                working.as_ref().unwrap_or(model).coefficients(z, psi, control)?
            }
        };
        let mut residuals = z.to_vec();
        let (fixed, shrunk) = beta.split_at(self.design().p());
        self.move_by_shrunk(shrunk, -1.0, &mut residuals);
        vectorised!(for (j, &beta) in fixed.iter().enumerate() {
            for (residual, &x) in residuals.iter_mut().zip(column(&self.design().x.q, j)) {
                *residual -= beta * x;
            }
        });
        let mut means = vec![Lanes::ZERO; self.groups.len()];
        for ((&at, &residual), &weight) in self.group_of.iter().zip(&residuals).zip(&self.weights) {
            means[at] += residual * (weight / self.groups[at].total);
        }
        let effects = self.with_clusters(self.effects(&means, psi), &means, psi);
        Ok(Solved { effects, beta, residuals })
    }

    /// Each cell's residual mean r̄, and its precision as a measure of the cell's effect. A cluster
    /// counts by its precision times its units' mean weight.
    fn cell_means(&self, means: &[Lanes], psi: &[Lanes]) -> Vec<[Lanes; 2]> {
        let (of_clusters, of_errors) = (self.cluster_variance(psi), psi[psi.len() - 1]);
        let mut sums = vec![[Lanes::ZERO; 3]; self.cell_count()];
        for (group, &mean) in self.groups.iter().zip(means).filter(|pair| pair.0.size > 0.0) {
            let variance = of_clusters + of_errors / group.effective;
            let weight =
                (of_clusters + of_errors / group.size).recip() * (group.total / group.size);
            let [total, sum, square] = &mut sums[group.cell];
            (*total, *sum, *square) =
                (*total + weight, *sum + weight * mean, *square + weight * weight * variance);
        }
        let of_cell = |[total, sum, square]: [Lanes; 3]| {
            [sum / total, total * total / square]
                .map(|value| Lanes::ZERO.below(total).select(value, Lanes::ZERO))
        };
        sums.into_iter().map(of_cell).collect()
    }

    /// Given its region's effect u, a cell's own is γ(r̄ − u). Each r̄ also measures u.
    fn effects(&self, of_groups: &[Lanes], psi: &[Lanes]) -> Vec<Effect> {
        let (of_regions, of_cell) =
            (self.region_variance(psi), |cell| self.cell_variance(psi, cell));
        let (means, information): (Vec<_>, Vec<_>) =
            self.cell_means(of_groups, psi).into_iter().map(|[a, b]| (a, b)).unzip();
        let precision = |cell: usize| information[cell] / (of_cell(cell) * information[cell] + 1.0);
        let mut sums = vec![[Lanes::ZERO; 2]; self.regions.iter().max().map_or(0, |last| last + 1)];
        for (cell, &region) in self.regions.iter().enumerate() {
            sums[region][0] += precision(cell);
            sums[region][1] += precision(cell) * means[cell];
        }
        let effect = |cell: usize| {
            let [information, score] = sums[self.regions[cell]];
            let variance = of_regions / (of_regions * information + 1.0);
            let gamma = of_cell(cell) * precision(cell);
            let rest = (Lanes::ONE - gamma).max(Lanes::ZERO);
            Effect {
                mean: gamma * means[cell] + rest * variance * score,
                own: (rest * of_cell(cell)).sqrt(),
                shared: rest * variance.sqrt(),
                spread: Lanes::ONE,
            }
        };
        (0..self.cell_count()).map(effect).collect()
    }
}
