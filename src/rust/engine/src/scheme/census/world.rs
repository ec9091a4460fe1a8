//! Samples and censuses from a nested-error model with normal errors. A sample is part of its census
//! only if the data's is.

use super::populations::averaged;
use super::Indicators;
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{splat_all, Lanes};
use crate::math::random::Key;
use crate::model::census::{Drawer, Errors, Population};
use crate::model::nested::Transformation;
use crate::scheme::linear::{Assumptions, Effects};
use crate::scheme::{Scheme, Survey, World};

/// The data's transformation is the true one.
pub struct CensusWorld {
    pub data: Indicators,
    pub assumed: Assumptions,
}

impl CensusWorld {
    /// The sample's incomes, and the law of the census.
    fn draw(&self, key: Key) -> (Vec<f64>, Population) {
        let (setting, Assumptions { psi, beta, effects, .. }) = (&self.data.setting, &self.assumed);
        let (model, mut stream) = (&setting.model, key.child(0).stream());
        let psi = &splat_all(psi);
        let [of_regions, error_sd] =
            [model.region_variance(psi), model.error_variance(psi)].map(Lanes::sqrt);
        let of_cell = |cell: usize| model.cell_variance(psi, cell).sqrt();
        let mut draw = |law: Effects| law.draw(&mut stream);
        // There are no more regions than cells.
        let regions: Vec<f64> = (0..model.cell_count()).map(|_| draw(*effects)).collect();
        let mut levels: Vec<Lanes> = (0..model.cell_count())
            .map(|cell| of_regions * regions[model.region(cell)] + of_cell(cell) * draw(*effects))
            .collect();
        let fixed = &model.design().x.q * model.design().x.internal(beta);
        let mut sample: Vec<Lanes> =
            model.cells.iter().map(|_| error_sd * draw(Effects::Normal)).collect();
        let cells = model.cluster(&mut sample, (psi, error_sd), key.child(3));
        let shrunk = model.add_shrunk(psi, |_| Lanes::splat(draw(*effects)), &mut sample);
        for (i, (value, &cell)) in sample.iter_mut().zip(&model.cells).enumerate() {
            *value = levels[cell] + *value + fixed[i] + setting.offset[i];
        }
        levels.iter_mut().zip(&cells).for_each(|(level, cell)| *level += cell.mean);
        let scale = self.data.transformation.at(None, self.data.range);
        scale.back(&mut sample);
        let population = Population {
            scale,
            beta: [splat_all(beta), shrunk].concat(),
            spreads: cells.iter().map(|cell| error_sd * cell.spread).collect(),
            gains: vec![Lanes::ONE; levels.len()],
            levels,
            errors: if setting.is_averaged { averaged(Errors::Normal) } else { Errors::Normal },
            key: key.child(2),
        };
        (sample.iter().map(|y| y.0[0]).collect(), population)
    }

    fn truth(
        &self,
        incomes: &[f64],
        population: &Population,
        control: Control,
    ) -> Result<Vec<f64>> {
        let (census, mut summariser) = (self.data.census(), self.data.summariser());
        let mut drawer = Drawer::new(census, population, incomes);
        let mut truth = vec![0.0; self.data.target_count()];
        for group in 0..census.group_count() {
            let keep =
                |at: usize, values: Lanes| truth[at * census.group_count() + group] = values.0[0];
            summariser.summarise(&mut drawer, group, control, keep)?;
        }
        Ok(truth)
    }
}

impl World for CensusWorld {
    fn survey<'a>(&'a self, run: usize, control: Control<'a>) -> Survey<'a> {
        let (key, setting) = (self.assumed.key.child(run), &self.data.setting);
        let (incomes, population) = self.draw(key);
        // Only cancelling can fail here, and then the analysis fails too.
        let truth = self.truth(&incomes, &population, control);
        let truth = truth.unwrap_or_else(|_| vec![f64::NAN; self.data.target_count()]);
        let forward = |(&y, offset): (&f64, &f64)| self.data.transformation.forward(y) - offset;
        let y = incomes.iter().zip(&setting.offset).map(forward).collect();
        let analyse = move || {
            control.check()?;
            let model = setting.model.unweighted();
            let transformation =
                Transformation::estimate(setting.family, model, &incomes, control)?;
            let scheme = Indicators::new(setting.clone(), incomes, transformation);
            let all = (0..scheme.target_count()).collect();
            Ok((Box::new(scheme) as Box<dyn Scheme>, all))
        };
        let samples = Box::new(std::iter::once_with(analyse));
        Survey { y, truth, unit: 1.0, seed: key.child(1).seed(), samples }
    }
}
