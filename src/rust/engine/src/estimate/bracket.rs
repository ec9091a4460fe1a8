//! Newton's method inside a bracket, for one variance with a lower bound.

/// An estimating equation `rising = falling`, with the slopes of both sides.
/// Both are positive; their ratio is exactly linear in a balanced design, so
/// Newton's method is applied to the ratio.
#[derive(Clone, Copy)]
pub struct Equation {
    pub rising: (f64, f64),
    pub falling: (f64, f64),
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub bound: f64,
    /// Variances far below this are all much alike.
    pub scale: f64,
    /// A relative step below this is the last: the error left is about its square.
    pub tolerance: f64,
}

#[derive(Clone, Copy)]
pub struct Search {
    pub at: f64,
    low: f64,
    high: f64,
    bound_tried: bool,
}

impl Search {
    pub fn new(at: f64, low: f64, high: f64) -> Self {
        Search { at, low, high, bound_tried: false }
    }

    /// Takes in the equation at `self.at`. Returns the root, or moves on.
    #[inline]
    pub fn step(&mut self, equation: Equation, limits: Limits) -> Option<f64> {
        let Equation { rising: (up, up_slope), falling: (down, down_slope) } = equation;
        self.bound_tried |= self.at <= limits.bound;
        if up < down {
            self.low = self.at;
        } else if self.at <= limits.bound {
            return Some(limits.bound);
        } else {
            self.high = self.at;
        }
        let slope = up_slope * down - up * down_slope;
        let next = self.at - (up - down) * down / slope;
        let size = self.at + 1e-4 * limits.scale;
        if down > 0.0 && slope > 0.0 && (self.low..=self.high).contains(&next) {
            if (next - self.at).abs() <= limits.tolerance * size {
                return Some(next);
            }
            self.at = next;
        } else if self.high - self.low <= 1e-12 * size {
            return Some(self.at);
        } else if self.high == f64::INFINITY {
            self.at = 4.0 * self.at + limits.scale;
        } else if self.low <= limits.bound && !self.bound_tried {
            self.at = limits.bound;
        } else {
            self.at =
                ((self.low + limits.scale) * (self.high + limits.scale)).sqrt() - limits.scale;
            self.at = self.at.clamp(self.low, self.high);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Solves 1 = `falling`(a), from `start`.
    fn root(falling: impl Fn(f64) -> (f64, f64), start: f64, bound: f64) -> f64 {
        let limits = Limits { bound, scale: 1.0, tolerance: 1e-8 };
        let mut search = Search::new(start, bound, f64::INFINITY);
        (0..100)
            .find_map(|_| {
                search.step(Equation { rising: (1.0, 0.0), falling: falling(search.at) }, limits)
            })
            .expect("the search ends")
    }

    #[test]
    fn a_root_is_found_from_any_start_even_where_the_ratio_first_falls() {
        // Like a likelihood's, this ratio ends up linear. Below a = 20 Newton's step is backwards.
        let ratio = |a: f64| 0.01 * (a + 1600.0 / (a + 20.0));
        let falling = |a: f64| (1.0 / ratio(a), (1.0 / ratio(a + 1e-6) - 1.0 / ratio(a)) / 1e-6);
        for start in [1e-6, 1.0, 20.5, 300.0] {
            assert!(
                (root(falling, start, 0.0) - 40.0 - 2000.0_f64.sqrt()).abs() < 1e-8,
                "from {start}"
            );
        }
    }

    #[test]
    fn a_root_below_the_bound_gives_the_bound() {
        let balanced = |a: f64| (3.0 / (1.0 + a), -3.0 / (1.0 + a).powi(2));
        assert!((root(balanced, 9.0, 0.5) - 2.0).abs() < 1e-12);
        assert_eq!(root(balanced, 9.0, 2.5), 2.5);
    }
}
