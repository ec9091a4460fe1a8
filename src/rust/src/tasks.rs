//! The tasks that R can ask for. Each reads its inputs on R's thread and returns the work.

use crate::input::Fields;
use crate::job::Task;
use crate::output::{Failure, Handle, Outcome, Value};
use pbsae_engine::bootstrap::joint::Sides;
use pbsae_engine::bootstrap::{refit, Centre, Replicates};
use pbsae_engine::control::Control;
use pbsae_engine::coverage::{DataScale, Effects, Study, Tally, World};
use pbsae_engine::design::{Design, DesignRows, Precision, Targets};
use pbsae_engine::error::Result;
use pbsae_engine::interval::{Analysis, Interval, Options};
use pbsae_engine::model;
use pbsae_engine::predict::{ols_covariance, Solution};
use std::sync::Arc;

pub fn prepare(task: &str, fields: &Fields) -> Outcome<Task> {
    match task {
        "model" => model(fields),
        "targets" => targets(fields),
        "fit" => fit(fields),
        "likelihood" => likelihood(fields),
        "refit" => replicates(fields),
        "predict" => analyse(fields, |analysis, _| Ok(predictions(analysis))),
        "intervals" => intervals(fields),
        "quantiles" => quantiles(fields),
        "mspe" => mspe(fields),
        "draws" => draws(fields),
        "test" => test(fields),
        "simulate" => simulate(fields),
        "coverage" => coverage(fields),
        _ => Err(Failure::Internal(format!("no task `{task}`"))),
    }
}

/// Reads a design on R's thread. Its precisions are factored later, on the task's.
fn design(fields: &Fields) -> Outcome<impl FnOnce(Control) -> Result<DesignRows> + Send> {
    let (x, z, variances) = (fields.matrix("x")?, fields.rows("z")?, fields.numbers("variances")?);
    let terms = fields
        .each("terms", |term| Ok((term.count("dim")?, term.count("levels")?, term.structure()?)))?;
    let errors = fields.list("residual")?.structure()?;
    let (estimate_scale, ols) = (fields.flag("estimate_scale")?, fields.flag("ols")?);
    Ok(move |control: Control| {
        let precision = |size, structure| Precision::new(size, structure, control).map(Arc::new);
        let terms = (terms.into_iter())
            .map(|(dim, levels, structure)| Ok((dim, precision(levels, structure)?)))
            .collect::<Result<_>>()?;
        let errors = precision(variances.len(), errors)?;
        Ok(DesignRows { x, z, terms, variances, errors, estimate_scale, ols })
    })
}

fn model(fields: &Fields) -> Outcome<Task> {
    let (rows, y) = (design(fields)?, fields.optional("y", Fields::numbers)?);
    Ok(Box::new(move |control| {
        let design = Design::new(rows(control)?, y.as_deref(), control)?;
        Ok(Value::Handle(Handle::Model(model::prepare(design, control)?)))
    }))
}

fn targets(fields: &Fields) -> Outcome<Task> {
    let (model, rows) = (fields.model()?, fields.target_rows()?);
    Ok(Box::new(move |control| {
        Ok(Value::Handle(Handle::Targets(Arc::new(Targets::new(model.design(), rows, control)?))))
    }))
}

fn fit(fields: &Fields) -> Outcome<Task> {
    let (model, y, estimator) = (fields.model()?, fields.numbers("y")?, fields.estimator()?);
    Ok(Box::new(move |control| {
        let (fit, design) = (model.fit(&y, &estimator, control)?, model.design());
        let gls = model.gls(&y, &fit.psi, control)?;
        let solution = Solution::new(&*model, &y, &fit.psi, control)?;
        let covariance =
            if design.ols { ols_covariance(&*model, &fit.psi, control)? } else { gls.covariance };
        let to_user = &design.x.r_inverse;
        Ok(Value::List(vec![
            ("beta", Value::numbers((to_user * &solution.beta).iter().copied())),
            (
                "covariance",
                Value::numbers((to_user * covariance * to_user.transpose()).iter().copied()),
            ),
            ("effects", Value::Numbers(solution.effects)),
            ("deviance", Value::numbers([gls.deviance])),
            ("log_det_information", Value::numbers([gls.log_det_information + design.x.log_det()])),
            ("at_bound", Value::numbers([f64::from(fit.at_bound)])),
            ("adjusted", Value::numbers(fit.adjusted.into_iter().map(f64::from))),
            ("automatic_floor", Value::numbers([fit.automatic_floor])),
            ("psi", Value::Numbers(fit.psi)),
        ]))
    }))
}

/// The parts of the likelihood at a given ψ.
fn likelihood(fields: &Fields) -> Outcome<Task> {
    let (model, y, psi) = (fields.model()?, fields.numbers("y")?, fields.numbers("psi")?);
    Ok(Box::new(move |control| {
        let (gls, basis) = (model.gls(&y, &psi, control)?, &model.design().x);
        Ok(Value::List(vec![
            ("deviance", Value::numbers([gls.deviance])),
            ("log_det_information", Value::numbers([gls.log_det_information + basis.log_det()])),
        ]))
    }))
}

/// Returns the records chunk by chunk, each value for eight replicates in a row.
fn replicates(fields: &Fields) -> Outcome<Task> {
    let (model, truth, chunks) =
        (fields.model()?, fields.truth()?, fields.count("from")?..fields.count("to")?);
    Ok(Box::new(move |control| {
        let records: Vec<_> =
            refit(&*model, &truth, chunks, control)?.into_iter().map(|lanes| lanes.0).collect();
        Ok(Value::Numbers(records.into_flattened()))
    }))
}

fn analyse(
    fields: &Fields,
    work: impl FnOnce(&mut Analysis, Control) -> Result<Value> + Send + 'static,
) -> Outcome<Task> {
    let (model, targets, truth) = (fields.model()?, fields.targets()?, fields.truth()?);
    let (y, transform) = (fields.numbers("y")?, fields.transform()?);
    let replicates = fields.optional("records", |fields, name| {
        Ok(Replicates::new(fields.lanes(name)?, model.record_width(), fields.count("B")?)?)
    })?;
    Ok(Box::new(move |control| {
        work(
            &mut Analysis::new(
                &*model,
                &y,
                &truth,
                &targets,
                replicates.as_ref(),
                transform,
                control,
            )?,
            control,
        )
    }))
}

fn per_target(analysis: &Analysis, value: impl Fn(usize) -> f64) -> Value {
    Value::numbers((0..analysis.targets.count()).map(value))
}

fn estimates(analysis: &Analysis) -> Value {
    per_target(analysis, |t| analysis.estimate(t, Centre::Eblup))
}

fn direct(analysis: &Analysis, t: usize) -> f64 {
    analysis.transform.back(analysis.solution.direct(analysis.targets, t))
}

fn predictions(analysis: &Analysis) -> Value {
    Value::List(vec![
        ("estimate", estimates(analysis)),
        ("g1", per_target(analysis, |t| analysis.variances.g1[t])),
        ("g2", per_target(analysis, |t| analysis.variances.g2[t])),
        ("prior", per_target(analysis, |t| analysis.variances.prior[t])),
    ])
}

fn intervals(fields: &Fields) -> Outcome<Task> {
    let (kinds, options, order) = (fields.kinds()?, fields.options()?, fields.indices("order")?);
    analyse(fields, move |analysis, control| {
        let tables = analysis.intervals(&kinds, &options, &order, control)?;
        let column =
            |value: fn(&Interval) -> f64| Value::numbers(tables.iter().flatten().map(value));
        Ok(Value::List(vec![
            (
                "direct",
                Value::numbers(kinds.iter().flat_map(|_| &order).map(|&t| direct(analysis, t))),
            ),
            ("estimate", column(|interval| interval.estimate)),
            ("se", column(|interval| interval.se)),
            ("lower", column(|interval| interval.lower)),
            ("upper", column(|interval| interval.upper)),
            ("mc_se", column(|interval| interval.mc_se)),
        ]))
    })
}

fn quantiles(fields: &Fields) -> Outcome<Task> {
    let (probabilities, empirical) = (fields.numbers("probs")?, fields.flag("empirical")?);
    analyse(fields, move |analysis, control| {
        Ok(Value::Numbers(analysis.quantiles(&probabilities, empirical, control)?.concat()))
    })
}

fn mspe(fields: &Fields) -> Outcome<Task> {
    analyse(fields, |analysis, control| {
        let (estimate, mspe) = (estimates(analysis), analysis.mspe(control)?);
        analysis.solution.bag(analysis.replicates.expect("R passes the replicates"), control)?;
        Ok(Value::List(vec![
            ("direct", per_target(analysis, |t| direct(analysis, t))),
            ("estimate", estimate),
            ("bagged", estimates(analysis)),
            ("mspe", per_target(analysis, |t| mspe[t][0])),
            ("mspe_corrected", per_target(analysis, |t| mspe[t][1])),
        ]))
    })
}

fn draws(fields: &Fields) -> Outcome<Task> {
    let (studentise, order) = (fields.flag("studentise")?, fields.indices("order")?);
    analyse(fields, move |analysis, control| {
        Ok(Value::Numbers(analysis.joint_draws(studentise, &order, control)?))
    })
}

fn test(fields: &Fields) -> Outcome<Task> {
    let sides = fields.choice(
        "alternative",
        &[("two.sided", Sides::Both), ("less", Sides::Upper), ("greater", Sides::Lower)],
    )?;
    let (nulls, empirical, max_t) =
        (fields.numbers("null")?, fields.flag("empirical")?, fields.flag("max_t")?);
    analyse(fields, move |analysis, control| {
        let (statistics, p_values) = analysis.test(&nulls, sides, empirical, max_t, control)?;
        Ok(Value::List(vec![
            ("direct", per_target(analysis, |t| direct(analysis, t))),
            ("estimate", estimates(analysis)),
            ("statistic", Value::Numbers(statistics)),
            ("p.value", Value::Numbers(p_values)),
        ]))
    })
}

fn world(fields: &Fields) -> Outcome<World> {
    Ok(World {
        psi: fields.numbers("psi")?,
        beta: fields.numbers("beta")?,
        effects: fields.choice(
            "effects",
            &[
                ("normal", Effects::Normal),
                ("t", Effects::T),
                ("exponential", Effects::Exponential),
            ],
        )?,
        error_variances: fields.optional("true_variances", Fields::numbers)?,
        key: fields.key()?,
    })
}

fn simulate(fields: &Fields) -> Outcome<Task> {
    let (model, targets, runs) = (fields.model()?, fields.targets()?, fields.count("runs")?);
    let world = world(fields)?;
    Ok(Box::new(move |control| {
        control.reserve(
            "draws",
            24.0 * runs as f64 * (model.design().n() + targets.count() + 8) as f64,
        )?;
        let process = world.process(&*model, control)?;
        let surveys = control.map(
            runs,
            || (),
            |(), run| Ok(world.survey(&*model, &process, &targets, run)),
        )?;
        Ok(Value::List(vec![
            ("y", Value::numbers(surveys.iter().flat_map(|survey| survey.y.iter().copied()))),
            (
                "truth",
                Value::numbers(surveys.iter().flat_map(|survey| survey.truth.iter().copied())),
            ),
            ("seed", Value::numbers(surveys.iter().map(|survey| survey.seed as f64))),
        ]))
    }))
}

fn coverage(fields: &Fields) -> Outcome<Task> {
    let (design, targets) = (design(&fields.list("design")?)?, fields.list("rows")?.target_rows()?);
    let data_scale = fields.optional("data_scale", |fields, name| {
        let scale = fields.list(name)?;
        let (stated, actual) = (scale.numbers("stated")?, scale.numbers("actual")?);
        Ok(DataScale { offset: scale.numbers("offset")?, stated, actual })
    })?;
    let (world, analyses) = (
        world(fields)?,
        fields.each("analyses", |analysis| Ok((analysis.estimator()?, analysis.kinds()?)))?,
    );
    let (options, replicates, transform) = (
        Options { empirical_se: false, ..fields.options()? },
        fields.count("B")?,
        fields.transform()?,
    );
    let given = fields.optional("given", Fields::numbers)?;
    let blocks: Vec<_> = fields
        .counts("from")?
        .into_iter()
        .zip(fields.counts("to")?)
        .map(|(from, to)| from..to)
        .collect();
    Ok(Box::new(move |control| {
        let study = Study {
            design: design(control)?,
            targets,
            data_scale,
            world,
            analyses,
            options,
            replicates,
            transform,
            given,
        };
        let tallies = study.run(&blocks, control)?;
        let sums =
            |field: fn(&Tally) -> &[f64]| Value::numbers(tallies.iter().flat_map(field).copied());
        let counts = |field: fn(&Tally) -> usize| {
            Value::numbers(tallies.iter().map(|tally| field(tally) as f64))
        };
        Ok(Value::List(vec![
            ("covered", sums(|tally| &tally.covered)),
            ("length", sums(|tally| &tally.length)),
            ("jointly_covered", sums(|tally| &tally.jointly_covered)),
            ("failed_runs", counts(|tally| tally.failed_runs)),
            ("replicates", counts(|tally| tally.replicates)),
            ("failed_replicates", counts(|tally| tally.failed_replicates)),
        ]))
    }))
}
