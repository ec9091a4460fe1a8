//! Both paths against a dense evaluation of eqs. 3.2 and 3.3, and against each other.

use super::*;
use crate::control::unlimited;
use crate::design::{Precision, TermRows};
use crate::estimate::{Method, Status};
use crate::law::Drawn;
use crate::math::{random::Key, rows::Rows};
use crate::model::oneway::{Groups, OneWay};
use crate::model::sparse::Sparse;
use crate::replicate::{run, Records, Replicates};
use crate::scheme::{Centre, Rule, View};
use nalgebra::{DMatrix, DVector};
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

    fn schemes(&self, control: Control) -> Result<[Linear; 2]> {
        let design = || {
            let rows = DesignRows {
                x: self.x.clone(),
                z: self.z(),
                terms: vec![TermRows::new(1, Arc::new(Precision::identity(self.z().width())))],
                variances: self.variances.clone(),
                errors: Arc::new(Precision::identity(self.y.len())),
                estimate_scale: !self.known,
                ols: false,
            };
            Design::new(rows, Some(&self.y), control).unwrap()
        };
        let groups = Groups::new(&design(), control)?.expect("a one-way design");
        let targets = Arc::new(self.targets(&design(), control)?);
        let paths = [
            Path::OneWay(Arc::new(OneWay { design: design(), groups })),
            Path::Sparse(Box::new(Sparse::new(design(), control)?)),
        ];
        let (transform, y) = (Transform::Identity, &self.y);
        Ok(paths.map(|path| Linear {
            path: path.into(),
            targets: targets.clone(),
            transform,
            y: y.clone(),
        }))
    }

    fn targets(&self, design: &Design, control: Control) -> Result<Targets> {
        let n = self.y.len();
        let (direct, zeros) = (Rows::identity(n), vec![0.0; n]);
        let rows = TargetRows {
            x: self.x.clone(),
            z: self.z(),
            offset: zeros.clone(),
            direct,
            direct_offset: zeros,
            ..TargetRows::none(design)
        };
        Targets::new(design, rows, control)
    }
}

fn estimator(index: usize) -> Estimator {
    let method =
        [Method::AdjustedReml, Method::AdjustedMl, Method::Reml, Method::Ml][index / 3 % 4];
    let floor = [Floor::Given(0.0), Floor::Automatic, Floor::Given(60.0)][index / 12 % 3];
    Estimator { method, floor }
}

#[test]
fn both_paths_find_the_same_estimates() {
    for index in 0..72 {
        let case = case(index);
        let [one, other] = unlimited(|control| {
            let [a, b] = case.schemes(control)?;
            Ok([a.fit(&estimator(index), control)?, b.fit(&estimator(index), control)?])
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
            let fitted =
                Fitted { parameters: psi.clone(), estimator: estimator(0), key: Key::new(0) };
            for scheme in case.schemes(control)? {
                assert!((scheme.summary(&psi, control)?.deviance - deviance).abs() < 1e-6);
                let predictions = scheme.predictions(&fitted, control)?;
                let predictor = predictions.by(Rule::Pivot(Centre::Eblup), control)?;
                for t in 0..n {
                    let [prior, conditional, from_beta] = predictions.variances(t);
                    assert!((predictor.estimate(t) - mean[t]).abs() < 1e-6);
                    assert!((conditional / g1[(t, t)] - 1.0).abs() < 1e-8);
                    assert!((from_beta / g2[(t, t)] - 1.0).abs() < 1e-6);
                    assert!((prior / psi[0] - 1.0).abs() < 1e-12);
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
            for scheme in case.schemes(control)? {
                let parameters = scheme.fit(&estimator(0), control)?.psi;
                let fitted = Fitted { parameters, estimator: estimator(0), key: Key::new(7) };
                let bootstrap = scheme.bootstrap(&fitted);
                let replicates =
                    Replicates::draw(&*bootstrap.resampler(control)?, 20_000, control)?;
                for centre in [Centre::Eblup, Centre::Synthetic] {
                    let view = View { centre, joint: true };
                    bootstrap.replay(&replicates, view, &[0], control, &mut |_, block| {
                        let mut reader = block.reader();
                        let law = reader.law(0).unwrap();
                        let (errors, pivots) = (law.drawn(Drawn::Errors), law.drawn(Drawn::Pivots));
                        let scales: Vec<f64> =
                            errors.iter().zip(pivots).map(|(e, z)| e / z).collect();
                        let mean_square =
                            |x: &[f64]| x.iter().map(|x| x * x).sum::<f64>() / 20_000.0;
                        moments.push([
                            law.mean_square().plain,
                            mean_square(&errors),
                            mean_square(&scales),
                        ]);
                        Ok(())
                    })?;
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
fn a_failed_replicate_is_left_out_of_the_draws() {
    unlimited(|control| {
        let fitted = Fitted { parameters: vec![5.0], estimator: estimator(0), key: Key::new(8) };
        for scheme in case(1).schemes(control)? {
            let bootstrap = scheme.bootstrap(&fitted);
            let records = run(&*bootstrap.resampler(control)?, 0..13, control)?;
            let fields: Vec<Vec<f64>> =
                scheme.layout().names().map(|name| records.values(name)).collect();
            let fields: Vec<&[f64]> = fields.iter().map(Vec::as_slice).collect();
            let errors = |statuses: Vec<Status>| {
                let records = Records::from_fields(scheme.layout(), statuses, &fields).unwrap();
                let (view, mut errors) = (View { centre: Centre::Eblup, joint: true }, Vec::new());
                bootstrap.replay(
                    &Replicates::new(records)?,
                    view,
                    &[2],
                    control,
                    &mut |_, block| {
                        errors = block.reader().law(0).unwrap().drawn(Drawn::Errors);
                        Ok(())
                    },
                )?;
                Ok(errors)
            };
            let mut statuses = records.statuses().to_vec();
            let mut expected = errors(statuses.clone())?;
            expected.remove(3);
            statuses[3] = Status::Failed;
            assert_eq!(errors(statuses)?, expected);
        }
        Ok(())
    });
}
