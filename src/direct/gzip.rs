//! Decodes chunks that have HDF5's own filters: gzip, perhaps with shuffle and `fletcher32`.
//!
//! Such a chunk can only be decoded whole, by one thread.
//!
//! A chunk is *irregular* if it holds all its values, but decodes to another size than a chunk has.
//! Some writers end an edge chunk at its last value. Whether that can be read depends on the version
//! of HDF5, so HDF5 reads those chunks. A chunk that lacks some of its values is damaged: HDF5 up to
//! 2.0 would read past the end of its buffer.

use super::Transfer;
use super::array::ArrayLayout;
use super::decode::{Decoder, Selected};
use super::locate::{Batch, read_neighbours};
use super::selection::{Coordinates, Selection};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::{reserve, with_capacity};
use crate::base::scratch::Scratch;
use crate::chunk::partial::Wanted;
use crate::chunk::pipeline::{Cause, Damage, Pipeline};
use crate::hdf5::{AxisSelection, Dataset};
use crate::kernels::engine::Engine;

/// Decodes a chunk that skipped no filter.
pub(super) fn decode<R>(
    pipeline: &Pipeline,
    stored: &[u8],
    engine: Engine,
    receive: impl FnOnce(&[u8]) -> R,
) -> std::result::Result<R, Damage> {
    pipeline.decode(stored, 0, engine, &|_, _| unreachable!("no filter is foreign"), receive)
}

/// The lengths of the part of a chunk that lies within the dataset, and where the chunk holds it.
fn values_of(selection: &Selection, offset: &[usize]) -> Result<(Coordinates, ArrayLayout)> {
    let chunk: Coordinates = selection.axes.iter().map(|axis| axis.chunk).collect();
    let left = selection.axes().zip(offset).map(|((_, length), at)| length - at);
    let lengths: Coordinates = left.zip(&*chunk).map(|(left, &chunk)| left.min(chunk)).collect();
    let per_axis = lengths.iter().map(|&length| AxisSelection::regular(0, 1, 1, length));
    let layout = per_axis
        .collect::<Option<_>>()
        .and_then(|per_axis| ArrayLayout::new(&chunk, per_axis, selection.element_bytes));
    Ok((lengths, layout.ok_or(Error::new(ErrorKind::Internal, "it lies outside the dataset"))?))
}

impl Decoder<'_> {
    /// Reads `group` chunks at a time. Returns the numbers of the irregular ones.
    pub(super) fn inflate_batch(
        &self,
        pipeline: &Pipeline,
        batch: &Batch,
        group: usize,
    ) -> Result<Vec<usize>> {
        let mut irregular = Vec::new();
        let mut spans = with_capacity(group.min(batch.chunks.len()))?;
        let mut buffer = Scratch::new(0)?;
        for chunks in batch.chunks.chunks(group) {
            spans.clear();
            let offset = |number| self.transfer.selection.chunk_offset(number);
            let stored =
                read_neighbours(chunks, self.file, &batch.fetched, &mut buffer, &mut spans)
                    .map_err(|error| error.within(offset(chunks[0].number)))?;
            for (chunk, span) in chunks.iter().zip(&spans) {
                let outcome = self.inflate(pipeline, chunk.number, &stored[span.clone()]);
                if !outcome.map_err(|error| error.within(offset(chunk.number)))? {
                    reserve(&mut irregular, 1)?;
                    irregular.push(chunk.number);
                }
            }
        }
        Ok(irregular)
    }

    /// Returns false if the chunk is irregular.
    fn inflate(&self, pipeline: &Pipeline, number: usize, stored: &[u8]) -> Result<bool> {
        let transfer = self.transfer;
        let Transfer { selection, engine, .. } = *transfer;
        let chunk_bytes = pipeline.chunk_bytes;
        let wanted = Selected { in_chunk: selection.in_chunk(number), transfer };
        if wanted.in_chunk.bytes == chunk_bytes
            && let Some(run) = wanted.as_one_run(std::iter::once(0..chunk_bytes))
            // SAFETY: the run holds just this chunk's bytes, and only this thread has the chunk.
            && pipeline.decode_into(stored, unsafe { self.array.span(run) }, engine)
        {
            return Ok(true);
        }
        let size = decode(pipeline, stored, engine, |bytes| {
            if bytes.len() == chunk_bytes {
                // SAFETY: only this thread has the chunk.
                unsafe { wanted.scatter(0, bytes, self.array) };
            }
            bytes.len()
        });
        match size {
            Ok(size) if size == chunk_bytes => Ok(true),
            Ok(size) if size < values_of(selection, &wanted.in_chunk.chunk_offset)?.1.extent => {
                Err(Damage::wrong_size(size, chunk_bytes).error)
            }
            // The pipeline itself refuses only a size that is far too large.
            Ok(_) | Err(Damage { cause: Cause::WrongSize, .. }) => Ok(false),
            Err(damage) => Err(damage.error),
        }
    }

    /// Has HDF5 read the irregular chunks of a batch that no other thread is working on.
    pub(super) fn read_irregular(&self, dataset: &dyn Dataset, batch: &Batch) -> Result<()> {
        let transfer = self.transfer;
        for &number in &batch.irregular {
            let wanted = Selected { in_chunk: transfer.selection.in_chunk(number), transfer };
            let offset = &wanted.in_chunk.chunk_offset;
            let (lengths, in_chunk) = values_of(transfer.selection, offset)?;
            let mut values = Scratch::new(in_chunk.bytes)?;
            dataset
                .read_box(offset, &lengths, &mut values)
                .map_err(|error| error.within(offset))?;
            in_chunk.for_each_run(0..in_chunk.bytes, |done, run| {
                // SAFETY: only this thread has the chunk.
                unsafe { wanted.scatter(run.start, &values[done..][..run.len()], self.array) };
            });
        }
        Ok(())
    }
}
