//! Binomial and Poisson counts.

use super::{linear, Load, Readers, Visit};
use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Outcome, Value};
use pbsae_engine::model::counts::{CountRows, Family};
use pbsae_engine::scheme::counts::{CellRows, CountScheme, CountWorld};
use pbsae_engine::scheme::rates::PoolRows;
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: true };

/// The one column of each row of `z`.
fn effects(fields: &Fields) -> Outcome<Vec<usize>> {
    fields.list("z")?.indices("columns")
}

fn cells(fields: &Fields) -> Outcome<CellRows> {
    Ok(CellRows {
        x: fields.matrix("x")?,
        offset: fields.numbers("offset")?,
        effects: effects(fields)?,
        pools: pools(fields)?,
    })
}

pub fn pools(fields: &Fields) -> Outcome<PoolRows> {
    Ok(PoolRows {
        pools: fields.rows("pools")?,
        direct: fields.rows("direct")?,
        shares: fields.rows("shares")?,
        populations: fields.optional("populations", Fields::numbers)?,
        variances: fields.optional("pool_variances", Fields::numbers)?,
    })
}

pub fn family(fields: &Fields) -> Outcome<Family> {
    fields.choice("family", &[("binomial", Family::Binomial), ("poisson", Family::Poisson)])
}

fn model(fields: &Fields) -> Outcome<Deferred<CountScheme>> {
    let rows = CountRows {
        family: family(fields)?,
        x: fields.matrix("x")?,
        offset: fields.numbers("offset")?,
        trials: fields.numbers("trials")?,
        effects: effects(fields)?,
        effect_count: fields.list("z")?.count("width")?,
    };
    let cells = fields.optional("targets", |fields, name| cells(&fields.list(name)?))?;
    let counts = fields.numbers("y")?;
    Ok(Box::new(move |control| CountScheme::new(rows, cells, counts, control)))
}

fn scheme(fields: &Fields) -> Outcome<Load> {
    let model = model(fields)?;
    Ok(Box::new(move |control| Ok(Arc::new(model(control)?))))
}

fn world(fields: &Fields, visit: Visit) -> Outcome<Deferred<Value>> {
    let (model, assumed) = (model(fields)?, linear::assumptions(&fields.list("world")?)?);
    Ok(Box::new(move |control| visit(&CountWorld { usual: model(control)?, assumed }, control)))
}
