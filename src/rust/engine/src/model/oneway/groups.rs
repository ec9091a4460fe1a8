//! A design reduced to group means and within-group cross-products.

use super::nodes::compress;
use crate::control::Control;
use crate::design::{typical, Design};
use crate::error::{Error, Result};
use crate::estimate::{standard_error_at_zero, Estimator};
use crate::math::lanes::{splat_all, Lanes};
use nalgebra::{DMatrix, DVector};

#[derive(Clone)]
pub struct Groups {
    /// The typical variance of a group's mean, over σ²: s² = σ² × `unit`.
    pub unit: f64,
    pub d: Vec<f64>,
    /// The groups' means of X.
    pub x: DMatrix<f64>,
    /// The group of each column of Z, if it has data.
    pub of_effect: Vec<Option<u32>>,
    /// Each row's group, and its weight in that group's mean.
    members: Vec<Option<(u32, f64)>>,
    pub within: Option<Within>,
    /// log det Σ − n log s² − Σ log(a + dᵢ).
    pub log_jacobian: f64,
    /// Sums over groups of f(dᵢ)xᵢxᵢ' equal sums over these few nodes of f(node) × moment.
    pub nodes: Vec<f64>,
    /// One row for each node: the packed moment, then the node's count of groups.
    pub moments: DMatrix<f64>,
    /// The degrees of freedom that the means have for a.
    pub between_df: usize,
    pub automatic_floor: f64,
    /// Where a few d are all but zero, rounding swamps the likelihood below this a.
    pub least_a: f64,
}

#[derive(Clone)]
pub struct Within {
    pub xx: DMatrix<f64>,
    /// The symmetric square root of `xx`, and the projector on its range.
    pub root: DMatrix<f64>,
    pub projector: DMatrix<f64>,
    pub df: usize,
}

/// The sufficient statistics of eight responses, in units of s.
pub struct Sample {
    pub means: Vec<Lanes>,
    pub within_xy: Vec<Lanes>,
    pub within_yy: Lanes,
}

impl Sample {
    pub fn new(groups: &Groups) -> Self {
        Sample {
            means: vec![Lanes::ZERO; groups.count()],
            within_xy: vec![Lanes::ZERO; groups.p()],
            within_yy: Lanes::ZERO,
        }
    }
}

/// For each column of Z, its number of rows and their total precision.
struct Columns {
    sizes: Vec<usize>,
    precisions: Vec<f64>,
}

/// Z's entries other than zeros, as (row, effect, value).
fn loadings(design: &Design) -> impl Iterator<Item = (usize, usize, f64)> + '_ {
    design.z.triplets().filter(|entry| entry.2 != 0.0)
}

impl Columns {
    fn new(design: &Design) -> Self {
        let (mut sizes, mut precisions) = (vec![0; design.q()], vec![0.0; design.q()]);
        for (i, effect, z) in loadings(design) {
            sizes[effect] += 1;
            precisions[effect] += z * z / design.residual.variances[i];
        }
        Columns { sizes, precisions }
    }

    /// The group of each column that has data, and the variance of each group's mean.
    fn groups(&self) -> (Vec<Option<u32>>, Vec<f64>) {
        let (mut of_effect, mut d) = (vec![None; self.sizes.len()], Vec::new());
        for effect in (0..self.sizes.len()).filter(|&effect| self.sizes[effect] > 0) {
            of_effect[effect] = Some(d.len() as u32);
            d.push(1.0 / self.precisions[effect]);
        }
        (of_effect, d)
    }

    /// A row that is alone is its group's mean, even if its variance is zero.
    fn members(&self, design: &Design, of_effect: &[Option<u32>]) -> Vec<Option<(u32, f64)>> {
        let mut members = vec![None; design.n()];
        for (i, effect, z) in loadings(design) {
            let weight = match self.sizes[effect] {
                1 => 1.0 / z,
                _ => z / (design.residual.variances[i] * self.precisions[effect]),
            };
            members[i] = of_effect[effect].map(|group| (group, weight));
        }
        members
    }

    fn log_jacobian(&self, design: &Design, unit: f64) -> f64 {
        let of_mean = |(_, effect, z): (usize, usize, f64)| match self.sizes[effect] {
            1 => (z * z).ln(),
            size => (self.precisions[effect] * unit).ln() / size as f64,
        };
        let is_alone = |i: usize| design.z.row(i).any(|(j, z)| z != 0.0 && self.sizes[j] == 1);
        let shared = (0..design.n()).filter(|&i| !is_alone(i));
        loadings(design).map(of_mean).sum::<f64>()
            + shared.map(|i| (design.residual.variances[i] / unit).ln()).sum::<f64>()
    }
}

impl Groups {
    /// `None` if the design needs the general equations.
    pub fn new(design: &Design, control: Control) -> Result<Option<Self>> {
        let (n, p) = (design.n(), design.p());
        if !design.outline.is_one_way() || (0..n).any(|i| design.z.row(i).len() > 1) {
            return Ok(None);
        }
        control.reserve("model", (n * (48 + 8 * p) + design.q() * (64 + 8 * p)) as f64)?;
        let mut groups = Groups::of_means(design);
        let means_are_rows = groups.count() == n;
        if design.ols && !(means_are_rows && loadings(design).all(|entry| entry.2 == 1.0)) {
            return Ok(None);
        }
        if !means_are_rows {
            groups.reduce_within(design);
        }
        if groups.between_df == 0 {
            return Err(Error::Unidentifiable { term: 0 });
        }
        let within_df = groups.within.as_ref().map_or(0, |within| within.df);
        if design.residual.scale.is_some() && within_df == 0 {
            return Ok(None);
        }
        groups.set_nodes(design.signal_share, control)?;
        Ok(Some(groups))
    }

    /// The groups' means of X and their variances, with nothing yet of what varies within them.
    fn of_means(design: &Design) -> Self {
        let (columns, p) = (Columns::new(design), design.p());
        let (of_effect, mut d) = columns.groups();
        let unit = typical(d.iter().copied());
        d.iter_mut().for_each(|d| *d /= unit);
        let mut groups = Groups {
            unit,
            automatic_floor: standard_error_at_zero(d.iter().map(|d| 1.0 / d)),
            x: DMatrix::zeros(d.len(), p),
            between_df: d.len().saturating_sub(p),
            d,
            members: columns.members(design, &of_effect),
            of_effect,
            within: None,
            log_jacobian: columns.log_jacobian(design, unit),
            nodes: Vec::new(),
            moments: DMatrix::zeros(0, 0),
            least_a: 0.0,
        };
        groups.set_means_of_x(design);
        groups
    }

    fn set_means_of_x(&mut self, design: &Design) {
        for j in 0..design.p() {
            let means = self.means(design.x.q.column(j).as_slice());
            self.x.column_mut(j).copy_from_slice(&means);
        }
    }

    /// For predicting only: the same groups, whose means give each row a share of its group.
    /// The errors must have one variance.
    pub fn reweighted(&self, design: &Design, members: &[(usize, f64)]) -> Self {
        let mut groups = Groups { d: vec![0.0; self.count()], ..self.clone() };
        for (member, &(group, share)) in groups.members.iter_mut().zip(members) {
            *member = Some((group as u32, share));
            groups.d[group] += share * share / self.unit;
        }
        groups.set_means_of_x(design);
        groups
    }

    pub fn count(&self) -> usize {
        self.d.len()
    }

    pub fn p(&self) -> usize {
        self.x.ncols()
    }

    /// The adjusted likelihood has a maximum only with three degrees of freedom.
    pub fn is_adjusted(&self, estimator: &Estimator) -> bool {
        estimator.method.is_adjusted() && self.between_df > 2
    }

    pub fn means(&self, values: &[f64]) -> Vec<f64> {
        let mut means = vec![0.0; self.count()];
        for (member, value) in self.members.iter().zip(values) {
            if let Some((group, weight)) = *member {
                means[group as usize] += weight * value;
            }
        }
        means
    }

    /// Each row's difference from its group's mean, in units of its error's SD over s.
    fn deviations(&self, design: &Design, values: &[f64], means: &[f64]) -> DVector<f64> {
        DVector::from_fn(design.n(), |i, _| {
            let fitted: f64 = design
                .z
                .row(i)
                .zip(self.members[i])
                .map(|((_, z), (group, _))| z * means[group as usize])
                .sum();
            (values[i] - fitted) * (self.unit / design.residual.variances[i]).sqrt()
        })
    }

    fn reduce_within(&mut self, design: &Design) {
        let p = self.p();
        let mut deviations = DMatrix::zeros(design.n(), p);
        for j in 0..p {
            deviations.set_column(
                j,
                &self.deviations(
                    design,
                    design.x.q.column(j).as_slice(),
                    self.x.column(j).as_slice(),
                ),
            );
        }
        let xx = deviations.tr_mul(&deviations);
        let (mut root, mut projector, mut rank) = (DMatrix::zeros(p, p), DMatrix::zeros(p, p), 0);
        if p > 0 {
            let eigen = xx.clone().symmetric_eigen();
            let negligible = 1e-12 * self.unit / typical(design.residual.variances.iter().copied());
            for (&value, vector) in eigen.eigenvalues.iter().zip(eigen.eigenvectors.column_iter()) {
                if value > negligible.max(1e-14 * xx.amax()) {
                    root.ger(value.sqrt(), &vector, &vector, 1.0);
                    projector.ger(1.0, &vector, &vector, 1.0);
                    rank += 1;
                }
            }
        }
        self.between_df = (self.count() + rank).saturating_sub(p);
        self.within = Some(Within {
            xx,
            root,
            projector,
            df: (design.n() - self.count()).saturating_sub(rank),
        });
    }

    fn set_nodes(&mut self, signal_share: Option<f64>, control: Control) -> Result<()> {
        let (d, p) = (&self.d, self.p());
        let mut order: Vec<usize> = (0..self.count()).collect();
        order.sort_by(|&i, &j| d[i].total_cmp(&d[j]));
        let reference = order.iter().skip(p + 1).map(|&i| d[i]).next().unwrap_or(1.0);
        // The basis of X suits the signal's variance, and no a very far below it.
        let least_total = (1e-5 * reference).max(signal_share.map_or(1e-12, |share| 1e-5 * share));
        self.least_a = (least_total - d[order[0]]).max(0.0);

        (self.nodes, self.moments) = compress(d, &order, &self.x, control)?;
        Ok(())
    }

    /// The statistics of `y`, the same in every lane.
    pub fn summarise(&self, design: &Design, y: &[f64], s2: f64) -> Sample {
        let y: Vec<f64> = y.iter().map(|value| value / s2.sqrt()).collect();
        let means = self.means(&y);
        let mut sample = Sample {
            means: splat_all(&means),
            within_xy: vec![Lanes::ZERO; self.p()],
            within_yy: Lanes::ZERO,
        };
        if self.within.is_some() {
            // Deviations are orthogonal to the group means, so X need not be centred.
            let mut deviations = self.deviations(design, &y, &means);
            sample.within_yy = Lanes::splat(deviations.norm_squared());
            deviations
                .iter_mut()
                .zip(&design.residual.variances)
                .for_each(|(value, variance)| *value *= (self.unit / variance).sqrt());
            sample.within_xy = splat_all(design.x.q.tr_mul(&deviations).as_slice());
        }
        sample
    }
}
