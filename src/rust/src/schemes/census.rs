//! Indicators of a census, and the tasks that only they have.

use super::{linear, sums, Load, Readers, Visit};
use crate::input::Fields;
use crate::job::{Deferred, Task};
use crate::output::{Failure, Handle, Outcome, Value};
use pbsae_engine::control::Control;
use pbsae_engine::design::Design;
use pbsae_engine::error::Result;
use pbsae_engine::math::curve::Curve;
use pbsae_engine::model::census::{Categories, Census, Indicator, Numbers, PerRow, Units};
use pbsae_engine::model::nested::{
    Clusters, Nested, Nesting, Sizes, TransformFamily, Transformation,
};
use pbsae_engine::model::Path;
use pbsae_engine::scheme::census::{
    CensusWorld, Estimates, Evidence, Incomes, Indicators, Members, Setting,
};
use pbsae_engine::scheme::Fitted;
use std::sync::Arc;

pub const READERS: Readers = Readers { scheme, world, always_draws_rows: true };

fn family(fields: &Fields) -> Outcome<TransformFamily> {
    let families = [
        ("none", TransformFamily::Identity),
        ("log", TransformFamily::Log),
        ("log_shift", TransformFamily::LogShift),
        ("box_cox", TransformFamily::BoxCox),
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
        counts: fields.converted("counts", |count| count as u32)?,
    })
}

fn evidence(fields: &Fields) -> Outcome<Evidence> {
    Ok(Evidence {
        residuals: fields.numbers("residuals")?,
        noises: fields.numbers("noises")?,
        spreads: fields.numbers("spreads")?,
        places: fields.counts("places")?,
        levels: fields.numbers("levels")?,
        loadings: [fields.rows("of_means")?, fields.rows("of_others")?],
    })
}

fn evidence_value(evidence: Evidence) -> Value {
    let Evidence { residuals, noises, spreads, levels, loadings, places } = evidence;
    Value::List(vec![
        ("residuals", Value::Numbers(residuals)),
        ("places", Value::Numbers(places.into_iter().map(|place| place as f64).collect())),
        ("noises", Value::Numbers(noises)),
        ("spreads", Value::Numbers(spreads)),
        ("levels", Value::Numbers(levels)),
        ("of_means", Value::rows(&loadings[0])),
        ("of_others", Value::rows(&loadings[1])),
    ])
}

fn clusters(fields: &Fields) -> Outcome<Clusters> {
    let (term, of_unit) = (fields.count("term")? - 1, fields.indices("index")?);
    let shares = fields.numbers("shares")?;
    // Objects that were saved without these keep their results.
    let sampled = fields.optional("sampled", Fields::numbers)?.unwrap_or(vec![0.0; shares.len()]);
    Ok(Clusters { term, of_unit, shares, sampled, rests: fields.numbers("rests")? })
}

fn sizes(fields: &Fields, name: &str) -> Outcome<Sizes> {
    let own = fields.list(name)?;
    Ok(Sizes { term: own.count("term")? - 1, populations: own.numbers("populations")? })
}

fn saved_estimates(kept: &Fields) -> Outcome<Estimates> {
    Ok(Estimates {
        estimates: kept.numbers("estimates")?,
        variances: kept.numbers("variances")?,
        direct: kept.numbers("direct")?,
        direct_variances: kept.numbers("direct_variances")?,
        evidence: kept.optional("evidence", |kept, name| evidence(&kept.list(name)?))?,
    })
}

/// The estimates that are held, for a `pb_boot` to be saved with.
pub fn kept(fields: &Fields) -> Outcome<Value> {
    let found = fields.indicators("held")?.kept().cloned();
    let found = found.ok_or_else(|| Failure::Internal("no estimates are held".into()))?;
    let mut kept = vec![
        ("estimates", Value::Numbers(found.estimates)),
        ("variances", Value::Numbers(found.variances)),
        ("direct", Value::Numbers(found.direct)),
        ("direct_variances", Value::Numbers(found.direct_variances)),
    ];
    kept.extend(found.evidence.map(|evidence| ("evidence", evidence_value(evidence))));
    Ok(Value::List(kept))
}

fn census(fields: &Fields) -> Outcome<Deferred<Census>> {
    let (units, run_of) = (units(fields)?, fields.converted("run", |run| run as u32 - 1)?);
    let runs: Vec<_> =
        fields.indices("groups")?.into_iter().zip(fields.indices("cells")?).collect();
    Ok(Box::new(move |control| Census::new(units, &run_of, &runs, control)))
}

fn model(fields: &Fields) -> Outcome<Deferred<Indicators>> {
    let (design, family, targets) = (fields.design()?, family(fields)?, fields.list("targets")?);
    let nesting = Nesting {
        cells: fields.indices("cells")?,
        regions: targets.indices("regions")?,
        term: targets.count("term")? - 1,
        region_term: fields.optional("region_term", Fields::count)?.map(|term| term - 1),
        clusters: fields.optional("clusters", |fields, name| clusters(&fields.list(name)?))?,
        sizes: targets.optional("sized", sizes)?,
        weights: fields.optional("survey_weights", Fields::numbers)?,
        working: fields.working()?,
    };
    let members = |fields: &Fields, name: &str| {
        let psus = fields.optional("psus", Fields::indices)?.unwrap_or_default();
        Ok(Members { weights: fields.rows(name)?, thresholds: fields.numbers("thresholds")?, psus })
    };
    let (members, cell_members) =
        (members(fields, "members")?, fields.optional("cell_members", members)?);
    let scale = fields.list("scale")?;
    let transformation = Transformation {
        family,
        power: scale.number("power")?,
        shift: scale.number("shift")?,
        law: Curve { scores: scale.numbers("scores")?, values: scale.numbers("values")? },
    };
    let (incomes, offset) = (fields.numbers("incomes")?, fields.numbers("offset")?);
    let (units, larger) =
        (fields.numbers("group_units")?, fields.optional("larger", Fields::rows)?);
    let (is_empirical, is_averaged) = (targets.flag("is_empirical")?, targets.flag("is_averaged")?);
    let indicators = targets.each("indicators", indicator)?;
    let census = targets.optional("units", |targets, name| census(&targets.list(name)?))?;
    let kept = targets.optional("kept", |targets, name| saved_estimates(&targets.list(name)?))?;
    Ok(Box::new(move |control| {
        let model = Nested::new(design(control)?, nesting, control)?;
        let census = census.map(|census| census(control)).transpose()?;
        let setting = Setting {
            model,
            offset,
            family,
            is_empirical,
            is_averaged,
            indicators,
            units,
            members,
            cell_members,
            larger,
            census,
        };
        let scheme = Indicators::new(Arc::new(setting), incomes, transformation);
        Ok(match kept {
            Some(estimates) => scheme.with_estimates(estimates),
            None => scheme,
        })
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

/// The task that loads a census for those below. With estimates `held`, only their sums are new.
pub fn load(fields: &Fields) -> Outcome<Task> {
    let indicators: Deferred<_> = match fields.optional("held", Fields::indicators)? {
        Some(held) => Box::new(|_| Ok(held)),
        None => {
            let model = model(fields)?;
            Box::new(|control| model(control).map(Arc::new))
        }
    };
    let summed = sums::summed(fields)?;
    Ok(Box::new(move |control| {
        let indicators = indicators(control)?;
        Ok(Value::Handle(Handle::Census(summed(indicators.clone(), control)?, indicators)))
    }))
}

fn with_census(
    fields: &Fields,
    work: impl FnOnce(&Indicators, &Fitted, Control) -> Result<Value> + Send + 'static,
) -> Outcome<Task> {
    let (scheme, fitted) = (fields.indicators("handle")?, fields.fitted()?);
    Ok(Box::new(move |control| work(&scheme, &fitted, control)))
}

pub fn bounded(fields: &Fields) -> Outcome<Task> {
    with_census(fields, |scheme, fitted, control| {
        Ok(Value::numbers([scheme.bounded_share(&fitted.parameters, control)?]))
    })
}

/// Some targets, each with its value of the field `name`, if R has made any of this `part`.
fn own_values(fields: &Fields, part: &str, name: &str) -> Outcome<Vec<(usize, f64)>> {
    let values = fields.optional(part, |fields, part| {
        let own = fields.list(part)?;
        Ok(own.indices("at")?.into_iter().zip(own.numbers(name)?).collect())
    })?;
    Ok(values.unwrap_or_default())
}

/// Makes the estimates and holds them. R gives its own indicators' values as `functions`, and as
/// `external` in the surveys that check the model. It gives a design's direct variances as
/// `designed`, and each group's finite-population correction as `unsampled`.
pub fn estimates(fields: &Fields) -> Outcome<Task> {
    let external = fields.each("external", |pair| pair.numbers("values"))?;
    let own = |name| own_values(fields, "functions", name);
    let (estimates, variances, direct) = (own("estimates")?, own("variances")?, own("direct")?);
    let designed = own_values(fields, "designed", "variances")?;
    let unsampled = fields.numbers("unsampled")?;
    with_census(fields, move |scheme, fitted, control| {
        let mut found = Estimates::new(scheme, (&fitted.parameters, &external), control)?;
        for (t, estimate) in estimates {
            found.estimates[t] = estimate;
        }
        // There is a tiny variance already, wherever the data do not fix the target.
        for (t, variance) in variances {
            found.variances[t] = found.variances[t].max(variance);
        }
        for (t, direct) in direct {
            (found.direct[t], found.direct_variances[t]) = (direct, f64::NAN);
        }
        for (t, variance) in designed {
            found.direct_variances[t] = variance;
        }
        for (variance, &share) in found.direct_variances.iter_mut().zip(unsampled.iter().cycle()) {
            *variance = if share == 0.0 { 0.0 } else { share * *variance };
        }
        let scheme = Arc::new(scheme.with_estimates(found));
        Ok(Value::Handle(Handle::Census(scheme.clone(), scheme)))
    })
}

fn incomes_value(incomes: Incomes) -> Value {
    let values = incomes.values.into_iter().map(|values| ("", Value::Numbers(values)));
    Value::List(vec![
        ("groups", Value::counts(incomes.groups.iter().map(|group| group + 1))),
        ("values", Value::List(values.collect())),
    ])
}

/// Eight censuses, of the replicates or of the estimates, for R's own indicators. They are of the
/// groups from `first` to `last`.
pub fn incomes(fields: &Fields) -> Outcome<Task> {
    let (chunk, is_replicate) = (fields.count("chunk")?, fields.flag("is_replicate")?);
    let groups = fields.count("first")? - 1..fields.count("last")?;
    with_census(fields, move |scheme, fitted, control| {
        Ok(incomes_value(match is_replicate {
            true => scheme.replicated_incomes(fitted, chunk, groups, control)?,
            false => scheme.estimated_incomes(&fitted.parameters, chunk, groups, control)?,
        }))
    })
}

/// The same for a pair of the surveys that check the model.
pub fn surveys(fields: &Fields) -> Outcome<Task> {
    let pair = fields.count("pair")?;
    with_census(fields, move |scheme, fitted, control| {
        let surveys = scheme.surveyed_incomes(&fitted.parameters, pair, control)?;
        Ok(Value::List(surveys.into_iter().map(|one| ("", incomes_value(one))).collect()))
    })
}
