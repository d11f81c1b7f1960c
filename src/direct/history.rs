//! Tells when HDF5's cache of decoded chunks would serve a transfer better than the route.
//!
//! The route keeps no decoded chunk. So a loop that comes back to the same few chunks, as one over
//! rows or columns does, is left to HDF5, which decodes each of them once.

use super::dataset::Storage;
use super::selection::Selection;
use crate::chunk::filter::Filter;

/// Chunks share so many records, by their number, as they share the slots of HDF5's cache.
const RECORDS: usize = 521;

/// An adaptive band is seldom smaller than this, unless its chunk is.
const USUAL_BAND_BYTES: usize = 512 << 10;

/// The chunks that one open dataset has touched lately. It changes speed, and never a result.
#[derive(Default)]
pub(crate) struct AccessHistory {
    /// A chunk's number, and `clock` at its last visit.
    records: Vec<(usize, usize)>,
    /// How many times HDF5 would have had to load a chunk.
    clock: usize,
}

/// How many chunks HDF5's cache holds.
fn capacity(storage: &Storage) -> usize {
    (storage.chunk_cache.bytes / storage.chunk_bytes()).min(storage.chunk_cache.slots)
}

impl AccessHistory {
    fn is_recent(&self, number: usize, capacity: usize) -> bool {
        let record = self.records.get(number % RECORDS);
        record.is_some_and(|&(known, then)| known == number && self.clock - then < capacity)
    }

    /// Whether HDF5's cache would hold most of the selection's chunks, had it served every visit.
    pub(crate) fn is_repeat(&self, storage: &Storage, selection: &Selection) -> bool {
        let (capacity, count) = (capacity(storage), selection.touched_chunks);
        // Of a selection with more chunks than records, only the last are still recorded.
        let last = selection.chunks().skip(count.saturating_sub(RECORDS));
        count <= capacity
            && 2 * last.filter(|&number| self.is_recent(number, capacity)).count()
                > count.min(RECORDS)
    }

    /// Whether a read is better left to HDF5. `fetches_whole` says that the route could not read
    /// part of a chunk from the file, as with a Python file object or a remote one.
    pub(crate) fn favours_cache(
        &self,
        storage: &Storage,
        selection: &Selection,
        fetches_whole: bool,
    ) -> bool {
        let count = selection.touched_chunks;
        let chunk_bytes = storage.chunk_bytes();
        // If the route must fetch or decode most of a chunk for a little of it, HDF5 may as well
        // keep the rest.
        let decodes_most = || {
            let span = selection.in_chunk(selection.last_chunk()).bounds.len();
            matches!(storage.codec.filter, Filter::Adaptive(_))
                && 2 * span.max(USUAL_BAND_BYTES) > chunk_bytes
        };
        let wants_little =
            count <= capacity(storage) && 2 * selection.bytes() <= count * chunk_bytes;
        (wants_little && (fetches_whole || decodes_most())) || self.is_repeat(storage, selection)
    }

    pub(crate) fn record(&mut self, storage: &Storage, selection: &Selection) {
        let capacity = capacity(storage);
        if selection.touched_chunks > capacity {
            self.records.clear(); // It would have pushed everything out.
            return;
        }
        self.records.resize(RECORDS, (usize::MAX, 0));
        for number in selection.chunks() {
            self.clock += usize::from(!self.is_recent(number, capacity));
            self.records[number % RECORDS] = (number, self.clock);
        }
    }
}
