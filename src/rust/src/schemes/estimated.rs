//! An area-level model with estimated sampling variances.

use super::{linear, Load, Readers, Visit};
use crate::input::Fields;
use crate::job::{Deferred, Task};
use crate::output::{Outcome, Value};
use pbsae_engine::model::smoothing::{Smoother, Uncertainty};
use pbsae_engine::scheme::estimated::{self, EstimatedWorld};

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: true };

fn smoother(fields: &Fields) -> Outcome<Smoother> {
    Ok(Smoother {
        df: fields.numbers("df")?,
        factors: fields.numbers("factors")?,
        trend: fields.matrix("trend")?,
        penalties: fields.numbers("penalties")?,
        x: fields.matrix("x")?,
    })
}

fn uncertainty(fields: &Fields) -> Outcome<Uncertainty> {
    let fields = fields.list("uncertainty")?;
    Ok(Uncertainty { own: fields.numbers("own")?, shared: fields.matrix("shared")? })
}

/// The task that gives the model its variances.
pub fn smooth(fields: &Fields) -> Outcome<Task> {
    let (smoother, raw) = (smoother(fields)?, fields.numbers("raw")?);
    let y = fields.optional("y", Fields::numbers)?;
    Ok(Box::new(move |control| {
        let smoothed = smoother.smooth(&raw, y.as_deref(), control)?;
        Ok(Value::List(vec![
            ("variances", Value::Numbers(smoothed.variances)),
            ("trend", Value::Numbers(smoothed.trend)),
            ("prior_df", Value::numbers([smoothed.prior_df])),
            ("own", Value::Numbers(smoothed.uncertainty.own)),
            ("shared", Value::Numbers(smoothed.uncertainty.shared.data.into())),
        ]))
    }))
}

fn scheme(fields: &Fields) -> Outcome<Load> {
    let (linear, uncertainty) = (linear::model(fields)?, uncertainty(fields)?);
    Ok(Box::new(move |control| Ok(estimated::scheme(linear(control)?, &uncertainty).into())))
}

fn world(fields: &Fields, visit: Visit) -> Outcome<Deferred<Value>> {
    let (world, smoother) = (linear::linear_world(fields)?, smoother(&fields.list("smoother")?)?);
    let uncertainty = uncertainty(fields)?;
    Ok(Box::new(move |control| {
        let world = world(control)?;
        let uncertainty = world.assumed.error_variances.is_none().then_some(&uncertainty);
        let sampler = world.sampler(control)?;
        let estimated = EstimatedWorld { sampler, smoother: &smoother, uncertainty };
        visit(&estimated, control)
    }))
}
