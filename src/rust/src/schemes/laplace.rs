//! Counts with any random terms.

use super::{counts, linear, Load, Readers, Visit};
use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Outcome, Value};
use pbsae_engine::model::laplace::Predictors;
use pbsae_engine::scheme::laplace::{LaplaceScheme, LaplaceWorld, Setting, Stated};
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: true };

fn predictors(fields: &Fields) -> Outcome<Predictors> {
    Ok(Predictors {
        x: fields.matrix("x")?,
        z: fields.rows("z")?,
        offset: fields.numbers("offset")?,
    })
}

fn model(fields: &Fields) -> Outcome<Deferred<LaplaceScheme>> {
    let targets = |fields: &Fields, name: &str| {
        let targets = fields.list(name)?;
        Ok((predictors(&targets)?, counts::pools(&targets)?))
    };
    let stated = Stated {
        family: counts::family(fields)?,
        terms: Vec::new(),
        rows: predictors(fields)?,
        trials: fields.numbers("trials")?,
        working: fields.working()?,
        averaged: fields.optional("averaged", Fields::indices)?.unwrap_or_default(),
        targets: fields.optional("targets", targets)?,
        composites: fields.optional("targets", |own, name| own.list(name)?.composites())?.flatten(),
    };
    let (terms, counts) = (fields.terms()?, fields.numbers("y")?);
    Ok(Box::new(move |control| {
        let setting = Setting::new(Stated { terms: terms(control)?, ..stated }, control)?;
        LaplaceScheme::new(setting, &counts, control)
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
