//! A survey of counts, drawn at true rates.

use super::pools::{Pooled, Pools};
use crate::error::Result;
use crate::math::random::{Key, Stream};
use crate::scheme::{Scheme, Survey};
use std::sync::Arc;

/// The streams of a survey, as children of its key.
const SAMPLE: usize = 0;
const BOOTSTRAPS: usize = 1;
const UNSAMPLED: usize = 2;

/// `draw_rates` gives the rates of the rows, which have these `trials`, and of the targets.
/// `unsampled_key` gives each target a stream within a key, and `analyse` takes the counts.
pub fn survey<'a, S: Scheme + 'static>(
    (pools, trials): (&Arc<Pools>, &[f64]),
    key: Key,
    draw_rates: impl FnOnce(&mut Stream) -> [Vec<f64>; 2],
    unsampled_key: impl Fn(usize, Key) -> Key,
    analyse: impl FnOnce(Vec<f64>) -> Result<S> + 'a,
) -> Survey<'a> {
    let mut stream = key.child(SAMPLE).stream();
    let [rates, mut truth] = draw_rates(&mut stream);
    let count = |(rate, &trials): (f64, &f64)| pools.family.draw(trials, rate, &mut stream);
    let y: Vec<f64> = rates.into_iter().zip(trials).map(count).collect();
    let pooled = Pooled::new(pools, &y);
    for (t, value) in truth.iter_mut().enumerate() {
        let key = unsampled_key(t, key.child(UNSAMPLED));
        pooled.count(t, *value, key, std::slice::from_mut(value));
    }
    let (counts, targets) = (y.clone(), (0..truth.len()).collect());
    let sample = move || Ok((Box::new(analyse(counts)?) as Box<dyn Scheme>, targets));
    let samples = Box::new(std::iter::once_with(sample));
    Survey { y, truth, unit: 0.0, seed: key.child(BOOTSTRAPS).seed(), samples }
}
