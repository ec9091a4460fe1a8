//! The targets' [composites](crate::design::Composites), which count as effects after the model's own.
//! Pairs of all their effects would fill the factor in, so their covariances are solved for.

use super::Mode;
use crate::control::Control;
use crate::error::Result;
use crate::math::{lanes::Lanes, pattern::Pattern, rows::Rows};
use crate::model::sparse::equations::Loads;

/// How one composite's covariances are found.
#[derive(Clone, Default)]
pub struct Solve {
    /// The pairs that have it: with itself, and with the model's effects.
    own: Option<usize>,
    partners: Vec<(usize, usize)>,
    /// The columns of the factor that it and its partners touch.
    reach: Vec<u32>,
}

impl Solve {
    /// One for each of the `sums`. A row has one composite at most, and it comes first in a pair.
    pub fn plan(
        sums: &Rows,
        pairs: &[(usize, usize)],
        (pattern, loads): (&Pattern, &Loads),
        control: Control,
    ) -> Result<Vec<Solve>> {
        let (q, mut solves) = (sums.width(), vec![Solve::default(); sums.height()]);
        for (pair, &(i, j)) in pairs.iter().enumerate() {
            match (i.checked_sub(q), j < q) {
                (Some(sum), true) => solves[sum].partners.push((pair, j)),
                (Some(sum), false) => solves[sum].own = Some(pair),
                (None, _) => {}
            }
        }
        let mut seen = vec![false; q];
        for (sum, Solve { partners, reach, .. }) in solves.iter_mut().enumerate() {
            control.check()?;
            let effects = sums.row(sum).map(|own| own.0).chain(partners.iter().map(|own| own.1));
            let unknowns = effects.flat_map(|own| loads.of(own)).map(|load| load.unknown as usize);
            *reach = pattern.reach(unknowns, q, &mut seen);
        }
        Ok(solves)
    }
}

/// Puts the value of each of the `sums` after the effects that they are of.
pub fn append(sums: &Rows, effects: &mut Vec<Lanes>) {
    effects.truncate(sums.width());
    for sum in 0..sums.height() {
        effects.push(sums.dot_lanes(sum, effects));
    }
}

impl Mode<'_> {
    /// After `invert`, sets the covariances of the pairs that have a composite.
    pub(super) fn cover_composites(&mut self) {
        let (equations, sums, phi) = (&self.model.equations, &self.model.sums, &self.point.phi);
        if equations.solves.is_empty() {
            return;
        }
        let mut x = vec![Lanes::ZERO; sums.width()];
        for (sum, Solve { own, partners, reach }) in equations.solves.iter().enumerate() {
            equations.loads.scatter(sums.row(sum), phi, &mut x);
            let columns = reach.iter().map(|&column| column as usize);
            let variance = self.ldl.forward(columns.clone(), &mut x);
            self.ldl.backward(columns.clone(), &mut x);
            own.iter().for_each(|&pair| self.covariances[pair] = variance);
            for &(pair, effect) in partners {
                for load in equations.loads.of(effect) {
                    self.covariances[pair] += phi[load.factor as usize] * x[load.unknown as usize];
                }
            }
            columns.for_each(|column| x[column] = Lanes::ZERO);
        }
    }
}
