//! The helper threads: starting them, surviving `fork`, and lending them to one call at a time.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rayon_core::{ThreadPool, ThreadPoolBuilder};

use super::wait_until;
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
        Some(Self { threads, idle: count.into() })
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

/// Gives a claimed thread back, even if its job panics.
struct Claim<'a> {
    helpers: &'a Helpers,
    finished: &'a AtomicUsize,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.helpers.idle.fetch_add(1, Ordering::Release);
        self.finished.fetch_add(1, Ordering::Release);
    }
}

/// A function that starts the work on any helpers that have become idle since its last call.
pub(super) type Recruit<'a> = &'a mut dyn FnMut();

/// Runs `lead` on this thread, and `help` on up to `threads - 1` others that are idle.
pub(super) fn with_helpers(
    threads: usize,
    help: &(dyn Fn() + Sync),
    lead: &mut dyn FnMut(Recruit<'_>),
) {
    let Some(helpers) = (threads > 1).then(|| helpers(threads - 1)).flatten() else {
        return lead(&mut || ());
    };
    let finished = AtomicUsize::new(0);
    let mut recruited = 0;
    helpers.threads.in_place_scope(|scope| {
        lead(&mut || {
            while recruited < threads - 1 && helpers.claim() {
                recruited += 1;
                scope.spawn(|_| {
                    let _claim = Claim { helpers: &helpers, finished: &finished };
                    help();
                });
            }
        });
        wait_until(&|| finished.load(Ordering::Acquire) == recruited);
    });
}
