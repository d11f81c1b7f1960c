//! An appender with its HDF5 library, as C, Python and Rust all use it.

use super::plugin::host;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::guarded;
use crate::direct::{self, Appender, Flush, Host};
use crate::hdf5::{Hdf5, Hid, Library};

pub(crate) struct Handle {
    library: &'static Library,
    /// Whether HDF5's file descriptors are valid in this library too. See [`Host`].
    shares_descriptors: bool,
    appender: Appender,
}

/// Runs `body` while no other thread is in HDF5, since a thread that flushed could publish rows
/// that are not written yet. HDF5's error handler is switched off meanwhile.
fn locked<R>(
    hdf5: Hdf5<'_>,
    shares_descriptors: bool,
    body: impl FnOnce(Host<'_>) -> Result<R>,
) -> Result<R> {
    hdf5.quietly(|| {
        hdf5.locked(None, |lock| guarded(|| body(Host { shares_descriptors, ..host(lock) })))
    })
    .ok_or_else(|| Error::input("an appender cannot work under a handler set with H5Eset_auto1"))?
    .unwrap_or(Err(Error::new(ErrorKind::Internal, "HDF5 could not be locked")))
}

impl Handle {
    /// # Safety
    /// Unless `library` is thread-safe, no other thread may use it during this call, or during any
    /// call on the result.
    pub(super) unsafe fn open(
        library: &'static Library,
        shares_descriptors: bool,
        dataset: Hid,
        rows: Hid,
    ) -> Result<Self> {
        // SAFETY: the caller keeps other threads out, where that is needed.
        let appender = locked(unsafe { library.enter() }, shares_descriptors, |host| {
            Appender::open(host, dataset, rows)
        })?;
        Ok(Self { library, shares_descriptors, appender })
    }

    fn hdf5(&self) -> Result<Hdf5<'static>> {
        if self.appender.is_inherited() {
            return Err(Error::input("the appender belongs to the process that opened it"));
        }
        // SAFETY: the caller of `open` keeps other threads out, where that is needed.
        Ok(unsafe { self.library.enter() })
    }

    /// Buffers the rows if that needs no call to HDF5, and returns whether it did.
    pub(super) fn try_to_copy(&mut self, rows: &[u8]) -> bool {
        self.hdf5().is_ok_and(|hdf5| self.appender.try_to_copy(hdf5, rows))
    }

    pub(super) fn append(&mut self, rows: &[u8]) -> Result<()> {
        if self.try_to_copy(rows) {
            return Ok(());
        }
        locked(self.hdf5()?, self.shares_descriptors, |host| self.appender.append(host, rows))
    }

    /// Returns each appender's safe rows. When a forked child closes an appender, nothing is
    /// stored, because the rows belong to the parent.
    pub(super) fn flush_all(handles: &mut [&mut Self], how: Flush) -> Result<Vec<usize>> {
        let ours = handles.iter_mut().filter(|each| !(how.is_last && each.appender.is_inherited()));
        let mut ours: Vec<_> = ours.collect();
        ours.iter().try_for_each(|each| each.hdf5().map(drop))?;
        ours.sort_by_key(|each| std::ptr::from_ref(each.library));
        let mut outcome = Ok(());
        for group in ours.chunk_by_mut(|a, b| std::ptr::eq(a.library, b.library)) {
            let (hdf5, shares_descriptors) = (group[0].hdf5()?, group[0].shares_descriptors);
            let mut appenders: Vec<_> = group.iter_mut().map(|each| &mut each.appender).collect();
            let flush = |host: Host<'_>| direct::flush_all(host, &mut appenders, how);
            outcome = outcome.and(locked(hdf5, shares_descriptors, flush));
        }
        outcome.map(|()| handles.iter().map(|each| each.appender.stored_rows()).collect())
    }

    pub(super) fn release(self) {
        let hdf5 = self.hdf5().ok();
        let mut appender = Some(self.appender);
        let mut release = |hdf5| appender.take().map(|appender| appender.release(hdf5));
        hdf5.and_then(|hdf5| hdf5.quietly(|| release(Some(hdf5))));
        release(None);
    }
}
