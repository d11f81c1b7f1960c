//! An appender with its HDF5 library, as C, Python and Rust all use it.

use super::plugin::host;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::guarded;
use crate::direct::{Appender, Host};
use crate::hdf5::{Hdf5, Hid, Library};

pub(crate) struct Handle {
    library: &'static Library,
    appender: Appender,
}

/// Runs `body` while no other thread is in HDF5, since a thread that flushed could publish rows that
/// are not written yet. HDF5 reports no failure meanwhile.
fn locked<R>(hdf5: Hdf5<'_>, body: impl FnOnce(Host<'_>) -> Result<R>) -> Result<R> {
    hdf5.quietly(|| hdf5.locked(None, |lock| guarded(|| body(host(lock)))))
        .ok_or_else(|| {
            Error::input("an appender cannot work under a handler set with H5Eset_auto1")
        })?
        .unwrap_or(Err(Error::new(ErrorKind::Internal, "HDF5 could not be locked")))
}

impl Handle {
    /// # Safety
    /// Unless `library` is thread-safe, no other thread may use it during this call, or during any
    /// call on the result.
    pub(super) unsafe fn open(library: &'static Library, dataset: Hid, rows: Hid) -> Result<Self> {
        // SAFETY: the caller keeps other threads out, where that is needed.
        let appender =
            locked(unsafe { library.enter() }, |host| Appender::open(host, dataset, rows))?;
        Ok(Self { library, appender })
    }

    fn hdf5(&self) -> Result<Hdf5<'static>> {
        if self.appender.is_inherited() {
            return Err(Error::input("the appender belongs to the process that opened it"));
        }
        // SAFETY: the caller of `open` keeps other threads out, where that is needed.
        Ok(unsafe { self.library.enter() })
    }

    pub(super) fn append(&mut self, rows: &[u8]) -> Result<()> {
        let hdf5 = self.hdf5()?;
        if self.appender.try_to_copy(hdf5, rows) {
            return Ok(());
        }
        locked(hdf5, |host| self.appender.append(host, rows))
    }

    pub(super) fn flush(&mut self) -> Result<usize> {
        locked(self.hdf5()?, |host| self.appender.flush(host, false))
    }

    /// Stores every row, and flushes. A forked child leaves the rows to its parent.
    pub(super) fn finish(&mut self) -> Result<()> {
        let Ok(hdf5) = self.hdf5() else { return Ok(()) };
        locked(hdf5, |host| self.appender.flush(host, true)).map(drop)
    }

    pub(super) fn release(self) {
        let hdf5 = self.hdf5().ok();
        let mut appender = Some(self.appender);
        let mut release = |hdf5| appender.take().map(|appender| appender.release(hdf5));
        hdf5.and_then(|hdf5| hdf5.quietly(|| release(Some(hdf5))));
        release(None);
    }
}
