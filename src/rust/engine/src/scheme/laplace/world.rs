//! Surveys of counts, drawn from the model.

use super::{LaplaceScheme, Setting};
use crate::control::Control;
use crate::design::Process;
use crate::error::Result;
use crate::math::lanes::{lane_of, splat_all, Lanes};
use crate::math::random::Stream;
use crate::math::rows::Rows;
use crate::model::laplace::{Averages, Predictors};
use crate::scheme::linear::Assumptions;
use crate::scheme::{rates, Survey, World};

pub struct LaplaceWorld<'a> {
    usual: &'a LaplaceScheme,
    assumed: Assumptions,
    process: Process<'a>,
}

impl<'a> LaplaceWorld<'a> {
    pub fn new(usual: &'a LaplaceScheme, assumed: Assumptions, control: Control) -> Result<Self> {
        let process = Process::new(usual.data.model.design(), &assumed.psi, control)?;
        Ok(LaplaceWorld { usual, assumed, process })
    }

    fn rates(
        &self,
        (rows, z): (&Predictors, &Rows),
        effects: &[f64],
        averages: &Averages,
    ) -> Vec<f64> {
        let fixed = &rows.x * nalgebra::DVector::from_column_slice(&self.assumed.beta);
        let eta = |i: usize| {
            averages.of(i, Lanes::splat(fixed[i] + rows.offset[i] + z.dot(i, effects))).0 .0[0]
        };
        (0..rows.offset.len()).map(|i| self.usual.data.model.family.mean(eta(i).exp())).collect()
    }
}

impl World for LaplaceWorld<'_> {
    fn survey<'a>(&'a self, run: usize, control: Control<'a>) -> Survey<'a> {
        let (setting, model) = (&self.usual.setting, &self.usual.data.model);
        let Setting { stated, targets, pools, ranks, .. } = &**setting;
        let draw_rates = |stream: &mut Stream| {
            let draw = |_| Lanes::splat(self.assumed.effects.draw(stream));
            let mut effects: Vec<Lanes> = (0..stated.rows.z.width()).map(draw).collect();
            self.process.colour(&mut effects, &mut []);
            model.add_composites(&mut effects);
            let averages = model.averages(&splat_all(&self.assumed.psi), Some(&effects));
            let effects = lane_of(&effects, 0);
            [
                self.rates((&stated.rows, &stated.rows.z), &effects, &Averages::default()),
                self.rates((targets, &model.targets.stated), &effects, &averages),
            ]
        };
        rates::survey(
            (pools, &stated.trials),
            self.assumed.key.child(run),
            draw_rates,
            |t, key| key.child(ranks[t]),
            move |counts| LaplaceScheme::new(setting.clone(), &counts, control),
        )
    }
}
