//! Surveys of real counts, drawn from the model.

use super::CountScheme;
use crate::control::Control;
use crate::math::lanes::splat_all;
use crate::scheme::linear::Assumptions;
use crate::scheme::{Scheme, Summable, Survey, World};

pub struct CountWorld {
    pub usual: CountScheme,
    pub assumed: Assumptions,
}

impl World for CountWorld {
    fn survey<'a>(&'a self, run: usize, _: Control<'a>) -> Survey<'a> {
        let CountWorld { usual, assumed } = self;
        let (model, key, sd) = (&usual.model, assumed.key.child(run), assumed.psi[0].sqrt());
        let (mut stream, family) = (key.child(0).stream(), model.family);
        let beta = splat_all(model.basis.internal(&assumed.beta).as_slice());
        let factors: Vec<f64> = model
            .of_effect
            .iter()
            .map(|_| (sd * assumed.effects.draw(&mut stream)).exp())
            .collect();
        let mut y = model.odds(&beta);
        for (group, i) in
            model.groups.iter().flat_map(|group| group.rows.clone().map(move |i| (group, i)))
        {
            y[i] = family.draw(
                model.trials[i],
                family.mean(y[i] * factors[group.effect]),
                &mut stream,
            );
        }
        let scheme = usual.with_counts(y.clone());
        let truth_of = |t: usize| {
            let odds = scheme.cells.level(t, &beta).0[0].exp() * factors[scheme.cells.effects[t]];
            let mut value = [family.mean(odds)];
            scheme.count(t, value[0], key.child(2), &mut value);
            value[0]
        };
        let truth: Vec<f64> = (0..scheme.target_count()).map(truth_of).collect();
        let scheme: Box<dyn Scheme> = Box::new(scheme);
        let samples = Box::new(std::iter::once(Ok((scheme, (0..truth.len()).collect()))));
        Survey { y, truth, unit: 0.0, seed: key.child(1).seed(), samples }
    }
}
