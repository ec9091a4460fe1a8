//! A nested-error model with survey weights.

use super::{linear, Load, Readers, Visit};
use crate::design::Deferred;
use crate::input::Fields;
use crate::output::{Outcome, Value};
use pbsae_engine::scheme::weighted::{Weighted, WeightedWorld};
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: true };

fn scheme(fields: &Fields) -> Outcome<Load> {
    let (linear, targets) = (linear::model(fields)?, linear::targets(fields)?);
    let weights = fields.numbers("survey_weights")?;
    Ok(Box::new(move |control| {
        Ok(Arc::new(Weighted::new(linear(control)?, targets, &weights, control)?))
    }))
}

fn world(fields: &Fields, visit: Visit) -> Outcome<Deferred<Value>> {
    let (world, weights) = (linear::linear_world(fields)?, fields.numbers("survey_weights")?);
    Ok(Box::new(move |control| {
        let world = world(control)?;
        let weighted = WeightedWorld::new(world.sampler(control)?, &weights, control)?;
        visit(&weighted, control)
    }))
}
