//! Detects when HDF5's cache of decoded chunks would make a transfer faster than the route can.
//!
//! The route keeps no decoded chunk. So a loop that comes back to the same few chunks, as a loop
//! over rows or columns does, is left to HDF5, which decodes each of those chunks once.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use super::selection::Selection;
use super::storage::{ChunkCache, Storage};
use crate::chunk::filter::Filter;

pub(super) const CACHED: &str = "HDF5's chunk cache is faster for small, repeated transfers";

/// The default number of slots in HDF5's cache. As there, a chunk's slot is its number modulo this.
const SLOTS: usize = 521;

/// The usual size of an adaptive block:
/// 32 waveforms of 16 kB. Any read within it decodes all of it.
const USUAL_BLOCK_BYTES: usize = 512 << 10;

/// A whole read of gzip chunks leaves HDF5's cache empty, so a program that comes back to them has
/// them inflated twice. One that has done so will probably do the same with its next dataset. This
/// counts the further whole reads, of any dataset, that are left to HDF5 if they fit its cache.
static WARY_READS: AtomicU32 = AtomicU32::new(0);
const MOST_WARY_READS: u32 = 16;

/// The chunks that one open dataset has touched lately. It affects the speed, but never a result.
#[derive(Default)]
pub(crate) struct AccessHistory {
    slots: Vec<Access>,
    /// How many times HDF5 would have had to load a chunk.
    clock: usize,
    /// Whether the last read took gzip chunks whole.
    was_whole: bool,
    /// How many chunks a SWMR reader's dataset had at the last read.
    all_chunks: usize,
}

#[derive(Clone, Copy)]
struct Access {
    chunk: usize,
    /// The clock when the chunk was last touched.
    time: usize,
}

/// How many chunks HDF5's cache holds.
fn capacity(storage: &Storage) -> usize {
    storage.chunk_cache.capacity(storage)
}

/// Whether a read leaves so little of its chunks that the next is unlikely to want them.
fn takes_whole_chunks(selection: &Selection) -> bool {
    selection.bytes() >= selection.bytes_in_chunks() / 8 * 7
}

impl AccessHistory {
    /// A SWMR reader's dataset grows only at a refresh, which empties HDF5's cache.
    pub(super) fn forget_if_refreshed(&mut self, selection: &Selection) {
        if std::mem::replace(&mut self.all_chunks, selection.all_chunks) != selection.all_chunks {
            self.slots.clear();
        }
    }

    fn is_recent(&self, number: usize, capacity: usize) -> bool {
        let last = self.slots.get(number % SLOTS);
        last.is_some_and(|last| last.chunk == number && self.clock - last.time < capacity)
    }

    /// Whether HDF5's cache would hold most of the selection's chunks, had HDF5 made every transfer.
    pub(super) fn is_repeat(&self, storage: &Storage, selection: &Selection) -> bool {
        let capacity = capacity(storage);
        let count = selection.touched_chunks;
        // Of a selection with more chunks than slots, only the last are still recorded.
        let last = selection.chunks().skip(count.saturating_sub(SLOTS));
        count <= capacity
            && 2 * last.filter(|&number| self.is_recent(number, capacity)).count()
                > count.min(SLOTS)
    }

    /// Whether a read is better left to HDF5. `fetches_slowly` says that the file has another
    /// driver than the default, as a Python file object or a remote file has.
    pub(super) fn favours_cache(
        &self,
        storage: &Storage,
        selection: &Selection,
        fetches_slowly: bool,
    ) -> bool {
        let Some(codec) = storage.filters.ours() else {
            return self.favours_cache_for_gzip(storage, selection);
        };
        let count = selection.touched_chunks;
        let chunk_bytes = storage.chunk_bytes();
        // If the route must fetch or decode most of a chunk for a little of it, HDF5 may as well
        // keep the rest.
        let decodes_most = || {
            let span = selection.in_chunk(selection.last_chunk()).bounds.len();
            matches!(codec.filter, Filter::Adaptive(_))
                && 2 * span.max(USUAL_BLOCK_BYTES) > chunk_bytes
        };
        let wants_little =
            count <= capacity(storage) && 2 * selection.bytes() <= count * chunk_bytes;
        (wants_little && (fetches_slowly || decodes_most())) || self.is_repeat(storage, selection)
    }

    fn favours_cache_for_gzip(&self, storage: &Storage, selection: &Selection) -> bool {
        // With up to twice as many chunks as slots, some chunks still have a slot to themselves.
        let ChunkCache { bytes, slots } = storage.chunk_cache;
        if selection.touched_chunks > (bytes / storage.chunk_bytes()).min(slots.saturating_mul(2)) {
            return false;
        }
        let is_repeat = self.is_repeat(storage, selection);
        if is_repeat && self.was_whole {
            WARY_READS.store(MOST_WARY_READS, Relaxed);
        }
        is_repeat
            || !takes_whole_chunks(selection)
            || WARY_READS.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok()
    }

    pub(super) fn record(&mut self, storage: &Storage, selection: &Selection) {
        self.was_whole = storage.filters.ours().is_none() && takes_whole_chunks(selection);
        let capacity = capacity(storage);
        if selection.touched_chunks > capacity {
            self.slots.clear(); // This transfer would have evicted every chunk from HDF5's cache.
            return;
        }
        self.slots.resize(SLOTS, Access { chunk: usize::MAX, time: 0 });
        for number in selection.chunks() {
            self.clock += usize::from(!self.is_recent(number, capacity));
            self.slots[number % SLOTS] = Access { chunk: number, time: self.clock };
        }
    }
}

/// Tells a caller how many transfers to pass straight to HDF5, after similar ones all fell back.
///
/// In Python, trying the route costs two to three times what h5py needs to read a row from HDF5's
/// cache. With these constants, the loops in benches/patterns.py take under 1.5 times h5py's CPU.
#[repr(C)]
pub(crate) struct Backoff {
    /// The caller decrements this for each transfer that it skips.
    skips: AtomicU32,
    consecutive_fallbacks: AtomicU32,
}

impl Backoff {
    /// For a larger transfer than this, the cost of trying the route is negligible.
    const SMALL_BYTES: usize = 1 << 20;
    /// This many consecutive fallbacks give the longest wait, of 256 transfers.
    const MOST_FALLBACKS: u32 = 9;

    pub(crate) fn record(&self, is_handled: bool, bytes: usize) {
        let before = self.consecutive_fallbacks.load(Relaxed);
        let fallbacks = match is_handled {
            _ if bytes > Self::SMALL_BYTES => 0,
            // A loop over rows is handled once in each chunk and falls back otherwise, so one
            // success only lowers the count.
            true => before.saturating_sub(1),
            false => Self::MOST_FALLBACKS.min(before + 1),
        };
        self.consecutive_fallbacks.store(fallbacks, Relaxed);
        self.skips.store(if is_handled { 0 } else { (fallbacks / 2).pow(4) }, Relaxed);
    }
}
