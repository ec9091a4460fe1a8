//! A quantile function, as straight lines between knots at normal scores.

use super::hinges::Hinges;

const NEGLIGIBLE: f64 = 0.003;

/// Both lists rise, the scores strictly. Beyond the ends, the last lines go on.
#[derive(Clone, Default)]
pub struct Curve {
    pub scores: Vec<f64>,
    pub values: Vec<f64>,
}

impl Curve {
    /// Leaves out the knots whose scores are not finite or do not rise.
    pub fn new(knots: impl Iterator<Item = (f64, f64)>) -> Self {
        let mut curve = Curve::default();
        for (score, value) in knots {
            if score.is_finite() && curve.scores.last().is_none_or(|&last| score > last) {
                curve.scores.push(score);
                curve.values.push(curve.values.last().map_or(value, |last| value.max(*last)));
            }
        }
        curve
    }

    /// The score, value and slope of the line that ends at the knot `next`.
    fn line(&self, next: usize) -> [f64; 3] {
        if self.scores.len() == 1 {
            return [self.scores[0], self.values[0], 1.0];
        }
        let at = next.clamp(1, self.scores.len() - 1);
        let rise = self.values[at] - self.values[at - 1];
        [self.scores[at], self.values[at], rise / (self.scores[at] - self.scores[at - 1])]
    }

    pub fn value_and_slope(&self, score: f64) -> (f64, f64) {
        let [at, value, slope] = self.line(self.scores.partition_point(|&knot| knot < score));
        (value + slope * (score - at), slope)
    }

    pub fn value(&self, score: f64) -> f64 {
        self.value_and_slope(score).0
    }

    /// For many values at once. Each knot then costs time, so one is left out if the line past it
    /// misses it by less than [`NEGLIGIBLE`] in score.
    pub fn hinges(&self) -> Hinges {
        let (scores, values, mut kept) = (&self.scores, &self.values, vec![0]);
        for next in 2..scores.len() {
            let last = kept[kept.len() - 1];
            let slope = (values[next] - values[last]) / (scores[next] - scores[last]);
            let miss = |k: usize| values[k] - values[last] - slope * (scores[k] - scores[last]);
            if (last + 1..next).any(|k| miss(k).abs() > NEGLIGIBLE * slope) {
                kept.push(next - 1);
            }
        }
        kept.push(scores.len() - 1);
        let [from, to] =
            [scores, values].map(|all| kept.iter().map(|&k| all[k]).collect::<Vec<_>>());
        Hinges::new(&from, &to)
    }

    /// Where the curve is flat at `value`, the score nearest to zero.
    pub fn score(&self, value: f64) -> f64 {
        let first = self.values.partition_point(|&knot| knot < value);
        if self.values.get(first) == Some(&value) {
            let last = self.values.partition_point(|&knot| knot <= value) - 1;
            return 0.0_f64.clamp(self.scores[first], self.scores[last]);
        }
        let [score, at, slope] = self.line(first);
        score + (value - at) / slope
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scores_invert_values_but_where_the_curve_is_flat() {
        let curve = Curve::new([(-2.0, 0.0), (-1.0, 0.0), (0.0, 1.0), (1.0, 4.0)].into_iter());
        assert_eq!([-3.0, -0.5, 2.0].map(|score| curve.value(score)), [0.0, 0.5, 7.0]);
        let scores = [-1.0, 0.0, 0.5, 7.0].map(|value| curve.score(value));
        assert_eq!(scores, [f64::NEG_INFINITY, -1.0, -0.5, 2.0]);
    }
}
