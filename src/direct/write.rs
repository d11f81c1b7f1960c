//! Encodes whole chunks from an array, while the calling thread stores those that are ready.
//!
//! A chunk that is stored already, or that the selection covers only in part, is written through
//! HDF5's pipeline.

use std::ops::Range;

use super::chunk_selection::ChunkSelection;
use super::convert::copy_run;
use super::dataset::{ChunkStatus, Dataset, Storage};
use super::outcome::{OrFallBack, Outcome, require};
use super::selection::Selection;
use super::store::store_new_chunk;
use super::{BYTES_BETWEEN_PAUSES, Transfer};
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::base::pool;
use crate::base::scratch::Scratch;
use crate::kernels::engine::Engine;

/// How far each thread may run ahead of the storing, in decoded bytes. It bounds the memory.
const AHEAD_BYTES: usize = 2 << 20;

/// Small chunks are handed to a thread in batches. One of this size takes about 0.1 ms to encode,
/// which is long beside the handing over.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_CHUNKS: usize = 256;

/// The largest box of whole chunks within a selection: its coordinates along each axis.
pub(crate) struct WholeChunks(Vec<Range<usize>>);

/// Declines a write that covers no chunk whole.
pub(crate) fn whole_chunks(storage: &Storage, selection: &Selection) -> Outcome<WholeChunks> {
    let sizes = storage.chunk.iter().zip(&storage.limits);
    let along = selection.axes().zip(sizes).map(|((selected, length), (&chunk, &limit))| {
        let run = selected.as_run().or_fall_back("the write's selection has gaps")?;
        let start = run.start.next_multiple_of(chunk);
        let end = run.end / chunk * chunk;
        // A chunk at the edge counts as whole. But a short append is better left in HDF5's cache,
        // where the next one will join it.
        let takes_edge = run.end == length && (length == limit || start < end);
        let whole = start..if takes_edge { length } else { end };
        require(!whole.is_empty(), "the write covers no whole chunk").map(|()| whole)
    });
    along.collect::<Outcome<_>>().map(WholeChunks)
}

pub(crate) fn write(
    dataset: &dyn Dataset,
    transfer: &Transfer<'_>,
    whole: WholeChunks,
    array: &[u8],
) -> Outcome {
    // If this chunk is dirty in HDF5's cache, the question writes it out. Only samples that the
    // caller is about to replace are at stake then, and a failure is returned, not declined.
    let first: Vec<_> = whole.0.iter().map(|along| along.start).collect();
    let status = dataset.status(&first)?;
    require(!matches!(status, ChunkStatus::Stored(_)), "the write replaces a stored chunk")?;
    let writer =
        Writer { transfer, array, whole, all_are_new: status == ChunkStatus::AllUnwritten };
    Ok(writer.write_all(dataset)?)
}

/// Chunks on their way to the file.
struct Batch {
    /// Each chunk's number, and where it lies in `encoded`. The span is empty unless it is whole.
    chunks: Vec<(usize, Range<usize>)>,
    encoded: Scratch,
}

struct Writer<'a> {
    transfer: &'a Transfer<'a>,
    array: &'a [u8],
    whole: WholeChunks,
    /// Whether the dataset was empty, so that no chunk need be looked up.
    all_are_new: bool,
}

impl Writer<'_> {
    fn write_all(&self, dataset: &dyn Dataset) -> Result<()> {
        let Transfer { storage, selection, engine, .. } = *self.transfer;
        let count = selection.touched_chunks;
        let chunk_bytes = storage.chunk_bytes();
        let plan = engine.plan_threads(count, chunk_bytes, count.saturating_mul(chunk_bytes), true);
        let (threads, each) = engine.divided(plan);
        let together = (BATCH_BYTES / chunk_bytes).clamp(1, BATCH_CHUNKS).min(count);
        let ahead =
            (threads * AHEAD_BYTES / (together * chunk_bytes)).clamp(threads + 1, 8 * threads);
        let slots = if threads == 1 { 1 } else { ahead.min(count) };
        let bound = storage.codec.encoded_bound(chunk_bytes)?;
        let mut batches = with_capacity(slots)?;
        for _ in 0..slots {
            let encoded = Scratch::new(together * bound)?;
            batches.push(Batch { chunks: with_capacity(together)?, encoded });
        }

        let mut numbers = selection.chunks();
        let mut since_pause = 0;
        pool::pipeline(
            threads,
            &mut batches,
            &mut |batch| {
                batch.chunks.clear();
                batch.chunks.extend(numbers.by_ref().take(together).map(|number| (number, 0..0)));
                Ok(!batch.chunks.is_empty())
            },
            &|batch| self.encode(batch, each),
            &mut |batch| {
                if since_pause >= threads * BYTES_BETWEEN_PAUSES {
                    since_pause = 0;
                    dataset.pause()?;
                }
                since_pause += together * chunk_bytes.max(4096);
                batch.chunks.iter().try_for_each(|(number, span)| {
                    self.store(dataset, *number, &batch.encoded[span.clone()])
                })
            },
        )
    }

    fn encode(&self, batch: &mut Batch, engine: Engine) -> Result<()> {
        let mut used = 0;
        for (number, span) in &mut batch.chunks {
            let selected = self.transfer.selection.in_chunk(*number);
            if self
                .whole
                .0
                .iter()
                .zip(&*selected.chunk_offset)
                .all(|(along, at)| along.contains(at))
            {
                *span = used..used
                    + self.encode_chunk(&selected, &mut batch.encoded[used..], engine)?;
                used = span.end;
            }
        }
        Ok(())
    }

    fn encode_chunk(
        &self,
        selected: &ChunkSelection<'_>,
        room: &mut [u8],
        engine: Engine,
    ) -> Result<usize> {
        let storage = self.transfer.storage;
        let all = 0..storage.chunk_bytes();
        if let Some(run) = self.transfer.run_in_array(selected, std::iter::once(all.clone())) {
            return storage.codec.encode(&self.array[run], room.into(), engine);
        }
        let mut chunk = Scratch::new(all.len())?;
        if selected.bytes < all.len() {
            repeat(&storage.padding, &mut chunk);
        }
        selected.for_each_run(all, |run| {
            self.gather(run.packed, &mut chunk[run.in_chunk..][..run.len])
        });
        storage.codec.encode(&chunk, room.into(), engine)
    }

    /// Fills `out` with the packed bytes from offset `packed` on.
    #[inline(always)]
    fn gather(&self, packed: usize, out: &mut [u8]) {
        let Transfer { layout, conversion, engine, .. } = *self.transfer;
        layout.for_each_run(packed..packed + out.len(), |done, span| {
            let to = (&mut out[done..][..span.len()]).into();
            copy_run(conversion, &self.array[span], to, engine.kernel());
        });
    }

    /// Stores a chunk's `encoded` bytes if it has any and is new. Otherwise HDF5 writes its elements.
    fn store(&self, dataset: &dyn Dataset, number: usize, encoded: &[u8]) -> Result<()> {
        let Transfer { storage, selection, .. } = *self.transfer;
        if !encoded.is_empty()
            && (self.all_are_new
                || !matches!(
                    dataset.status(&selection.chunk_offset(number))?,
                    ChunkStatus::Stored(_)
                ))
        {
            return store_new_chunk(dataset, storage, selection, number, encoded);
        }
        let selected = selection.in_chunk(number);
        let mut elements = Scratch::new(selected.bytes)?;
        let mut at = 0;
        selected.for_each_run(selected.bounds.clone(), |run| {
            self.gather(run.packed, &mut elements[at..at + run.len]);
            at += run.len;
        });
        let [first, lengths] = selected.as_box();
        dataset.write_box(&first, &lengths, &elements)
    }
}

/// Fills `data` with copies of `element`.
fn repeat(element: &[u8], data: &mut [u8]) {
    data[..element.len()].copy_from_slice(element);
    let mut done = element.len();
    while done < data.len() {
        let more = done.min(data.len() - done);
        data.copy_within(..more, done);
        done += more;
    }
}
