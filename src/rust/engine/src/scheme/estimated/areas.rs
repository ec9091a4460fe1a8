//! A model in which every sampled area has effects of its own, and each replicate's sampling
//! variances.

use crate::design::{Design, Shape};
use crate::math::lanes::{weighted_sum, Lanes};
use crate::math::random::Key;
use crate::model::smoothing::Uncertainty;
use nalgebra::DMatrix;

/// The streams of a bootstrap, as children of its key.
pub const MEANS: usize = 0;
pub const EFFECTS: usize = 2;
pub const OWN_ERROR: usize = 4;
const TREND_ERROR: usize = 5;

/// Areas are numbered as the design's rows.
pub struct Areas {
    pub d: Vec<f64>,
    /// Each area's entries of Z, for one term or two.
    pub loadings: Vec<[f64; 2]>,
    /// Each effect's term, and its area if that was sampled.
    pub effects: Vec<(usize, Option<usize>)>,
    own: Vec<f64>,
    constants: Vec<f64>,
    /// A column for each area.
    shared: DMatrix<f64>,
}

impl Areas {
    /// `None` if effects or errors tie any two rows together.
    pub fn new(design: &Design, uncertainty: &Uncertainty) -> Option<Self> {
        let outline = &design.outline;
        let are_scalar = outline.terms.iter().all(|&term| term == (1, Shape::Identity));
        if !are_scalar || outline.terms.len() > 2 || outline.errors != Shape::Identity {
            return None;
        }
        let term_of = |effect: usize| usize::from(effect >= design.terms[0].effects.end);
        let mut effects: Vec<_> = (0..design.q()).map(|effect| (term_of(effect), None)).collect();
        let mut loadings = vec![[0.0; 2]; design.n()];
        for (i, effect, z) in design.z.triplets() {
            let (term, area) = &mut effects[effect];
            if area.replace(i).is_some() || loadings[i][*term] != 0.0 {
                return None;
            }
            loadings[i][*term] = z;
        }
        loadings.iter().all(|z| z[0] == 1.0).then(|| Areas {
            d: design.residual.variances.clone(),
            loadings,
            effects,
            own: uncertainty.own.clone(),
            constants: (0..design.n()).map(|i| uncertainty.constant(i)).collect(),
            shared: uncertainty.shared.transpose(),
        })
    }

    /// The errors of the trend's coefficients in one chunk, standardised.
    pub fn trend_errors(&self, key: Key, chunk: usize) -> Vec<Lanes> {
        (0..self.shared.nrows()).map(|j| key.child(TREND_ERROR).child(j).normals(chunk)).collect()
    }

    /// Area i's true sampling variance, given the normal draws for it and for the trend.
    #[inline(always)]
    pub fn true_variance(&self, i: usize, own: Lanes, trend_errors: &[Lanes]) -> Lanes {
        let count = self.shared.nrows();
        let shared = weighted_sum(&self.shared.as_slice()[i * count..][..count], trend_errors);
        (own * self.own[i] + shared + self.constants[i]).exp() * self.d[i]
    }

    /// The variance of area i's effects together.
    #[inline(always)]
    pub fn signal(&self, i: usize, psi: [f64; 2]) -> f64 {
        psi[0] + psi[1] * self.loadings[i][1].powi(2)
    }
}

/// The two terms' variances. A model with one has 0 for the other.
pub fn both<T: Copy + Default>(psi: &[T]) -> [T; 2] {
    [psi[0], psi.get(1).copied().unwrap_or_default()]
}
