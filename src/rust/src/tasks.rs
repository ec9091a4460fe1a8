//! The tasks that R can ask for. Each reads its inputs on R's thread and returns the work.

use crate::input::Fields;
use crate::job::Task;
use crate::outline::outline;
use crate::output::{Failure, Handle, Outcome, Value};
use crate::schemes::{census, estimated, sums};
use pbsae_engine::control::Control;
use pbsae_engine::error::Result;
use pbsae_engine::estimate::Status;
use pbsae_engine::inference::coverage::{Study, Tally};
use pbsae_engine::inference::{Analysis, Interval, Options, Sides};
use pbsae_engine::law::{Drawn, Side};
use pbsae_engine::math::lanes::{lane_of, Lanes, LANES};
use pbsae_engine::replicate::{self, Replicates};
use pbsae_engine::scheme::{Refitted, Rule, Summary, World};

pub fn prepare(task: &str, fields: &Fields) -> Outcome<Task> {
    match task {
        "smooth" => estimated::smooth(fields),
        "design" => design(fields),
        "transformation" => census::transformation(fields),
        "bounded" => census::bounded(fields),
        "estimates" => census::estimates(fields),
        "incomes" => census::incomes(fields),
        "surveys" => census::surveys(fields),
        "load" => load(fields),
        "load_census" => census::load(fields),
        "fit" => fit(fields),
        "summary" => summary(fields),
        "refit" => refit(fields),
        "refit_surveys" => refit_surveys(fields),
        "predict" => analyse(fields, predictions),
        "intervals" => intervals(fields),
        "quantiles" => quantiles(fields),
        "mspe" => analyse(fields, mspe),
        "draws" => draws(fields),
        "test" => test(fields),
        "simulate" => simulate(fields),
        "coverage" => coverage(fields),
        _ => Err(Failure::Internal(format!("no task `{task}`"))),
    }
}

/// Holds a design that several tasks will need.
fn design(fields: &Fields) -> Outcome<Task> {
    let design = fields.design()?;
    Ok(Box::new(move |control| Ok(Value::Handle(Handle::Design(design(control)?.into())))))
}

fn load(fields: &Fields) -> Outcome<Task> {
    let scheme = sums::scheme(fields)?;
    Ok(Box::new(move |control| Ok(Value::Handle(Handle::Scheme(scheme(control)?)))))
}

fn summary_fields(summary: Summary) -> Vec<(&'static str, Value)> {
    vec![
        ("beta", Value::Numbers(summary.beta)),
        ("covariance", Value::Numbers(summary.covariance.data.into())),
        ("effects", Value::Numbers(summary.effects)),
        ("deviance", Value::numbers([summary.deviance])),
        ("log_det_information", Value::numbers([summary.log_det_information])),
    ]
}

fn fit(fields: &Fields) -> Outcome<Task> {
    let (scheme, estimator) = (fields.scheme()?, fields.estimator()?);
    Ok(Box::new(move |control| {
        let fit = scheme.fit(&estimator, control)?;
        let mut fields = summary_fields(scheme.summary_by(&fit.psi, &estimator, control)?);
        fields.extend([
            ("at_bound", Value::flags([fit.at_bound])),
            ("adjusted", Value::Flags(fit.adjusted)),
            ("automatic_floor", Value::numbers([fit.automatic_floor])),
            ("psi", Value::Numbers(fit.psi)),
        ]);
        Ok(Value::List(fields))
    }))
}

fn summary(fields: &Fields) -> Outcome<Task> {
    let (scheme, parameters) = (fields.scheme()?, fields.numbers("parameters")?);
    Ok(Box::new(move |control| {
        Ok(Value::List(summary_fields(scheme.summary(&parameters, control)?)))
    }))
}

/// Each field lists the replicates in turn, so R can join ranges end to end. Replicates that R
/// will only hand back are held here instead.
fn refit(fields: &Fields) -> Outcome<Task> {
    let (scheme, fitted) = (fields.scheme()?, fields.fitted()?);
    let wanted = fields.count("from")?..fields.count("to")?;
    let hold = fields.optional("hold", Fields::flag)?.unwrap_or(false);
    Ok(Box::new(move |control| {
        let bootstrap = scheme.bootstrap(&fitted);
        let records = replicate::run(&*bootstrap.resampler(control)?, wanted, control)?;
        let is = |wanted| {
            Value::flags(
                records
                    .statuses()
                    .iter()
                    .map(|&status| status == wanted || status == Status::Refused),
            )
        };
        let mut fields = vec![("failed", is(Status::Failed)), ("at_bound", is(Status::AtBound))];
        if hold {
            let replicates = Handle::Replicates(Replicates::new(records)?.into());
            fields.push(("handle", Value::Handle(replicates)));
        } else {
            fields.extend(
                records.layout.names().map(|name| (name, Value::Numbers(records.values(name)))),
            );
        }
        Ok(Value::List(fields))
    }))
}

/// `y` has a column for each survey, and so has each of the results.
fn refit_surveys(fields: &Fields) -> Outcome<Task> {
    let (scheme, fitted, y) = (fields.scheme()?, fields.fitted()?, fields.matrix("y")?);
    Ok(Box::new(move |control| {
        let surveys: Vec<_> = y.column_iter().map(|own| own.as_slice().to_vec()).collect();
        let chunks = scheme.refit_surveys(&fitted, &surveys, control)?;
        let each = || (0..surveys.len()).map(|run| (&chunks[run / LANES], run % LANES));
        let is = |wanted| Value::flags(each().map(|(chunk, lane)| chunk.statuses[lane] == wanted));
        let columns = |field: fn(&Refitted) -> &[Lanes]| {
            Value::numbers(each().flat_map(|(chunk, lane)| lane_of(field(chunk), lane)))
        };
        Ok(Value::List(vec![
            ("failed", is(Status::Failed)),
            ("separated", is(Status::Refused)),
            ("beta", columns(|chunk| &chunk.beta)),
            ("estimate", columns(|chunk| &chunk.estimates)),
            ("prior", columns(|chunk| &chunk.priors)),
        ]))
    }))
}

fn analyse(
    fields: &Fields,
    work: impl FnOnce(&Analysis, Control) -> Result<Value> + Send + 'static,
) -> Outcome<Task> {
    let (scheme, fitted) = (fields.scheme()?, fields.fitted()?);
    let replicates = fields
        .optional("records", |fields, name| fields.list(name)?.replicates(scheme.layout()))?;
    Ok(Box::new(move |control| {
        work(&Analysis::new(&*scheme, &fitted, replicates.as_deref(), control)?, control)
    }))
}

fn per_target(analysis: &Analysis, value: impl Fn(usize) -> f64) -> Value {
    Value::numbers((0..analysis.scheme.target_count()).map(value))
}

fn direct(analysis: &Analysis) -> Value {
    per_target(analysis, |t| analysis.predictions.direct(t))
}

fn predictions(analysis: &Analysis, control: Control) -> Result<Value> {
    let variance =
        |which: usize| per_target(analysis, |t| analysis.predictions.variances(t)[which]);
    Ok(Value::List(vec![
        ("estimate", Value::Numbers(analysis.estimates(control)?)),
        ("prior", variance(0)),
        ("g1", variance(1)),
        ("g2", variance(2)),
    ]))
}

fn intervals(fields: &Fields) -> Outcome<Task> {
    let (kinds, options, order) = (fields.kinds()?, fields.options()?, fields.indices("order")?);
    let with_direct_se = fields.flag("with_direct_se")?;
    analyse(fields, move |analysis, control| {
        let tables = analysis.intervals(&kinds, &options, &order, control)?;
        let column =
            |value: fn(&Interval) -> f64| Value::numbers(tables.iter().flatten().map(value));
        let targets = kinds.iter().flat_map(|_| &order);
        let mut columns = vec![
            ("direct", Value::numbers(targets.clone().map(|&t| analysis.predictions.direct(t)))),
            ("estimate", column(|interval| interval.estimate)),
            ("se", column(|interval| interval.se)),
            ("lower", column(|interval| interval.lower)),
            ("upper", column(|interval| interval.upper)),
            ("mc_se", column(|interval| interval.mc_se)),
        ];
        if with_direct_se {
            let direct = analysis.predictions.by(Rule::Sampling, control)?;
            let se = |&t: &usize| {
                if direct.estimate(t).is_nan() {
                    f64::NAN
                } else {
                    direct.se(t, None)
                }
            };
            columns.push(("direct_se", Value::numbers(targets.map(se))));
        }
        Ok(Value::List(columns))
    })
}

fn quantiles(fields: &Fields) -> Outcome<Task> {
    let (probabilities, empirical) = (fields.numbers("probs")?, fields.flag("empirical")?);
    analyse(fields, move |analysis, control| {
        Ok(Value::Numbers(analysis.quantiles(&probabilities, empirical, control)?.concat()))
    })
}

fn mspe(analysis: &Analysis, control: Control) -> Result<Value> {
    let mspe = analysis.mspe(control)?;
    Ok(Value::List(vec![
        ("direct", direct(analysis)),
        ("estimate", Value::Numbers(analysis.estimates(control)?)),
        ("bagged", Value::Numbers(analysis.bagged(control)?)),
        ("mspe", per_target(analysis, |t| mspe[t][0])),
        ("mspe_corrected", per_target(analysis, |t| mspe[t][1])),
    ]))
}

fn draws(fields: &Fields) -> Outcome<Task> {
    let choices = [("pivot", Some(Drawn::Pivots)), ("error", Some(Drawn::Errors)), ("value", None)];
    let what = fields.choice("what", &choices)?;
    let order = fields.indices("order")?;
    analyse(fields, move |analysis, control| {
        Ok(Value::Numbers(analysis.joint_draws(what, &order, control)?))
    })
}

fn test(fields: &Fields) -> Outcome<Task> {
    let (less, greater) = (Sides::One(Side::Upper), Sides::One(Side::Lower));
    let sides = fields.choice(
        "alternative",
        &[("two.sided", Sides::Both), ("less", less), ("greater", greater)],
    )?;
    let (nulls, empirical, max_t) =
        (fields.numbers("null")?, fields.flag("empirical")?, fields.flag("max_t")?);
    analyse(fields, move |analysis, control| {
        let (statistics, p_values) = analysis.test(&nulls, sides, empirical, max_t, control)?;
        Ok(Value::List(vec![
            ("direct", direct(analysis)),
            ("estimate", Value::Numbers(analysis.estimates(control)?)),
            ("statistic", Value::Numbers(statistics)),
            ("p.value", Value::Numbers(p_values)),
        ]))
    })
}

fn in_world(
    fields: &Fields,
    work: impl FnOnce(&dyn World, Control) -> Result<Value> + Send + 'static,
) -> Outcome<Task> {
    sums::world(fields, Box::new(work))
}

fn simulate(fields: &Fields) -> Outcome<Task> {
    let runs = fields.count("runs")?;
    in_world(fields, move |world, control| {
        let draw = |run| {
            let survey = world.survey(run, control);
            (survey.y, survey.truth, survey.seed as f64)
        };
        let (y, truth, _) = draw(0);
        control.reserve("draws", 24.0 * runs as f64 * (y.len() + truth.len() + 8) as f64)?;
        let surveys = control.map(runs, || (), |(), run| Ok(draw(run)))?;
        Ok(Value::List(vec![
            ("y", Value::numbers(surveys.iter().flat_map(|(y, ..)| y).copied())),
            ("truth", Value::numbers(surveys.iter().flat_map(|(_, truth, _)| truth).copied())),
            ("seed", Value::numbers(surveys.iter().map(|&(.., seed)| seed))),
        ]))
    })
}

fn coverage(fields: &Fields) -> Outcome<Task> {
    let study = Study {
        analyses: fields
            .each("analyses", |analysis| Ok((analysis.estimator()?, analysis.kinds()?)))?,
        options: Options { empirical_se: false, ..fields.options()? },
        replicates: fields.count("B")?,
        target_count: fields.count("target_count")?,
    };
    let ends = fields.counts("from")?.into_iter().zip(fields.counts("to")?);
    let blocks: Vec<_> = ends.map(|(from, to)| from..to).collect();
    in_world(fields, move |world, control| {
        let tallies = study.run(world, &blocks, control)?;
        let sums =
            |field: fn(&Tally) -> &[f64]| Value::numbers(tallies.iter().flat_map(field).copied());
        let counts = |field: fn(&Tally) -> usize| Value::counts(tallies.iter().map(field));
        Ok(Value::List(vec![
            ("covered", sums(|tally| &tally.covered)),
            ("length", sums(|tally| &tally.length)),
            ("error", sums(|tally| &tally.error)),
            ("squared_error", sums(|tally| &tally.squared_error)),
            ("cv", sums(|tally| &tally.cv)),
            ("jointly_covered", sums(|tally| &tally.jointly_covered)),
            ("failed_runs", counts(|tally| tally.failed_runs)),
            ("replicates", counts(|tally| tally.replicates)),
            ("failed_replicates", counts(|tally| tally.failed_replicates)),
        ]))
    })
}

/// The engine's decisions that R must know beforehand, and estimates to save. These are answered at once.
pub fn answer(question: &str, fields: &Fields) -> Outcome<Value> {
    match question {
        "kept" => census::kept(fields),
        "outline" => outline(fields),
        "needs_replicates" => {
            let (rounds, has_mspe) = (fields.count("calibrate")?, fields.flag("has_mspe")?);
            Ok(Value::flags(
                fields.kinds()?.iter().map(|kind| kind.needs_replicates(rounds, has_mspe)),
            ))
        }
        "normals" => {
            let (key, count) = (fields.key()?, fields.count("count")?);
            Ok(Value::numbers(
                (0..count.div_ceil(LANES)).flat_map(|at| key.normals(at).0).take(count),
            ))
        }
        "too_many_failures" => {
            let outcome =
                replicate::check_failures(fields.count("failed")?, 0, fields.count("count")?);
            Ok(Value::flags([outcome.is_err()]))
        }
        _ => Err(Failure::Internal(format!("no question `{question}`"))),
    }
}
