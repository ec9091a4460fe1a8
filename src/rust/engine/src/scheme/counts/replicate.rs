//! Drawing counts from the fitted model, and refitting them.

use super::{Cells, CountScheme};
use crate::control::Control;
use crate::error::Result;
use crate::estimate::Status;
use crate::math::hermite::MOST_PAIRS;
use crate::math::lanes::{interleave, weighted_sum, Lanes, LANES};
use crate::math::random::{fill_normals, Key};
use crate::model::counts::{Counts, Ending, Likelihood, Search, Solution};
use crate::replicate::{Layout, Record, Replicator, Resampler};
use crate::scheme::rates::BETA;
use crate::scheme::{times_lanes, Fitted, Refitted, Scheme};
use std::sync::Arc;

/// The streams of a bootstrap, as children of its key. Each effect has its own within them.
const EFFECTS: usize = 0;
const COUNTS: usize = 1;
pub const SCORES: usize = 2;
const UNSAMPLED: usize = 3;

/// A replicate's modes and its search stop within this squared distance, in standard errors.
const MODE_TOLERANCE: f64 = 0.02;
const TOLERANCE: f64 = 0.02;

impl Cells {
    /// The stream of a cell's unsampled units.
    pub fn unsampled_key(&self, t: usize, key: Key) -> Key {
        key.child(UNSAMPLED).child(self.effects[t]).child(self.ranks[t])
    }
}

/// The fitted model, as a source of counts.
pub struct Simulator<'a> {
    pub model: &'a Counts,
    pub solution: Arc<Solution>,
    pub key: Key,
    odds: Vec<f64>,
}

impl<'a> Simulator<'a> {
    pub fn new(scheme: &'a CountScheme, fitted: &Fitted, control: Control) -> Result<Self> {
        let (model, solution) = (&*scheme.model, scheme.solution(&fitted.parameters, control)?);
        Ok(Simulator { model, odds: model.odds(&solution.beta), solution, key: fitted.key })
    }

    /// The stream of a group's standardised effects.
    pub fn effects(&self, group: usize) -> Key {
        self.key.child(EFFECTS).child(self.model.groups[group].effect)
    }

    /// Sets one group's counts in one chunk, and gives its effects.
    pub fn draw(&self, group: usize, chunk: usize, normals: Lanes, counts: &mut [Lanes]) -> Lanes {
        let (family, own) = (self.model.family, &self.model.groups[group]);
        let mut stream = self.key.child(COUNTS).child(own.effect).child(chunk).stream();
        let effects = normals * self.solution.variance.sqrt();
        let factors = vectorised!(effects.exp());
        for (i, count) in own.rows.clone().zip(counts) {
            let mean = |lane: usize| family.mean(self.odds[i] * factors.0[lane]);
            *count =
                Lanes::from_fn(|lane| family.draw(self.model.trials[i], mean(lane), &mut stream));
        }
        effects
    }

    /// Wider effects have less normal posteriors, which take more nodes.
    pub fn likelihood(&self) -> Likelihood<'a> {
        let pairs = (1.3 + 3.0 * self.solution.variance.sqrt()).ceil() as usize;
        Likelihood::new(self.model, pairs.min(MOST_PAIRS), MODE_TOLERANCE)
    }

    /// Sets a chunk's counts, and starts the `likelihood` at their true effects.
    pub fn draw_all(&self, chunk: usize, counts: &mut [Lanes], likelihood: &mut Likelihood) {
        let last = self.model.groups.len() - 1;
        fill_normals(&mut likelihood.starts, |group| self.effects(group.min(last)).skip(chunk));
        for (group, start) in likelihood.starts.iter_mut().enumerate() {
            let counts = &mut counts[self.model.groups[group].rows.clone()];
            let level = weighted_sum(self.model.centre(group), &self.solution.beta);
            *start = self.draw(group, chunk, *start, counts) + level;
        }
    }
}

pub struct Refits<'a> {
    simulator: Simulator<'a>,
    search: Search,
    layout: Layout,
}

impl<'a> Refits<'a> {
    pub fn new(scheme: &'a CountScheme, fitted: &Fitted, control: Control) -> Result<Self> {
        let floor = scheme.model.automatic_floor(&scheme.counts);
        Ok(Refits {
            simulator: Simulator::new(scheme, fitted, control)?,
            search: Search::new(&scheme.model, &fitted.estimator, floor, TOLERANCE),
            layout: scheme.layout(),
        })
    }

    fn chunk(&self, counts: Vec<Lanes>) -> Chunk<'_> {
        Chunk { parent: self, likelihood: self.simulator.likelihood(), counts, theta: Vec::new() }
    }

    /// Fits up to eight surveys as replicates are fitted.
    pub fn of_surveys(
        &self,
        scheme: &CountScheme,
        surveys: &[Vec<f64>],
        control: Control,
    ) -> Result<Refitted> {
        let Simulator { model, solution, .. } = &self.simulator;
        let mut chunk = self.chunk(interleave(surveys));
        for (group, start) in chunk.likelihood.starts.iter_mut().enumerate() {
            *start = weighted_sum(model.centre(group), &solution.beta);
        }
        let statuses = chunk.refit(control)?;
        let Chunk { mut likelihood, counts, theta, .. } = chunk;
        let (beta, prior) = (&theta[..model.p()], theta[model.p()].exp());
        Ok(Refitted {
            statuses,
            beta: times_lanes(&model.basis.r_inverse, beta),
            estimates: scheme.cells.mean_rates(&mut likelihood, &counts, &theta, prior),
            priors: vec![prior; scheme.cells.count()],
        })
    }
}

impl Resampler for Refits<'_> {
    fn layout(&self) -> Layout {
        self.layout.clone()
    }

    fn replicator(&self) -> Box<dyn Replicator + '_> {
        Box::new(self.chunk(vec![Lanes::ZERO; self.simulator.model.trials.len()]))
    }
}

struct Chunk<'a> {
    parent: &'a Refits<'a>,
    likelihood: Likelihood<'a>,
    counts: Vec<Lanes>,
    /// β and log σ².
    theta: Vec<Lanes>,
}

impl Replicator for Chunk<'_> {
    fn simulate(&mut self, chunk: usize) {
        self.parent.simulator.draw_all(chunk, &mut self.counts, &mut self.likelihood);
    }

    fn refit(&mut self, control: Control) -> Result<[Status; LANES]> {
        let Solution { beta, variance, .. } = &*self.parent.simulator.solution;
        let truth = [&beta[..], &[Lanes::splat(variance.ln())]].concat();
        self.theta.clone_from(&truth);
        let ends =
            self.parent.search.run(&mut self.likelihood, &self.counts, &mut self.theta, control)?;
        let statuses = ends.map(|(_, ending)| match ending {
            Ending::Converged { at_floor: true } => Status::AtBound,
            Ending::Converged { at_floor: false } => Status::Interior,
            Ending::Separated => Status::Refused,
            Ending::Lost => Status::Failed,
        });
        // A replay then spends no time on where these searches ended.
        for lane in (0..LANES).filter(|&lane| !statuses[lane].is_usable()) {
            self.theta.iter_mut().zip(&truth).for_each(|(own, truth)| own.0[lane] = truth.0[lane]);
        }
        Ok(statuses)
    }

    fn record(&mut self, record: &mut Record) {
        let (tau, beta) = self.theta.split_last().expect("a refit came first");
        record.field(Layout::PARAMETERS)[0] = tau.exp();
        record.field(BETA).copy_from_slice(beta);
    }
}
