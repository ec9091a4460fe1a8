//! The linear mixed model.

use super::{Load, Readers, Visit};
use crate::design::Deferred;
use crate::input::Fields;
use crate::output::{Outcome, Value};
use pbsae_engine::scheme::linear::{Assumptions, DataScale, Effects, Linear, LinearWorld};
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world };

fn scheme(fields: &Fields) -> Outcome<Load> {
    let (design, transform, y) = (fields.design()?, fields.transform()?, fields.numbers("y")?);
    let targets = fields.optional("targets", |fields, name| fields.list(name)?.target_rows())?;
    Ok(Box::new(move |control| {
        Ok(Arc::new(Linear::new(design(control)?, targets, transform, Some(y), control)?))
    }))
}

fn world(fields: &Fields, visit: Visit) -> Outcome<Deferred<Value>> {
    let (design, transform) = (fields.design()?, fields.transform()?);
    let targets = fields.list("targets")?.target_rows()?;
    let assumed = assumptions(&fields.list("world")?)?;
    Ok(Box::new(move |control| {
        let world = LinearWorld::new(design(control)?, targets, transform, assumed, control)?;
        let sampler = world.sampler(control)?;
        visit(&sampler, control)
    }))
}

fn assumptions(fields: &Fields) -> Outcome<Assumptions> {
    let effects =
        [("normal", Effects::Normal), ("t", Effects::T), ("exponential", Effects::Exponential)];
    let data_scale = fields.optional("data_scale", |fields, name| {
        let scale = fields.list(name)?;
        let (stated, actual) = (scale.numbers("stated")?, scale.numbers("actual")?);
        Ok(DataScale { offset: scale.numbers("offset")?, stated, actual })
    })?;
    Ok(Assumptions {
        psi: fields.numbers("psi")?,
        beta: fields.numbers("beta")?,
        effects: fields.choice("effects", &effects)?,
        error_variances: fields.optional("true_variances", Fields::numbers)?,
        data_scale,
        given: fields.optional("given", Fields::numbers)?,
        key: fields.key()?,
    })
}
