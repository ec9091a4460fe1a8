//! Random streams, each named by a path of whole numbers.
//!
//! Any draw can be made again from its key, on any thread or machine. Saved
//! bootstraps rely on that: changing a stream changes the saved format.

use super::elementary::{ln, polynomial, LN_QUICK};
use super::lanes::{Lanes, LANES};
use rand::{RngCore, SeedableRng};
use rand_xoshiro::SplitMix64;
use std::f64::consts::PI;

pub type Stream = SplitMix64;

/// SplitMix64 adds this to its state for each number, so it can start anywhere.
const INCREMENT: u64 = 0x9e37_79b9_7f4a_7c15;
/// A number gives two normals: one bit is their sign, these their angle, and 40 their radius.
const ANGLE_BITS: u32 = 23;
const HALF: usize = LANES / 2;

#[derive(Clone, Copy, Debug)]
pub struct Key(u64);

impl Key {
    pub fn new(seed: i64) -> Self {
        Key(Stream::seed_from_u64(seed as u64).next_u64())
    }

    #[inline(always)]
    pub fn child(self, index: usize) -> Self {
        Key(Stream::seed_from_u64(self.0.wrapping_add(index as u64)).next_u64())
    }

    pub fn stream(self) -> Stream {
        Stream::seed_from_u64(self.0)
    }

    /// A seed that R's integers hold.
    pub fn seed(self) -> i64 {
        (self.0 >> 33) as i64
    }

    /// The stream from the numbers that give its `chunk`-th eight normals.
    #[inline(always)]
    pub fn skip(self, chunk: usize) -> Self {
        Key(self.0.wrapping_add(INCREMENT.wrapping_mul(chunk as u64 * HALF as u64)))
    }

    #[inline(always)]
    pub fn normals(self, chunk: usize) -> Lanes {
        box_muller([[self.skip(chunk); 2]])[0][0]
    }

    /// The stream's first eight numbers, in [0, 1).
    #[inline(always)]
    pub fn uniforms(self) -> Lanes {
        let bits = |i: u64| {
            Stream::seed_from_u64(self.0.wrapping_add(INCREMENT.wrapping_mul(i))).next_u64()
        };
        Lanes(lanewise!(|i| f64::from_bits(1f64.to_bits() | (bits(i as u64) >> 12)))) - 1.0
    }

    /// The stream's first normals.
    pub fn fill(self, out: &mut [Lanes]) {
        fill_normals(out, |chunk| self.skip(chunk));
    }
}

/// Sets `out[i]` to the first normals of the stream `key(i)`. A few keys past the end are asked for.
pub fn fill_normals(out: &mut [Lanes], key: impl Fn(usize) -> Key) {
    vectorised!(for (index, group) in out.chunks_mut(6).enumerate() {
        let at = 6 * index;
        let normals = box_muller([
            [key(at), key(at + 1)],
            [key(at + 2), key(at + 3)],
            [key(at + 4), key(at + 5)],
        ]);
        match <&mut [Lanes; 6]>::try_from(&mut *group) {
            Ok(whole) => whole.copy_from_slice(normals.as_flattened()),
            Err(_) => group.copy_from_slice(&normals.as_flattened()[..group.len()]),
        }
    })
}

/// Eight standard normals, to 1e-8, from the first four numbers of each stream. Box and
/// Muller's transform has no rejection step, so it vectorises, unlike rand_distr's ziggurat.
#[inline(always)]
fn box_muller<const K: usize>(keys: [[Key; 2]; K]) -> [[Lanes; 2]; K] {
    // Chebyshev fits of sin x / x and cos x in x², for |x| ≤ π/2.
    const SINE: [[f64; 2]; 3] = [
        [0.9999999999829191, -0.16666666616815567],
        [0.008333330974207583, -0.00019840861179319552],
        [2.752526981229885e-06, -2.3889217773452806e-08],
    ];
    const COSINE: [[f64; 2]; 3] = [
        [0.999999999779154, -0.4999999935543786],
        [0.04166663615972319, -0.0013888360284403018],
        [2.4760109673159873e-05, -2.6050657493719744e-07],
    ];
    // A number in (1, 2), at the middle of its cell.
    let cell = |bits: u64, width: u32| {
        f64::from_bits(1f64.to_bits() | (((bits << 1) | 1) << (51 - width)))
    };
    let (mut uniform, mut angle, mut sign) = ([Lanes::ZERO; K], [Lanes::ZERO; K], [Lanes::ZERO; K]);
    for k in 0..K {
        let bits: [u64; LANES] = lanewise!(|i| Stream::seed_from_u64(
            keys[k][i / HALF].0.wrapping_add(INCREMENT.wrapping_mul((i % HALF) as u64))
        )
        .next_u64());
        uniform[k] = Lanes(lanewise!(|i| cell(bits[i] >> (ANGLE_BITS + 1), 63 - ANGLE_BITS))) - 1.0;
        angle[k] =
            (Lanes(lanewise!(|i| cell((bits[i] >> 1) & ((1 << ANGLE_BITS) - 1), ANGLE_BITS)))
                - 1.5)
                * PI;
        sign[k] = Lanes(lanewise!(|i| f64::from_bits(1f64.to_bits() | (bits[i] << 63))));
    }
    let (log, square) = (ln(uniform, &LN_QUICK), each!(|k| angle[k] * angle[k]));
    let radius = each!(|k| (log[k] * -2.0).sqrt() * sign[k]);
    let (sine, cosine) = (polynomial(square, &SINE), polynomial(square, &COSINE));
    // Hidden from the compiler, which would otherwise do all of the above in half-width vectors.
    let both = [each!(|k| radius[k] * (angle[k] * sine[k])), each!(|k| radius[k] * cosine[k])];
    let [sine, cosine] = std::hint::black_box(&both);
    let mut normals = [[Lanes::ZERO; 2]; K];
    for k in 0..K {
        for (stream, out) in normals[k].iter_mut().enumerate() {
            *out = Lanes(lanewise!(|i| [sine, cosine][i / HALF][k].0[stream * HALF + i % HALF]));
        }
    }
    normals
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::normal::upper_tail;

    #[test]
    fn normals_are_the_scalar_transform_of_the_library_stream() {
        let (mut stream, mut normals) = (Key::new(9).stream(), vec![Lanes::ZERO; 2000]);
        Key::new(9).fill(&mut normals);
        for (lanes, lane) in
            normals.iter().flat_map(|lanes| (0..HALF).map(move |lane| (lanes.0, lane)))
        {
            let bits = stream.next_u64();
            let radius = (-2.0 * (((bits >> 24) as f64 + 0.5) / 2f64.powi(40)).ln()).sqrt();
            let half_turns =
                (((bits >> 1) % (1 << 23)) as f64 + 0.5) / 2f64.powi(23) - 0.5 + (bits % 2) as f64;
            assert!((lanes[lane] - radius * (PI * half_turns).sin()).abs() < 1e-8);
            assert!((lanes[lane + HALF] - radius * (PI * half_turns).cos()).abs() < 1e-8);
        }
    }

    #[test]
    fn tails_are_normal() {
        let mut normals = vec![Lanes::ZERO; 500_000];
        Key::new(10).fill(&mut normals);
        for z in [-4.0, -2.0, -0.5, 0.0, 1.0, 2.0, 3.0, 4.0] {
            let (count, p) = (4e6, upper_tail(z));
            let beyond = normals.iter().flat_map(|lanes| lanes.0).filter(|&x| x > z).count() as f64;
            assert!((beyond - count * p).abs() < 4.0 * (count * p * (1.0 - p)).sqrt(), "{z}");
        }
    }

    #[test]
    fn neighbouring_streams_are_uncorrelated() {
        let count = 50_000;
        let draw = |seed, i, j| Key::new(seed).child(i).normals(j);
        let mean = |f: &dyn Fn(usize) -> Lanes| {
            (0..count).map(|i| f(i).sum()).sum::<f64>() / (LANES * count) as f64
        };
        let noise = 4.0 / ((LANES * count) as f64).sqrt();
        assert!(mean(&|i| draw(1, i, 0) * draw(1, i + 1, 0)).abs() < noise);
        assert!(mean(&|i| draw(1, 0, i) * draw(1, 0, i + 1)).abs() < noise);
        assert!(mean(&|i| draw(1, i, 1) * draw(1, i + 1, 0)).abs() < noise);
        assert!(mean(&|i| draw(1, 0, i) * draw(2, 0, i)).abs() < noise);
    }
}
