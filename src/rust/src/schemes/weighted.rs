//! Survey weights: in a nested-error model, or through a working model for any other terms.

use super::{linear, Load, Readers, Visit};
use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Outcome, Value};
use pbsae_engine::scheme::linear::Linear;
use pbsae_engine::scheme::weighted::{Weighted, WeightedTerms, WeightedTermsWorld, WeightedWorld};
use pbsae_engine::transform::Transform;
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: true };

fn scheme(fields: &Fields) -> Outcome<Load> {
    if let Some(working) = fields.working()? {
        let (design, targets, y) =
            (fields.design()?, linear::targets(fields)?, fields.numbers("y")?);
        return Ok(Box::new(move |control| {
            let design = design(control)?;
            let linear = Linear::new(
                design.clone(),
                targets.clone(),
                Transform::Identity,
                Some(y),
                control,
            )?;
            Ok(Arc::new(WeightedTerms::new(linear, (&design, targets), &working, control)?))
        }));
    }
    let (linear, targets) = (linear::model(fields)?, linear::targets(fields)?);
    let weights = fields.numbers("survey_weights")?;
    Ok(Box::new(move |control| {
        Ok(Arc::new(Weighted::new(linear(control)?, targets, &weights, control)?))
    }))
}

fn world(fields: &Fields, visit: Visit) -> Outcome<Deferred<Value>> {
    let (world, weights) = (linear::linear_world(fields)?, fields.numbers("survey_weights")?);
    let working = fields.working()?;
    Ok(Box::new(move |control| {
        let world = world(control)?;
        let sampler = world.sampler(control)?;
        match &working {
            Some(working) => visit(&WeightedTermsWorld::new(sampler, working, control)?, control),
            None => visit(&WeightedWorld::new(sampler, &weights, control)?, control),
        }
    }))
}
