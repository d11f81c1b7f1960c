//! An appender behind a lock, since the thread that ends the process uses it as well as its owner.
//!
//! An appender's lock is taken before HDF5's, and several are taken in the order of their addresses.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::api::plugin::host;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::guarded;
use crate::base::system::ThreadPointer;
use crate::direct::{self, Appender, Flush, Host};
use crate::hdf5::{Hdf5, Library};
use crate::kernels::engine::Engine;

/// How many appenders' locks this thread holds or waits for, as an address.
static HELD: ThreadPointer = ThreadPointer::new();

/// One lock in [`HELD`].
struct Counted;

impl Counted {
    fn new() -> Self {
        HELD.set(HELD.get().wrapping_byte_add(1));
        Self
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        HELD.set(HELD.get().wrapping_byte_sub(1));
    }
}

/// Whether this thread is in the middle of a call, as when a signal handler calls `exit`.
pub(super) fn is_within_a_call() -> bool {
    !HELD.get().is_null()
}

/// An HDF5 library that an appender may call.
#[derive(Clone, Copy)]
pub(super) struct Binding {
    pub(super) library: &'static Library,
    /// Whether HDF5's file descriptors are valid in this library too. See [`Host`].
    shares_descriptors: bool,
}

impl Binding {
    /// # Safety
    /// Unless `library` is thread-safe, no other thread may use it during any call on the result.
    pub(super) unsafe fn new(library: &'static Library, shares_descriptors: bool) -> Self {
        Self { library, shares_descriptors }
    }

    pub(super) fn enter(self) -> Hdf5<'static> {
        // SAFETY: the caller of `new` keeps other threads out, where that is needed.
        unsafe { self.library.enter() }
    }

    /// Runs `body` while no other thread is in HDF5, since a thread that flushed could publish rows
    /// that are not written yet. HDF5's error handler is switched off meanwhile.
    pub(super) fn locked<R>(self, body: impl FnOnce(Host<'_>) -> Result<R>) -> Result<R> {
        let (hdf5, shares_descriptors) = (self.enter(), self.shares_descriptors);
        hdf5.quietly(|| {
            hdf5.locked(None, |lock| guarded(|| body(Host { shares_descriptors, ..host(lock) })))
        })
        .ok_or_else(|| {
            Error::input("an appender cannot work under a handler set with H5Eset_auto1")
        })?
        .unwrap_or(Err(Error::new(ErrorKind::Internal, "HDF5 could not be locked")))
    }
}

pub(super) struct Shared {
    pub(super) binding: Binding,
    /// `None` once HDF5 has shut down.
    appender: Mutex<Option<Appender>>,
}

pub(super) struct Guard<'a> {
    pub(super) binding: Binding,
    slot: MutexGuard<'a, Option<Appender>>,
    /// It is dropped after `slot`, so that the count covers all the time that the lock is held.
    _counted: Counted,
}

impl Shared {
    pub(super) fn new(binding: Binding, appender: Appender) -> Self {
        Self { binding, appender: Mutex::new(Some(appender)) }
    }

    /// Whether [`Shared::lock`] would wait for ever, for a call that this thread has interrupted.
    pub(super) fn is_interrupted(&self) -> bool {
        is_within_a_call() && self.try_lock().is_none()
    }

    pub(super) fn lock(&self) -> Guard<'_> {
        let _counted = Counted::new();
        let slot = self.appender.lock().unwrap_or_else(PoisonError::into_inner);
        Guard { binding: self.binding, slot, _counted }
    }

    pub(super) fn try_lock(&self) -> Option<Guard<'_>> {
        let _counted = Counted::new();
        Some(Guard { binding: self.binding, slot: self.appender.try_lock().ok()?, _counted })
    }

    pub(super) fn lock_all(mut all: Vec<&Self>) -> Vec<Guard<'_>> {
        all.sort_by_key(|&each| std::ptr::from_ref(each));
        all.into_iter().map(Self::lock).collect()
    }
}

impl Guard<'_> {
    pub(super) fn appender(&mut self) -> Result<&mut Appender> {
        self.slot
            .as_mut()
            .ok_or_else(|| Error::input("HDF5 has shut down, and closed the appender"))
    }

    pub(super) fn waiting_rows(&self) -> usize {
        self.slot.as_ref().map_or(0, Appender::waiting_rows)
    }

    /// Frees the appender, and closes its identifiers.
    pub(super) fn release(&mut self) {
        if self.slot.is_some() {
            let hdf5 = self.binding.enter();
            hdf5.quietly(|| self.slot.take().map(|appender| appender.release(Some(hdf5))));
        }
        self.abandon();
    }

    /// Frees the appender, and leaves its identifiers for HDF5 to close.
    pub(super) fn abandon(&mut self) {
        self.slot.take().into_iter().for_each(|appender| appender.release(None));
    }
}

/// Flushes appenders of any HDF5 libraries, and returns the first failure.
pub(super) fn flush_all(guards: &mut [Guard<'_>], how: Flush, engine: Engine) -> Result<()> {
    if !how.is_last || how.sync {
        guards.iter_mut().try_for_each(|guard| guard.appender().map(drop))?;
    }
    let open = guards.iter_mut().filter_map(|guard| Some((guard.binding, guard.slot.as_mut()?)));
    let mut open: Vec<_> = open.collect();
    open.sort_by_key(|(binding, _)| std::ptr::from_ref(binding.library));
    let mut outcome = Ok(());
    for group in open.chunk_by_mut(|a, b| std::ptr::eq(a.0.library, b.0.library)) {
        let binding = group[0].0;
        let mut appenders: Vec<_> = group.iter_mut().map(|each| &mut *each.1).collect();
        let flush = |host: Host<'_>| direct::flush_all(host, &mut appenders, how, engine);
        outcome = outcome.and(binding.locked(flush));
    }
    outcome
}
