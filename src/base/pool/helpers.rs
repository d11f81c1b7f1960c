//! The helper threads: starting them, surviving `fork`, and lending them to one call at a time.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant};

use super::balance::{Account, Balance, waiting};
use super::{lock, wait_until};
use crate::base::memory::require_free;
use crate::base::system;

/// After threads could not be started, the pool keeps its present size for this long.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The memory for a thread's stack and its first allocations. It is checked beforehand, because a
/// failure of those allocations would abort the process.
const BYTES_PER_THREAD: usize = 3 << 20;

/// How long a helper looks for its next job before it sleeps, since waking it takes longer.
const SPIN: Duration = Duration::from_micros(50);

/// A call's work, and the helper's own mailbox, which it puts back among the idle ones afterwards.
struct Job(Arc<Offer>, SyncSender<Job>);

/// A caller claims a thread by taking its mailbox. So no job is ever queued behind another caller's
/// work, and a caller that finds no idle thread works alone.
struct Helpers {
    idle: Mutex<Vec<SyncSender<Job>>>,
    balance: Balance,
}

impl Helpers {
    fn new() -> Arc<Self> {
        Arc::new(Self { idle: Mutex::default(), balance: Balance::new() })
    }

    fn start_thread(&self, index: usize) -> Option<()> {
        require_free(BYTES_PER_THREAD).ok()?;
        system::stay_loaded();
        let (mailbox, jobs) = sync_channel(1);
        let builder = std::thread::Builder::new().name(format!("deltarice-{index}"));
        let run = move || std::iter::from_fn(|| next_job(&jobs)).for_each(Job::run);
        // A new thread inherits the signal mask. Blocking signals here keeps them on the host's own
        // threads, which may have blocked them in order to finish writing a file.
        system::with_signals_blocked(|| builder.spawn(run)).ok()?;
        lock(&self.idle).push(mailbox);
        Some(())
    }
}

/// It spins and then sleeps, but never yields. On a busy machine a thread that yields stays runnable
/// for many time slices, and the system then moves other programs to its caller's core.
fn next_job(jobs: &Receiver<Job>) -> Option<Job> {
    let start = Instant::now();
    while start.elapsed() < SPIN {
        if let Ok(job) = jobs.try_recv() {
            return Some(job);
        }
        std::hint::spin_loop();
    }
    jobs.recv().ok()
}

struct Pool {
    /// The process that started the threads.
    process: u32,
    helpers: Arc<Helpers>,
    started: usize,
    failed_at: Option<Instant>,
}

/// The threads, grown to `count` if they can be. `None` means that the caller must work alone.
fn helpers(count: usize) -> Option<Arc<Helpers>> {
    static POOL: Mutex<Option<Pool>> = Mutex::new(None);

    // Never wait: after `fork`, the lock may be held by a thread that no longer exists.
    let mut pool = POOL.try_lock().ok()?;
    let process = std::process::id();
    // A pool that was inherited through `fork` has no threads. It is leaked, because dropping it
    // would take their locks.
    std::mem::forget(pool.take_if(|pool| pool.process != process));
    let new = || Pool { process, helpers: Helpers::new(), started: 0, failed_at: None };
    let pool = pool.get_or_insert_with(new);
    while pool.started < count && pool.failed_at.is_none_or(|then| then.elapsed() > RETRY_AFTER) {
        match pool.helpers.start_thread(pool.started) {
            Some(()) => pool.started += 1,
            None => pool.failed_at = Some(Instant::now()),
        }
    }
    (pool.started > 0).then(|| pool.helpers.clone())
}

/// Does one item of a call's work. It returns false if there was none.
type Help<'a> = &'a (dyn Fn() -> bool + Sync);

/// A call's work, as helpers see it. It outlives the call if a helper is late to start.
struct Offer {
    helpers: Arc<Helpers>,
    /// A helper holds the lock while it works. The caller takes the work back before it returns.
    help: RwLock<Option<Help<'static>>>,
    /// The helpers that are claimed for this call, whether they have started or not.
    claimed: AtomicUsize,
    /// The items that helpers have done, and that the caller has not yet accounted for.
    helped: AtomicU32,
    panic: Mutex<Option<Box<dyn Any + Send>>>,
}

impl Job {
    fn run(self) {
        let Self(offer, mailbox) = self;
        let held = offer.help.try_read();
        if let Ok(Some(help)) = held.as_deref() {
            let work = || {
                while !offer.helpers.balance.is_resting() && help() {
                    offer.helped.fetch_add(1, Ordering::Relaxed);
                }
            };
            if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
                *lock(&offer.panic) = Some(panic);
            }
        }
        // The thread is free by the time that the caller returns, so its next call can claim it.
        lock(&offer.helpers.idle).push(mailbox);
        offer.claimed.fetch_sub(1, Ordering::Release);
        drop(held);
    }
}

/// The helpers of one call, as its caller sees them.
pub(super) struct Crew {
    /// `None` if the caller works alone.
    shared: Option<(Arc<Offer>, Account)>,
    most_helpers: usize,
}

impl Crew {
    fn settle(&mut self) {
        if let Some((offer, account)) = &mut self.shared {
            account.settle(&offer.helpers.balance, || offer.helped.swap(0, Ordering::Relaxed));
        }
    }

    /// Starts idle helpers, up to `wanted` more. Each leaves as soon as it finds no item.
    pub(super) fn recruit(&mut self, wanted: usize) {
        self.settle();
        let Some((offer, _)) = &self.shared else { return };
        let Helpers { idle, balance } = &*offer.helpers;
        for _ in 0..wanted.min(self.most_helpers - offer.claimed.load(Ordering::Acquire)) {
            if balance.is_resting() {
                return;
            }
            let Some(mailbox) = lock(idle).pop() else { return };
            offer.claimed.fetch_add(1, Ordering::Relaxed);
            let job = Job(offer.clone(), mailbox.clone());
            waiting(|| mailbox.try_send(job)).expect("an idle helper's mailbox is empty");
        }
    }

    /// Runs an item on the calling thread.
    pub(super) fn work_alongside<R>(&mut self, item: impl FnOnce() -> R) -> R {
        match &mut self.shared {
            Some((_, account)) => account.time(item),
            None => item(),
        }
    }
}

impl Drop for Crew {
    /// Takes the work back. It waits for the helpers that are at work, but for none that has yet to start.
    fn drop(&mut self) {
        let Some((offer, _)) = &self.shared else { return };
        // Only a panic under the write lock could poison it.
        wait_until(&|| offer.help.try_write().map(|mut help| *help = None).is_ok());
        self.settle();
    }
}

/// Runs `lead` on this thread, while up to `threads - 1` others that it recruits call `help`.
/// `lead` must be able to do all the work alone.
pub(super) fn with_helpers(threads: usize, help: Help<'_>, lead: &mut dyn FnMut(&mut Crew)) {
    let Some(helpers) = (threads > 1).then(|| helpers(threads - 1)).flatten() else {
        return lead(&mut Crew { shared: None, most_helpers: 0 });
    };
    lend(helpers, threads - 1, help, lead);
}

fn lend(
    helpers: Arc<Helpers>,
    most_helpers: usize,
    help: Help<'_>,
    lead: &mut dyn FnMut(&mut Crew),
) {
    // SAFETY: only the lifetime changes. Helpers use the reference only under the offer's lock, and the
    // crew removes it under that lock when it is dropped below, even if `lead` panics.
    let help = unsafe { std::mem::transmute::<Help<'_>, Help<'static>>(help) };
    let offer = Arc::new(Offer {
        helpers,
        help: Some(help).into(),
        claimed: 0.into(),
        helped: 0.into(),
        panic: None.into(),
    });
    lead(&mut Crew { shared: Some((offer.clone(), Account::new())), most_helpers });
    if let Some(panic) = lock(&offer.panic).take() {
        resume_unwind(panic);
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicBool;

    use super::*;

    #[test]
    fn a_call_does_not_wait_for_a_helper_that_has_not_started() {
        // A mailbox with no thread stands in for a system that does not schedule the thread.
        let (helpers, (mailbox, jobs)) = (Helpers::new(), sync_channel(1));
        lock(&helpers.idle).push(mailbox);
        let has_helped = AtomicBool::new(false);
        let help = || !has_helped.swap(true, Ordering::Relaxed);
        lend(helpers.clone(), 1, &help, &mut |crew| crew.recruit(1));
        assert!(lock(&helpers.idle).is_empty());
        jobs.try_recv().unwrap().run();
        assert_eq!(lock(&helpers.idle).len(), 1);
        assert!(!has_helped.load(Ordering::Relaxed));
    }

    #[test]
    fn a_helpers_panic_reaches_the_caller_and_the_helper_lives_on() {
        let helpers = Helpers::new();
        helpers.start_thread(0).unwrap();
        let call = || {
            lend(helpers.clone(), 1, &|| panic!("in a helper"), &mut |crew| {
                crew.recruit(1);
                wait_until(&|| lock(&helpers.idle).len() == 1);
            });
        };
        assert!((0..2).all(|_| catch_unwind(AssertUnwindSafe(call)).is_err()));
    }
}
