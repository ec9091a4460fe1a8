//! Any scheme, with its targets summed or benchmarked if R asks for that.

use super::table::readers;
use super::{Load, Visit};
use crate::input::Fields;
use crate::job::Deferred;
use crate::output::{Outcome, Value};
use pbsae_engine::scheme::sums::{Benchmark, Figures, Plan, Sums, SumsWorld};
use std::sync::Arc;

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

pub fn scheme(fields: &Fields) -> Outcome<Load> {
    let cells = (readers(fields)?.scheme)(fields)?;
    let Some(plan) = plan(fields)? else { return Ok(cells) };
    Ok(Box::new(move |control| Ok(Arc::new(Sums::new(cells(control)?, plan(control)?)))))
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
