//! Straight lines between a few knots, as a sum of hinges, which needs no search and so vectorises.

use super::lanes::Lanes;

/// Beyond the ends, the last lines go on.
pub struct Hinges {
    start: f64,
    /// Each knot but the last, and by how much the slope changes there.
    bends: Vec<(f64, f64)>,
}

impl Hinges {
    /// `from` rises strictly, and has two knots or more.
    pub fn new(from: &[f64], to: &[f64]) -> Self {
        let slope = |k: usize| (to[k + 1] - to[k]) / (from[k + 1] - from[k]);
        let bend = |k: usize| (from[k], slope(k) - k.checked_sub(1).map_or(0.0, slope));
        Hinges { start: to[0], bends: (0..from.len() - 1).map(bend).collect() }
    }

    #[inline(always)]
    pub fn at(&self, x: Lanes) -> Lanes {
        let (first, slope) = self.bends[0];
        let mut sum = (x - first) * slope + self.start;
        for &(knot, change) in &self.bends[1..] {
            sum += (x - knot).max(Lanes::ZERO) * change;
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_join_the_knots_and_go_on() {
        let hinges = Hinges::new(&[-1.0, 0.0, 2.0], &[1.0, 4.0, 5.0]);
        let found = hinges.at(Lanes([-2.0, -1.0, -0.5, 0.0, 1.0, 2.0, 3.0, 4.0]));
        assert_eq!(found.0, [-2.0, 1.0, 2.5, 4.0, 4.5, 5.0, 5.5, 6.0]);
    }
}
