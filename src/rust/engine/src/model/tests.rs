//! Both paths against a dense evaluation of eqs. 3.2 and 3.3, and against each other.

use super::*;
use crate::bootstrap::{Centre, Replicates};
use crate::control::unlimited;
use crate::design::{DesignRows, Precision, TargetRows};
use crate::estimate::{Floor, Method};
use crate::interval::Analysis;
use crate::math::{random::Key, rows::Rows};
use crate::transform::Transform;
use rand::Rng;

struct Case {
    x: DMatrix<f64>,
    group: Vec<usize>,
    variances: Vec<f64>,
    y: Vec<f64>,
    known: bool,
}

/// A random-intercept design, one of whose groups has no data.
fn case(index: usize) -> Case {
    let mut stream = Key::new(6).child(index).stream();
    let (m, known) = (stream.random_range(8..40), index % 3 != 0);
    let size = if index % 3 == 1 { 1 } else { 4 };
    let group: Vec<usize> = (0..m).flat_map(|i| vec![i; 1 + (i + index) % size]).collect();
    let mut uniform = || stream.random::<f64>();
    let x =
        DMatrix::from_fn(
            group.len(),
            1 + index % 4,
            |_, j| if j == 0 { 1.0 } else { 50.0 + uniform() },
        );
    let variances = group.iter().map(|_| (4.0 * uniform()).exp()).collect();
    let y = group.iter().map(|&i| 9.0 * (i as f64 * 2.4).sin() + 8.0 * uniform()).collect();
    Case { x, group, variances, y, known }
}

impl Case {
    fn z(&self) -> Rows {
        let levels = self.group[self.group.len() - 1] + 2;
        Rows::from_triplets(
            self.y.len(),
            levels,
            self.group.iter().enumerate().map(|(i, &g)| (i, g, 1.0)),
        )
    }

    fn models(&self, control: Control) -> Result<[Arc<dyn Model>; 2]> {
        let design = || {
            let rows = DesignRows {
                x: self.x.clone(),
                z: self.z(),
                terms: vec![(1, Arc::new(Precision::identity(self.z().width())))],
                variances: self.variances.clone(),
                errors: Arc::new(Precision::identity(self.y.len())),
                estimate_scale: !self.known,
                ols: false,
            };
            Design::new(rows, Some(&self.y), control).unwrap()
        };
        let groups = oneway::Groups::new(&design(), control)?.expect("a one-way design");
        Ok([
            Arc::new(oneway::OneWay { design: design(), groups }),
            Arc::new(sparse::Sparse::new(design(), control)?),
        ])
    }

    fn targets(&self, design: &Design, control: Control) -> Result<Targets> {
        let n = self.y.len();
        let (direct, zeros) = (Rows::identity(n), vec![0.0; n]);
        let rows = TargetRows {
            x: self.x.clone(),
            z: self.z(),
            offset: zeros.clone(),
            average: None,
            observed: None,
            counted: None,
            noise: None,
            direct,
            direct_offset: zeros,
            contrast: None,
        };
        Targets::new(design, rows, control)
    }
}

fn estimator(index: usize) -> Estimator {
    let method =
        [Method::AdjustedReml, Method::AdjustedMl, Method::Reml, Method::Ml][index / 3 % 4];
    let floor = [Floor::Given(0.0), Floor::Automatic, Floor::Given(60.0)][index / 12 % 3];
    Estimator { method, floor, block_power: 1.0 }
}

#[test]
fn both_paths_find_the_same_estimates() {
    for index in 0..72 {
        let case = case(index);
        let [one, other] = unlimited(|control| {
            let [a, b] = case.models(control)?;
            Ok([
                a.fit(&case.y, &estimator(index), control)?,
                b.fit(&case.y, &estimator(index), control)?,
            ])
        });
        assert_eq!(
            (one.at_bound, &one.adjusted),
            (other.at_bound, &other.adjusted),
            "case {index}"
        );
        assert!(
            one.psi.iter().zip(&other.psi).all(|(a, b)| (a - b).abs() <= 1e-5 * a),
            "case {index}: {:?} {:?}",
            one.psi,
            other.psi
        );
    }
}

#[test]
fn predictions_match_the_dense_equations() {
    for index in 0..24 {
        let case = case(index);
        let (n, x, y) = (case.y.len(), &case.x, DVector::from_column_slice(&case.y));
        let psi = if case.known { vec![7.0] } else { vec![7.0, 0.4] };
        let signal =
            DMatrix::from_fn(
                n,
                n,
                |i, j| if case.group[i] == case.group[j] { psi[0] } else { 0.0 },
            );
        let sigma = &signal
            + DMatrix::from_diagonal(&DVector::from_column_slice(&case.variances))
                * *psi.get(1).unwrap_or(&1.0);
        let inverse = sigma.clone().try_inverse().unwrap();
        let covariance = (x.transpose() * &inverse * x).cholesky().unwrap().inverse();
        let residuals = &y - x * (&covariance * x.transpose() * &inverse * &y);
        let mean = &y - &residuals + &signal * &inverse * &residuals;
        let (g1, loading) = (&signal - &signal * &inverse * &signal, x - &signal * &inverse * x);
        let g2 = &loading * covariance * loading.transpose();
        let deviance =
            sigma.cholesky().unwrap().ln_determinant() + residuals.dot(&(&inverse * &residuals));
        unlimited(|control| {
            for model in case.models(control)? {
                let (targets, truth) = (
                    case.targets(model.design(), control)?,
                    Truth { psi: psi.clone(), estimator: estimator(0), key: Key::new(0) },
                );
                let analysis = Analysis::new(
                    &*model,
                    &case.y,
                    &truth,
                    &targets,
                    None,
                    Transform::Identity,
                    control,
                )?;
                assert!((model.gls(&case.y, &psi, control)?.deviance - deviance).abs() < 1e-6);
                for t in 0..n {
                    assert!((analysis.estimate(t, Centre::Eblup) - mean[t]).abs() < 1e-6);
                    assert!((analysis.variances.g1[t] / g1[(t, t)] - 1.0).abs() < 1e-8);
                    assert!((analysis.variances.g2[t] / g2[(t, t)] - 1.0).abs() < 1e-6);
                    assert!((analysis.variances.prior[t] / psi[0] - 1.0).abs() < 1e-12);
                }
            }
            Ok(())
        });
    }
}

/// The paths draw different statistics, so this checks each one's simulation and replay.
#[test]
fn both_paths_give_one_bootstrap_law_whose_errors_have_its_mspe() {
    for index in 0..6 {
        let case = case(index);
        let moments = unlimited(|control| {
            let mut moments = Vec::new();
            for model in case.models(control)? {
                let truth = Truth {
                    psi: model.fit(&case.y, &estimator(0), control)?.psi,
                    estimator: estimator(0),
                    key: Key::new(7),
                };
                let (targets, replicates) = (
                    case.targets(model.design(), control)?,
                    Replicates::draw(&*model, &truth, 20_000, control)?,
                );
                let analysis = Analysis::new(
                    &*model,
                    &case.y,
                    &truth,
                    &targets,
                    Some(&replicates),
                    Transform::Identity,
                    control,
                )?;
                for centre in [Centre::Eblup, Centre::Synthetic] {
                    moments.extend(analysis.replay(centre, true).map(
                        &[0],
                        control,
                        |_, draws| {
                            let draws = draws.unwrap();
                            [
                                draws.mspe(),
                                draws.mean_square(&draws.error),
                                draws.mean_square(&draws.scale),
                            ]
                        },
                    )?);
                }
            }
            Ok(moments)
        });
        // A mean of 20,000 squared normals has a relative standard error of 1%.
        let close = |a: f64, b: f64| (a / b - 1.0).abs() < 0.04;
        assert!(
            moments.iter().all(|moment| close(moment[0], moment[1])),
            "case {index}: {moments:?}"
        );
        assert!(
            (0..2).all(|i| close(moments[i][0], moments[i + 2][0])
                && close(moments[i][2], moments[i + 2][2])),
            "case {index}: {moments:?}"
        );
    }
}

#[test]
fn failed_replicates_are_left_out_until_there_are_too_many() {
    let case = case(1);
    unlimited(|control| {
        let [model, _] = case.models(control)?;
        let truth = Truth { psi: vec![5.0], estimator: estimator(0), key: Key::new(8) };
        let (targets, mut records) = (
            case.targets(model.design(), control)?,
            crate::bootstrap::refit(&*model, &truth, 0..2, control)?,
        );
        let errors = |records: &[Lanes]| {
            let replicates = Replicates::new(records.to_vec(), model.record_width(), 13)?;
            Analysis::new(
                &*model,
                &case.y,
                &truth,
                &targets,
                Some(&replicates),
                Transform::Identity,
                control,
            )?
            .joint_draws(false, &[2], control)
        };
        let mut expected = errors(&records)?;
        expected.remove(3);
        records[0].0[3] = crate::bootstrap::status::FAILED;
        assert_eq!(errors(&records)?, expected);
        records[0].0[4] = crate::bootstrap::status::FAILED;
        assert_eq!(
            errors(&records),
            Err(crate::error::Error::TooManyFailures { failed: 2, count: 13 })
        );
        Ok(())
    });
}
