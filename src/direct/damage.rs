//! Finds the chunk on which `H5Dread` failed, which HDF5's own error does not name.

use super::gzip;
use super::selection::Selection;
use super::storage::{Filters, Storage};
use crate::base::error::{Error, ErrorKind};
use crate::base::scratch::Scratch;
use crate::chunk::codec::expect_size;
use crate::hdf5::{Dataset, MAX_RANK};
use crate::kernels::engine::Engine;

/// The error of the selection's first damaged chunk. `None` if the read failed for another cause.
pub(super) fn find_damage(
    dataset: &dyn Dataset,
    storage: &Storage,
    selection: &Selection,
) -> Option<Error> {
    // Reading one element of each chunk has no effect on the file beyond that of the failed read. A
    // chunk that HDF5 cannot read is not in its cache, so fetching that chunk writes nothing out.
    let mut decoded = Scratch::new(storage.chunk_bytes()).ok()?;
    let element = &mut decoded[..storage.element_bytes];
    let ones = &[1; MAX_RANK][..storage.chunk.len()];
    let mut chunk_offsets = selection.chunks().map(|number| selection.chunk_offset(number));
    let chunk_offset = chunk_offsets
        .find(|chunk_offset| dataset.read_box(chunk_offset, ones, element).is_err())?;

    let mut stored = Scratch::default();
    let size = dataset.fetch(&chunk_offset, storage.most_stored_bytes(), &mut stored, 0).ok()??;
    let (stored, engine) = (&stored[..size], Engine::default());
    let outcome = match &storage.filters {
        Filters::Ours(codec) => codec.decode(stored, (&mut decoded[..]).into(), engine),
        Filters::Gzip(pipeline) => {
            gzip::decode(pipeline, stored, engine, <[u8]>::len).map_err(|damage| damage.error)
        }
    };
    let error = outcome.and_then(|bytes| expect_size(bytes, storage.chunk_bytes())).err()?;
    (error.kind() == ErrorKind::Damaged).then(|| error.within(chunk_offset))
}
