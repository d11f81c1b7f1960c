//! What the route needs of a dataset.

use std::fs::File;
use std::sync::atomic::AtomicUsize;

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::scratch::Scratch;
use crate::chunk::codec::Codec;

/// The error by which the route declines a transfer. Users never see `reason`.
pub(crate) fn left_to_hdf5(reason: &'static str) -> Error {
    Error::new(ErrorKind::Internal, reason)
}

/// What never changes about a dataset while it is open.
pub(crate) struct Storage {
    pub(crate) codec: Codec,
    /// A chunk's length along each axis.
    pub(crate) chunk: Vec<usize>,
    pub(crate) element_bytes: usize,
    /// The length to which each axis can grow.
    pub(crate) limits: Vec<usize>,
    /// The element that fills a new chunk past the dataset's edge. `None` if the route may not write.
    pub(crate) padding: Option<Vec<u8>>,
    /// The bytes and the slots of HDF5's cache of decoded chunks.
    pub(crate) cache: (usize, usize),
    /// If the file cannot change: a number that will never stand for another dataset.
    pub(crate) cache_id: Option<u64>,
    /// The decoded bytes of the chunks that have been looked up one at a time.
    pub(crate) bytes_looked_up: AtomicUsize,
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

/// An open dataset. A chunk is named by its corner: the coordinates of its first element.
///
/// The methods that find a chunk fail if it is unwritten, or if it skipped a filter.
pub(crate) trait Dataset {
    /// The file, if its chunks can be read from it at the places that HDF5 gives.
    fn file(&self) -> Option<&File>;

    /// Gives `visit` every chunk that passed all the filters, until that returns false.
    fn list(&self, visit: &mut dyn FnMut(&[usize], FileExtent) -> bool) -> Result<()>;

    /// Whether this HDF5 has [`Dataset::locate`].
    fn can_locate(&self) -> bool;

    /// Finds one chunk. HDF5 walks its whole index for this.
    fn locate(&self, corner: &[usize]) -> Result<FileExtent>;

    fn stored_size(&self, corner: &[usize]) -> Result<usize>;

    /// Puts a chunk's stored bytes in `buffer` from offset `at` on, and returns their number.
    fn fetch(&self, corner: &[usize], buffer: &mut Scratch, at: usize) -> Result<usize>;

    /// Has HDF5 store the chunks that have changed in its cache.
    fn flush(&self) -> Result<()>;

    /// Stores an encoded chunk.
    fn store(&self, corner: &[usize], chunk: &[u8]) -> Result<()>;

    /// Writes a box of elements, given in C order, through HDF5's pipeline.
    fn write_box(&self, corner: &[usize], lengths: &[usize], elements: &[u8]) -> Result<()>;

    /// Lets the host run its signal handlers, and fails if they ask to stop. They may use HDF5.
    fn pause(&self) -> Result<()>;
}
