//! A ticket lock, with which items that are processed in parallel append their results in order.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};

use super::{for_each, lock, wait_until};
use crate::base::error::{Error, ErrorKind, Result};

/// Like [`for_each`], for items whose results must be laid end to end.
///
/// `work` gets a [`Ticket`], through which it reaches `state` after all earlier items have.
pub(crate) fn for_each_in_order<T, S: Send>(
    threads: usize,
    items: impl Iterator<Item = T> + Send,
    state: S,
    work: impl Fn(T, Ticket<'_, S>) -> Result<()> + Sync,
) -> Result<S> {
    let queue = Queue {
        state: Mutex::new(state),
        current: AtomicUsize::new(0),
        broken: AtomicBool::new(false),
    };
    for_each(threads, items.enumerate(), |(index, item)| {
        work(item, Ticket { queue: &queue, index })
    })?;
    Ok(queue.state.into_inner().unwrap_or_else(PoisonError::into_inner))
}

struct Queue<S> {
    state: Mutex<S>,
    current: AtomicUsize,
    broken: AtomicBool,
}

/// One item's place in the queue for shared state.
pub(crate) struct Ticket<'a, S> {
    queue: &'a Queue<S>,
    index: usize,
}

impl<S> Ticket<'_, S> {
    /// Waits until all earlier tickets are done, then runs `body`, which should be brief.
    pub(crate) fn take<R>(self, body: impl FnOnce(&mut S) -> Result<R>) -> Result<R> {
        self.wait();
        if self.queue.broken.load(Ordering::Relaxed) {
            return Err(Error::new(ErrorKind::Internal, "an earlier part failed"));
        }
        let result = body(&mut lock(&self.queue.state))?;
        self.queue.current.fetch_add(1, Ordering::Release);
        std::mem::forget(self);
        Ok(result)
    }

    fn wait(&self) {
        wait_until(&|| self.queue.current.load(Ordering::Acquire) == self.index);
    }
}

impl<S> Drop for Ticket<'_, S> {
    /// An item that fails or panics must not leave the later ones waiting.
    fn drop(&mut self) {
        self.wait();
        self.queue.broken.store(true, Ordering::Relaxed);
        self.queue.current.fetch_add(1, Ordering::Release);
    }
}
