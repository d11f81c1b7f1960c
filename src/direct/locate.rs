//! Gets hold of each chunk of a read, in the cheapest of three ways.
//!
//! Any thread can read a chunk whose place in the file is known, and can read only some of it. The
//! place comes from a listing of the whole dataset, or from asking HDF5 about one chunk, which is
//! slow if there are many. Failing both, the calling thread has HDF5 fetch the chunk into memory.

use std::fs::File;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::cache::Cache;
use super::dataset::{Dataset, FileExtent, Storage, left_to_hdf5};
use super::selection::Selection;
use crate::base::error::Result;
use crate::base::memory::{reserve, with_capacity};
use crate::base::scratch::Scratch;
use crate::chunk::index::Index;
use crate::chunk::source::Source;

/// A dataset is listed once this much for each of its chunks has been read without a listing.
const LISTING_BYTES: usize = 16 << 10;

/// HDF5's search for one chunk passes all the others. With this much to decode for each that it
/// passes, the search takes under a tenth of the time.
const SEARCH_BYTES: usize = 2 << 10;

const MOST_LISTED: usize = 1 << 20;

/// For the whole process, from files that cannot change: the place of every chunk of a dataset, by
/// number, and the parts of chunks that were read in part. An empty listing says that none can be had.
static LISTINGS: Cache<Vec<FileExtent>> = Cache::new(32 << 20);
static INDEXES: Cache<(FileExtent, Index)> = Cache::new(32 << 20);

enum ChunkLocation {
    /// In the buffer that it was fetched into.
    Fetched(Range<usize>),
    InFile(FileExtent),
    Indexed(Arc<(FileExtent, Index)>),
}

/// A chunk that has been found.
pub(super) struct LocatedChunk {
    pub(super) number: usize,
    location: ChunkLocation,
}

impl LocatedChunk {
    pub(super) fn source<'a>(&self, file: Option<&'a File>, fetched: &'a [u8]) -> Source<'a> {
        let FileExtent { start, len } = match &self.location {
            ChunkLocation::Fetched(span) => return Source::Memory(&fetched[span.clone()]),
            ChunkLocation::InFile(place) => *place,
            ChunkLocation::Indexed(cached) => cached.0,
        };
        Source::File { file: file.expect("only a file has places"), start, len }
    }

    /// The index that an earlier visit made.
    pub(super) fn index(&self) -> Option<&Index> {
        if let ChunkLocation::Indexed(cached) = &self.location { Some(&cached.1) } else { None }
    }

    /// Whether a later visit could use an index of it.
    pub(super) fn can_keep_index(&self, storage: &Storage) -> bool {
        storage.cache_id.is_some() && matches!(self.location, ChunkLocation::InFile(_))
    }

    pub(super) fn keep_index(&self, storage: &Storage, index: Index) {
        if let (Some(dataset), &ChunkLocation::InFile(place)) = (storage.cache_id, &self.location) {
            let bytes = index.footprint();
            INDEXES.insert([dataset, self.number as u64, 0, 0], (place, index), bytes);
        }
    }
}

/// Chunks that have been found, with the bytes of those that were fetched.
#[derive(Default)]
pub(super) struct Batch {
    pub(super) chunks: Vec<LocatedChunk>,
    pub(super) fetched: Scratch,
}

pub(super) struct Locator<'a> {
    dataset: &'a dyn Dataset,
    storage: &'a Storage,
    selection: &'a Selection,
    listing: Option<Arc<Vec<FileExtent>>>,
    /// Whether to ask HDF5 for each chunk's place.
    asks: bool,
}

impl<'a> Locator<'a> {
    /// `outlasts_pauses` says that chunks will be read after [`Dataset::pause`], during which a
    /// signal handler could move those of a file that can change.
    pub(super) fn new(
        dataset: &'a dyn Dataset,
        storage: &'a Storage,
        selection: &'a Selection,
        outlasts_pauses: bool,
    ) -> Result<Self> {
        let has_places =
            dataset.file().is_some() && (storage.cache_id.is_some() || !outlasts_pauses);
        let asks = has_places
            && dataset.can_locate()
            && selection.all_chunks <= storage.chunk_bytes() / SEARCH_BYTES;
        let mut locator = Self { dataset, storage, selection, listing: None, asks };
        match storage.cache_id {
            Some(cache_id) if has_places => locator.listing = locator.listing(cache_id)?,
            Some(_) => {}
            None => dataset.flush()?,
        }
        // The last chunk is the likeliest to be unwritten, and it is best to know that before any work.
        if selection.touched_chunks > 2 {
            dataset.stored_size(&selection.corner(selection.last_chunk()))?;
        }
        Ok(locator)
    }

    /// The dataset's listing, once the chunks that were looked up without it would have paid for it.
    fn listing(&self, cache_id: u64) -> Result<Option<Arc<Vec<FileExtent>>>> {
        let (key, all) = ([cache_id, 0, 0, 0], self.selection.all_chunks);
        let mut listing = LISTINGS.get(key);
        if listing.is_none() && all <= MOST_LISTED {
            let bytes =
                self.selection.touched_chunks * self.storage.chunk_bytes().max(LISTING_BYTES);
            if self.storage.bytes_looked_up.fetch_add(bytes, Ordering::Relaxed) + bytes
                >= all * LISTING_BYTES
            {
                self.storage.bytes_looked_up.store(0, Ordering::Relaxed);
                let places = self.list()?;
                let bytes = size_of_val(&places[..]);
                listing = Some(LISTINGS.insert(key, places, bytes));
            }
        }
        Ok(listing.filter(|places| places.len() == all))
    }

    fn list(&self) -> Result<Vec<FileExtent>> {
        let mut places = with_capacity(self.selection.all_chunks)?;
        places.resize(self.selection.all_chunks, FileExtent::default());
        let listed = self.dataset.list(&mut |corner, place| {
            let slot = self.selection.chunk_at(corner).map(|number| &mut places[number]);
            slot.filter(|slot| slot.len == 0).map(|slot| *slot = place).is_some()
        });
        Ok(if listed.is_ok() { places } else { Vec::new() })
    }

    /// Whether chunks are fetched whole into memory.
    pub(super) fn fetches(&self) -> bool {
        self.listing.is_none() && !self.asks
    }

    /// Makes `batch` hold the next `count` of `numbers`. Returns false if there were none.
    pub(super) fn fill(
        &self,
        batch: &mut Batch,
        numbers: &mut dyn Iterator<Item = usize>,
        count: usize,
    ) -> Result<bool> {
        batch.chunks.clear();
        reserve(&mut batch.chunks, count)?;
        let mut used = 0;
        for number in numbers.take(count) {
            let location = match self.in_file(number)? {
                Some(location) => location,
                None => {
                    let start = used;
                    used += self.dataset.fetch(
                        &self.selection.corner(number),
                        &mut batch.fetched,
                        start,
                    )?;
                    ChunkLocation::Fetched(start..used)
                }
            };
            batch.chunks.push(LocatedChunk { number, location });
        }
        Ok(!batch.chunks.is_empty())
    }

    fn in_file(&self, number: usize) -> Result<Option<ChunkLocation>> {
        let cache_id = self.storage.cache_id.filter(|_| self.dataset.file().is_some());
        if let Some(cached) =
            cache_id.and_then(|cache_id| INDEXES.get([cache_id, number as u64, 0, 0]))
        {
            return Ok(Some(ChunkLocation::Indexed(cached)));
        }
        let place = match &self.listing {
            Some(places) => places[number],
            None if self.asks => self.dataset.locate(&self.selection.corner(number))?,
            None => return Ok(None),
        };
        if !(1..=self.storage.most_stored_bytes()).contains(&place.len) {
            return Err(left_to_hdf5("a chunk is unwritten, or has an odd size"));
        }
        Ok(Some(ChunkLocation::InFile(place)))
    }

    /// See [`Dataset::pause`].
    pub(super) fn pause(&self) -> Result<()> {
        self.dataset.pause()?;
        if self.storage.cache_id.is_none() { self.dataset.flush() } else { Ok(()) }
    }
}
