//! Gram matrices M' diag(w) M for a family of weights, from those of a basis that spans it.
//!
//! Weights such as 1 / (λ² + 1 / n) are so smooth in λ that a few dozen vectors span them all to ten
//! digits, however many rows there are. Each use is checked, and the caller has the exact sum.

use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{dot, lane_of, weighted_sum, Lanes, LANES};
use crate::math::rows::Rows;
use crate::math::small::packed_len;
use crate::math::tall::Tall;

/// The basis leaves out at most this share of an example's length.
const AIM: f64 = 1e-10;
/// The most that a use allows, as the root mean square of the weights' relative errors.
const TOLERANCE: f64 = 1e-9;
/// The basis is complete once this many chunks of examples in a row add nothing.
const QUIET_CHUNKS: usize = 4;
/// The most vectors in a basis, and the most entries in their Gram matrices.
const MOST_VECTORS: usize = 400;
const MOST_ENTRIES: usize = 1 << 23;

pub struct Span {
    /// Weights are measured in these units, in which the basis is orthonormal.
    units: Vec<f64>,
    basis: Tall,
    /// A column for each vector of the basis: its packed Gram matrix.
    grams: Tall,
}

/// The matrix with these columns.
fn tall(columns: &[Vec<f64>]) -> Tall {
    let mut rows = Rows::new(columns.len());
    (0..columns[0].len()).for_each(|i| rows.push(columns.iter().map(|own| own[i]).enumerate()));
    Tall::new(&rows, std::slice::from_ref(&(0..columns.len())))
}

/// Takes orthonormal vectors out of `x`, and gives the squared length that is left.
#[inline(never)]
fn take_out(vectors: &[Vec<f64>], x: &mut [Lanes]) -> Lanes {
    vectorised!({
        for vector in vectors {
            let share = weighted_sum(vector, x);
            for (x, &entry) in x.iter_mut().zip(vector) {
                *x -= share * entry;
            }
        }
        dot(x, x)
    })
}

impl Span {
    /// From endless `examples` of the weights, unless that would not halve the cost.
    pub fn new(
        matrix: &Tall,
        units: Vec<f64>,
        examples: impl Iterator<Item = Vec<Lanes>>,
        control: Control,
    ) -> Result<Option<Self>> {
        let (height, entries) = (matrix.height(), packed_len(matrix.width()));
        let most = (height * entries / (2 * entries + 3 * height))
            .min(MOST_VECTORS)
            .min(MOST_ENTRIES / entries.max(1));
        control.reserve("factor", 48.0 * (most * (height + entries)) as f64)?;
        let (mut basis, mut quiet) = (Vec::<Vec<f64>>::new(), 0);
        for mut x in examples {
            control.check()?;
            x.iter_mut().zip(&units).for_each(|(x, &unit)| *x = *x / unit);
            let allowed = take_out(&[], &mut x) * (AIM * AIM);
            let mut left = take_out(&basis, &mut x);
            quiet += 1;
            while let Some(lane) = (0..LANES).find(|&lane| left.0[lane] > allowed.0[lane]) {
                if basis.len() == most {
                    return Ok(None);
                }
                // Rounding leaves a short remainder far from orthogonal, until a second pass.
                let length = take_out(&basis, &mut x).0[lane].sqrt();
                basis.push(x.iter().map(|x| x.0[lane] / length).collect());
                (left, quiet) = (take_out(&basis[basis.len() - 1..], &mut x), 0);
            }
            if quiet == QUIET_CHUNKS {
                break;
            }
        }
        let (mut grams, mut gram) = (Vec::new(), vec![Lanes::ZERO; entries]);
        for chunk in basis.chunks(LANES) {
            control.check()?;
            let weight = |i: usize| Lanes::from_fn(|lane| chunk[lane % chunk.len()][i] * units[i]);
            matrix.gram(&(0..height).map(weight).collect::<Vec<_>>(), &mut gram);
            grams.extend((0..chunk.len()).map(|lane| lane_of(&gram, lane)));
        }
        Ok((!basis.is_empty()).then(|| Span { units, basis: tall(&basis), grams: tall(&grams) }))
    }

    /// As [`Tall::gram`], and says whether it could.
    pub fn gram(&self, weights: &[Lanes], out: &mut [Lanes]) -> bool {
        let x: Vec<Lanes> = weights.iter().zip(&self.units).map(|(&w, &unit)| w / unit).collect();
        let (mut shares, mut found) = (vec![Lanes::ZERO; self.basis.width()], x.clone());
        self.basis.transposed_times(&x, &mut shares);
        self.basis.times(&shares, &mut found);
        let misses = vectorised!({
            for (found, &x) in found.iter_mut().zip(&x) {
                *found = *found / x - 1.0;
            }
            Lanes::splat(TOLERANCE * TOLERANCE * x.len() as f64).below(dot(&found, &found)).any()
        });
        if !misses {
            self.grams.times(&shares, out);
        }
        !misses
    }

    /// Stands for [`Tall::add_forms`] in a sum whose weights are a derivative of the family's.
    pub fn set_forms(&self, halved: &[Lanes], out: &mut [Lanes]) {
        let mut traces = vec![Lanes::ZERO; self.basis.width()];
        self.grams.transposed_times(halved, &mut traces);
        self.basis.times(&traces, out);
        out.iter_mut().zip(&self.units).for_each(|(out, &unit)| *out = *out * (2.0 / unit));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::control::unlimited;
    use crate::math::random::Key;

    #[test]
    fn it_is_the_exact_sum_within_its_family_and_declines_outside() {
        let column = |j| (0..400).map(|i| Key::new(j).normals(i).0[0]).collect();
        let matrix = tall(&(0..20).map(column).collect::<Vec<_>>());
        let weights = |chunk| -> Vec<Lanes> {
            let a = (Key::new(chunk).normals(0) * 3.0).exp();
            (0..400).map(|i| (a + (0.01 * f64::from(i)).exp()).recip()).collect()
        };
        let span =
            unlimited(|control| Span::new(&matrix, vec![0.5; 400], (0..).map(weights), control));
        let (span, mut weights) = (span.unwrap(), weights(-1));
        let [mut found, mut wanted] = [(); 2].map(|_| vec![Lanes::ZERO; packed_len(20)]);
        assert!(span.gram(&weights, &mut found));
        matrix.gram(&weights, &mut wanted);
        let size = dot(&wanted, &wanted).sqrt();
        assert!(found.iter().zip(wanted).all(|(&a, b)| !(!(a - b).abs().below(size * 1e-9)).any()));
        weights[7].0[3] *= 1.0 + 1e-6;
        assert!(!span.gram(&weights, &mut found));
    }
}
