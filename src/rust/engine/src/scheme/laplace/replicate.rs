//! Drawing counts from the fitted model, and refitting them.

use super::predictions::Solved;
use super::LaplaceScheme;
use crate::control::Control;
use crate::design::Process;
use crate::error::Result;
use crate::estimate::Status;
use crate::math::lanes::{interleave, splat_all, Lanes, LANES};
use crate::math::random::Key;
use crate::model::laplace::{Data, Laplace, Mode, Refits, Sample, Search};
use crate::replicate::{Layout, Record, Replicator, Resampler};
use crate::scheme::rates::BETA;
use crate::scheme::{times_lanes, Fitted, Refitted, Scheme};
use std::sync::Arc;

/// The streams of a bootstrap, as children of its key.
const CHUNKS: usize = 0;
const TYPICAL: usize = 1;
pub const UNSAMPLED: usize = 2;
pub const SCORES: usize = 3;

pub struct Simulator<'a> {
    pub model: &'a Laplace,
    pub solved: Arc<Solved>,
    process: Process<'a>,
    key: Key,
}

/// Eight samples, with their true effects.
#[derive(Default)]
pub struct Drawn {
    pub sample: Sample,
    pub effects: Vec<Lanes>,
}

impl<'a> Simulator<'a> {
    pub fn new(scheme: &'a LaplaceScheme, fitted: &Fitted, control: Control) -> Result<Self> {
        let (model, solved) = (&scheme.data.model, scheme.solved_at(fitted, control)?);
        let process = Process::new(model.design(), &fitted.parameters, control)?;
        Ok(Simulator { model, solved, process, key: fitted.key })
    }

    pub fn draw(&self, chunk: usize, drawn: &mut Drawn) {
        self.draw_from(self.key.child(CHUNKS).child(chunk), drawn);
    }

    /// The true β varies as its estimate would if the effects were known. That changes little, but
    /// where a category has next to no events: its counts alone could not show how high its rate may be.
    fn draw_from(&self, key: Key, Drawn { sample, effects }: &mut Drawn) {
        let (model, Sample { counts, beta, eta }) = (self.model, sample);
        beta.resize(model.p(), Lanes::ZERO);
        key.child(0).fill(beta);
        self.solved.posterior.vary_beta(beta);
        effects.resize(model.design().q(), Lanes::ZERO);
        key.child(1).fill(effects);
        self.process.colour(effects, &mut []);
        model.add_composites(effects);
        eta.resize(model.trials.len(), Lanes::ZERO);
        counts.resize(eta.len(), Lanes::ZERO);
        vectorised!(for (i, (eta, mean)) in eta.iter_mut().zip(&mut *counts).enumerate() {
            *eta = model.rows.predictor(i, beta, effects);
            *mean = model.family.moments(eta.exp()).0;
        });
        let mut stream = key.child(2).stream();
        for (count, &trials) in counts.iter_mut().zip(&model.trials) {
            count.0 = count.0.map(|mean| model.family.draw(trials, mean, &mut stream));
        }
    }
}

pub struct Shared<'a> {
    simulator: Simulator<'a>,
    refits: Refits<'a>,
    layout: Layout,
}

impl<'a> Shared<'a> {
    pub fn new(scheme: &'a LaplaceScheme, fitted: &Fitted, control: Control) -> Result<Self> {
        let (simulator, mut typical) = (Simulator::new(scheme, fitted, control)?, Drawn::default());
        simulator.draw_from(fitted.key.child(TYPICAL), &mut typical);
        let at = (&fitted.parameters[..], &fitted.estimator);
        let refits = Refits::new(simulator.model, at, &typical.sample, control)?;
        Ok(Shared { simulator, refits, layout: scheme.layout() })
    }

    fn chunk(&self, drawn: Drawn) -> Chunk<'_> {
        Chunk { shared: self, search: self.refits.search(), drawn, estimates: Vec::new() }
    }

    /// Fits up to eight surveys as replicates are fitted.
    pub fn of_surveys(
        &self,
        scheme: &LaplaceScheme,
        surveys: &[Vec<f64>],
        control: Control,
    ) -> Result<Refitted> {
        let (model, posterior) = (self.simulator.model, &self.simulator.solved.posterior);
        let merged: Vec<_> =
            surveys.iter().map(|y| scheme.setting.merged.members.times(y)).collect();
        let (beta, effects) = (splat_all(&posterior.beta), vec![Lanes::ZERO; model.design().q()]);
        let eta =
            (0..model.trials.len()).map(|i| model.rows.predictor(i, &beta, &effects)).collect();
        let sample = Sample { counts: interleave(&merged), beta, eta };
        let mut chunk = self.chunk(Drawn { sample, effects });
        let (statuses, sample) = (chunk.refit(control)?, &chunk.drawn.sample);
        let (psi, beta) = chunk.estimates.split_at(model.design().k());
        let (mut data, mut mode, mut errors) = (Data::default(), Mode::new(model), beta.to_vec());
        model.weigh(&sample.counts, posterior.is_adjusted, &mut data);
        mode.start_at(sample.eta.iter().copied());
        mode.condition(&data, (psi, beta), control)?;
        let moments: Vec<_> =
            (0..model.targets.count()).map(|t| mode.moments(t, &mut errors)).collect();
        let priors = mode.priors(control)?.into_iter().zip(&moments);
        Ok(Refitted {
            statuses,
            beta: times_lanes(&model.to_user, beta),
            estimates: moments.iter().map(|own| own.rate(model.family)).collect(),
            priors: priors.map(|(prior, own)| prior * own.gain * own.gain).collect(),
        })
    }
}

impl Resampler for Shared<'_> {
    fn layout(&self) -> Layout {
        self.layout.clone()
    }

    fn replicator(&self) -> Box<dyn Replicator + '_> {
        Box::new(self.chunk(Drawn::default()))
    }
}

struct Chunk<'a> {
    shared: &'a Shared<'a>,
    search: Search<'a>,
    drawn: Drawn,
    /// ψ and then β.
    estimates: Vec<Lanes>,
}

impl Replicator for Chunk<'_> {
    fn simulate(&mut self, chunk: usize) {
        self.shared.simulator.draw(chunk, &mut self.drawn);
    }

    fn refit(&mut self, control: Control) -> Result<[Status; LANES]> {
        let statuses;
        (self.estimates, statuses) =
            self.shared.refits.fit(&mut self.search, &self.drawn.sample, control)?;
        // A replay then spends no time on where these searches ended.
        for lane in (0..LANES).filter(|&lane| !statuses[lane].is_usable()) {
            let psi = self.shared.simulator.solved.posterior.psi.iter().copied();
            let truth = psi.chain(self.drawn.sample.beta.iter().map(|beta| beta.0[lane]));
            self.estimates.iter_mut().zip(truth).for_each(|(own, truth)| own.0[lane] = truth);
        }
        Ok(statuses)
    }

    fn record(&mut self, record: &mut Record) {
        let (psi, beta) = self.estimates.split_at(self.shared.simulator.model.design().k());
        record.field(Layout::PARAMETERS).copy_from_slice(psi);
        record.field(BETA).copy_from_slice(beta);
    }
}
