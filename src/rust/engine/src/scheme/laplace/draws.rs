//! Joint draws of all the targets, many for each refit, and added up in pools.

use super::replay::Truth;
use super::replicate::{Simulator, UNSAMPLED};
use super::LaplaceScheme;
use crate::control::Control;
use crate::error::Result;
use crate::math::hinges::Hinges;
use crate::math::lanes::{Lanes, LANES, LANE_BYTES};
use crate::math::rows::Rows;
use crate::model::laplace::{Marginal, Total};
use crate::replicate::Replicates;
use crate::scheme::rates::Counter;
use crate::scheme::{Fitted, Repeater};
use std::sync::Mutex;

/// The square of a rate stays finite below this.
const MOST_ETA: f64 = 300.0;

/// What all the draws of one target share.
struct Cell {
    curve: Hinges,
    /// How far its η moves with the level.
    gain: f64,
    counter: Option<Counter>,
    rank: usize,
}

impl Cell {
    #[inline(always)]
    fn odds(&self, pivot: Lanes, level: Lanes) -> Lanes {
        (self.curve.at(pivot) + level * self.gain).min(Lanes::splat(MOST_ETA)).exp()
    }
}

impl Repeater for LaplaceScheme {
    /// They come in pairs, with errors of either sign.
    fn draw_pools(
        &self,
        fitted: &Fitted,
        replicates: &Replicates,
        (pools, repeats): (&Rows, usize),
        control: Control,
    ) -> Result<Vec<Vec<f64>>> {
        let (solved, model, of_cell) =
            (self.solved_at(fitted, control)?, &self.data.model, pools.transpose());
        let (simulator, truth) =
            (Simulator::new(self, fitted, control)?, Truth::new(self, &solved, fitted.key));
        let (copula, total) =
            (truth.copula(self, control)?, Total::new(model, &solved.posterior, control)?);
        let cells: Vec<usize> =
            (0..of_cell.height()).filter(|&t| of_cell.row(t).len() > 0).collect();
        let lanes = control.threads() * (repeats * pools.height() + 2 * cells.len());
        let curves = Marginal::CURVE_BYTES * cells.len();
        control.reserve("draws", LANE_BYTES * lanes as f64 + curves as f64)?;
        let cell = |(): &mut (), i: usize| {
            Ok(Cell {
                curve: solved.quantiles(cells[i], false).hinges(),
                gain: solved.posterior.follows_level(cells[i]),
                counter: self.pooled.counter(cells[i]),
                rank: self.setting.ranks[cells[i]],
            })
        };
        let parts = control.map(cells.len(), || (), cell)?;
        let draws = Mutex::new(vec![vec![0.0; repeats * replicates.usable()]; pools.height()]);
        simulator.replay(replicates, control, &|chunk, own| {
            let [refit, exact] = truth.condition(own, control)?;
            let (lines, level) =
                (refit.lines(exact, &cells), total.as_ref().map(|own| own.level(refit, exact)));
            let mut sums = vec![Lanes::ZERO; repeats * pools.height()];
            for pair in (0..repeats).step_by(2) {
                control.check()?;
                let errors = copula.draw(truth.key(chunk, pair));
                let moves =
                    level.as_ref().map_or([Lanes::ZERO; 2], |own| own.moves(&copula, &errors));
                let keys = [0, 1].map(|k| truth.key(chunk, pair + k).child(UNSAMPLED));
                vectorised!(for ((&t, line), cell) in cells.iter().zip(&lines).zip(&parts) {
                    let pivots = line.pivots(copula.score(t, &errors));
                    let odds = [cell.odds(pivots[0], moves[0]), cell.odds(pivots[1], moves[1])];
                    for k in 0..2 {
                        let mut value = model.family.moments(odds[k]).0;
                        if let Some(counter) = &cell.counter {
                            value = counter.share(value, keys[k].child(cell.rank));
                        }
                        for (pool, weight) in of_cell.row(t) {
                            sums[pool * repeats + pair + k] += value * weight;
                        }
                    }
                });
            }
            let mut draws = draws.lock().expect("no thread panics while it holds them");
            for lane in 0..LANES {
                let Some(place) = replicates.place(chunk * LANES + lane) else { continue };
                for (draws, sums) in draws.iter_mut().zip(sums.chunks_exact(repeats)) {
                    let own = &mut draws[place * repeats..];
                    own.iter_mut().zip(sums).for_each(|(draw, sum)| *draw = sum.0[lane]);
                }
            }
            Ok(())
        })?;
        Ok(draws.into_inner().expect("no thread panics while it holds them"))
    }
}
