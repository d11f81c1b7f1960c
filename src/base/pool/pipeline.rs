//! Work whose first and last stage must run on the calling thread, as calls to HDF5 must.

use std::collections::VecDeque;
use std::sync::{Condvar, Mutex, PoisonError};

use super::balance::waiting;
use super::helpers::{Crew, with_helpers};
use super::lock;
use crate::base::error::{Result, without_panic};

/// The slots that have been filled and not yet emptied.
struct Queue<'a, S> {
    /// The slots that no thread has taken yet, oldest first, each with its sequence number.
    waiting: VecDeque<(usize, &'a mut S)>,
    /// The slots that have been processed, indexed by sequence number modulo the number of slots.
    done: Vec<Option<(&'a mut S, Result<()>)>>,
}

struct Shared<'a, S> {
    queue: Mutex<Queue<'a, S>>,
    /// The calling thread sleeps on this and does not spin, since a slow disk can hold up a helper
    /// for a long time.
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
    let queue = Queue { waiting: VecDeque::with_capacity(slots.len()), done };
    let shared = Shared { queue: queue.into(), has_done: Condvar::new(), work };
    let mut free = slots.iter_mut().collect();
    let mut outcome = Ok(());
    with_helpers(threads, &|| shared.help(), &mut |crew| {
        outcome = without_panic(|| shared.lead(&mut free, fill, empty, crew));
        lock(&shared.queue).waiting.clear();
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

    /// A helper does not wait here for more work, or the call could not end until it had been woken.
    fn help(&self) -> bool {
        let Some(item) = lock(&self.queue).waiting.pop_front() else { return false };
        self.work_on(item);
        self.has_done.notify_one();
        true
    }

    /// The calling thread's loop. Filling and emptying slots comes first, so that the helpers never
    /// wait. It runs `work` itself only when it has nothing else to do.
    fn lead(
        &self,
        free: &mut Vec<&'a mut S>,
        fill: &mut dyn FnMut(&mut S) -> Result<bool>,
        empty: &mut dyn FnMut(&mut S) -> Result<()>,
        crew: &mut Crew,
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
                    crew.recruit(1);
                }
            }
            if emptied == filled {
                return Ok(());
            }
            let is_idle = |queue: &mut Queue<'_, S>| {
                queue.done[emptied % slots].is_none() && queue.waiting.is_empty()
            };
            let mut queue = lock(&self.queue);
            if is_idle(&mut queue) {
                let woken = waiting(|| self.has_done.wait_while(queue, is_idle));
                queue = woken.unwrap_or_else(PoisonError::into_inner);
            }
            if let Some((slot, outcome)) = queue.done[emptied % slots].take() {
                drop(queue);
                outcome.and_then(|()| empty(slot))?;
                free.push(slot);
                emptied += 1;
            } else if let Some(item) = queue.waiting.pop_front() {
                let unstarted = queue.waiting.len();
                drop(queue);
                crew.recruit(unstarted);
                crew.work_alongside(|| self.work_on(item));
            }
        }
    }
}
