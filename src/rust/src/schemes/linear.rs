//! The linear mixed model.

use super::{Load, Readers, Visit};
use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Outcome, Value};
use pbsae_engine::design::TargetRows;
use pbsae_engine::scheme::linear::{Assumptions, DataScale, Effects, Linear, LinearWorld};
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: false };

pub fn targets(fields: &Fields) -> Outcome<Option<TargetRows>> {
    fields.optional("targets", |fields, name| fields.list(name)?.target_rows())
}

pub fn model(fields: &Fields) -> Outcome<Deferred<Linear>> {
    let (design, transform, y) = (fields.design()?, fields.transform()?, fields.numbers("y")?);
    let targets = targets(fields)?;
    Ok(Box::new(move |control| Linear::new(design(control)?, targets, transform, Some(y), control)))
}

pub fn linear_world(fields: &Fields) -> Outcome<Deferred<LinearWorld>> {
    let (design, transform) = (fields.design()?, fields.transform()?);
    let targets = fields.list("targets")?.target_rows()?;
    let assumed = assumptions(&fields.list("world")?)?;
    Ok(Box::new(move |control| {
        LinearWorld::new(design(control)?, targets, transform, assumed, control)
    }))
}

fn scheme(fields: &Fields) -> Outcome<Load> {
    let model = model(fields)?;
    Ok(Box::new(move |control| Ok(Arc::new(model(control)?))))
}

fn world(fields: &Fields, visit: Visit) -> Outcome<Deferred<Value>> {
    let world = linear_world(fields)?;
    Ok(Box::new(move |control| {
        let world = world(control)?;
        let sampler = world.sampler(control)?;
        visit(&sampler, control)
    }))
}

pub fn assumptions(fields: &Fields) -> Outcome<Assumptions> {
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
