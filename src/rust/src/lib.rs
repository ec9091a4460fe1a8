//! The bindings: convert R's values, run a task of the engine, convert back.
//!
//! A task runs on a thread of its own while R waits in short naps, so that R can
//! show progress and take an interrupt. Failures come back as data: extendr
//! would use an error's text as a printf format.

mod design;
mod input;
mod job;
mod outline;
mod output;
mod schemes;
mod tasks;
mod wrappers;

use extendr_api::prelude::*;
use job::Job;
use std::panic::{catch_unwind, AssertUnwindSafe};

/// Starts a task. Returns its job, or a failure.
#[extendr]
fn job_start(task: &str, arguments: List, threads: f64, memory_limit: f64) -> Robj {
    let start = || {
        Job::start(
            tasks::prepare(task, &input::Fields::new(arguments))?,
            threads as usize,
            memory_limit,
        )
    };
    match catch_unwind(AssertUnwindSafe(start))
        .unwrap_or_else(|panic| Err(output::Failure::from_panic(panic)))
    {
        Ok(job) => ExternalPtr::new(job).into(),
        Err(failure) => failure.into_r(),
    }
}

/// Waits for a job. Returns its progress if it is still running, else its value or failure.
#[extendr]
fn job_wait(mut job: ExternalPtr<Job>, seconds: f64) -> Robj {
    match job.wait(seconds) {
        None => job.progress().into(),
        Some(outcome) => value_or_failure(outcome),
    }
}

/// Answers a question on this thread. Returns its value or failure.
#[extendr]
fn engine_answer(question: &str, arguments: List) -> Robj {
    value_or_failure(tasks::answer(question, &input::Fields::new(arguments)))
}

fn value_or_failure(outcome: output::Outcome<output::Value>) -> Robj {
    (outcome.and_then(output::Value::into_r))
        .map_or_else(output::Failure::into_r, |value| list!(value = value).into())
}

/// Stops a job, and returns once its threads have ended.
#[extendr]
fn job_stop(mut job: ExternalPtr<Job>) {
    job.stop();
}

/// Frees what a handle holds at once: R's collector cannot see its size.
#[extendr]
fn handle_release(mut handle: ExternalPtr<output::Handle>) {
    *handle = output::Handle::Released;
}

/// The cores that this process may use, and whether kernels use vector instructions.
#[extendr]
fn machine_facts() -> List {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    list!(cores = cores as f64, vectorised = pbsae_engine::math::simd::is_vectorised())
}

extendr_module! {
    mod pbsae;
    fn job_start;
    fn job_wait;
    fn job_stop;
    fn engine_answer;
    fn handle_release;
    fn machine_facts;
}
