//! The library's own thread pool, and the two ways that work is shared on it.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use rayon::{ThreadPool, ThreadPoolBuilder};

use crate::error::{Error, ErrorKind, Result};

struct Helpers {
    process: u32,
    count: usize,
    /// `None` when the threads could not be started.
    pool: Option<Arc<ThreadPool>>,
}

/// A pool of at least `count` threads, or `None` if the caller must work alone.
fn helpers(count: usize) -> Option<Arc<ThreadPool>> {
    static HELPERS: Mutex<Option<Helpers>> = Mutex::new(None);

    // Never wait: after `fork`, the lock may be held by a thread that no longer exists.
    let mut slot = HELPERS.try_lock().ok()?;
    let process = std::process::id();
    // An inherited pool has no threads, and dropping it would touch their locks.
    std::mem::forget(slot.take_if(|helpers| helpers.process != process));
    if slot.as_ref().is_none_or(|helpers| helpers.count < count) {
        let builder = ThreadPoolBuilder::new()
            .num_threads(count)
            .thread_name(|index| format!("deltarice-{index}"));
        let pool = builder.build().ok().map(Arc::new);
        *slot = Some(Helpers { process, count, pool });
    }
    slot.as_ref()?.pool.clone()
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Waits for something that is normally microseconds away, less than a sleep and a wake-up cost.
fn wait_until(ready: impl Fn() -> bool) {
    let mut attempts = 0_u32;
    while !ready() {
        attempts = attempts.saturating_add(1);
        match attempts {
            ..200 => std::hint::spin_loop(),
            200..1000 => std::thread::yield_now(),
            _ => std::thread::sleep(Duration::from_micros(50)),
        }
    }
}

/// Counts a helper as finished even if it panics.
struct Finished<'a>(&'a AtomicUsize);

impl Drop for Finished<'_> {
    fn drop(&mut self) {
        self.0.fetch_add(1, Ordering::Release);
    }
}

/// Runs `work` on each item, on up to `threads` threads of which the caller's is one.
///
/// Items start in order, and the error returned is that of the first item to have one.
pub(crate) fn for_each<T>(
    threads: usize,
    mut items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<()> + Sync,
) -> Result<()> {
    let threads = threads.min(items.size_hint().1.unwrap_or(threads));
    let Some(pool) = (threads > 1).then(|| helpers(threads - 1)).flatten() else {
        return items.try_for_each(work);
    };

    let queue = Mutex::new((items.enumerate(), None::<(usize, Error)>));
    let next = || match &mut *lock(&queue) {
        (items, None) => items.next(),
        (_, Some(_)) => None,
    };
    let drain = || {
        while let Some((index, item)) = next() {
            if let Err(error) = work(item) {
                let failure = &mut lock(&queue).1;
                if failure.as_ref().is_none_or(|(first, _)| index < *first) {
                    *failure = Some((index, error));
                }
            }
        }
    };
    let finished = AtomicUsize::new(0);
    pool.in_place_scope(|scope| {
        for _ in 1..threads {
            scope.spawn(|_| {
                let _finished = Finished(&finished);
                drain();
            });
        }
        drain();
        wait_until(|| finished.load(Ordering::Acquire) == threads - 1);
    });
    let failure = lock(&queue).1.take();
    failure.map_or(Ok(()), |(_, error)| Err(error))
}

/// Like [`for_each`], for items whose results must be laid end to end.
///
/// `work` gets a [`Turn`], through which it reaches `state` after all earlier items have.
pub(crate) fn for_each_in_turn<T, S: Send>(
    threads: usize,
    items: impl Iterator<Item = T> + Send,
    state: S,
    work: impl Fn(T, Turn<'_, S>) -> Result<()> + Sync,
) -> Result<S> {
    let line = Line {
        state: Mutex::new(state),
        serving: AtomicUsize::new(0),
        broken: AtomicBool::new(false),
    };
    for_each(threads, items.enumerate(), |(index, item)| work(item, Turn { line: &line, index }))?;
    Ok(line.state.into_inner().unwrap_or_else(PoisonError::into_inner))
}

struct Line<S> {
    state: Mutex<S>,
    serving: AtomicUsize,
    broken: AtomicBool,
}

/// One item's place in the line for shared state.
pub(crate) struct Turn<'a, S> {
    line: &'a Line<S>,
    index: usize,
}

impl<S> Turn<'_, S> {
    /// Waits for this turn, then runs `step`, which should be brief.
    pub(crate) fn take<R>(self, step: impl FnOnce(&mut S) -> Result<R>) -> Result<R> {
        self.wait();
        if self.line.broken.load(Ordering::Relaxed) {
            return Err(Error::new(ErrorKind::Internal, "an earlier part failed"));
        }
        let result = step(&mut lock(&self.line.state))?;
        self.line.serving.fetch_add(1, Ordering::Release);
        std::mem::forget(self);
        Ok(result)
    }

    fn wait(&self) {
        wait_until(|| self.line.serving.load(Ordering::Acquire) == self.index);
    }
}

impl<S> Drop for Turn<'_, S> {
    /// An item that fails or panics must not leave the later ones waiting.
    fn drop(&mut self) {
        self.wait();
        self.line.broken.store(true, Ordering::Relaxed);
        self.line.serving.fetch_add(1, Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::without_panic;

    #[test]
    fn turns_come_in_order() {
        let push = |item, turn: Turn<'_, Vec<i32>>| {
            turn.take(|seen| {
                seen.push(item);
                Ok(())
            })
        };
        let seen = for_each_in_turn(4, 0..500, Vec::new(), push).unwrap();
        assert_eq!(seen, (0..500).collect::<Vec<_>>());
    }

    #[test]
    fn the_first_error_wins() {
        let result = for_each_in_turn(4, 0..500, (), |item, turn| match item {
            ..77 => turn.take(|()| Ok(())),
            _ => Err(Error::input(format!("item {item}"))),
        });
        assert_eq!(result.unwrap_err().to_string(), "deltarice: item 77");
    }

    #[test]
    fn a_panic_does_not_leave_others_waiting() {
        let result = without_panic(|| {
            for_each_in_turn(4, 0..500, (), |item, turn| {
                assert_ne!(item, 77);
                turn.take(|()| Ok(()))
            })
        });
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Internal);
    }
}
