//! The variances that shrunk coefficients and β add to targets. These come last in the equations,
//! and are tied to every effect, so the inverse has all their covariances.

use super::system::System;
use crate::design::Design;
use crate::math::lanes::Lanes;
use crate::math::rows::Rows;
use crate::math::small::lower_triangle;
use crate::math::tall::Tall;

/// Some targets' loadings on the coefficients, and on the other effects.
pub struct Border {
    dense: Tall,
    sparse: Rows,
}

impl Border {
    /// `loadings` are on (v, β).
    pub fn new(design: &Design, loadings: &Rows) -> Option<Self> {
        let (first, mut groups) = (design.shrunk().start, design.shrunk_groups());
        groups.first()?;
        groups.extend(Some(design.q()..loadings.width()).filter(|beta| !beta.is_empty()));
        let sparse = loadings.filter(|effect| effect < first);
        Some(Border { dense: Tall::new(loadings, &groups), sparse })
    }

    /// Each coefficient's entry of Λ.
    fn scales(&self, system: &System) -> Vec<Lanes> {
        let (loads, size) = (&system.model.equations.loads, system.size(true));
        let scale = |effect| system.point.phi[loads.of(effect)[0].factor as usize];
        (size - self.dense.width()..size).map(scale).collect()
    }

    /// After `invert` with β: adds the variance of each target's regression part, over s².
    pub fn add_variances(&self, system: &System, out: &mut [Lanes]) {
        let (scales, starts) = (self.scales(system), &system.ldl.pattern.starts);
        let first = system.size(true) - scales.len();
        let entry = |(i, j): (usize, usize)| {
            let share = if i == j { 0.5 } else { 1.0 };
            system.inverse[starts[first + j] + i - j] * scales[i] * scales[j] * share
        };
        self.dense.add_forms(&lower_triangle(scales.len()).map(entry).collect::<Vec<_>>(), out);
    }

    /// The same for twice its covariance with the rest of the target.
    pub fn add_covariances(&self, system: &System, out: &mut [Lanes]) {
        let (scales, starts) = (self.scales(system), &system.ldl.pattern.starts);
        vectorised!(for (t, effect, k) in self.sparse.triplets() {
            for load in system.model.equations.loads.of(effect) {
                let end = starts[load.unknown as usize + 1];
                let column = &system.inverse[end - scales.len()..end];
                let covariance = self.dense.dot(
                    t,
                    #[inline(always)]
                    |j| column[j] * scales[j],
                );
                out[t] += covariance * system.point.phi[load.factor as usize] * (2.0 * k);
            }
        })
    }
}
