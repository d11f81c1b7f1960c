//! What all the appenders of one open file share: how far it is synced.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::base::error::{Error, ErrorKind, Result};
use crate::hdf5::Dataset;

/// HDF5's lock guards it. The fields are atomic only so that it can be shared.
#[derive(Default)]
pub(super) struct FileState {
    /// After a failed `fsync`, Linux forgets which pages it could not write, and the next `fsync`
    /// succeeds. So the failure must be remembered.
    has_failed_sync: AtomicBool,
    is_folder_synced: AtomicBool,
}

impl FileState {
    /// Whether a later appender of the file needs to know any of this.
    pub(super) fn is_worth_keeping(&self) -> bool {
        self.has_failed_sync.load(Relaxed) || self.is_folder_synced.load(Relaxed)
    }

    /// Makes the writes so far reach the disk before any later one. After one failure it does
    /// nothing, so that the rows can still be stored: none will be called safe any more.
    pub(super) fn sync(&self, dataset: &dyn Dataset) -> Result<()> {
        self.unless_failed(|| dataset.sync_file())
    }

    /// A new file's name survives a power cut only after its folder has been synced.
    pub(super) fn sync_folder_once(&self, dataset: &dyn Dataset) -> Result<()> {
        if !self.is_folder_synced.load(Relaxed) {
            self.unless_failed(|| dataset.sync_folder())?;
            self.is_folder_synced.store(true, Relaxed);
        }
        Ok(())
    }

    fn unless_failed(&self, sync: impl FnOnce() -> Result<()>) -> Result<()> {
        if self.has_failed_sync.load(Relaxed) {
            return Ok(());
        }
        sync().inspect_err(|_| self.has_failed_sync.store(true, Relaxed))
    }

    pub(super) fn require_no_failed_sync(&self) -> Result<()> {
        if self.has_failed_sync.load(Relaxed) {
            let cause = "an earlier fsync of its file failed, so its rows cannot be called safe: \
                         close the appender, and go on in a new file";
            return Err(Error::new(ErrorKind::Internal, cause));
        }
        Ok(())
    }
}
