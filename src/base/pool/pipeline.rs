//! Work whose first and last stage must run on the calling thread, as calls to HDF5 must.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};

use super::helpers::{Recruit, with_helpers};
use super::lock;
use crate::base::error::{Result, without_panic};

/// The slots that have been filled and not yet emptied.
struct Queue<'a, S> {
    /// The slots that no thread has taken yet, oldest first, each with its sequence number.
    waiting: VecDeque<(usize, &'a mut S)>,
    /// The slots that have been processed, indexed by sequence number modulo the number of slots.
    done: Vec<Option<(&'a mut S, Result<()>)>>,
    is_over: bool,
}

struct Shared<'a, S> {
    queue: Mutex<Queue<'a, S>>,
    /// Threads sleep on these condition variables and do not spin, since a slow disk can hold up
    /// the calling thread for a long time.
    has_waiting: Condvar,
    has_done: Condvar,
    work: &'a (dyn Fn(&mut S) -> Result<()> + Sync),
}

/// Passes items through three stages, on up to `threads` threads.
///
/// `fill` puts the next item in a slot, or returns false if there is none. Any thread then runs
/// `work` on the slot. `empty` gets the slots in the order in which they were filled. The first
/// error in that order stops the pipeline. The number of `slots` limits how far `fill` runs ahead.
pub(crate) fn pipeline<S: Send>(
    threads: usize,
    slots: &mut [S],
    fill: &mut dyn FnMut(&mut S) -> Result<bool>,
    work: &(dyn Fn(&mut S) -> Result<()> + Sync),
    empty: &mut dyn FnMut(&mut S) -> Result<()>,
) -> Result<()> {
    let done = slots.iter().map(|_| None).collect();
    let queue = Queue { waiting: VecDeque::with_capacity(slots.len()), done, is_over: false };
    let shared =
        Shared { queue: queue.into(), has_waiting: Condvar::new(), has_done: Condvar::new(), work };
    let mut free = slots.iter_mut().collect();
    let mut outcome = Ok(());
    with_helpers(threads, &|| shared.help(), &mut |recruit| {
        outcome = without_panic(|| shared.lead(&mut free, fill, empty, recruit));
        lock(&shared.queue).is_over = true;
        if threads > 1 {
            shared.has_waiting.notify_all();
        }
    });
    outcome
}

impl<'a, S> Shared<'a, S> {
    fn work_on(&self, (number, slot): (usize, &'a mut S)) {
        let outcome = without_panic(|| (self.work)(slot));
        let done = &mut lock(&self.queue).done;
        let place = number % done.len();
        done[place] = Some((slot, outcome));
    }

    fn help(&self) {
        loop {
            let is_idle = |queue: &mut Queue<'_, S>| queue.waiting.is_empty() && !queue.is_over;
            let queue = self.has_waiting.wait_while(lock(&self.queue), is_idle);
            let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
            let Some(item) = queue.waiting.pop_front().filter(|_| !queue.is_over) else { return };
            drop(queue);
            self.work_on(item);
            self.has_done.notify_one();
        }
    }

    /// The calling thread's loop. Filling and emptying slots comes first, so that the helpers never
    /// wait. It runs `work` itself only when it has nothing else to do.
    fn lead(
        &self,
        free: &mut Vec<&'a mut S>,
        fill: &mut dyn FnMut(&mut S) -> Result<bool>,
        empty: &mut dyn FnMut(&mut S) -> Result<()>,
        recruit: Recruit<'_>,
    ) -> Result<()> {
        let slots = free.len();
        let mut filled = 0;
        let mut emptied = 0;
        let mut has_more = true;
        loop {
            while has_more && let Some(slot) = free.pop() {
                has_more = fill(slot)?;
                if has_more {
                    lock(&self.queue).waiting.push_back((filled, slot));
                    filled += 1;
                    recruit();
                    if slots > 1 {
                        self.has_waiting.notify_one();
                    }
                }
            }
            if emptied == filled {
                return Ok(());
            }
            let is_idle = |queue: &mut Queue<'_, S>| {
                queue.done[emptied % slots].is_none() && queue.waiting.is_empty()
            };
            let queue = self.has_done.wait_while(lock(&self.queue), is_idle);
            let mut queue = queue.unwrap_or_else(PoisonError::into_inner);
            if let Some((slot, outcome)) = queue.done[emptied % slots].take() {
                drop(queue);
                outcome.and_then(|()| empty(slot))?;
                free.push(slot);
                emptied += 1;
            } else if let Some(item) = queue.waiting.pop_front() {
                drop(queue);
                self.work_on(item);
            }
        }
    }
}
