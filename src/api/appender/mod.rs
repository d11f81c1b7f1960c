//! An appender with its HDF5 library, as C, Python and Rust all use it.

mod exit;
mod shared;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::base::error::{Error, Result};
use crate::base::system::in_forked_child;
use crate::direct::{Appender, Flush};
use crate::hdf5::{Hid, Library};
use crate::kernels::engine::Engine;
use shared::{Binding, Shared, flush_all};

/// This process's identifier, once it has an appender. Asking the system for it takes longer than
/// copying a short row. Whatever stores rows still asks, since a raw `clone` runs no handlers.
static PROCESS: AtomicU32 = AtomicU32::new(0);

extern "C" fn note_process() {
    PROCESS.store(std::process::id(), Relaxed);
}

pub(crate) struct Handle {
    shared: Arc<Shared>,
    /// The process that opened the appender. A forked child must not store the same rows again, and
    /// must not wait for a lock that was held at the `fork`.
    process: u32,
}

impl Handle {
    /// # Safety
    /// Unless `library` is thread-safe, no other thread may use it during this call, during any call
    /// on the result, or while the process exits.
    pub(super) unsafe fn open(
        library: &'static Library,
        shares_descriptors: bool,
        dataset: Hid,
        rows: Hid,
    ) -> Result<Self> {
        // SAFETY: the caller keeps other threads out, where that is needed.
        let binding = unsafe { Binding::new(library, shares_descriptors) };
        let appender = binding.locked(|host| Appender::open(host, dataset, rows))?;
        let shared = Arc::new(Shared::new(binding, appender));
        exit::watch(&shared);
        if PROCESS.load(Relaxed) != 0 || in_forked_child(note_process) == 0 {
            note_process();
        }
        Ok(Self { shared, process: std::process::id() })
    }

    fn is_inherited(&self) -> bool {
        self.process != std::process::id()
    }

    fn shared(&self) -> Result<&Shared> {
        if self.is_inherited() {
            return Err(Error::input("the appender belongs to the process that opened it"));
        } else if self.shared.is_interrupted() {
            return Err(Error::input(
                "a signal handler cannot use an appender that it interrupted",
            ));
        }
        Ok(&self.shared)
    }

    /// Buffers the rows if that needs no call to HDF5, and returns whether it did.
    pub(super) fn try_to_copy(&mut self, rows: &[u8]) -> bool {
        if self.process != PROCESS.load(Relaxed) || self.shared.is_interrupted() {
            return false;
        }
        let mut guard = self.shared.lock();
        let hdf5 = guard.binding.enter();
        !exit::has_begun() && guard.appender().is_ok_and(|each| each.try_to_copy(hdf5, rows))
    }

    pub(super) fn append(&mut self, rows: &[u8]) -> Result<()> {
        if self.try_to_copy(rows) {
            return Ok(());
        }
        let mut guard = self.shared()?.lock();
        let (binding, appender) = (guard.binding, guard.appender()?);
        binding.locked(|host| {
            appender.append(host, rows)?;
            // HDF5 may shut down at any moment now. The rows are taken, so a failure cannot be
            // returned. They go on waiting, and their loss is reported when the process ends.
            if exit::has_begun() {
                _ = crate::direct::flush_all(
                    host,
                    &mut [appender],
                    exit::STORE_ALL,
                    exit::engine(),
                );
            }
            Ok(())
        })
    }

    /// Returns each appender's safe rows. When a forked child closes an appender, nothing is
    /// stored, because the rows belong to the parent.
    pub(super) fn flush_all(handles: &mut [&mut Self], how: Flush) -> Result<Vec<usize>> {
        let ours = handles.iter().filter(|each| !(how.is_last && each.is_inherited()));
        let ours: Vec<_> = ours.map(|each| each.shared()).collect::<Result<_>>()?;
        flush_all(&mut Shared::lock_all(ours.clone()), how, Engine::default())?;
        let rows = |each: &&Shared| each.lock().appender().map_or(0, |each| each.stored_rows());
        Ok(ours.iter().map(rows).collect())
    }

    /// Frees the appender, with any rows that still wait.
    pub(super) fn release(self) {
        if self.is_inherited() {
            return std::mem::forget(self); // Its identifiers are the parent's.
        }
        exit::forget(&self.shared);
        self.shared.lock().release();
    }
}
