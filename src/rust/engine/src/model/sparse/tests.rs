//! The equations by groups, set beside the general ones.

use super::deviance::{Deviance, General};
use super::rules::Rules;
use super::*;
use crate::control::unlimited;
use crate::design::{DesignRows, Precision, TargetRows, TermRows};
use crate::estimate::{Floor, Method};
use crate::math::rows::Rows;
use std::sync::Arc;

/// Groups of `size` rows, with `terms` effects each, of which the second has a loading of its own.
/// Two shrunk terms follow. The first varies within groups, and the last column is empty.
#[derive(Clone, Copy)]
struct Case {
    groups: usize,
    size: usize,
    terms: usize,
    width: usize,
}

const UNSAMPLED: usize = 3;

fn noise(i: usize, j: usize) -> f64 {
    Key::new(5).child(i).normals(j).0[0]
}

impl Case {
    fn levels(self) -> usize {
        self.groups + UNSAMPLED
    }

    /// X and Z for units of these groups, numbered from `first`.
    fn rows(self, groups: &[usize], first: usize) -> (DMatrix<f64>, Rows) {
        let start = self.terms * self.levels();
        let mut z = Rows::new(start + 2 * self.width);
        for (i, &group) in (first..).zip(groups) {
            let own = |k: usize| (k * self.levels() + group, (1 + 2 * k * (group % 2)) as f64);
            let shrunk = |j| (start + j, noise(if j < self.width { i } else { group }, j));
            let count = 2 * self.width - usize::from(group < self.groups);
            z.push((0..self.terms).map(own).chain((0..count).map(shrunk)));
        }
        (DMatrix::from_fn(groups.len(), 2, |i, j| noise(first + i, 100).powi(j as i32)), z)
    }

    fn design(self) -> DesignRows {
        let n = self.groups * self.size;
        let (x, z) = self.rows(&(0..n).map(|i| i % self.groups).collect::<Vec<_>>(), 0);
        let term = |size, is_shrunk| TermRows {
            is_shrunk,
            ..TermRows::new(1, Arc::new(Precision::identity(size)))
        };
        let mut terms = vec![term(self.levels(), false); self.terms];
        terms.extend([term(self.width, true), term(self.width, true)]);
        let variances = (0..n).map(|i| noise(i, 101).exp()).collect();
        let errors = Arc::new(Precision::identity(n));
        DesignRows { x, z, terms, variances, errors, estimate_scale: self.size > 1, ols: false }
    }

    /// A new unit of each group, sampled or not, and differences of such units.
    fn targets(self, design: &Design, control: Control) -> Result<Targets> {
        let count = self.levels();
        let (x, z) = self.rows(&(0..count).collect::<Vec<_>>(), 5000);
        let less = (0..count).step_by(2).map(|t| (t, (t + 1) % count, -0.7));
        let rows = TargetRows {
            x,
            z,
            offset: vec![0.0; count],
            noise: Some(vec![0.1; count]),
            direct: Rows::zeros(count, design.n()),
            direct_offset: vec![0.0; count],
            contrast: Some(
                Rows::identity(count).plus(1.0, &Rows::from_triplets(count, count, less)),
            ),
            ..TargetRows::none(design)
        };
        Targets::new(design, rows, control)
    }
}

/// All that a model is asked for at these θ, by name.
fn answers(
    (case, model): (Case, &Sparse),
    theta: &[Lanes],
    control: Control,
) -> Result<Vec<(&'static str, Vec<Lanes>)>> {
    let y: Vec<Lanes> = (0..model.design.n()).map(|i| Key::new(2).normals(i) * 2.0).collect();
    let (response, mut system, mut all) = (model.response(&y), System::new(model), Vec::new());
    for method in [Method::Ml, Method::Reml] {
        let rules = Rules::new(model, &Estimator { method, floor: Floor::Given(0.0) });
        let mut out = theta.to_vec();
        let mut deviance = Deviance::new(model, General::new(model, None));
        let value = deviance.evaluate(&rules, &response, theta, &mut out, control)?;
        all.extend([("deviance", vec![value]), ("gradient", out)]);
        rules.place(theta, &mut system.point);
    }
    system.factor(control)?;
    let mut solution = system.new_solution();
    for beta in [None, Some(&y[..2])] {
        system.solve(&response, beta, &mut solution);
        all.push(("effects", solution.effects.clone()));
    }
    let mut slopes = vec![Lanes::ZERO; system.point.phi.len()];
    all.push(("information", vec![system.add_information(&mut solution, &mut slopes)]));
    all.push(("slopes", model.layout.terms.iter().map(|it| slopes[it.lambda.start]).collect()));
    variance::for_plans(model, &case.targets(&model.design, control)?, control, |plan, out| {
        plan.conditional_variances(&mut system, out, control)?;
        all.push(("g1", out.to_vec()));
        plan.prior_variances(&mut system, out, control)?;
        all.push(("prior", out.to_vec()));
        Ok(())
    })?;
    Ok(all)
}

#[test]
fn groups_give_what_the_general_equations_do_with_the_span_and_without() {
    let case = |groups, size, terms, width| Case { groups, size, terms, width };
    let cases = [
        (case(300, 1, 1, 10), true),
        (case(200, 3, 1, 10), true),
        (case(600, 1, 2, 15), true),
        (case(20, 1, 2, 15), false),
        (case(12, 4, 2, 3), false),
        (case(30, 2, 0, 4), false),
    ];
    for (case, has_span) in cases {
        unlimited(|control| {
            let design = || Design::new(case.design(), None, control);
            let fast = Sparse::new(design()?, control)?;
            let general = Sparse::with_equations(design()?, false, control)?;
            assert!(fast.equations.groups.is_some() && general.equations.groups.is_none());
            let mut theta: Vec<Lanes> =
                (0..fast.design.k()).map(|j| (Key::new(3).normals(j) * 0.5).exp() * 0.7).collect();
            // Shrunk variances reach their bound.
            (theta[case.terms].0[1], theta[case.terms + 1].0[2]) = (0.0, 1e-12);
            let mut system = System::new(&fast);
            system.factor(control)?;
            assert_eq!(system.eliminated.is_spanned, has_span, "{} groups", case.groups);
            let (found, wanted) = (
                answers((case, &fast), &theta, control)?,
                answers((case, &general), &theta, control)?,
            );
            for ((name, found), (_, wanted)) in found.into_iter().zip(wanted) {
                for (found, wanted) in found.into_iter().zip(wanted) {
                    let is_close = (found - wanted).abs().below((wanted.abs() + 1.0) * 1e-7);
                    assert!(!(!is_close).any(), "{name}: {found:?} for {wanted:?}");
                }
            }
            Ok(())
        })
    }
}

#[test]
fn effects_that_cross_the_groups_or_vary_within_them_take_the_general_equations() {
    let case = Case { groups: 10, size: 3, terms: 2, width: 3 };
    let rows = case.design();
    let second = case.levels()..2 * case.levels();
    for (shift, scale) in [(1, 1.0), (0, 2.0)] {
        let entries = rows.z.triplets().map(|(i, j, z)| match i == 14 && second.contains(&j) {
            true => (i, j + shift, z * scale),
            false => (i, j, z),
        });
        let z = Rows::from_triplets(30, rows.z.width(), entries);
        let rows = DesignRows { z, ..rows.clone() };
        let model = unlimited(|control| Sparse::new(Design::new(rows, None, control)?, control));
        assert!(model.equations.groups.is_none());
    }
}
