//! One census for each replicate, and the laws of its indicators.

use super::populations::Populations;
use super::{Estimates, Indicators, INDICATORS};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::Status;
use crate::law::{Knots, Law, Ranked, Scaling};
use crate::math::lanes::{Lanes, LANES};
use crate::math::random::Key;
use crate::model::census::{Drawer, Population, Summariser};
use crate::model::nested::Refitter;
use crate::replicate::{Layout, Record, Replicates, Replicator, Resampler};
use crate::scheme::{Block, BlockVisitor, Bootstrap, Fitted, Reader, Scheme, View};

/// The streams of a bootstrap, as children of its key.
const CHUNKS: usize = 0;
const CURVATURE: usize = 1;

pub struct CensusBootstrap<'a> {
    pub scheme: &'a Indicators,
    pub fitted: &'a Fitted,
}

struct Shared<'a> {
    scheme: &'a Indicators,
    populations: Populations<'a>,
    refitter: Refitter<'a>,
    key: Key,
}

impl<'a> Shared<'a> {
    fn new(scheme: &'a Indicators, fitted: &Fitted, control: Control) -> Result<Self> {
        let (Fitted { parameters, estimator, key }, model) = (fitted, &scheme.setting.model);
        Ok(Shared {
            scheme,
            populations: Populations::new(scheme, parameters, control)?,
            refitter: Refitter::new(model, (parameters, estimator), key.child(CURVATURE), control)?,
            key: key.child(CHUNKS),
        })
    }
}

impl Resampler for Shared<'_> {
    fn layout(&self) -> Layout {
        self.scheme.layout()
    }

    fn replicator(&self) -> Box<dyn Replicator + '_> {
        let (summariser, values) =
            (self.scheme.summariser(), vec![Lanes::ZERO; self.scheme.target_count()]);
        Box::new(Chunk { shared: self, key: self.key, summariser, psi: Vec::new(), values })
    }
}

struct Chunk<'a> {
    shared: &'a Shared<'a>,
    key: Key,
    summariser: Summariser<'a>,
    psi: Vec<Lanes>,
    values: Vec<Lanes>,
}

impl Replicator for Chunk<'_> {
    /// The sample depends on one fit and the census on another, so `refit` draws both.
    fn simulate(&mut self, chunk: usize) {
        self.key = self.shared.key.child(chunk);
    }

    fn refit(&mut self, control: Control) -> Result<[Status; LANES]> {
        let Shared { scheme, populations, refitter, .. } = self.shared;
        let (census, mut drawn) =
            (scheme.census(), populations.replicated(refitter, self.key, control)?);
        let mut drawer = Drawer::new(census, &drawn.population, &scheme.incomes);
        for group in 0..census.group_count() {
            let keep = |at: usize, values| self.values[at * census.group_count() + group] = values;
            self.summariser.summarise(&mut drawer, group, control, keep)?;
        }
        let is_finite =
            self.values.iter().fold(Lanes::ZERO, |sum, &value| sum + value * 0.0).is_finite();
        for lane in (0..LANES).filter(|&lane| !is_finite.holds(lane)) {
            drawn.statuses[lane] = Status::Failed;
        }
        self.psi = drawn.psi;
        Ok(drawn.statuses)
    }

    fn record(&mut self, record: &mut Record) {
        record.field(Layout::PARAMETERS).copy_from_slice(&self.psi);
        record.field(INDICATORS).copy_from_slice(&self.values);
    }
}

impl Bootstrap for CensusBootstrap<'_> {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>> {
        Ok(Box::new(Shared::new(self.scheme, self.fitted, control)?))
    }

    fn replay(
        &self,
        replicates: &Replicates,
        _: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let estimates = &*self.scheme.estimates(&self.fitted.parameters, control)?;
        let (steps, knots) = (&self.scheme.setting.steps, Knots::new(replicates.usable()));
        visit(order, &Draws { estimates, steps, replicates, knots, order })
    }
}

struct Draws<'a> {
    estimates: &'a Estimates,
    steps: &'a [f64],
    replicates: &'a Replicates,
    knots: Knots,
    order: &'a [usize],
}

impl Block for Draws<'_> {
    fn reader(&self) -> Box<dyn Reader + '_> {
        Box::new((self, None))
    }
}

impl<'a> Reader for (&'a Draws<'_>, Option<Ranked<'a>>) {
    fn law(&mut self, i: usize) -> Option<&dyn Law> {
        let (Draws { estimates, steps, replicates, knots, .. }, t) = (self.0, self.0.order[i]);
        let (estimate, unit) = (estimates.estimates[t], estimates.variances[t].sqrt());
        self.1 = (unit > 0.0).then(|| {
            let mut pivots = replicates.values(INDICATORS, t);
            pivots.iter_mut().for_each(|draw| *draw = (*draw - estimate) / unit);
            Ranked::new(pivots, Scaling { unit, correction: 1.0, step: steps[t] }, knots)
        });
        Some(self.1.as_ref()?)
    }
}

/// The incomes of eight censuses, for indicators that the caller computes.
pub struct Incomes {
    pub groups: Vec<usize>,
    /// For each of those groups: its units' weights and thresholds, then their incomes in each census.
    pub values: Vec<Vec<f64>>,
}

impl Indicators {
    /// Those of a chunk of replicates.
    pub fn replicated_incomes(
        &self,
        fitted: &Fitted,
        chunk: usize,
        control: Control,
    ) -> Result<Incomes> {
        let Shared { populations, refitter, key, .. } = Shared::new(self, fitted, control)?;
        let population = populations.replicated(&refitter, key.child(chunk), control)?.population;
        self.incomes_of(&population, (0..self.census().group_count()).collect(), control)
    }

    /// Those of a batch that the estimates average over. After the last, there are no groups.
    pub fn estimated_incomes(
        &self,
        psi: &[f64],
        batch: usize,
        control: Control,
    ) -> Result<Incomes> {
        let Some(&batch) = self.batches().get(batch) else {
            return Ok(Incomes { groups: Vec::new(), values: Vec::new() });
        };
        let population = batch.population(&Populations::new(self, psi, control)?);
        self.incomes_of(&population, batch.groups(self).collect(), control)
    }

    fn incomes_of(
        &self,
        population: &Population,
        groups: Vec<usize>,
        control: Control,
    ) -> Result<Incomes> {
        let census = self.census();
        control.reserve("draws", (16 * (2 + LANES) * census.size()) as f64)?;
        let draw = |drawer: &mut Drawer, at: usize| {
            let all = census.rows(groups[at]);
            let mut values: Vec<f64> =
                census.weights(groups[at]).chain(census.thresholds(groups[at])).collect();
            values.resize((2 + LANES) * all.len(), 0.0);
            drawer.incomes(groups[at], control, |rows, incomes| {
                for (row, y) in rows.zip(incomes) {
                    let places =
                        values[2 * all.len() + row - all.start..].iter_mut().step_by(all.len());
                    places.zip(y.0).for_each(|(place, y)| *place = y);
                }
            })?;
            Ok(values)
        };
        let values =
            control.map(groups.len(), || Drawer::new(census, population, &self.incomes), draw)?;
        Ok(Incomes { groups, values })
    }
}
