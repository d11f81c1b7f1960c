//! The operations that the direct route needs on a dataset. Its tests implement them with a fake.

use std::fs::File;

use crate::base::error::Result;
use crate::base::scratch::Scratch;

/// Where a chunk is stored in the file.
#[derive(Clone, Copy, Default)]
pub(crate) struct FileExtent {
    pub(crate) start: u64,
    pub(crate) len: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ChunkStatus {
    /// Neither this chunk nor any other of the dataset has been written.
    AllUnwritten,
    Unwritten,
    /// With its size in the file.
    Stored(usize),
}

/// An open dataset. A chunk is named by its offset: the coordinates of its first element.
pub(crate) trait Dataset {
    /// The file, if it is read-only and its chunks lie at the addresses that HDF5 gives.
    fn file(&self) -> Option<&File>;

    /// Gives `visit` every chunk that passed all the filters, until `visit` returns false.
    /// Returns whether all were visited. Only for a read-only file.
    fn list(&self, visit: &mut dyn FnMut(&[usize], FileExtent) -> bool) -> bool;

    /// Finds one chunk, unless it is unwritten or skipped a filter. HDF5 walks its index up to that
    /// chunk, after writing out every dirty chunk. A chunk that fails to be written stays dirty.
    fn locate(&self, offset: &[usize]) -> Result<Option<FileExtent>>;

    /// If this chunk has filters and is dirty in HDF5's cache, HDF5 writes it out to learn its size.
    /// If that write fails, the chunk's changes are lost.
    fn status(&self, offset: &[usize]) -> Result<ChunkStatus>;

    /// Puts a chunk's stored bytes in `buffer` from `at` on, and returns their number. `None` if the
    /// chunk is unwritten, skipped a filter or has over `limit` bytes. It calls [`Dataset::status`].
    fn fetch(
        &self,
        offset: &[usize],
        limit: usize,
        buffer: &mut Scratch,
        at: usize,
    ) -> Result<Option<usize>>;

    /// Stores an encoded chunk. `mask` has a bit for each filter that was skipped. After a failure,
    /// the caller must look up another chunk, or HDF5 goes on trusting the address that failed.
    fn store(&self, offset: &[usize], chunk: &[u8], mask: u32) -> Result<()>;

    /// The bytes and the filter mask that HDF5 would store for a whole chunk, if they can be found
    /// without writing to the file.
    fn run_filters(&self, chunk: &[u8]) -> Result<Option<(Vec<u8>, u32)>>;

    /// Reads a box of elements, in C order, through HDF5's pipeline.
    fn read_box(&self, first: &[usize], lengths: &[usize], elements: &mut [u8]) -> Result<()>;

    /// Writes a box of elements, given in C order, through HDF5's pipeline.
    fn write_box(&self, first: &[usize], lengths: &[usize], elements: &[u8]) -> Result<()>;

    fn shape(&self) -> Result<Vec<usize>>;

    fn resize(&self, shape: &[usize]) -> Result<()>;

    /// Whether the file is written in SWMR mode, where HDF5 never reuses freed space.
    fn is_swmr(&self) -> bool;

    fn flush_file(&self) -> Result<()>;

    /// Calls `fsync` on the file. It does nothing if HDF5 gives no descriptor for the file.
    fn sync_file(&self) -> Result<()>;

    /// Like [`Dataset::sync_file`], for the folder that holds the file.
    fn sync_folder(&self) -> Result<()>;

    /// Lets the host run its signal handlers, and fails if they ask to stop. They may use HDF5.
    fn pause(&self) -> Result<()>;
}
