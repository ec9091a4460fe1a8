//! X as an orthonormal basis, so that no covariate's scale or origin costs precision.

use crate::control::Control;
use crate::error::Result;
use nalgebra::{DMatrix, DVector, DVectorView};

/// X = QR. The engine's β refers to Q.
pub struct Basis {
    pub q: DMatrix<f64>,
    pub r_inverse: DMatrix<f64>,
}

impl Basis {
    /// Gram-Schmidt, twice over: in place, and with signs that rescaling cannot flip.
    /// `x` must have full column rank.
    pub fn new(mut x: DMatrix<f64>, control: Control) -> Result<Self> {
        let p = x.ncols();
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
                let overlap = x.column(i).dot(&x.column(j));
                for matrix in [&mut x, &mut r_inverse] {
                    let (earlier, mut column) = matrix.columns_range_pair_mut(i, j);
                    column.axpy(-overlap, &earlier, 1.0);
                }
            }
            let norm = x.column(j).norm();
            shrink(&mut x, &mut r_inverse, norm);
        }
        Ok(Basis { q: x, r_inverse })
    }

    pub fn height(&self) -> usize {
        self.q.nrows()
    }

    pub fn width(&self) -> usize {
        self.q.ncols()
    }

    /// The least squares β, and the residuals.
    pub fn project(&self, y: &[f64]) -> (DVector<f64>, Vec<f64>) {
        let beta = self.q.tr_mul(&DVectorView::from_slice(y, y.len()));
        let residuals = self.residuals(y, &beta);
        (beta, residuals)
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

    /// log det X'X.
    pub fn log_det(&self) -> f64 {
        -2.0 * self.r_inverse.diagonal().iter().map(|value| value.ln()).sum::<f64>()
    }
}
