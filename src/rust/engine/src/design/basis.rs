//! X as an orthonormal basis, so that no covariate's scale or origin costs precision.

use crate::control::Control;
use crate::error::Result;
use nalgebra::{DMatrix, DVector, DVectorView};

/// X = QR, with Q'WQ = I for a diagonal W. The engine's β refers to Q.
pub struct Basis {
    pub q: DMatrix<f64>,
    pub r_inverse: DMatrix<f64>,
    /// The diagonal of W, unless it is the identity.
    weights: Option<DVector<f64>>,
}

impl Basis {
    /// Gram-Schmidt, twice over: in place, and with signs that rescaling cannot flip.
    /// `x` must have full column rank.
    pub fn new(mut x: DMatrix<f64>, weights: Option<Vec<f64>>, control: Control) -> Result<Self> {
        let (p, weights) = (x.ncols(), weights.map(DVector::from_vec));
        let inner = |x: &DMatrix<f64>, i: usize, j: usize| match &weights {
            None => x.column(i).dot(&x.column(j)),
            Some(weights) => x.column(i).component_mul(weights).dot(&x.column(j)),
        };
        let mut r_inverse = DMatrix::identity(p, p);
        for j in 0..p {
            control.check()?;
            let shrink = |x: &mut DMatrix<f64>, r_inverse: &mut DMatrix<f64>, size: f64| {
                x.column_mut(j).unscale_mut(size);
                r_inverse.column_mut(j).unscale_mut(size);
            };
            let largest = x.column(j).amax();
            shrink(&mut x, &mut r_inverse, largest);
            for i in (0..j).chain(0..j) {
                let overlap = inner(&x, i, j);
                for matrix in [&mut x, &mut r_inverse] {
                    let (earlier, mut column) = matrix.columns_range_pair_mut(i, j);
                    column.axpy(-overlap, &earlier, 1.0);
                }
            }
            let norm = inner(&x, j, j).sqrt();
            shrink(&mut x, &mut r_inverse, norm);
        }
        Ok(Basis { q: x, r_inverse, weights })
    }

    pub fn height(&self) -> usize {
        self.q.nrows()
    }

    pub fn width(&self) -> usize {
        self.q.ncols()
    }

    /// β by least squares with the weights W, and the residuals.
    pub fn project(&self, y: &[f64]) -> (DVector<f64>, Vec<f64>) {
        let response = DVectorView::from_slice(y, y.len());
        let beta = match &self.weights {
            None => self.q.tr_mul(&response),
            Some(weights) => self.q.tr_mul(&response.component_mul(weights)),
        };
        let residuals = self.residuals(y, &beta);
        (beta, residuals)
    }

    /// (Q'Q)⁻¹, which turns Q'y into the β of ordinary least squares.
    pub fn gram_inverse(&self, control: Control) -> Result<DMatrix<f64>> {
        if self.weights.is_none() {
            return Ok(DMatrix::identity(self.width(), self.width()));
        }
        let root = Basis::new(self.q.clone(), None, control)?.r_inverse;
        Ok(&root * root.transpose())
    }

    pub fn residuals(&self, y: &[f64], beta: &DVector<f64>) -> Vec<f64> {
        let mut residuals = DVector::from_column_slice(y);
        residuals.gemv(-1.0, &self.q, beta, 1.0);
        residuals.data.into()
    }

    /// The engine's β for the user's.
    pub fn internal(&self, beta: &[f64]) -> DVector<f64> {
        let beta = DVector::from_column_slice(beta);
        self.r_inverse.solve_upper_triangular(&beta).expect("X has full rank")
    }

    /// log det X'WX.
    pub fn log_det(&self) -> f64 {
        -2.0 * self.r_inverse.diagonal().iter().map(|value| value.ln()).sum::<f64>()
    }
}
