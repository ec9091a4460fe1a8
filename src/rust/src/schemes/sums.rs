//! Any scheme, with its targets summed or benchmarked if R asks for that.

use super::table::readers;
use super::{Load, Visit};
use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Outcome, Value};
use pbsae_engine::control::Control;
use pbsae_engine::error::Result;
use pbsae_engine::scheme::sums::{Benchmark, Figures, Plan, Sums, SumsWorld};
use pbsae_engine::scheme::Scheme;
use std::sync::Arc;

type Summed = Result<Arc<dyn Scheme>>;

fn benchmark(fields: &Fields) -> Outcome<Benchmark> {
    let figures = |fields: &Fields, name: &str| {
        Ok(Figures { values: fields.numbers(name)?, variances: fields.numbers("variance")? })
    };
    Ok(Benchmark {
        weights: fields.rows("weights")?,
        outside: fields.optional("value", figures)?,
        survey: fields.optional("survey", Fields::rows)?,
    })
}

fn plan(fields: &Fields) -> Outcome<Option<Deferred<Arc<Plan>>>> {
    fields.optional("sums", |fields, name| {
        let sums = fields.list(name)?;
        let (pool, rows) = (sums.rows("pool")?, |name| sums.optional(name, Fields::rows));
        let benchmark = sums.optional("benchmark", |sums, name| benchmark(&sums.list(name)?))?;
        let weights = [rows("average")?, rows("contrast")?, rows("shares")?];
        let direct = sums.optional("direct", |sums, name| {
            let own = sums.list(name)?;
            Ok(Figures { values: own.numbers("values")?, variances: own.numbers("variances")? })
        })?;
        let plan: Deferred<_> = Box::new(move |control| {
            Plan::new(pool, benchmark, weights, direct, control).map(Arc::new)
        });
        Ok(plan)
    })
}

/// What takes the scheme of the cells to that of the targets.
pub fn summed(fields: &Fields) -> Outcome<impl FnOnce(Arc<dyn Scheme>, Control) -> Summed> {
    let plan = plan(fields)?;
    Ok(move |cells, control: Control| -> Summed {
        let Some(plan) = plan else { return Ok(cells) };
        Ok(Arc::new(Sums::new(cells, plan(control)?)))
    })
}

pub fn scheme(fields: &Fields) -> Outcome<Load> {
    let (cells, summed) = ((readers(fields)?.scheme)(fields)?, summed(fields)?);
    Ok(Box::new(move |control| summed(cells(control)?, control)))
}

pub fn world(fields: &Fields, visit: Visit) -> Outcome<Deferred<Value>> {
    let visit: Visit = match plan(fields)? {
        Some(plan) => {
            Box::new(|cells, control| visit(&SumsWorld { cells, plan: plan(control)? }, control))
        }
        None => visit,
    };
    (readers(fields)?.world)(fields, visit)
}
