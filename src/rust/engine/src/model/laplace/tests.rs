//! Shrunk coefficients by their Schur complement, set beside the same terms in the sparse factor,
//! and the copula's draws beside the variances from that factor.

use super::*;
use crate::control::unlimited;
use crate::math::lanes::{lane_of, splat_all};
use crate::math::random::Key;
use crate::model::sparse::deviance::Kernel;

const ROWS: usize = 30;
const WIDTH: usize = 6;

fn noise(i: usize, j: usize) -> f64 {
    Key::new(7).child(i).normals(j).0[0]
}

/// A model and its counts. The rows lie in so many `groups`, and the targets have one more.
fn made(groups: usize, is_shrunk: bool, control: Control) -> Result<(Laplace, Data)> {
    let rows = |count: usize, group: &dyn Fn(usize) -> usize| {
        let mut z = Rows::new(groups + 1 + WIDTH);
        for i in 0..count {
            // The sample's last column is empty.
            let dense = (0..WIDTH - usize::from(count == ROWS))
                .map(|j| (groups + 1 + j, noise(i + count, j)));
            z.push([(group(i), 1.0)].into_iter().chain(dense));
        }
        let x = DMatrix::from_fn(count, 2, |i, j| noise(i, 50).powi(j as i32));
        Predictors { x, z, offset: vec![0.0; count] }
    };
    let (sample, targets) = (rows(ROWS, &|i| i % groups), rows(groups + 1, &|i| i));
    let term = |size| TermRows::new(1, Arc::new(Precision::identity(size)));
    let terms = [term(groups + 1), TermRows { is_shrunk, ..term(WIDTH) }];
    let (of_rows, sums) = (Rows::zeros(groups + 1, 0), Rows::new(sample.z.width()));
    let composites = Composites { of_rows, sums, term: 0, rests: Vec::new() };
    let merged = Merged::new(&sample, &[20.0; ROWS], &[]);
    let counts: Vec<f64> = (0..ROWS).map(|i| (noise(i, 60).abs() * 4.0).floor()).collect();
    let stated = (&merged, &targets, &composites);
    let model = Laplace::new((Family::Binomial, 0.2), (&terms, &[], None), stated, control)?;
    let mut data = Data::default();
    model.weigh(&splat_all(&counts), true, &mut data);
    Ok((model, data))
}

/// At eight values of ψ: the restricted deviance less the first's, its slope in each log λ, and each
/// target's moments.
fn evaluate(groups: usize, is_shrunk: bool) -> Vec<f64> {
    let psi = [0, 1].map(|k| Key::new(8).normals(k).exp() * 0.2);
    unlimited(|control| {
        let (model, data) = made(groups, is_shrunk, control)?;
        let (mut mode, beta) = (Mode::new(&model), splat_all(&[0.3; 2]));
        mode.move_to(&psi);
        mode.beta.clone_from(&beta);
        let mut slopes = mode.point.phi.clone();
        let value = mode.evaluate(&data, true, &mut slopes, control)?.0;
        let lambdas = model.linear.layout.terms.iter().map(|term| term.lambda.start);
        let mut found = vec![value - value.0[0]];
        found.extend(lambdas.map(|at| slopes[at] * mode.point.phi[at]));
        mode.condition(&data, (&psi, &beta), control)?;
        for t in 0..=groups {
            let Moments { mean, g1, g2, share, .. } = mode.moments(t, &mut beta.clone());
            found.extend([mean, g1, g2, share]);
        }
        Ok((0..8).flat_map(|lane| lane_of(&found, lane)).collect())
    })
}

#[test]
fn the_schur_complement_gives_what_the_whole_factor_does() {
    for groups in [ROWS, 5] {
        for (found, expected) in evaluate(groups, true).into_iter().zip(evaluate(groups, false)) {
            assert!((found - expected).abs() < 1e-7, "{found} for {expected}, in {groups} groups");
        }
    }
}

#[test]
fn each_score_from_the_copula_is_standard() {
    for (groups, is_shrunk) in [(ROWS, true), (5, true), (5, false)] {
        let squares = unlimited(|control| {
            let ((model, data), psi) = (made(groups, is_shrunk, control)?, [0.4, 0.1]);
            let mut mode = Mode::new(&model);
            mode.condition_on_psi(&data, &splat_all(&psi), None, control)?;
            let (copula, mut sums) =
                (Copula::new(mode, &data, &psi, control)?, vec![0.0; groups + 1]);
            for errors in (0..5000).map(|chunk| copula.draw(Key::new(9).child(chunk))) {
                for (t, sum) in sums.iter_mut().enumerate() {
                    *sum += (copula.score(t, &errors) * copula.score(t, &errors)).sum() / 4e4;
                }
            }
            Ok(sums)
        });
        // The mean square of 40,000 normal draws has an SD of 0.007.
        assert!(squares.iter().all(|square| (square - 1.0).abs() < 0.03), "{squares:?}");
    }
}
