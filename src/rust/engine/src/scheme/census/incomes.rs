//! Simulated incomes, for indicators that the caller computes.

use super::evidence::PAIRS;
use super::populations::Populations;
use super::replicate::Shared;
use super::Indicators;
use crate::control::Control;
use crate::error::Result;
use crate::math::lanes::{Lanes, LANES};
use crate::model::census::{Drawer, Indicator, Population};
use crate::scheme::Fitted;
use std::ops::Range;

/// Of eight censuses or surveys.
pub struct Incomes {
    pub groups: Vec<usize>,
    /// For each of those groups: its units' weights and thresholds, then their incomes in each census.
    pub values: Vec<Vec<f64>>,
}

impl Indicators {
    /// Those of some groups in a chunk of replicates.
    pub fn replicated_incomes(
        &self,
        fitted: &Fitted,
        chunk: usize,
        groups: Range<usize>,
        control: Control,
    ) -> Result<Incomes> {
        let Shared { populations, refitter, key, .. } = Shared::new(self, fitted, control)?;
        let population = populations.replicated(&refitter, key.child(chunk), control)?.population;
        self.incomes_of(&population, groups.collect(), control)
    }

    /// Those of a batch that the estimates average over. After the last, there are no groups.
    pub fn estimated_incomes(
        &self,
        psi: &[f64],
        batch: usize,
        groups: Range<usize>,
        control: Control,
    ) -> Result<Incomes> {
        let Some(&batch) = self.batches(self.census().group_count()).get(batch) else {
            return Ok(Incomes { groups: Vec::new(), values: Vec::new() });
        };
        let population = batch.population(&Populations::new(self, psi, control)?);
        self.incomes_of(
            &population,
            batch.groups(self).filter(|g| groups.contains(g)).collect(),
            control,
        )
    }

    /// The sampled units' in each survey of a pair that checks the model, with the domains as groups.
    /// After the last pair and the real survey, there are none.
    pub fn surveyed_incomes(
        &self,
        psi: &[f64],
        pair: usize,
        control: Control,
    ) -> Result<Vec<Incomes>> {
        if pair > PAIRS || self.setting.cell_members.is_none() {
            return Ok(Vec::new());
        }
        let members = self.domains(Indicator::External).0;
        let groups: Vec<usize> =
            (0..members.group_count()).filter(|&at| members.weights.row(at).len() > 0).collect();
        let of_survey = |incomes: Vec<Lanes>| {
            let of_group = |&group: &usize| {
                let units = || members.weights.row(group);
                let known = units()
                    .map(|unit| unit.1)
                    .chain(units().map(|unit| members.thresholds[unit.0]));
                let drawn = (0..LANES).flat_map(|lane| units().map(move |unit| (unit.0, lane)));
                known.chain(drawn.map(|(i, lane)| incomes[i].0[lane])).collect()
            };
            Incomes { values: groups.iter().map(of_group).collect(), groups: groups.clone() }
        };
        Ok(self
            .surveys(&Populations::new(self, psi, control)?, pair)
            .into_iter()
            .map(of_survey)
            .collect())
    }

    fn incomes_of(
        &self,
        population: &Population,
        groups: Vec<usize>,
        control: Control,
    ) -> Result<Incomes> {
        let census = self.census();
        let units: usize = groups.iter().map(|&group| census.rows(group).len()).sum();
        control.reserve("draws", (16 * (2 + LANES) * units) as f64)?;
        let draw = |drawer: &mut Drawer, at: usize| {
            let (size, mut unit) = (census.rows(groups[at]).len(), 0);
            let mut values = vec![0.0; (2 + LANES) * size];
            drawer.incomes(groups[at], control, |units, rows, incomes| {
                for (row, y) in rows.zip(incomes) {
                    values[unit] = units.weights.at(row);
                    values[size + unit] = units.thresholds.at(row);
                    let places = values[2 * size + unit..].iter_mut().step_by(size);
                    places.zip(y.0).for_each(|(place, y)| *place = y);
                    unit += 1;
                }
            })?;
            Ok(values)
        };
        let values =
            control.map(groups.len(), || Drawer::new(census, population, &self.incomes), draw)?;
        Ok(Incomes { groups, values })
    }
}
