//! What all the appenders of one open file share: how far it is flushed and synced.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::base::error::{Error, ErrorKind, Result};
use crate::hdf5::Dataset;

/// HDF5 holds about 50 bytes of index in memory for each chunk until the file is flushed. So that is
/// done after this many chunks, whose index still fits HDF5's default metadata cache.
const MOST_UNFLUSHED_CHUNKS: usize = 1 << 14;
/// A flush visits every dataset, so a file with many appenders may wait for this many chunks of each.
const UNFLUSHED_CHUNKS_EACH: usize = 1 << 9;
/// But their index must fit the largest cache that HDF5 allows.
const UNFLUSHED_CHUNKS_OF_ALL: usize = 1 << 20;

/// HDF5's lock guards it. The fields are atomic only so that it can be shared.
#[derive(Default)]
pub(super) struct FileState {
    /// After a failed `fsync`, Linux forgets which pages it could not write, and the next `fsync`
    /// succeeds. So the failure must be remembered.
    has_failed_sync: AtomicBool,
    is_folder_synced: AtomicBool,
    unflushed_chunks: AtomicUsize,
}

impl FileState {
    /// Whether a later appender of the file needs to know any of this.
    pub(super) fn is_worth_keeping(&self) -> bool {
        self.has_failed_sync.load(Relaxed) || self.is_folder_synced.load(Relaxed)
    }

    pub(super) fn count_chunks(&self, stored: usize) {
        self.unflushed_chunks.fetch_add(stored, Relaxed);
    }

    /// Whether the file should be flushed to free memory.
    pub(super) fn is_flush_due(self: &Arc<Self>) -> bool {
        let most = UNFLUSHED_CHUNKS_EACH * Arc::strong_count(self);
        self.unflushed_chunks.load(Relaxed)
            > most.clamp(MOST_UNFLUSHED_CHUNKS, UNFLUSHED_CHUNKS_OF_ALL)
    }

    pub(super) fn flush(&self, dataset: &dyn Dataset) -> Result<()> {
        dataset.flush_file().map(|()| self.unflushed_chunks.store(0, Relaxed))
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
