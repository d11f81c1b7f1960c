//! Stores the rows of the appenders that are still open when the process exits, or HDF5 shuts down.
//!
//! There are three hooks:
//! 1. An exit handler, which runs before HDF5's own because it is registered later. It stores the
//!    rows and leaves the appenders open, since other handlers and threads may still use them. From
//!    then on each `append` stores its rows at once.
//! 2. `H5atclose`, where HDF5 has it. It also covers a program's own call of `H5close`, and keeps
//!    other threads' appends out of an HDF5 that is shutting down.
//! 3. A destructor, which runs last. It keeps the end of the process from cutting off another thread's
//!    store, in a program that has told HDF5 not to shut down.

use std::collections::BTreeMap;
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use super::shared::{Guard, Shared, flush_all, is_within_a_call};
use crate::base::error::warn;
use crate::base::system::{EXIT_ENDS_THREADS_FIRST, after_exit_handlers, at_exit};
use crate::direct::Flush;
use crate::hdf5::Library;
use crate::kernels::engine::Engine;

pub(super) const STORE_ALL: Flush = Flush { is_last: true, sync: false };

/// The helper threads may be gone by now.
pub(super) fn engine() -> Engine {
    Engine::default().with_threads(1)
}

static HAS_BEGUN: AtomicBool = AtomicBool::new(false);

/// Whether the process is exiting. Ask while holding the appender's lock.
pub(super) fn has_begun() -> bool {
    HAS_BEGUN.load(Ordering::Relaxed)
}

#[derive(Default)]
struct Watched {
    /// By address, which is the order in which they must be locked.
    appenders: BTreeMap<usize, Arc<Shared>>,
    /// The addresses of the HDF5 libraries for which the hooks are set.
    libraries: Vec<usize>,
}

/// What this process watches. A forked child starts its own list, since the parent's may be locked.
fn watched() -> MutexGuard<'static, Watched> {
    struct Generation {
        process: u32,
        watched: Mutex<Watched>,
        child: OnceLock<Box<Generation>>,
    }
    static FIRST: OnceLock<Box<Generation>> = OnceLock::new();

    let process = std::process::id();
    let new =
        || Box::new(Generation { process, watched: Mutex::default(), child: OnceLock::new() });
    let mut generation = FIRST.get_or_init(new);
    while generation.process != process {
        generation = generation.child.get_or_init(new);
    }
    generation.watched.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(super) fn watch(shared: &Arc<Shared>) {
    let library = std::ptr::from_ref(shared.binding.library);
    let mut watched = watched();
    watched.appenders.insert(Arc::as_ptr(shared).addr(), shared.clone());
    if !watched.libraries.contains(&library.addr()) {
        watched.libraries.push(library.addr());
        drop(watched); // HDF5's lock is taken before this one.
        at_exit(on_exit);
        after_exit_handlers(on_end);
        // SAFETY: the callback gets the library that it expects, which is never freed. If HDF5 lacks
        // the function, the call does nothing.
        unsafe { (shared.binding.enter().H5atclose)(on_hdf5_close, library.cast_mut().cast()) };
    }
}

pub(super) fn forget(shared: &Arc<Shared>) {
    watched().appenders.remove(&Arc::as_ptr(shared).addr());
}

extern "C" fn on_exit() {
    HAS_BEGUN.store(true, Ordering::Relaxed);
    store_waiting_rows(None, true, |_| {});
}

/// # Safety
/// `library` must point to a [`Library`].
unsafe extern "C" fn on_hdf5_close(library: *mut c_void) {
    watched().libraries.retain(|&each| each != library.addr()); // HDF5 forgets its callbacks.
    // SAFETY: it points to a `Library`.
    let library = unsafe { &*library.cast::<Library>() };
    // A thread-safe HDF5 holds its lock here, and a thread with an appender's lock may wait for that.
    store_waiting_rows(Some(library), !library.is_thread_safe, give_up);
}

extern "C" fn on_end() {
    if is_within_a_call() {
        warn("deltarice: the process exited within an appender's call, so waiting rows were lost");
    }
    store_waiting_rows(None, true, give_up);
}

fn give_up(guard: &mut Guard<'_>) {
    if let rows @ 1.. = guard.waiting_rows() {
        warn(format_args!("deltarice: {rows} rows were lost, which waited in an open appender"));
    }
    guard.abandon();
}

/// Stores the rows that wait in the appenders of `library`, or of every library. Then it calls
/// `finish` for each appender. Unless it `may_wait`, it skips those that another thread is using.
fn store_waiting_rows(library: Option<&Library>, may_wait: bool, finish: fn(&mut Guard<'_>)) {
    if is_within_a_call() {
        return;
    }
    let is_wanted =
        |each: &&Arc<Shared>| library.is_none_or(|one| std::ptr::eq(one, each.binding.library));
    let appenders: Vec<_> = watched().appenders.values().filter(is_wanted).cloned().collect();
    let may_wait = may_wait && !EXIT_ENDS_THREADS_FIRST;
    #[cfg(feature = "hdf5-sys")]
    let _rust_users_lock = (may_wait && !appenders.is_empty()).then(|| hdf5_sys::LOCK.lock());
    // All are locked first, since HDF5 may have no lock of its own to keep their threads out.
    let lock = |each| if may_wait { Some(Shared::lock(each)) } else { Shared::try_lock(each) };
    let mut guards: Vec<_> = appenders.iter().filter_map(|each| lock(each)).collect();
    guards.sort_by_key(|guard| guard.waiting_rows() == 0);
    let with_rows = guards.partition_point(|guard| guard.waiting_rows() > 0);
    if let Err(error) = flush_all(&mut guards[..with_rows], STORE_ALL, engine()) {
        warn(error);
    }
    guards.iter_mut().for_each(finish);
}
