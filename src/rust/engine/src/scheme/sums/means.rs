//! Each sum less the mean of its group. Written out, a group of m sums would take m² weights, so
//! each mean is made once and taken off.

use crate::control::Control;
use crate::error::Result;
use crate::math::rows::Rows;

/// The most weights that are written out at a time.
const BLOCK: usize = 1 << 20;

pub struct Means {
    /// Each sum's group, and its share of that group's mean.
    pub places: Vec<(usize, f64)>,
    /// Each mean's weights on the areas.
    pub weights: Rows,
}

impl Means {
    /// `shares` has a row for each group, and one entry in the column of each of the `sums`.
    pub fn new(shares: &Rows, sums: &Rows, control: Control) -> Result<Self> {
        let mut places = vec![(0, 0.0); sums.height()];
        shares.triplets().for_each(|(group, t, share)| places[t] = (group, share));
        Ok(Means { places, weights: shares.checked_product(sums, control)? })
    }

    pub fn take_off(&self, areas: &[f64], sums: &mut [f64]) {
        let means = self.weights.times(areas);
        sums.iter_mut().zip(&self.places).for_each(|(sum, place)| *sum -= means[place.0]);
    }

    /// The variances of the differences and of the means, if the sums are independent.
    pub fn independent(&self, variances: &[f64]) -> [Vec<f64>; 2] {
        let mut of_means = vec![0.0; self.weights.height()];
        let each = || self.places.iter().zip(variances);
        for (&(group, share), variance) in each().filter(|(place, _)| place.1 > 0.0) {
            of_means[group] += share * share * variance;
        }
        let of_difference = |(&(group, share), variance): (&(usize, f64), &f64)| {
            (of_means[group] + (1.0 - 2.0 * share) * variance).abs()
        };
        [each().map(of_difference).collect(), of_means]
    }

    /// A value for each difference, from its weights in full.
    pub fn written_out(
        &self,
        sums: &Rows,
        control: Control,
        of_rows: &dyn Fn(&Rows) -> Result<Vec<f64>>,
    ) -> Result<Vec<f64>> {
        let (mut values, step) = (Vec::new(), (BLOCK / sums.width()).max(1));
        for first in (0..sums.height()).step_by(step) {
            control.check()?;
            let block = Rows::collect(step.min(sums.height() - first), sums.width(), |i| {
                let mean = self.weights.row(self.places[first + i].0);
                mean.map(|(area, weight)| (area, -weight)).chain(sums.row(first + i))
            });
            values.extend(of_rows(&block)?);
        }
        Ok(values)
    }
}
