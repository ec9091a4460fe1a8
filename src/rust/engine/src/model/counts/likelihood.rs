//! The marginal likelihood by adaptive Gauss-Hermite quadrature, with its derivatives in β and
//! τ = log σ².
//!
//! The score is the posterior mean of the score with v known, and the information follows from
//! Louis's identity. Both take u = x̄'β + v as the unknown, where x̄ is the group's mean row. Then a
//! group of one row needs only the moments of v, and large counts do not cancel.

use super::posterior::Posterior;
use super::{Counts, Family};
use crate::math::hermite::{self, Rule};
use crate::math::lanes::{weighted_sum, Lanes};
use crate::math::small::packed_len;

pub struct Likelihood<'a> {
    pub model: &'a Counts,
    rule: &'static Rule,
    /// For each group's mode.
    tolerance: f64,
    /// Each group's latest u, from which the next search for its mode starts.
    pub starts: Vec<Lanes>,
    /// Less its constants.
    pub value: Lanes,
    /// In β, then τ. The information is packed.
    pub gradient: Vec<Lanes>,
    pub information: Vec<Lanes>,
    odds: Vec<Lanes>,
    /// Each node's odds over the mode's, and its weight.
    nodes: Vec<[Lanes; 2]>,
    /// The slope in v of the score with v known.
    slopes: Vec<Lanes>,
}

/// What a group's counts say of its effect.
pub struct Effect<'a> {
    pub mean: Lanes,
    pub variance: Lanes,
    /// The derivatives of the mean of u in β, then in τ.
    pub derivatives: &'a [Lanes],
}

/// The mass over that of a normal density of the same height and curvature, the mean of v, and its
/// second to fourth central moments.
struct Moments {
    mass: Lanes,
    mean: Lanes,
    central: [Lanes; 3],
}

impl<'a> Likelihood<'a> {
    /// With 2 × `pairs` + 1 nodes.
    pub fn new(model: &'a Counts, pairs: usize, tolerance: f64) -> Self {
        let (zeros, size) = (|count| vec![Lanes::ZERO; count], model.p() + 1);
        Likelihood {
            model,
            rule: hermite::rule(pairs),
            tolerance,
            starts: zeros(model.groups.len()),
            value: Lanes::ZERO,
            gradient: zeros(size),
            information: zeros(packed_len(size)),
            odds: zeros(model.groups.iter().map(|group| group.rows.len()).max().unwrap_or(0)),
            nodes: vec![[Lanes::ONE; 2]; 2 * pairs + 1],
            slopes: zeros(size),
        }
    }

    /// At `theta`, which is β and then τ. `visit` is shown each group's effect in turn.
    pub fn evaluate(&mut self, counts: &[Lanes], theta: &[Lanes], visit: &mut dyn FnMut(Effect)) {
        let (model, p) = (self.model, self.model.p());
        let Likelihood { gradient, information, nodes, slopes, .. } = self;
        gradient.fill(Lanes::ZERO);
        information.fill(Lanes::ZERO);
        self.value = theta[p] * (-0.5 * model.groups.len() as f64);
        vectorised!({
            let (beta, precision) = (&theta[..p], (-theta[p]).exp());
            for (g, start) in self.starts.iter_mut().enumerate() {
                let (centre, rows) = (model.centre(g), model.groups[g].rows.clone());
                let (level, counts) = (weighted_sum(centre, beta), &counts[rows.clone()]);
                let from = (*start - level, self.tolerance);
                let posterior = model.posterior(g, counts, (beta, precision), from, &mut self.odds);
                let mode = posterior.mode;
                *start = mode.is_finite().select(mode + level, *start);
                let Moments { mass, mean, central: [second, third, fourth] } =
                    integrate(&posterior, self.rule, nodes);

                self.value += (mass * posterior.sd).ln() - mode * mode * precision * 0.5;
                for ((i, &count), &odds) in rows.clone().zip(counts).zip(posterior.odds) {
                    let cumulant = model.family.cumulant(odds);
                    self.value +=
                        count * (model.predictor(i, beta) + mode) - cumulant * model.trials[i];
                }
                for (slope, &x) in slopes.iter_mut().zip(centre) {
                    *slope = precision * x;
                }
                for ((i, &count), &odds) in rows.zip(counts).zip(posterior.odds) {
                    if counts.len() == 1 {
                        break;
                    }
                    let [expected, weight] = expect_row(model.family, odds, nodes);
                    let (scale, x) = (mass.recip() * model.trials[i], model.row(i));
                    let mut entries = information.iter_mut();
                    for j in 0..p {
                        let weighted = weight * scale * (x[j] - centre[j]);
                        gradient[j] += (count - expected * scale) * (x[j] - centre[j]);
                        slopes[j] -= weighted;
                        for (k, entry) in (0..=j).zip(&mut entries) {
                            *entry += weighted * (x[k] - centre[k]);
                        }
                    }
                }

                // The score in τ is (v² / σ² − 1) / 2.
                let half = precision * 0.5;
                let with_square = (mean * second * 2.0 + third) * half;
                let mut entries = information.iter_mut();
                for j in 0..p {
                    gradient[j] += mean * precision * centre[j];
                    for (k, entry) in (0..=j).zip(&mut entries) {
                        *entry +=
                            precision * (centre[j] * centre[k]) - second * slopes[j] * slopes[k];
                    }
                }
                for (j, entry) in (0..p).zip(&mut entries) {
                    *entry += mean * precision * centre[j] - with_square * slopes[j];
                    slopes[j] *= second;
                }
                slopes[p] = with_square;
                let square = (mean * mean + second) * half;
                let spread = mean * (mean * second + third) * 4.0 + fourth - second * second;
                gradient[p] += square - 0.5;
                information[packed_len(p + 1) - 1] += square - spread * half * half;
                visit(Effect { mean, variance: second, derivatives: slopes });
            }
        })
    }
}

#[inline(always)]
fn integrate(posterior: &Posterior, rule: &Rule, nodes: &mut [[Lanes; 2]]) -> Moments {
    let (mut mass, mut sums) = (Lanes::splat(rule.centre), [Lanes::ZERO; 4]);
    nodes[0] = [Lanes::ONE, mass];
    for (&(z, weight), pair) in rule.pairs.iter().zip(nodes[1..].chunks_exact_mut(2)) {
        let distance = posterior.sd * z;
        let factor = distance.exp();
        let (inverse, square) = (factor.recip(), distance * distance);
        let above = posterior.log_ratio(distance, factor).exp() * weight;
        let below = posterior.log_ratio(-distance, inverse).exp() * weight;
        (pair[0], pair[1]) = ([factor, above], [inverse, below]);
        let (even, odd) = ((above + below) * square, (above - below) * distance);
        mass += above + below;
        sums = [sums[0] + odd, sums[1] + even, sums[2] + odd * square, sums[3] + even * square];
    }
    let per_mass = mass.recip();
    let (shift, second) = (sums[0] * per_mass, sums[1] * per_mass);
    let (third, square) = (sums[2] * per_mass, shift * shift);
    let central = [
        second - square,
        third - shift * (second * 3.0 - square * 2.0),
        sums[3] * per_mass - shift * third * 4.0 + square * (second * 6.0 - square * 3.0),
    ];
    Moments { mass, mean: posterior.mode + shift, central }
}

/// One trial's mean and variance, summed over the nodes.
#[inline(always)]
fn expect_row(family: Family, odds: Lanes, nodes: &[[Lanes; 2]]) -> [Lanes; 2] {
    let mut sums = [Lanes::ZERO; 2];
    for &[factor, weight] in nodes {
        let (mean, variance) = family.moments(odds * factor);
        sums = [sums[0] + mean * weight, sums[1] + variance * weight];
    }
    sums
}
