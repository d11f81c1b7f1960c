//! What the route needs of a dataset.

use std::fs::File;
use std::sync::atomic::AtomicUsize;

use super::outcome::Outcome;
use crate::base::error::Result;
use crate::base::scratch::Scratch;
use crate::chunk::codec::Codec;

// Reasons for declining a read.
pub(crate) const NOT_CODED: &str = "a chunk is unwritten, or was stored without the filter";
pub(crate) const FILE_CHANGED: &str = "another program has changed the file while it was open";

/// What never changes about a dataset while it is open.
pub(crate) struct Storage {
    pub(crate) codec: Codec,
    /// A chunk's length along each axis.
    pub(crate) chunk: Vec<usize>,
    pub(crate) element_bytes: usize,
    /// The length to which each axis can grow.
    pub(crate) limits: Vec<usize>,
    /// The element that fills a new chunk past the dataset's edge.
    pub(crate) padding: Vec<u8>,
    pub(crate) chunk_cache: ChunkCache,
    /// Names this dataset in the route's caches. No other dataset ever gets the same number.
    pub(crate) cache_id: u64,
    /// The decoded bytes of the chunks that have been looked up one at a time.
    pub(crate) bytes_looked_up: AtomicUsize,
}

/// The size of HDF5's cache of a dataset's decoded chunks.
#[derive(Default)]
pub(crate) struct ChunkCache {
    pub(crate) bytes: usize,
    pub(crate) slots: usize,
}

impl Storage {
    pub(crate) fn chunk_bytes(&self) -> usize {
        self.chunk.iter().product::<usize>() * self.element_bytes
    }

    /// A larger size comes from a damaged index. A classic chunk of one-sample segments, the worst
    /// case, takes four times its decoded size.
    pub(crate) fn most_stored_bytes(&self) -> usize {
        self.chunk_bytes().saturating_mul(5).saturating_add(1024)
    }
}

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

/// An open dataset. A chunk is named by its chunk offset: the coordinates of its first element.
pub(crate) trait Dataset {
    /// The file, if it is read-only and its chunks lie at the addresses that HDF5 gives.
    fn file(&self) -> Option<&File>;

    /// Gives `visit` every chunk that passed all the filters, until that returns false.
    /// Returns whether all were visited. Only for a read-only file.
    fn list(&self, visit: &mut dyn FnMut(&[usize], FileExtent) -> bool) -> Result<bool>;

    /// Finds one chunk, unless it is unwritten or skipped a filter. HDF5 walks its whole index for
    /// this. Only for a read-only file.
    fn locate(&self, chunk_offset: &[usize]) -> Result<Option<FileExtent>>;

    /// If this chunk is dirty in HDF5's cache, HDF5 writes it out to learn its size.
    fn status(&self, chunk_offset: &[usize]) -> Result<ChunkStatus>;

    /// Puts a chunk's stored bytes in `buffer` from offset `at` on, and returns their number.
    /// It declines a chunk that is unwritten or skipped a filter. See [`Dataset::status`] too.
    fn fetch(&self, chunk_offset: &[usize], buffer: &mut Scratch, at: usize) -> Outcome<usize>;

    /// Stores an encoded chunk. Call it only through [`super::store::store_new_chunk`].
    fn store(&self, chunk_offset: &[usize], chunk: &[u8]) -> Result<()>;

    /// Reads a box of elements, in C order, through HDF5's pipeline.
    fn read_box(
        &self,
        chunk_offset: &[usize],
        lengths: &[usize],
        elements: &mut [u8],
    ) -> Result<()>;

    /// Writes a box of elements, given in C order, through HDF5's pipeline.
    fn write_box(&self, chunk_offset: &[usize], lengths: &[usize], elements: &[u8]) -> Result<()>;

    /// Lets the host run its signal handlers, and fails if they ask to stop. They may use HDF5.
    fn pause(&self) -> Result<()>;
}
