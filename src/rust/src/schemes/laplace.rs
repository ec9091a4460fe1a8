//! Counts with any random terms.

use super::{counts, linear, Load, Readers, Visit};
use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Outcome, Value};
use pbsae_engine::model::laplace::Predictors;
use pbsae_engine::scheme::laplace::{LaplaceScheme, LaplaceWorld, Setting, Stated};
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: true };

fn predictors(fields: &Fields) -> Outcome<Deferred<Predictors>> {
    let (x, z, offset) = (fields.matrix("x")?, fields.loadings()?, fields.numbers("offset")?);
    Ok(Box::new(move |control| Ok(Predictors { x, z: z(control)?, offset })))
}

fn model(fields: &Fields) -> Outcome<Deferred<LaplaceScheme>> {
    let targets = |fields: &Fields, name: &str| {
        let targets = fields.list(name)?;
        Ok((predictors(&targets)?, counts::pools(&targets)?, targets.composites()?))
    };
    let (family, terms, rows) = (counts::family(fields)?, fields.terms()?, predictors(fields)?);
    let (counts, trials) = (fields.numbers("y")?, fields.numbers("trials")?);
    let averaged = fields.optional("averaged", Fields::indices)?.unwrap_or_default();
    let (working, targets) = (fields.working()?, fields.optional("targets", targets)?);
    Ok(Box::new(move |control| {
        let (targets, composites) = match targets {
            Some((rows, pools, composites)) => (Some((rows(control)?, pools)), composites),
            None => (None, None),
        };
        let (terms, rows) = (terms(control)?, rows(control)?);
        let stated = Stated { family, terms, rows, trials, working, averaged, targets, composites };
        LaplaceScheme::new(Setting::new(stated, control)?, &counts, control)
    }))
}

fn scheme(fields: &Fields) -> Outcome<Load> {
    let model = model(fields)?;
    Ok(Box::new(move |control| Ok(Arc::new(model(control)?))))
}

fn world(fields: &Fields, visit: Visit) -> Outcome<Deferred<Value>> {
    let (model, assumed) = (model(fields)?, linear::assumptions(&fields.list("world")?)?);
    Ok(Box::new(move |control| {
        visit(&LaplaceWorld::new(&model(control)?, assumed, control)?, control)
    }))
}
