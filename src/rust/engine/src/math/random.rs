//! Random streams, each named by a path of whole numbers.
//!
//! Any draw can be made again from its key, on any thread or machine. Saved
//! bootstraps rely on that: changing a stream changes the saved format.

use super::lanes::{Lanes, LANES};
use rand::{Rng, RngCore, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::SplitMix64;

pub type Stream = SplitMix64;

#[derive(Clone, Copy, Debug)]
pub struct Key(u64);

impl Key {
    pub fn new(seed: i64) -> Self {
        Key(0).branch(seed as u64)
    }

    #[inline(always)]
    pub fn child(self, index: usize) -> Self {
        self.branch(index as u64)
    }

    /// The child for one cell of a table, at the cost of one hash.
    #[inline(always)]
    pub fn cell(self, row: usize, column: usize) -> Self {
        self.branch(((row as u64) << 32) | column as u64)
    }

    #[inline(always)]
    fn branch(self, index: u64) -> Self {
        Key(Stream::seed_from_u64(self.0.wrapping_add(index)).next_u64())
    }

    #[inline(always)]
    pub fn stream(self) -> Stream {
        Stream::seed_from_u64(self.0)
    }

    /// A seed that a double holds exactly.
    pub fn seed(self) -> i64 {
        (self.0 >> 33) as i64
    }

    #[inline(always)]
    pub fn normals(self) -> Lanes {
        let mut out = [Lanes::ZERO];
        fill_normal(&mut self.stream(), &mut out);
        out[0]
    }
}

#[inline(always)]
pub fn fill_normal(stream: &mut Stream, out: &mut [Lanes]) {
    for lanes in out {
        for lane in 0..LANES {
            lanes.0[lane] = stream.sample(StandardNormal);
        }
    }
}

/// Fills `out[i]` from the stream `key(i)`.
pub fn fill_keyed(out: &mut [Lanes], key: impl Fn(usize) -> Key) {
    for (i, lanes) in out.iter_mut().enumerate() {
        fill_normal(&mut key(i).stream(), std::slice::from_mut(lanes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbouring_streams_are_standard_and_uncorrelated() {
        let count = 50_000;
        let draw = |seed, i, j| Key::new(seed).child(i).child(j).normals();
        let mean = |f: &dyn Fn(usize) -> Lanes| {
            (0..count).map(|i| f(i).sum()).sum::<f64>() / (LANES * count) as f64
        };
        let noise = 4.0 / ((LANES * count) as f64).sqrt();
        assert!(mean(&|i| draw(1, i, 0)).abs() < noise);
        assert!((mean(&|i| draw(1, i, 0) * draw(1, i, 0)) - 1.0).abs() < 1.5 * noise);
        assert!(mean(&|i| draw(1, i, 0) * draw(1, i + 1, 0)).abs() < noise);
        assert!(mean(&|i| draw(1, i, 1) * draw(1, i + 1, 0)).abs() < noise);
        assert!(mean(&|i| draw(1, 0, i) * draw(2, 0, i)).abs() < noise);
    }
}
