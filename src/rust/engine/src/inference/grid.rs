//! The parameters at which calibration tables its quantiles.

use crate::scheme::Ratio;

const GRID_NODES: usize = 12;
/// The nodes span at most this much of the log ratio. Lower replicates get nodes of their own.
const GRID_SPAN: f64 = 9.0;
const MOST_LOWER_NODES: usize = 24;

/// The node at or below a replicate, and its share of the way to the next.
pub type Place = (usize, f64);

pub struct Nodes {
    pub parameters: Vec<Vec<f64>>,
    /// For a grid, its ratio and that ratio's logs, in increasing order.
    grid: Option<(Ratio, Vec<f64>)>,
}

fn denominator(ratio: Ratio, parameters: &[f64]) -> f64 {
    ratio.denominator.map_or(1.0, |at| parameters[at])
}

fn log_ratio(ratio: Ratio, parameters: &[f64]) -> f64 {
    (parameters[0] / denominator(ratio, parameters)).ln()
}

impl Nodes {
    /// A grid of the `ratio` through `fitted` that spans the `estimates`, or else these themselves.
    pub fn new(
        fitted: &[f64],
        estimates: &[Vec<f64>],
        ratio: Option<Ratio>,
        rounds: usize,
    ) -> Self {
        let Some(ratio) = ratio else {
            return Nodes { parameters: estimates.to_vec(), grid: None };
        };
        let logs = grid(estimates.iter().map(|one| log_ratio(ratio, one)).collect(), rounds);
        let at = |log: &f64| {
            let mut parameters = fitted.to_vec();
            parameters[0] = log.exp() * denominator(ratio, fitted);
            parameters
        };
        Nodes { parameters: logs.iter().map(at).collect(), grid: Some((ratio, logs)) }
    }

    pub fn is_grid(&self) -> bool {
        self.grid.is_some()
    }

    pub fn places(&self, estimates: &[Vec<f64>]) -> Vec<Place> {
        let Some((ratio, logs)) = &self.grid else {
            return (0..estimates.len()).map(|b| (b, 0.0)).collect();
        };
        let place = |parameters: &Vec<f64>| {
            let log = log_ratio(*ratio, parameters);
            match logs.partition_point(|&node| node <= log) {
                0 => (0, 0.0),
                above if above == logs.len() || log == logs[above - 1] => (above - 1, 0.0),
                // A node at a variance of zero serves that value alone.
                above if logs[above - 1].is_infinite() => (above, 0.0),
                above => (above - 1, (log - logs[above - 1]) / (logs[above] - logs[above - 1])),
            }
        };
        estimates.iter().map(place).collect()
    }
}

/// Even steps over the bulk of the replicates' log `ratios`, then a node near each lower one:
/// near a tiny floor, a quantile changes by orders of magnitude.
fn grid(mut ratios: Vec<f64>, rounds: usize) -> Vec<f64> {
    let high = ratios.iter().copied().fold(-300.0, f64::max);
    let low = ratios.iter().copied().fold(high, f64::min).max(high - GRID_SPAN);
    // A second round looks at replicates of replicates, which spread further.
    let margin = 0.01 + 0.25 * (rounds - 1) as f64 * (high - low);
    let count = GRID_NODES * rounds;
    let (first, spacing) = (low - margin, (high - low + 2.0 * margin) / (count - 1) as f64);
    let mut grid: Vec<f64> = (0..count).map(|node| first + node as f64 * spacing).collect();
    ratios.retain(|&ratio| ratio < first);
    ratios.sort_by(f64::total_cmp);
    ratios.dedup_by(|later, kept| *later <= *kept + spacing);
    ratios.truncate(MOST_LOWER_NODES);
    grid.splice(0..0, ratios);
    grid
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_estimate_is_placed_at_its_own_ratio_however_low() {
        let estimates: Vec<Vec<f64>> =
            [0.0, 1e-14, 1e-7, 0.02, 0.5, 3.0].map(|a| vec![2.0 * a, 2.0]).into();
        let nodes = Nodes::new(&[1.0, 5.0], &estimates, Some(Ratio { denominator: Some(1) }), 1);
        for (estimate, (node, share)) in estimates.iter().zip(nodes.places(&estimates)) {
            let ratio = |node: usize| nodes.parameters[node][0] / 5.0;
            let found = ratio(node).powf(1.0 - share) * ratio(node + 1).powf(share);
            assert!((found - estimate[0] / 2.0).abs() <= 1e-12 * found);
        }
    }
}
