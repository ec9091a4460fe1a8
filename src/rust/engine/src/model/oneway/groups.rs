//! A design reduced to group means and within-group cross-products.

use super::{MEANS, WITHIN};
use crate::control::Control;
use crate::design::{typical, Design};
use crate::error::{Error, Result};
use crate::estimate::{standard_error_at_zero, Estimator};
use crate::math::chebyshev;
use crate::math::lanes::{splat_all, Lanes, LANES};
use crate::math::random::{fill_normals, Key};
use crate::math::small::packed_len;
use nalgebra::{DMatrix, DVector};
use rand::Rng;
use rand_distr::ChiSquared;

/// This many points in log d interpolate 1/(a + d) to 1e-10, for every a ≥ 0, while d grows
/// by this factor.
const NODES_PER_BAND: usize = 14;
const BAND: f64 = 12.0;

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

pub struct Within {
    pub xx: DMatrix<f64>,
    /// The symmetric square root of `xx`, and the projector on its range.
    root: DMatrix<f64>,
    projector: DMatrix<f64>,
    df: usize,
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

impl Groups {
    /// `None` if the design is not of this kind.
    pub fn new(design: &Design, control: Control) -> Result<Option<Self>> {
        let (n, p, variances) = (design.n(), design.p(), &design.residual.variances);
        let scalar =
            matches!(&design.terms[..], [term] if term.dim == 1 && term.precision.is_identity());
        if !scalar
            || !design.residual.precision.is_identity()
            || (0..n).any(|i| design.z.row(i).len() > 1)
        {
            return Ok(None);
        }
        control.reserve("model", (n * (48 + 8 * p) + design.q() * (64 + 8 * p)) as f64)?;
        let loadings = || design.z.triplets().filter(|entry| entry.2 != 0.0);
        let (mut sizes, mut precisions) = (vec![0_usize; design.q()], vec![0.0; design.q()]);
        for (i, effect, z) in loadings() {
            sizes[effect] += 1;
            precisions[effect] += z * z / variances[i];
        }
        let (mut of_effect, mut d) = (vec![None; design.q()], Vec::new());
        for effect in (0..design.q()).filter(|&effect| sizes[effect] > 0) {
            of_effect[effect] = Some(d.len() as u32);
            d.push(1.0 / precisions[effect]);
        }
        let m = d.len();
        if design.ols && (m < n || loadings().any(|entry| entry.2 != 1.0)) {
            return Ok(None);
        }
        let unit = typical(d.iter().copied());
        d.iter_mut().for_each(|d| *d /= unit);

        let mut members = vec![None; n];
        let mut log_jacobian = 0.0;
        for (i, effect, z) in loadings() {
            let weight =
                if sizes[effect] == 1 { 1.0 / z } else { z / (variances[i] * precisions[effect]) };
            members[i] = of_effect[effect].map(|group| (group, weight));
            log_jacobian += if sizes[effect] == 1 {
                (z * z).ln()
            } else {
                (precisions[effect] * unit).ln() / sizes[effect] as f64
            };
        }
        let alone = |i: usize| design.z.row(i).any(|(effect, z)| z != 0.0 && sizes[effect] == 1);
        log_jacobian +=
            (0..n).filter(|&i| !alone(i)).map(|i| (variances[i] / unit).ln()).sum::<f64>();

        let mut groups = Groups {
            unit,
            automatic_floor: standard_error_at_zero(d.iter().map(|d| 1.0 / d)),
            d,
            x: DMatrix::zeros(m, p),
            of_effect,
            members,
            within: None,
            log_jacobian,
            nodes: Vec::new(),
            moments: DMatrix::zeros(0, 0),
            between_df: m.saturating_sub(p),
            least_a: 0.0,
        };
        for j in 0..p {
            let means = groups.means(design.x.q.column(j).as_slice());
            groups.x.column_mut(j).copy_from_slice(&means);
        }
        if m < n {
            groups.reduce_within(design);
        }
        if groups.between_df == 0 {
            return Err(Error::Unidentifiable { term: 0 });
        }
        if design.residual.scale.is_some()
            && groups.within.as_ref().is_none_or(|within| within.df == 0)
        {
            return Ok(None);
        }
        groups.compress(design.signal_share, control)?;
        Ok(Some(groups))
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

    /// X'W(a)X is free of y, and W = 1/(a + d) is smooth in d, so a few nodes stand for all groups.
    fn compress(&mut self, signal_share: Option<f64>, control: Control) -> Result<()> {
        let (d, p) = (&self.d, self.p());
        let mut order: Vec<usize> = (0..self.count()).collect();
        order.sort_by(|&i, &j| d[i].total_cmp(&d[j]));
        let reference = order.iter().skip(p + 1).map(|&i| d[i]).next().unwrap_or(1.0);
        // The basis of X suits the signal's variance, and no a very far below it.
        let least_total = (1e-5 * reference).max(signal_share.map_or(1e-12, |share| 1e-5 * share));
        self.least_a = (least_total - d[order[0]]).max(0.0);

        let (width, weights) = (packed_len(p) + 1, chebyshev::barycentric_weights(NODES_PER_BAND));
        let (mut moments, mut outer, mut basis) =
            (Vec::new(), vec![1.0; width], [0.0; NODES_PER_BAND]);
        let (mut rest, mut row) = (&order[..], vec![0.0; p]);
        while let Some(&first) = rest.first() {
            let band;
            (band, rest) = rest.split_at(rest.partition_point(|&i| d[i] <= BAND * d[first]));
            // Values that differ by rounding alone are one value.
            let ties: Vec<&[usize]> =
                band.chunk_by(|&i, &j| d[j] - d[i] <= 4.0 * f64::EPSILON * d[j]).collect();
            let exact = ties.len() <= NODES_PER_BAND;
            let logs = chebyshev::nodes(0.0, BAND.ln(), NODES_PER_BAND);
            let nodes: Vec<f64> = if exact {
                ties.iter().map(|tie| d[tie[0]]).collect()
            } else {
                logs.iter().map(|log| d[first] * log.exp()).collect()
            };
            let start = moments.len();
            control.reserve("model", 24.0 * (start + nodes.len() * width) as f64)?;
            moments.resize(start + nodes.len() * width, 0.0);
            for (rank, tie) in ties.iter().enumerate() {
                control.check()?;
                outer.fill(0.0);
                for &i in *tie {
                    row.iter_mut().enumerate().for_each(|(j, value)| *value = self.x[(i, j)]);
                    for (j, &value) in row.iter().enumerate() {
                        outer[packed_len(j)..]
                            .iter_mut()
                            .zip(&row[..=j])
                            .for_each(|(sum, other)| *sum += value * other);
                    }
                }
                outer[width - 1] = tie.len() as f64;
                if exact {
                    moments[start + rank * width..][..width].copy_from_slice(&outer);
                    continue;
                }
                chebyshev::lagrange(&logs, &weights, (d[tie[0]] / d[first]).ln(), &mut basis);
                for (moment, share) in moments[start..].chunks_exact_mut(width).zip(basis) {
                    moment.iter_mut().zip(&outer).for_each(|(sum, value)| *sum += share * value);
                }
            }
            self.nodes.extend(nodes);
        }
        self.moments = DMatrix::from_row_slice(self.nodes.len(), width, &moments);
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

    /// Draws the statistics directly, with β = 0. `spread` holds √(a + dᵢ).
    pub fn draw(&self, spread: &[f64], key: Key, chunk: usize, sample: &mut Sample) {
        let means = key.child(MEANS);
        fill_normals(&mut sample.means, |group| means.child(group).skip(chunk));
        vectorised!(for (mean, &sd) in sample.means.iter_mut().zip(spread) {
            *mean = *mean * sd;
        });
        if let Some(within) = &self.within {
            let key = key.child(WITHIN).child(chunk);
            let mut stream = key.child(0).stream();
            let mut normals = vec![Lanes::ZERO; self.p()];
            key.child(1).fill(&mut normals);
            sample.within_yy = match ChiSquared::new(within.df as f64) {
                Ok(law) => Lanes([(); LANES].map(|()| stream.sample(law))),
                Err(_) => Lanes::ZERO,
            };
            for (j, xy) in sample.within_xy.iter_mut().enumerate() {
                let times = |matrix: &DMatrix<f64>| {
                    crate::math::lanes::weighted_sum(matrix.column(j).as_slice(), &normals)
                };
                *xy = times(&within.root);
                sample.within_yy += normals[j] * times(&within.projector);
            }
        }
    }
}
