//! Surveys of counts, drawn from the model.

use super::{LaplaceScheme, Setting};
use crate::control::Control;
use crate::design::Process;
use crate::error::Result;
use crate::math::lanes::{lane_of, splat_all, Lanes};
use crate::math::rows::Rows;
use crate::model::laplace::{Averages, Predictors};
use crate::scheme::linear::Assumptions;
use crate::scheme::{Scheme, Survey, World};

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
        let (setting, key) = (&self.usual.setting, self.assumed.key.child(run));
        let (Setting { stated, targets, pools, ranks, .. }, mut stream) =
            (&**setting, key.child(0).stream());
        let draw = |_| Lanes::splat(self.assumed.effects.draw(&mut stream));
        let mut effects: Vec<Lanes> = (0..stated.rows.z.width()).map(draw).collect();
        self.process.colour(&mut effects, &mut []);
        let model = &self.usual.data.model;
        model.add_composites(&mut effects);
        let averages = model.averages(&splat_all(&self.assumed.psi), Some(&effects));
        let effects = lane_of(&effects, 0);
        let count = |(rate, &trials): (f64, &f64)| stated.family.draw(trials, rate, &mut stream);
        let y: Vec<f64> = self
            .rates((&stated.rows, &stated.rows.z), &effects, &Averages::default())
            .into_iter()
            .zip(&stated.trials)
            .map(count)
            .collect();
        let (mut truth, [_, sampled]) =
            (self.rates((targets, &model.targets.stated), &effects, &averages), pools.rates(&y));
        for (t, value) in truth.iter_mut().enumerate() {
            pools.count(
                t,
                (*value, sampled[t]),
                key.child(2).child(ranks[t]),
                std::slice::from_mut(value),
            );
        }
        let counts = y.clone();
        let samples = Box::new(std::iter::once_with(move || {
            let scheme: Box<dyn Scheme> =
                Box::new(LaplaceScheme::new(setting.clone(), &counts, control)?);
            Ok((scheme, (0..ranks.len()).collect()))
        }));
        Survey { y, truth, unit: 0.0, seed: key.child(1).seed(), samples }
    }
}
