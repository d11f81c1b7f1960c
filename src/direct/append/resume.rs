//! Replaces partly filled, filtered chunks under SWMR, so that a power cut cannot harm their rows.
//!
//! HDF5's own write cannot do that. It overwrites a chunk in place if the size stays the same. And it
//! needs the dataset's new length first, which may then reach the disk before the chunk's new index
//! entry. So the completed chunks are filtered in memory and stored directly, at a new place, while
//! the dataset keeps its old length.

use crate::base::error::Result;
use crate::direct::write::ChunkWriter;
use crate::hdf5::{ChunkStatus, Dataset};

/// A filter mask, for a chunk that is stored raw.
const SKIP_ALL: u32 = u32::MAX;

/// `writer` has no codec, and holds the chunks' old rows and their new ones. No chunk may be dirty in
/// HDF5's cache. Returns false, with nothing stored, if HDF5's own write must do after all.
///
/// Whichever call fails, the index leads to a valid chunk that holds the old rows.
pub(super) fn move_chunks(dataset: &dyn Dataset, writer: &ChunkWriter<'_>) -> Result<bool> {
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
