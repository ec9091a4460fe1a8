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
