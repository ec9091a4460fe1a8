//! One census for each replicate, and the laws of its indicators.

use super::populations::Populations;
use super::{Indicators, INDICATORS};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::Status;
use crate::law::{Knots, Ranked, Scaling};
use crate::math::lanes::{Lanes, LANES};
use crate::math::random::Key;
use crate::model::census::{Drawer, Summariser};
use crate::model::nested::Refitter;
use crate::replicate::{Layout, Record, Replicates, Replicator, Resampler};
use crate::scheme::{BlockVisitor, Bootstrap, Fitted, LazyBlock, Scheme, View};

/// The streams of a bootstrap, as children of its key.
const CHUNKS: usize = 0;
const CURVATURE: usize = 1;

pub struct CensusBootstrap<'a> {
    pub scheme: &'a Indicators,
    pub fitted: &'a Fitted,
}

pub struct Shared<'a> {
    scheme: &'a Indicators,
    pub populations: Populations<'a>,
    pub refitter: Refitter<'a>,
    pub key: Key,
}

impl<'a> Shared<'a> {
    pub fn new(scheme: &'a Indicators, fitted: &Fitted, control: Control) -> Result<Self> {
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
        let estimates = self.scheme.estimates(&self.fitted.parameters, control)?;
        let knots = Knots::new(replicates.usable());
        let misses = estimates.drawer(self.fitted.key, replicates.usable());
        let law = |t: usize| {
            let (estimate, unit) = (estimates.estimates[t], estimates.variances[t].sqrt());
            (unit > 0.0).then(|| {
                let mut pivots = misses.draws(self.scheme, replicates, t);
                pivots.iter_mut().for_each(|draw| *draw = (*draw - estimate) / unit);
                let step = self.scheme.steps[t];
                Ranked::new(pivots, Scaling { unit, correction: 1.0, step }, &knots)
            })
        };
        visit(order, &LazyBlock(&|i| law(order[i])))
    }
}
