//! How a dataset is stored. Only the chunk cache can change while the dataset is open.

use std::ops::Deref;
use std::sync::atomic::AtomicUsize;

use crate::chunk::codec::Codec;
use crate::chunk::pipeline::Pipeline;
use crate::hdf5::{Hdf5, Hid};

/// How a dataset is divided into chunks, whatever its filters.
pub(super) struct Chunking {
    /// A chunk's length along each axis.
    pub(super) chunk: Vec<usize>,
    pub(super) element_bytes: usize,
    /// The length to which each axis can grow.
    pub(super) limits: Vec<usize>,
    /// The element that fills a new chunk past the dataset's edge.
    pub(super) padding: Vec<u8>,
}

/// The filters of a dataset that the route handles.
pub(super) enum Filters {
    Ours(Codec),
    /// gzip, perhaps with shuffle and `fletcher32`, in any order. Only HDF5 writes these.
    Gzip(Pipeline),
}

impl Filters {
    pub(super) fn ours(&self) -> Option<&Codec> {
        if let Self::Ours(codec) = self { Some(codec) } else { None }
    }
}

/// A dataset that the route handles.
pub(super) struct Storage {
    pub(super) chunking: Chunking,
    pub(super) filters: Filters,
    /// As it was at first. HDF5 may change it at a refresh, or when SWMR starts.
    pub(super) chunk_cache: ChunkCache,
    /// Names this dataset in the route's caches. No other dataset ever gets the same number.
    pub(super) cache_id: u64,
    /// The decoded bytes of the chunks that have been looked up one at a time.
    pub(super) bytes_looked_up: AtomicUsize,
}

impl Deref for Storage {
    type Target = Chunking;

    fn deref(&self) -> &Chunking {
        &self.chunking
    }
}

/// The size of HDF5's cache of a dataset's decoded chunks.
#[derive(Default)]
pub(super) struct ChunkCache {
    pub(super) bytes: usize,
    pub(super) slots: usize,
}

impl ChunkCache {
    pub(super) fn of(hdf5: Hdf5<'_>, dataset: Hid) -> Option<Self> {
        let dapl = hdf5.own((hdf5.H5Dget_access_plist)(dataset))?;
        let mut cache = Self::default();
        let status =
            (hdf5.H5Pget_chunk_cache)(dapl.id, &mut cache.slots, &mut cache.bytes, &mut 0.0);
        (status >= 0).then_some(cache)
    }

    /// How many chunks it holds.
    pub(super) fn capacity(&self, chunking: &Chunking) -> usize {
        (self.bytes / chunking.chunk_bytes()).min(self.slots)
    }
}

impl Chunking {
    pub(super) fn chunk_bytes(&self) -> usize {
        self.chunk.iter().product::<usize>() * self.element_bytes
    }

    /// The largest plausible stored size of a chunk. A larger one comes from a damaged index. The
    /// worst case, a classic chunk of one-sample segments, takes four times its decoded size.
    pub(super) fn most_stored_bytes(&self) -> usize {
        self.chunk_bytes().saturating_mul(5).saturating_add(1024)
    }
}
