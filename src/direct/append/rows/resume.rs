//! Replaces partly filled, filtered chunks under SWMR, so that a power cut cannot harm their rows.
//!
//! HDF5's own write cannot do that. It overwrites a chunk in place if the size stays the same. And it
//! needs the dataset's new length first, which may then reach the disk before the chunk's new index
//! entry. So the completed chunks are filtered in memory and stored directly, at a new place, while
//! the dataset keeps its old length.

use super::{Route, Rows};
use crate::base::error::Result;
use crate::base::memory::zeroed;
use crate::direct::write::ChunkWriter;
use crate::hdf5::{ChunkStatus, Dataset};

/// A filter mask, for a chunk that is stored raw.
const SKIP_ALL: u32 = u32::MAX;

impl Rows {
    /// Whether the stored rows end within a filtered chunk.
    pub(in crate::direct::append) fn has_partial_chunk(&self) -> bool {
        self.has_filters && !self.stored.is_multiple_of(self.chunking.chunk[0])
    }

    /// The first half of completing chunks in a flush, so that many appenders can share one call of
    /// [`Rows::commit_moved_chunks`]. Returns the bytes to give to [`Rows::publish`] after that.
    pub(in crate::direct) fn move_for_flush(
        &mut self,
        dataset: &dyn Dataset,
        is_last: bool,
    ) -> Result<usize> {
        let rows = &self.buffer[..self.count_to_flush(is_last) * self.row_bytes];
        let completing = self.completing_bytes(rows);
        // If something else has resized the dataset, the store that follows says so.
        if completing == 0 || dataset.shape()? != self.shape {
            return Ok(0);
        }
        let buffer = std::mem::take(&mut self.buffer);
        let is_moved = self.try_to_move(dataset, &buffer[..completing]);
        self.buffer = buffer;
        Ok(if is_moved? { completing } else { 0 })
    }

    /// Gets moved chunks to the disk, and then their index entries, before a length can follow.
    pub(in crate::direct) fn commit_moved_chunks(&self, dataset: &dyn Dataset) -> Result<()> {
        self.file.sync(dataset)?;
        self.file.flush(dataset)?;
        self.file.sync(dataset)
    }

    /// Extends the dataset over the first `bytes` of the buffer, which are in its chunks already.
    pub(in crate::direct) fn publish(&mut self, dataset: &dyn Dataset, bytes: usize) -> Result<()> {
        self.drain(dataset, bytes, |this, rows| this.extend(dataset, rows))
    }

    pub(super) fn extend(&mut self, dataset: &dyn Dataset, rows: &[u8]) -> Result<()> {
        self.has_moved_chunks = false;
        self.resize(dataset, self.stored + rows.len() / self.row_bytes)?;
        self.stored = self.shape[0];
        Ok(())
    }

    /// Adds `rows` to the partly filled chunks by [`move_chunks`], if that is needed and possible.
    /// Without SWMR it would not help, because HDF5 reuses a chunk's old space at once.
    pub(super) fn try_to_move(&mut self, dataset: &dyn Dataset, rows: &[u8]) -> Result<bool> {
        let is_needed = self.has_filters && !matches!(self.route, Route::Untested);
        // After a failure, the dataset may first have to get its earlier length back.
        if !is_needed || self.shape[0] != self.stored || !dataset.is_swmr() {
            return Ok(false);
        }
        self.write_out_cache(dataset)?;
        let old_rows = self.stored % self.chunking.chunk[0];
        let first = self.stored - old_rows;
        let mut all = zeroed(old_rows * self.row_bytes + rows.len())?;
        let (old, new) = all.split_at_mut(old_rows * self.row_bytes);
        let [start, lengths] = self.box_of(first, old);
        dataset.read_box(&start, &lengths, old)?;
        new.copy_from_slice(rows);
        self.has_moved_chunks = true;
        self.write_chunks(first, &all, None, |writer| move_chunks(dataset, writer))
    }
}

/// `writer` has no codec, and holds the chunks' old rows and their new ones. No chunk may be dirty in
/// HDF5's cache. Returns false, with nothing stored, if HDF5's own write must do after all.
///
/// Whichever call fails, the index leads to a valid chunk that holds the old rows.
fn move_chunks(dataset: &dyn Dataset, writer: &ChunkWriter<'_>) -> Result<bool> {
    let selection = writer.transfer.selection;
    let Some(outside) = selection.chunk_past_edge(writer.transfer.storage) else {
        return Ok(false);
    };
    let batch = writer.encode_all()?;
    let filtered = batch.chunks().map(|(_, raw)| dataset.run_filters(raw));
    let Some(filtered) = filtered.collect::<Result<Option<Vec<_>>>>()? else { return Ok(false) };
    for ((number, raw), (chunk, mask)) in batch.chunks().zip(filtered) {
        let offset = selection.chunk_offset(number);
        let store = || {
            // Only a change of size moves a chunk, so the raw chunk is stored in between. Filters
            // that keep the raw size only rearrange the bits, and leave the old rows' where they are.
            if dataset.status(&offset)? == ChunkStatus::Stored(chunk.len())
                && chunk.len() != raw.len()
            {
                dataset.store(&offset, raw, SKIP_ALL)?;
            }
            dataset.store(&offset, &chunk, mask)
        };
        // HDF5 remembers the last chunk that it looked up: with a wrong address if its write has
        // failed, and with its old filter mask in any case. Looking up another chunk clears that.
        let stored = store();
        stored.and(dataset.status(&outside))?;
    }
    Ok(true)
}
