//! Stores one new chunk, so that a failure leaves HDF5 able to store it later.

use super::dataset::{ChunkStatus, Dataset, Storage};
use super::selection::Selection;
use crate::base::error::Result;

/// Stores the encoded bytes of chunk `number` of `selection`, which must be unwritten.
pub(super) fn store_new_chunk(
    dataset: &dyn Dataset,
    storage: &Storage,
    selection: &Selection,
    number: usize,
    encoded: &[u8],
) -> Result<()> {
    let chunk_offset = selection.chunk_offset(number);
    dataset.store(&chunk_offset, encoded).inspect_err(|_| {
        // HDF5 remembers the last chunk that it looked up, and notes a new chunk's address there
        // before it writes. A later write of the same size would trust that note, and never enter
        // the chunk in the index. Looking up another chunk replaces the note.
        //
        // A lookup also writes out a dirty chunk, which on a full disk loses it. So a chunk past the
        // dataset's edge is tried first, and then those that this write was to replace in any case.
        let others = selection.chunks().chain(0..selection.all_chunks);
        let others =
            others.filter(|&other| other != number).map(|other| selection.chunk_offset(other));
        for other in selection.chunk_offset_past_edge(storage).into_iter().chain(others) {
            // The caller gets the store's error, whatever becomes of these calls.
            let _ = dataset.status(&other);
            if !matches!(dataset.status(&chunk_offset), Ok(ChunkStatus::Stored(_))) {
                break;
            }
        }
    })
}
