//! Cancellation, progress, memory limits and threads.

use crate::error::{Error, Result};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::Mutex;

/// What a running computation shares with the thread that watches it.
#[derive(Default)]
pub struct Monitor {
    cancelled: AtomicBool,
    done: AtomicUsize,
    total: AtomicUsize,
}

impl Monitor {
    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    /// The finished share of the current stage.
    pub fn progress(&self) -> f64 {
        (self.done.load(Relaxed) as f64 / self.total.load(Relaxed).max(1) as f64).min(1.0)
    }
}

#[derive(Clone, Copy)]
pub struct Control<'a> {
    monitor: &'a Monitor,
    memory_limit: f64,
    threads: usize,
    reports: bool,
}

/// Requests below this many bytes are not worth a trial allocation.
const SMALL_REQUEST: f64 = 4e6;

impl<'a> Control<'a> {
    /// Runs `work` on a pool of its own: rayon's global pool hangs a forked child.
    pub fn run<T: Send>(
        monitor: &'a Monitor,
        threads: usize,
        memory_limit: f64,
        work: impl FnOnce(Control) -> Result<T> + Send,
    ) -> Result<T> {
        let control = Control { monitor, memory_limit, threads, reports: true };
        if threads <= 1 {
            return work(control);
        }
        rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .map_err(|_| Error::NoMemory { what: "threads", bytes: 2e6 * threads as f64 })?
            .install(|| work(control))
    }

    /// For work inside a parallel loop: one thread, its share of memory, no progress.
    pub fn nested(self) -> Self {
        let memory_limit = self.memory_limit / self.threads as f64;
        Control { threads: 1, reports: false, memory_limit, ..self }
    }

    pub fn threads(self) -> usize {
        self.threads
    }

    pub fn memory_limit(self) -> f64 {
        self.memory_limit
    }

    #[inline]
    pub fn check(self) -> Result<()> {
        if self.monitor.cancelled.load(Relaxed) {
            return Err(Error::Cancelled);
        }
        Ok(())
    }

    pub fn begin(self, total: usize) {
        if self.reports {
            self.monitor.done.store(0, Relaxed);
            self.monitor.total.store(total, Relaxed);
        }
    }

    pub fn advance(self, steps: usize) {
        if self.reports {
            self.monitor.done.fetch_add(steps, Relaxed);
        }
    }

    /// Call before allocating `bytes`: a failed allocation would abort the process.
    pub fn reserve(self, what: &'static str, bytes: f64) -> Result<()> {
        if bytes > self.memory_limit {
            return Err(Error::TooLarge { what, bytes });
        }
        try_memory(what, bytes)
    }

    /// Maps `0..count` in order. `scratch` is made once for each thread.
    pub fn map<S, T: Send>(
        self,
        count: usize,
        scratch: impl Fn() -> S + Sync,
        item: impl Fn(&mut S, usize) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        // Short batches keep the threads level when items differ in cost.
        let workers = self.threads.min(count).max(1);
        let batch = if workers == 1 { count } else { count.div_ceil(32 * self.threads) }.max(1);
        let batches: Vec<Mutex<Vec<T>>> =
            (0..count.div_ceil(batch)).map(|_| Mutex::default()).collect();
        share_out(workers, batches.len(), &|queue| {
            let mut state = None;
            while let Some(at) = queue.take() {
                let state = state.get_or_insert_with(&scratch);
                let mut items = Vec::with_capacity(batch);
                for i in at * batch..count.min((at + 1) * batch) {
                    self.check()?;
                    items.push(item(state, i)?);
                }
                *batches[at].lock().expect("one thread has each batch") = items;
            }
            Ok(())
        })?;
        let mut all = Vec::new();
        for batch in batches {
            let mut items = batch.into_inner().expect("no thread panicked");
            match all.is_empty() {
                true => all = items,
                false => all.append(&mut items),
            }
        }
        Ok(all)
    }
}

/// One thread's view of the batches that are left.
struct Queue<'a> {
    next: &'a AtomicUsize,
    count: usize,
    latest: usize,
}

impl Queue<'_> {
    fn take(&mut self) -> Option<usize> {
        self.latest = self.next.fetch_add(1, Relaxed);
        (self.latest < self.count).then_some(self.latest)
    }
}

/// Runs `work` on some threads, and gives the error of the earliest batch. It is not generic, so
/// that rayon is compiled once.
fn share_out(
    workers: usize,
    count: usize,
    work: &(dyn Fn(&mut Queue) -> Result<()> + Sync),
) -> Result<()> {
    let (next, errors) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
    let run = || {
        let mut queue = Queue { next: &next, count, latest: 0 };
        if let Err(error) = work(&mut queue) {
            next.store(count, Relaxed);
            errors.lock().expect("pushing cannot panic").push((queue.latest, error));
        }
    };
    match workers {
        1 => run(),
        _ => rayon::scope(|scope| (0..workers).for_each(|_| scope.spawn(|_| run()))),
    }
    let errors = errors.into_inner().expect("pushing cannot panic");
    errors.into_iter().min_by_key(|error| error.0).map_or(Ok(()), |error| Err(error.1))
}

/// Asks the system for `bytes` and a margin, and hands them back untouched.
pub fn try_memory(what: &'static str, bytes: f64) -> Result<()> {
    if bytes > SMALL_REQUEST {
        let mut trial = Vec::<u8>::new();
        trial
            .try_reserve_exact((1.25 * bytes + 64e6) as usize)
            .map_err(|_| Error::NoMemory { what, bytes })?;
        std::hint::black_box(&trial);
    }
    Ok(())
}

#[cfg(test)]
pub(crate) fn unlimited<T: Send>(work: impl FnOnce(Control) -> Result<T> + Send) -> T {
    Control::run(&Monitor::default(), 1, f64::INFINITY, work).unwrap()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn map_keeps_order_on_any_number_of_threads() {
        for threads in [1, 2, 7] {
            let squares = Control::run(&Monitor::default(), threads, 1e9, |control| {
                control.map(500, || (), |(), i| Ok(i * i))
            });
            assert_eq!(squares.unwrap(), (0..500).map(|i| i * i).collect::<Vec<_>>());
        }
    }

    #[test]
    fn cancelling_stops_a_map() {
        let monitor = Monitor::default();
        monitor.cancel();
        let result = Control::run(&monitor, 2, 1e9, |c| c.map(9, || (), |(), i| Ok(i)));
        assert_eq!(result, Err(Error::Cancelled));
    }

    #[test]
    fn memory_that_the_system_lacks_is_an_error() {
        assert!(matches!(try_memory("test", 1e18), Err(Error::NoMemory { .. })));
    }
}
