//! The helper threads: starting them, surviving `fork`, and lending them to one call at a time.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, Instant};

use rayon_core::{ThreadPool, ThreadPoolBuilder};

use super::balance::{Account, Balance, waiting};
use super::{lock, wait_until};
use crate::base::memory::require_free;
use crate::base::system;

/// After threads could not be started, the pool keeps its present size for this long.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The memory for a thread's stack and its first allocations. It is checked beforehand, because a
/// failure of those allocations would abort the process.
const BYTES_PER_THREAD: usize = 3 << 20;

/// Threads, and a count of those that no caller has claimed.
///
/// A job is spawned only for a thread that its caller has claimed. So none is ever queued behind
/// another caller's work, and a caller that finds no idle thread works alone.
struct Helpers {
    threads: ThreadPool,
    idle: AtomicUsize,
    balance: Balance,
}

impl Helpers {
    fn start(count: usize) -> Option<Self> {
        require_free(count * BYTES_PER_THREAD).ok()?;
        system::stay_loaded();
        let builder = ThreadPoolBuilder::new()
            .num_threads(count)
            .thread_name(|index| format!("deltarice-{index}"));
        // A new thread inherits the signal mask. Blocking signals here keeps them on the host's own
        // threads, which may have blocked them in order to finish writing a file.
        let threads = system::with_signals_blocked(|| builder.build()).ok()?;
        Some(Self { threads, idle: count.into(), balance: Balance::new() })
    }

    fn claim(&self) -> bool {
        let mut idle = self.idle.load(Ordering::Acquire);
        while idle > 0 {
            match self.idle.compare_exchange(idle, idle - 1, Ordering::AcqRel, Ordering::Acquire) {
                Ok(_) => return true,
                Err(now) => idle = now,
            }
        }
        false
    }
}

struct Pool {
    /// The process that started the threads.
    process: u32,
    helpers: Option<Arc<Helpers>>,
    failed_at: Option<Instant>,
}

/// The threads, grown to `count` if they can be. `None` means that the caller must work alone.
fn helpers(count: usize) -> Option<Arc<Helpers>> {
    static POOL: Mutex<Pool> = Mutex::new(Pool { process: 0, helpers: None, failed_at: None });

    // Never wait: after `fork`, the lock may be held by a thread that no longer exists.
    let mut pool = POOL.try_lock().ok()?;
    if pool.process != std::process::id() {
        // A pool that was inherited through `fork` has no threads. It is leaked, because dropping
        // it would take their locks.
        std::mem::forget(pool.helpers.take());
        pool.process = std::process::id();
        pool.failed_at = None;
    }
    let started = pool.helpers.as_ref().map_or(0, |helpers| helpers.threads.current_num_threads());
    if started < count && pool.failed_at.is_none_or(|then| then.elapsed() > RETRY_AFTER) {
        match Helpers::start(count) {
            Some(helpers) => pool.helpers = Some(Arc::new(helpers)),
            None => pool.failed_at = Some(Instant::now()),
        }
    }
    pool.helpers.clone()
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

impl Offer {
    /// The job of a claimed thread.
    fn serve(&self) {
        let held = self.help.try_read();
        if let Ok(Some(help)) = held.as_deref() {
            let work = || {
                while !self.helpers.balance.is_resting() && help() {
                    self.helped.fetch_add(1, Ordering::Relaxed);
                }
            };
            if let Err(panic) = catch_unwind(AssertUnwindSafe(work)) {
                *lock(&self.panic) = Some(panic);
            }
        }
        // The thread is free by the time that the caller returns, so its next call can claim it.
        self.helpers.idle.fetch_add(1, Ordering::Release);
        self.claimed.fetch_sub(1, Ordering::Release);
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
        let Helpers { threads, balance, .. } = &*offer.helpers;
        for _ in 0..wanted.min(self.most_helpers - offer.claimed.load(Ordering::Acquire)) {
            if balance.is_resting() || !offer.helpers.claim() {
                return;
            }
            offer.claimed.fetch_add(1, Ordering::Relaxed);
            let offer = offer.clone();
            waiting(|| threads.spawn(move || offer.serve()));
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
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn a_call_does_not_wait_for_a_helper_that_has_not_started() {
        let helpers = Arc::new(Helpers::start(1).unwrap());
        // This job stands in for a system that does not schedule the thread.
        let (release, released) = channel::<()>();
        helpers.threads.spawn(move || _ = released.recv_timeout(Duration::from_secs(60)));
        let has_helped = AtomicBool::new(false);
        let help = || !has_helped.swap(true, Ordering::Relaxed);
        lend(helpers.clone(), 1, &help, &mut |crew| crew.recruit(1));
        assert_eq!(helpers.idle.load(Ordering::Acquire), 0);
        drop(release);
        wait_until(&|| helpers.idle.load(Ordering::Acquire) == 1);
        assert!(!has_helped.load(Ordering::Relaxed));
    }

    #[test]
    fn a_helpers_panic_reaches_the_caller_and_the_helper_lives_on() {
        let helpers = Arc::new(Helpers::start(1).unwrap());
        let call = || {
            lend(helpers.clone(), 1, &|| panic!("in a helper"), &mut |crew| {
                crew.recruit(1);
                wait_until(&|| helpers.idle.load(Ordering::Acquire) == 1);
            });
        };
        assert!((0..2).all(|_| catch_unwind(AssertUnwindSafe(call)).is_err()));
    }
}
