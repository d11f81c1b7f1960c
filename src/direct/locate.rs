//! Finds each chunk of a read, in the cheapest of three ways.
//!
//! Once a chunk's extent in the file is known, any thread can read it, or only a part of it. The
//! extent comes from our copy of the dataset's whole chunk index, or from asking HDF5 about one
//! chunk, which is slow if there are many. Failing both, the calling thread has HDF5 fetch the
//! chunk into memory.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::cache::Cache;
use super::outcome::{OrFallBack, Outcome, require};
use super::selection::Selection;
use super::storage::Storage;
use crate::base::error::Result;
use crate::base::memory::{reserve, with_capacity};
use crate::base::scratch::Scratch;
use crate::chunk::index::Index;
use crate::chunk::source::Source;
use crate::hdf5::{ChunkStatus, Dataset, FileExtent};

// Reasons for falling back to HDF5.
const NOT_CODED: &str = "a chunk is unwritten, or was stored without the filter";
const LOST_CHUNKS: &str =
    "it was refreshed while it was open twice, so HDF5 cannot find its chunks";
pub(super) const FILE_CHANGED: &str = "another program has changed the file while it was open";

/// Copying the chunk index costs 0.2 µs for each chunk of the dataset, and fetching a chunk without
/// it 1.6 µs. The index is copied once this many bytes have been read for each of its entries, by
/// when its cost is small.
const BYTES_PER_INDEX_ENTRY: usize = 16 << 10;

/// HDF5 finds one chunk's extent by a linear search. With this many bytes to decode for each entry
/// that it passes, the search takes under a tenth of the time.
const SEARCH_BYTES: usize = 2 << 10;

/// A chunk index with more entries would take over half of the cache.
const MOST_LISTED: usize = 1 << 20;

/// HDF5 is asked to confirm a cached chunk's size once in each read, and again after this many
/// decoded bytes. The query takes about 1 µs, and decoding this much takes over 100 µs.
const CONFIRM_BYTES: usize = 1 << 20;

/// Some 10 ms of queries.
const LOOKUPS_BETWEEN_PAUSES: usize = 10_000;

/// The extent of every chunk of a dataset, by the dataset's `cache_id` and then the chunk's number.
/// An empty vector records that HDF5 cannot list the chunks.
static CHUNK_INDEXES: Cache<u64, Vec<FileExtent>> = Cache::new(32 << 20);

/// Where the parts lie in chunks that were read in part.
static INDEXES: Cache<ChunkKey, IndexedChunk> = Cache::new(32 << 20);

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ChunkKey {
    dataset: u64,
    chunk: usize,
}

struct IndexedChunk {
    extent: FileExtent,
    index: Index,
}

enum ChunkLocation {
    /// In the buffer that it was fetched into.
    Fetched(Range<usize>),
    InFile(FileExtent),
    Indexed(Arc<IndexedChunk>),
}

pub(super) struct LocatedChunk {
    pub(super) number: usize,
    location: ChunkLocation,
}

impl LocatedChunk {
    pub(super) fn source<'a>(&self, file: Option<&'a File>, fetched: &'a [u8]) -> Source<'a> {
        let FileExtent { start, len } = match &self.location {
            ChunkLocation::Fetched(span) => return Source::Memory(&fetched[span.clone()]),
            ChunkLocation::InFile(extent) => *extent,
            ChunkLocation::Indexed(cached) => cached.extent,
        };
        Source::File { file: file.expect("only a file has extents"), start, len }
    }

    /// The index of the chunk's parts, if an earlier read made one.
    pub(super) fn index(&self) -> Option<&Index> {
        if let ChunkLocation::Indexed(cached) = &self.location { Some(&cached.index) } else { None }
    }

    /// Whether a later read could use an index of this chunk's parts.
    pub(super) fn can_cache_index(&self) -> bool {
        matches!(self.location, ChunkLocation::InFile(_))
    }

    pub(super) fn cache_index(&self, storage: &Storage, index: Index) {
        if let ChunkLocation::InFile(extent) = self.location {
            let key = ChunkKey { dataset: storage.cache_id, chunk: self.number };
            let bytes = index.footprint();
            INDEXES.insert(key, IndexedChunk { extent, index }, bytes);
        }
    }
}

/// Gives bytes that hold all of `chunks`, and lists in `spans` where each lies in them.
///
/// Chunks that are neighbours in the file are read with one call.
pub(super) fn read_neighbours<'a>(
    chunks: &[LocatedChunk],
    file: Option<&File>,
    fetched: &'a [u8],
    buffer: &'a mut Scratch,
    spans: &mut Vec<Range<usize>>,
) -> Result<&'a [u8]> {
    /// Extra bytes, so that a kernel's wide loads near the last chunk's end
    /// need no bounds handling.
    const SLACK: usize = 64;
    spans.extend(chunks.iter().map_while(|chunk| match &chunk.location {
        ChunkLocation::Fetched(span) => Some(span.clone()),
        _ => None,
    }));
    if spans.len() == chunks.len() {
        return Ok(fetched);
    }
    spans.clear();
    let source = |chunk: &LocatedChunk| chunk.source(file, fetched);
    buffer.grow(chunks.iter().map(|chunk| source(chunk).len()).sum::<usize>() + SLACK, 0)?;
    let mut end = 0;
    for neighbours in chunks.chunk_by(|first, second| source(first).is_followed_by(source(second)))
    {
        let start = end;
        for chunk in neighbours {
            spans.push(end..end + source(chunk).len());
            end += source(chunk).len();
        }
        source(&neighbours[0]).read(0, &mut buffer[start..end])?;
    }
    Ok(buffer)
}

/// Chunks that have been located, with the bytes of those that were fetched.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) chunks: Vec<LocatedChunk>,
    pub(super) fetched: Scratch,
    /// Once the batch is decoded, the numbers of the chunks that HDF5 must still read.
    pub(super) irregular: Vec<usize>,
}

pub(super) struct Locator<'a> {
    dataset: &'a dyn Dataset,
    storage: &'a Storage,
    selection: &'a Selection,
    chunk_index: Option<Arc<Vec<FileExtent>>>,
    /// Whether to ask HDF5 for each chunk's extent.
    asks: bool,
    /// Whether parts of chunks are read on their own, so that an index may help.
    uses_indexes: bool,
    /// The decoded bytes of the chunks since the last one whose size HDF5 confirmed.
    unconfirmed_bytes: usize,
}

impl<'a> Locator<'a> {
    pub(super) fn new(
        dataset: &'a dyn Dataset,
        storage: &'a Storage,
        selection: &'a Selection,
        reads_whole_chunks: bool,
    ) -> Outcome<Self> {
        // The last chunk is the likeliest to be unwritten. Checking it first avoids decoding the
        // others and then falling back.
        if selection.touched_chunks > 1 {
            let status = dataset.status(&selection.chunk_offset(selection.last_chunk()))?;
            require(matches!(status, ChunkStatus::Stored(_)), NOT_CODED)?;
            require(!has_lost_its_chunks(dataset, selection, status)?, LOST_CHUNKS)?;
        }
        let has_file = dataset.file().is_some();
        Ok(Self {
            dataset,
            storage,
            selection,
            chunk_index: if has_file {
                load_chunk_index(dataset, storage, selection)?
            } else {
                None
            },
            asks: has_file && selection.all_chunks <= storage.chunk_bytes() / SEARCH_BYTES,
            uses_indexes: has_file && !reads_whole_chunks,
            unconfirmed_bytes: CONFIRM_BYTES,
        })
    }

    /// Falls back now if a chunk is unwritten, or is known to have skipped a filter.
    pub(super) fn require_all_coded(&self) -> Outcome {
        for (count, number) in (1..).zip(self.selection.chunks()) {
            let is_coded = match &self.chunk_index {
                Some(extents) => extents[number].len > 0,
                None => {
                    if count % LOOKUPS_BETWEEN_PAUSES == 0 {
                        self.dataset.pause()?;
                    }
                    let status = self.dataset.status(&self.selection.chunk_offset(number))?;
                    matches!(status, ChunkStatus::Stored(_))
                }
            };
            require(is_coded, NOT_CODED)?;
        }
        Ok(())
    }

    /// Whether chunks are fetched whole into memory.
    pub(super) fn fetches(&self) -> bool {
        self.chunk_index.is_none() && !self.asks
    }

    /// Makes `batch` hold the next `count` of `numbers`. Returns false if there were none.
    pub(super) fn fill(
        &mut self,
        batch: &mut Batch,
        numbers: &mut dyn Iterator<Item = usize>,
        count: usize,
    ) -> Outcome<bool> {
        batch.chunks.clear();
        reserve(&mut batch.chunks, count)?;
        let mut used = 0;
        for number in numbers.take(count) {
            let location = match self.in_file(number)? {
                Some(location) => location,
                None => {
                    let start = used;
                    let chunk_offset = self.selection.chunk_offset(number);
                    let limit = self.storage.most_stored_bytes();
                    let size =
                        self.dataset.fetch(&chunk_offset, limit, &mut batch.fetched, start)?;
                    used += size.or_fall_back(NOT_CODED)?;
                    ChunkLocation::Fetched(start..used)
                }
            };
            batch.chunks.push(LocatedChunk { number, location });
        }
        Ok(!batch.chunks.is_empty())
    }

    fn in_file(&mut self, number: usize) -> Outcome<Option<ChunkLocation>> {
        let key = ChunkKey { dataset: self.storage.cache_id, chunk: number };
        if let Some(cached) = self.uses_indexes.then(|| INDEXES.get(key)).flatten() {
            self.confirm(number, cached.extent)?;
            return Ok(Some(ChunkLocation::Indexed(cached)));
        }
        let extent = match &self.chunk_index {
            Some(extents) => extents[number],
            None if self.asks => self
                .dataset
                .locate(&self.selection.chunk_offset(number))?
                .or_fall_back(NOT_CODED)?,
            None => return Ok(None),
        };
        require((1..=self.storage.most_stored_bytes()).contains(&extent.len), NOT_CODED)?;
        self.confirm(number, extent)?;
        Ok(Some(ChunkLocation::InFile(extent)))
    }

    /// The caller has seen that the file's size and time are as they were. That misses a change
    /// within the clock's resolution, or one before the route first saw the file, which HDF5 learns
    /// of only at `H5Drefresh`. So some cached extents are checked against HDF5's index too.
    fn confirm(&mut self, number: usize, extent: FileExtent) -> Outcome {
        self.unconfirmed_bytes += self.storage.chunk_bytes();
        if self.unconfirmed_bytes < CONFIRM_BYTES {
            return Ok(());
        }
        self.unconfirmed_bytes = 0;
        let status = self.dataset.status(&self.selection.chunk_offset(number))?;
        require(status == ChunkStatus::Stored(extent.len), FILE_CHANGED)
    }
}

/// After a refresh of a dataset that is open twice, HDF5 gives the first chunk in place of every other.
/// Its own read of several chunks may then fail, which is better than our giving wrong values.
fn has_lost_its_chunks(
    dataset: &dyn Dataset,
    selection: &Selection,
    last: ChunkStatus,
) -> Result<bool> {
    let [first, second] = [0, 1].map(|number| selection.chunk_offset(number));
    // A search of the index then finds no second chunk. It is slow, so it comes last.
    Ok(dataset.status(&first)? == last
        && dataset.status(&second)? == last
        && dataset.locate(&second)?.is_none())
}

/// A copy of the dataset's chunk index. It is made only once the chunks that were looked up without
/// it have cost as much as the copy does.
fn load_chunk_index(
    dataset: &dyn Dataset,
    storage: &Storage,
    selection: &Selection,
) -> Result<Option<Arc<Vec<FileExtent>>>> {
    let all = selection.all_chunks;
    let mut chunk_index = CHUNK_INDEXES.get(storage.cache_id);
    if chunk_index.is_none() && all <= MOST_LISTED {
        let bytes = selection.touched_chunks * storage.chunk_bytes().max(BYTES_PER_INDEX_ENTRY);
        if storage.bytes_looked_up.fetch_add(bytes, Ordering::Relaxed) + bytes
            >= all * BYTES_PER_INDEX_ENTRY
        {
            storage.bytes_looked_up.store(0, Ordering::Relaxed);
            let extents = list(dataset, selection)?;
            let bytes = size_of_val(&extents[..]);
            chunk_index = Some(CHUNK_INDEXES.insert(storage.cache_id, extents, bytes));
        }
    }
    Ok(chunk_index.filter(|extents| extents.len() == all))
}

fn list(dataset: &dyn Dataset, selection: &Selection) -> Result<Vec<FileExtent>> {
    let mut extents = with_capacity(selection.all_chunks)?;
    extents.resize(selection.all_chunks, FileExtent::default());
    // If a chunk offset is outside the dataset, or comes twice, the whole index is distrusted.
    let is_sound = dataset.list(&mut |chunk_offset, extent| {
        let slot = selection.chunk_at(chunk_offset).map(|number| &mut extents[number]);
        slot.filter(|slot| slot.len == 0).map(|slot| *slot = extent).is_some()
    });
    Ok(if is_sound { extents } else { Vec::new() })
}
