//! A task on its own thread.

use crate::output::{Failure, Outcome, Value};
use pbsae_engine::control::{Control, Monitor};
use pbsae_engine::error::{Error, Result};
use std::panic::{catch_unwind, AssertUnwindSafe};
use std::sync::mpsc::{channel, Receiver};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

/// Work that is read on R's thread, and done on the task's.
pub type Deferred<T> = Box<dyn FnOnce(Control) -> Result<T> + Send>;

/// Owns its inputs, so that no other thread can reach R's memory.
pub type Task = Deferred<Value>;

pub struct Job {
    monitor: Arc<Monitor>,
    outcome: Receiver<Outcome<Value>>,
    thread: Option<JoinHandle<()>>,
}

impl Job {
    /// With no `threads`, the task is done at once on this one.
    pub fn start(task: Task, threads: usize, memory_limit: f64) -> Outcome<Self> {
        let (monitor, (sender, outcome)) = (Arc::new(Monitor::default()), channel());
        let watched = monitor.clone();
        let work = move || {
            let result = catch_unwind(AssertUnwindSafe(|| {
                Control::run(&watched, threads.max(1), memory_limit, task)
            }));
            // Sending fails only if R has dropped the job, and wants no answer.
            let _ = sender.send(result.map_err(Failure::from_panic).and_then(|result| Ok(result?)));
        };
        if threads == 0 {
            work();
            return Ok(Job { monitor, outcome, thread: None });
        }
        let thread = std::thread::Builder::new()
            .spawn(work)
            .map_err(|_| Error::NoMemory { what: "threads", bytes: 2e6 })?;
        Ok(Job { monitor, outcome, thread: Some(thread) })
    }

    pub fn wait(&mut self, seconds: f64) -> Option<Outcome<Value>> {
        self.outcome.recv_timeout(Duration::from_secs_f64(seconds)).ok()
    }

    pub fn progress(&self) -> f64 {
        self.monitor.progress()
    }

    pub fn stop(&mut self) {
        self.monitor.cancel();
        // The thread catches its own panics.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// A job that R lost hold of is cancelled when R collects it.
impl Drop for Job {
    fn drop(&mut self) {
        self.monitor.cancel();
    }
}
