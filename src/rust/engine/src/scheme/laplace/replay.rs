//! Each target's law over the replicates, whose counts are drawn again.
//!
//! Given a replicate's counts, a target has a normal score under the refitted variances, which is
//! the pivot, and one under the true variances, which is standard normal. A [`Line`] joins the two,
//! so the true score integrates out.

use super::predictions::Solved;
use super::replicate::{Drawn, Shared, Simulator, SCORES};
use super::LaplaceScheme;
use crate::control::Control;
use crate::error::{Error, Result};
use crate::law::Skewed;
use crate::math::curve::Curve;
use crate::math::hinges::Hinges;
use crate::math::lanes::{splat_all, Lanes, LANES, LANE_BYTES};
use crate::math::random::Key;
use crate::model::laplace::{Copula, Data, Laplace, Line, Mode, Total};
use crate::replicate::{Layout, Replicates, Resampler};
use crate::scheme::rates::BETA;
use crate::scheme::{BlockVisitor, Bootstrap, Fitted, LazyBlock, View};

/// The most memory for the lines of one block of targets.
const BLOCK_BYTES: f64 = 5e8;

pub struct LaplaceBootstrap<'a> {
    pub scheme: &'a LaplaceScheme,
    pub fitted: &'a Fitted,
}

/// Eight replicates' samples, conditioned on at their refitted parameters and at the true ones.
pub struct Replayed<'a> {
    pub drawn: Drawn,
    data: Data,
    pub refit: Mode<'a>,
    truth: Option<Mode<'a>>,
}

impl<'a> Simulator<'a> {
    /// What `read` makes of each chunk.
    pub fn replay<T: Send>(
        &self,
        replicates: &Replicates,
        control: Control,
        read: &(dyn Fn(usize, &mut Replayed<'a>) -> Result<T> + Sync),
    ) -> Result<Vec<T>> {
        let records = &replicates.records;
        let refits: Vec<_> =
            records.by_chunk(Layout::PARAMETERS).zip(records.by_chunk(BETA)).collect();
        let scratch = || {
            let (drawn, data) = Default::default();
            Replayed { drawn, data, refit: Mode::new(self.model), truth: None }
        };
        control.begin(refits.len());
        control.map(refits.len(), scratch, |own, chunk| {
            let Replayed { drawn, data, refit, .. } = own;
            self.draw(chunk, drawn);
            self.model.weigh(&drawn.sample.counts, self.solved.posterior.is_adjusted, data);
            refit.start_at(drawn.sample.eta.iter().copied());
            refit.condition(data, refits[chunk], control)?;
            control.advance(1);
            read(chunk, own)
        })
    }
}

/// The model that the replicates are drawn from, which has no survey weights.
pub struct Truth<'a> {
    model: &'a Laplace,
    solved: &'a Solved,
    key: Key,
}

impl<'a> Truth<'a> {
    pub fn new(scheme: &'a LaplaceScheme, solved: &'a Solved, key: Key) -> Self {
        let model = scheme.data.unweighted.as_ref().unwrap_or(&scheme.data.model);
        Truth { model, solved, key: key.child(SCORES) }
    }

    /// The chunk's refits, and the same counts under the true variances.
    pub fn condition<'b>(
        &self,
        Replayed { drawn, data, refit, truth }: &'b mut Replayed<'a>,
        control: Control,
    ) -> Result<[&'b Mode<'a>; 2]> {
        let (posterior, truth) =
            (&self.solved.posterior, truth.get_or_insert_with(|| Mode::new(self.model)));
        self.model.weigh(&drawn.sample.counts, posterior.is_adjusted, data);
        truth.start_from(refit);
        truth.condition_on_psi(data, &splat_all(&posterior.psi), Some(&drawn.effects), control)?;
        Ok([refit, truth])
    }

    /// The true scores depend on one another as they do given the data's own counts.
    pub fn copula(&self, scheme: &LaplaceScheme, control: Control) -> Result<Copula<'a>> {
        let (posterior, mut data) = (&self.solved.posterior, Data::default());
        self.model.weigh(&splat_all(&scheme.data.counts), posterior.is_adjusted, &mut data);
        let mut mode = Mode::new(self.model);
        mode.start_from(&posterior.mode(&scheme.data.model));
        mode.condition_on_psi(&data, &splat_all(&posterior.psi), None, control)?;
        Copula::new(mode, &data, &posterior.psi, control)
    }

    /// The stream of one of a chunk's draws from the copula.
    pub fn key(&self, chunk: usize, draw: usize) -> Key {
        self.key.child(chunk).child(draw)
    }
}

impl Bootstrap for LaplaceBootstrap<'_> {
    fn resampler(&self, control: Control) -> Result<Box<dyn Resampler + '_>> {
        Ok(Box::new(Shared::new(self.scheme, self.fitted, control)?))
    }

    fn replay(
        &self,
        replicates: &Replicates,
        view: View,
        order: &[usize],
        control: Control,
        visit: &mut BlockVisitor,
    ) -> Result<()> {
        let solved = self.scheme.solved_at(self.fitted, control)?;
        if order.iter().any(|&t| solved.overflows(t)) {
            return Err(Error::Overflow);
        }
        let (simulator, truth) = (
            Simulator::new(self.scheme, self.fitted, control)?,
            Truth::new(self.scheme, &solved, self.fitted.key),
        );
        let (copula, total) = (
            truth.copula(self.scheme, control)?,
            Total::new(simulator.model, &solved.posterior, control)?,
        );
        let per_target = 3.0 * LANE_BYTES * replicates.records.chunk_count() as f64;
        let size = (BLOCK_BYTES.min(0.5 * control.memory_limit()) / per_target).max(1.0) as usize;
        for targets in order.chunks(size) {
            control.reserve("draws", per_target * targets.len() as f64)?;
            let chunks = simulator.replay(replicates, control, &|chunk, own| {
                let [refit, exact] = truth.condition(own, control)?;
                let errors = copula.draw(truth.key(chunk, 0));
                let moves =
                    total.as_ref().map(|own| own.level(refit, exact).moves(&copula, &errors));
                let scored = if view.joint { targets } else { &[] };
                Ok(Chunk {
                    lines: refit.lines(exact, targets),
                    scores: scored.iter().map(|&t| copula.score(t, &errors)).collect(),
                    level: moves.map_or(Lanes::ZERO, |[one, other]| (one + other) * 0.5),
                })
            })?;
            let law = |i: usize| law(&solved, targets[i], replicates, (&chunks, i));
            visit(targets, &LazyBlock(&law))?;
        }
        Ok(())
    }
}

/// Eight replicates of a block of targets.
struct Chunk {
    lines: Vec<Line>,
    /// The true scores, if the replay is joint.
    scores: Vec<Lanes>,
    /// The move in η that gives the total its law: its mean, for errors of either sign.
    level: Lanes,
}

/// The law of target `t`, whose lines and true scores are the `i`-th of each chunk's.
fn law(
    solved: &Solved,
    t: usize,
    replicates: &Replicates,
    (chunks, i): (&[Chunk], usize),
) -> Option<Skewed> {
    let unit = Some(solved.unit(t)).filter(|&unit| unit > 0.0)?;
    let [mut delta, mut scale, mut score] = [(); 3].map(|()| vec![0.0; LANES * chunks.len()]);
    let (quantiles, gain) = (solved.quantiles(t, false), solved.posterior.follows_level(t));
    let Curve { scores, values } = &quantiles;
    let (etas, pivots) = (Hinges::new(scores, values), Hinges::new(values, scores));
    vectorised!(for (chunk, Chunk { lines, scores, level }) in chunks.iter().enumerate() {
        let line = lines[i].then(
            #[inline(always)]
            |pivot| pivots.at(etas.at(pivot) + *level * gain),
        );
        line.delta.store(&mut delta[LANES * chunk..]);
        line.scale.store(&mut scale[LANES * chunk..]);
        scores.get(i).iter().for_each(|own| own.store(&mut score[LANES * chunk..]));
    });
    for values in [&mut delta, &mut scale, &mut score] {
        replicates.leave_out_failed(values);
    }
    let (unit, count) = (vec![unit; delta.len()], replicates.usable());
    Some(Skewed { delta, scale, score, unit, count })
}
