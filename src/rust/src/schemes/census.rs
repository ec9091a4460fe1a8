//! Indicators of a census, and the tasks that only they have.

use super::{linear, Load, Readers, Visit};
use crate::design::Deferred;
use crate::input::Fields;
use crate::job::Task;
use crate::output::{Failure, Handle, Outcome, Value};
use pbsae_engine::control::Control;
use pbsae_engine::design::Design;
use pbsae_engine::error::Result;
use pbsae_engine::math::curve::Curve;
use pbsae_engine::model::census::{Categories, Census, Indicator, Numbers, PerRow, Units};
use pbsae_engine::model::nested::{Family, Nested, Nesting, Transformation};
use pbsae_engine::model::Path;
use pbsae_engine::scheme::census::{CensusWorld, Estimates, Indicators, Members, Setting, Source};
use pbsae_engine::scheme::Fitted;
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: true };

fn family(fields: &Fields) -> Outcome<Family> {
    let families = [
        ("none", Family::Identity),
        ("log", Family::Log),
        ("log_shift", Family::LogShift),
        ("box_cox", Family::BoxCox),
    ];
    fields.choice("transform", &families)
}

/// The task that puts a unit-level response on the model's scale.
pub fn transformation(fields: &Fields) -> Outcome<Task> {
    let (design, family, incomes) = (fields.design()?, family(fields)?, fields.numbers("y")?);
    Ok(Box::new(move |control| {
        let path = Path::new(Design::new(design(control)?, None, control)?, control)?;
        let found = Transformation::estimate(family, path.model(), &incomes, control)?;
        Ok(Value::List(vec![
            ("y", Value::numbers(incomes.iter().map(|&y| found.forward(y)))),
            ("power", Value::numbers([found.power])),
            ("shift", Value::numbers([found.shift])),
            ("scores", Value::Numbers(found.law.scores)),
            ("values", Value::Numbers(found.law.values)),
        ]))
    }))
}

fn indicator(fields: &Fields) -> Outcome<Indicator> {
    let kinds = [
        ("mean", Indicator::Mean),
        ("headcount", Indicator::Poverty(0)),
        ("gap", Indicator::Poverty(1)),
        ("severity", Indicator::Poverty(2)),
        ("gini", Indicator::Gini),
        ("quintile_share", Indicator::QuintileShare),
        ("function", Indicator::External),
    ];
    match fields.optional("probability", Fields::number)? {
        Some(probability) => Ok(Indicator::Quantile(probability)),
        None => fields.choice("kind", &kinds),
    }
}

fn units(fields: &Fields) -> Outcome<Units> {
    let column = |fields: &Fields, name: &str| Ok(fields.count(name)? - 1);
    let numbers = |numbers: &Fields| {
        let (centre, unit) = (numbers.number("centre")?, numbers.number("unit")?);
        let values = numbers.converted("values", |value| ((value - centre) / unit) as f32)?;
        Ok(Numbers { values, column: column(numbers, "column")?, centre, unit })
    };
    let categories = |term: &Fields| {
        let codes = term.converted("codes", |code| code as u32 - 1)?;
        Ok(Categories { codes, rows: term.matrix("rows")? })
    };
    let per_row = |name: &str| {
        let values = fields.numbers(name);
        values.map(
            |values| if let [one] = values[..] { PerRow::Same(one) } else { PerRow::Each(values) },
        )
    };
    Ok(Units {
        intercept: fields.optional("intercept", column)?,
        numbers: fields.each("numbers", numbers)?,
        categories: fields.each("categories", categories)?,
        offsets: fields
            .optional("offsets", Fields::numbers)?
            .map_or(PerRow::Same(0.0), PerRow::Each),
        weights: per_row("weights")?,
        thresholds: per_row("thresholds")?,
        sampled: fields.converted("sampled", |place| place as u32)?,
    })
}

fn source(fields: &Fields) -> Outcome<Deferred<Source>> {
    if let Some(kept) = fields.optional("kept", Fields::list)? {
        let estimates = Estimates {
            estimates: kept.numbers("estimates")?,
            variances: kept.numbers("variances")?,
            direct: kept.numbers("direct")?,
            direct_variances: kept.numbers("direct_variances")?,
        };
        return Ok(Box::new(move |_| Ok(Source::Kept(estimates))));
    }
    let census = fields.list("census")?;
    let (units, run_of) = (units(&census)?, census.converted("run", |run| run as u32 - 1)?);
    let runs: Vec<_> =
        census.indices("groups")?.into_iter().zip(census.indices("cells")?).collect();
    Ok(Box::new(move |control| Census::new(units, &run_of, &runs, control).map(Source::Census)))
}

fn model(fields: &Fields) -> Outcome<Deferred<Indicators>> {
    let (design, family, targets) = (fields.design()?, family(fields)?, fields.list("targets")?);
    let nesting = Nesting {
        cells: fields.indices("cells")?,
        regions: targets.indices("regions")?,
        term: targets.count("term")? - 1,
        weights: fields.optional("survey_weights", Fields::numbers)?,
    };
    let members =
        Members { weights: fields.rows("members")?, thresholds: fields.numbers("thresholds")? };
    let scale = fields.list("scale")?;
    let transformation = Transformation {
        family,
        power: scale.number("power")?,
        shift: scale.number("shift")?,
        law: Curve { scores: scale.numbers("scores")?, values: scale.numbers("values")? },
    };
    let (incomes, offset) = (fields.numbers("incomes")?, fields.numbers("offset")?);
    let steps = fields.numbers("steps")?;
    let (is_empirical, is_averaged) = (targets.flag("is_empirical")?, targets.flag("is_averaged")?);
    let (indicators, source) = (targets.each("indicators", indicator)?, source(&targets)?);
    Ok(Box::new(move |control| {
        let model = Nested::new(Design::new(design(control)?, None, control)?, nesting, control)?;
        let source = source(control)?;
        let setting = Setting {
            model,
            offset,
            family,
            is_empirical,
            is_averaged,
            indicators,
            steps,
            members,
            source,
        };
        Ok(Indicators::new(Arc::new(setting), incomes, transformation))
    }))
}

fn scheme(fields: &Fields) -> Outcome<Load> {
    let model = model(fields)?;
    Ok(Box::new(move |control| Ok(Arc::new(model(control)?))))
}

fn world(fields: &Fields, visit: Visit) -> Outcome<Deferred<Value>> {
    let (model, assumed) = (model(fields)?, linear::assumptions(&fields.list("world")?)?);
    Ok(Box::new(move |control| visit(&CensusWorld { data: model(control)?, assumed }, control)))
}

/// The task that loads a census for the two below.
pub fn load(fields: &Fields) -> Outcome<Task> {
    let model = model(fields)?;
    Ok(Box::new(move |control| Ok(Value::Handle(Handle::Census(Arc::new(model(control)?))))))
}

fn with_census(
    fields: &Fields,
    work: impl FnOnce(&Indicators, &Fitted, Control) -> Result<Value> + Send + 'static,
) -> Outcome<Task> {
    let Some(Handle::Census(scheme)) = fields.handle() else {
        return Err(Failure::Internal("no census is loaded".into()));
    };
    let fitted = fields.fitted()?;
    Ok(Box::new(move |control| work(&scheme, &fitted, control)))
}

/// What is to be `kept` of a census.
pub fn estimates(fields: &Fields) -> Outcome<Task> {
    with_census(fields, |scheme, fitted, control| {
        let found = scheme.estimates(&fitted.parameters, control)?.into_owned();
        Ok(Value::List(vec![
            ("estimates", Value::Numbers(found.estimates)),
            ("variances", Value::Numbers(found.variances)),
            ("direct", Value::Numbers(found.direct)),
            ("direct_variances", Value::Numbers(found.direct_variances)),
            ("bounded", Value::numbers([scheme.bounded_share(&fitted.parameters, control)?])),
        ]))
    })
}

/// Eight censuses, of the replicates or of the estimates, for R's own indicators.
pub fn incomes(fields: &Fields) -> Outcome<Task> {
    let (chunk, is_replicate) = (fields.count("chunk")?, fields.flag("is_replicate")?);
    with_census(fields, move |scheme, fitted, control| {
        let incomes = match is_replicate {
            true => scheme.replicated_incomes(fitted, chunk, control)?,
            false => scheme.estimated_incomes(&fitted.parameters, chunk, control)?,
        };
        let values = incomes.values.into_iter().map(|values| ("", Value::Numbers(values)));
        Ok(Value::List(vec![
            ("groups", Value::counts(incomes.groups.iter().map(|group| group + 1))),
            ("values", Value::List(values.collect())),
        ]))
    })
}
