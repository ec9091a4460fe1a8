//! Estimates and draws that R has combined from several models.

use super::{Load, Readers, Visit};
use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Failure, Outcome, Value};
use pbsae_engine::scheme::given::Given;
use pbsae_engine::scheme::sums::Figures;
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: false };

fn scheme(fields: &Fields) -> Outcome<Load> {
    let own = fields.list("targets")?.list("given")?;
    let given = Given {
        link: fields.transform()?,
        estimates: own.numbers("estimates")?,
        draws: own.matrix("draws")?,
        direct: Figures { values: own.numbers("direct")?, variances: own.numbers("variances")? },
        steps: own.numbers("steps")?,
    };
    Ok(Box::new(move |_| Ok(Arc::new(given))))
}

fn world(_: &Fields, _: Visit) -> Outcome<Deferred<Value>> {
    Err(Failure::Internal("given draws have no model to simulate from".into()))
}
