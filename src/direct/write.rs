//! Encodes whole chunks from an array, while the calling thread stores those that are ready.
//!
//! A chunk that the selection covers only in part goes through HDF5, which merges it with what is there.

use std::ops::Range;

use super::chunk_selection::ChunkSelection;
use super::convert::copy_run;
use super::dataset::{Dataset, Storage, left_to_hdf5};
use super::selection::Selection;
use super::{BYTES_BETWEEN_PAUSES, Transfer};
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::base::pool;
use crate::base::scratch::Scratch;
use crate::kernels::engine::Engine;

/// How far each thread may run ahead of the storing, in decoded bytes.
const AHEAD_BYTES: usize = 2 << 20;

/// Small chunks are handed to a thread in batches of about this much.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_CHUNKS: usize = 256;

/// Chunks on their way, each with its number and the place in `room` of what is to be stored.
struct Batch {
    chunks: Vec<(usize, Range<usize>)>,
    room: Scratch,
}

struct Encoder<'a> {
    transfer: &'a Transfer<'a>,
    array: &'a [u8],
    padding: &'a [u8],
    /// Along each axis, the coordinates of the chunks that are encoded here.
    whole: Vec<Range<usize>>,
}

pub(crate) fn write(dataset: &dyn Dataset, transfer: &Transfer<'_>, array: &[u8]) -> Result<()> {
    let Transfer { storage, selection, engine, .. } = *transfer;
    let padding = storage.padding.as_ref().ok_or(left_to_hdf5("the route may not write it"))?;
    let whole = whole_chunks(storage, selection).ok_or(left_to_hdf5("it covers no whole chunk"))?;
    let encoder = Encoder { transfer, array, padding, whole };

    let (count, chunk_bytes) = (selection.touched_chunks, storage.chunk_bytes());
    let threads = engine.threads_for(count.saturating_mul(chunk_bytes));
    // A thread to a chunk lets storing and encoding overlap, but holds a chunk for each thread.
    let is_across = count > 2 * threads.min(8) && (chunk_bytes <= 2 * AHEAD_BYTES || threads <= 2);
    let (threads, each) = if is_across || engine.threads_for(chunk_bytes) == 1 {
        (threads, engine.with_threads(1))
    } else {
        (1, engine)
    };
    let together = (BATCH_BYTES / chunk_bytes).clamp(1, BATCH_CHUNKS).min(count);
    let ahead = (threads * AHEAD_BYTES / (together * chunk_bytes)).clamp(threads + 1, 8 * threads);
    let slots = if threads == 1 { 1 } else { ahead.min(count) };
    let (mut batches, bound) = (with_capacity(slots)?, storage.codec.encoded_bound(chunk_bytes)?);
    for _ in 0..slots {
        batches.push(Batch {
            chunks: with_capacity(together)?,
            room: Scratch::new(together * bound)?,
        });
    }

    let (mut numbers, mut since_pause) = (selection.chunks(), 0);
    pool::pipeline(
        threads,
        &mut batches,
        &mut |batch| {
            batch.chunks.clear();
            batch.chunks.extend(numbers.by_ref().take(together).map(|number| (number, 0..0)));
            Ok(!batch.chunks.is_empty())
        },
        &|batch| encoder.encode(batch, each),
        &mut |batch| {
            if since_pause >= threads * BYTES_BETWEEN_PAUSES {
                since_pause = 0;
                dataset.pause()?;
            }
            since_pause += together * chunk_bytes.max(4096);
            encoder.store(batch, dataset)
        },
    )
}

/// Whether the route would encode any chunk of this selection.
pub(crate) fn covers_a_chunk(storage: &Storage, selection: &Selection) -> bool {
    storage.padding.is_some() && whole_chunks(storage, selection).is_some()
}

/// The largest box of whole chunks within the selection, if that is a box and holds any.
fn whole_chunks(storage: &Storage, selection: &Selection) -> Option<Vec<Range<usize>>> {
    let sizes = storage.chunk.iter().zip(&storage.limits);
    let along = selection.axes().zip(sizes).map(|((selected, length), (&chunk, &limit))| {
        let run = selected.as_run()?;
        let (start, end) = (run.start.next_multiple_of(chunk), run.end / chunk * chunk);
        // A chunk at the edge counts as whole. But a short append is better left in HDF5's cache,
        // where the next one will join it.
        let takes_edge = run.end == length && (length == limit || start < end);
        Some(start..if takes_edge { length } else { end }).filter(|whole| !whole.is_empty())
    });
    along.collect()
}

impl Encoder<'_> {
    fn is_whole(&self, corner: &[usize]) -> bool {
        self.whole.iter().zip(corner).all(|(whole, at)| whole.contains(at))
    }

    /// Puts each whole chunk in the batch's room encoded, and the others' elements as they are.
    fn encode(&self, batch: &mut Batch, engine: Engine) -> Result<()> {
        let mut used = 0;
        for (number, span) in &mut batch.chunks {
            let (selected, room) =
                (self.transfer.selection.in_chunk(*number), &mut batch.room[used..]);
            let size = if self.is_whole(&selected.corner) {
                self.encode_chunk(&selected, room, engine)?
            } else {
                let mut at = 0;
                selected.for_each_run(selected.bounds.clone(), |run| {
                    self.gather(run.packed, &mut room[at..at + run.len]);
                    at += run.len;
                });
                at
            };
            *span = used..used + size;
            used += size;
        }
        Ok(())
    }

    fn encode_chunk(
        &self,
        selected: &ChunkSelection<'_>,
        room: &mut [u8],
        engine: Engine,
    ) -> Result<usize> {
        let Transfer { storage, layout, conversion, .. } = *self.transfer;
        let all = 0..storage.chunk_bytes();
        if conversion.is_none()
            && let Some(packed) = selected.as_one_run(std::iter::once(all.clone()))
            && let run = layout.first_run(packed)
            && run.len() == all.len()
        {
            return storage.codec.encode(&self.array[run], room.into(), engine);
        }
        let mut chunk = Scratch::new(all.len())?;
        if selected.bytes < all.len() {
            repeat(self.padding, &mut chunk);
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

    fn store(&self, batch: &Batch, dataset: &dyn Dataset) -> Result<()> {
        batch.chunks.iter().try_for_each(|(number, span)| {
            let (corner, bytes) =
                (self.transfer.selection.corner(*number), &batch.room[span.clone()]);
            if self.is_whole(&corner) {
                return dataset.store(&corner, bytes);
            }
            let [first, lengths] = self.transfer.selection.in_chunk(*number).as_box();
            dataset.write_box(&first, &lengths, bytes)
        })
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
