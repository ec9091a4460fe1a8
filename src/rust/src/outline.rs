//! What R needs to know of a model before it has sorted its rows.

use crate::input::Fields;
use crate::output::{Outcome, Value};
use crate::schemes::table::readers;
use pbsae_engine::design::{Outline, Role};

/// Indices start at 1, and the errors are term 0.
pub fn outline(fields: &Fields) -> Outcome<Value> {
    let outline = Outline {
        terms: fields.each("terms", |term| Ok((term.count("dim")?, term.shape()?)))?,
        errors: fields.list("residual")?.shape()?,
        estimate_scale: fields.flag("estimate_scale")?,
    };
    let parameters = outline.parameters();
    let entry = |role: Role| match role {
        Role::Covariance { row, column } => [row + 1, column + 1],
        Role::ErrorVariance { block } => [block + 1; 2],
        Role::Correlation => [0; 2],
    };
    let index = |which: usize| Value::counts(parameters.iter().map(|one| entry(one.role)[which]));
    Ok(Value::List(vec![
        ("term", Value::counts(parameters.iter().map(|one| one.term.map_or(0, |term| term + 1)))),
        (
            "is_correlation",
            Value::flags(parameters.iter().map(|one| one.role == Role::Correlation)),
        ),
        ("row", index(0)),
        ("column", index(1)),
        ("draws_rows", Value::flags([outline.draws_rows() || readers(fields)?.always_draws_rows])),
    ]))
}
