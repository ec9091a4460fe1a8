//! Surveys of real counts, drawn from the model.

use super::CountScheme;
use crate::control::Control;
use crate::math::lanes::splat_all;
use crate::math::random::Stream;
use crate::scheme::linear::Assumptions;
use crate::scheme::{rates, Survey, World};

pub struct CountWorld {
    pub usual: CountScheme,
    pub assumed: Assumptions,
}

impl World for CountWorld {
    fn survey<'a>(&'a self, run: usize, _: Control<'a>) -> Survey<'a> {
        let CountWorld { usual, assumed } = self;
        let (CountScheme { model, cells, .. }, sd) = (usual, assumed.psi[0].sqrt());
        let beta = splat_all(model.basis.internal(&assumed.beta).as_slice());
        let draw_rates = |stream: &mut Stream| {
            let factor = |_| (sd * assumed.effects.draw(stream)).exp();
            let factors: Vec<f64> = model.of_effect.iter().map(factor).collect();
            let rate = |(odds, effect): (f64, usize)| model.family.mean(odds * factors[effect]);
            let effects = model.groups.iter().flat_map(|own| own.rows.clone().map(|_| own.effect));
            let cell = |t: usize| (cells.level(t, &beta).0[0].exp(), cells.effects[t]);
            [
                model.odds(&beta).into_iter().zip(effects).map(rate).collect(),
                (0..cells.count()).map(cell).map(rate).collect(),
            ]
        };
        rates::survey(
            (&cells.pools, &model.trials),
            assumed.key.child(run),
            draw_rates,
            |t, key| cells.unsampled_key(t, key),
            |counts| Ok(CountScheme::of_parts(model.clone(), cells.clone(), counts)),
        )
    }
}
