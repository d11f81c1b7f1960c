//! The one chunk writer: it encodes whole chunks from an array, and stores those that are new.
//!
//! A chunk that is stored already, or that the selection covers only in part, is written through
//! HDF5's pipeline. So nothing here replaces stored data by its own means.

use std::ops::Range;

use super::chunk_selection::ChunkSelection;
use super::convert::copy_run;
use super::outcome::{OrFallBack, Outcome, require};
use super::selection::{Coordinates, Selection};
use super::storage::Chunking;
use super::{BYTES_BETWEEN_PAUSES, Transfer};
use crate::base::error::Result;
use crate::base::memory::{reserve, with_capacity};
use crate::base::pool;
use crate::base::scratch::Scratch;
use crate::base::shared_array::InputArray;
use crate::chunk::advice;
use crate::chunk::codec::Codec;
use crate::hdf5::{ChunkStatus, Dataset};
use crate::kernels::engine::Engine;

/// How far each thread may run ahead of the storing, in decoded bytes. It bounds the memory.
const AHEAD_BYTES: usize = 2 << 20;

/// Small chunks are handed to a thread in batches. One of this size takes about 0.1 ms to encode,
/// which is long beside the handing over.
const BATCH_BYTES: usize = 256 << 10;
const BATCH_CHUNKS: usize = 256;

/// The largest box of whole chunks within a selection: its coordinates along each axis.
pub(super) type WholeChunks = Vec<Range<usize>>;

const NO_WHOLE_CHUNK: &str = "the write covers no whole chunk";

/// Falls back if `elements` are too few for any chunk that [`whole_chunks`] could find. The
/// smallest such chunk lies at the limit of every axis that has one.
pub(super) fn require_enough_elements(chunking: &Chunking, elements: usize) -> Outcome {
    let shortest = |(&chunk, &limit): (&usize, &usize)| match limit {
        usize::MAX => chunk,
        _ => limit.saturating_sub(1) % chunk + 1,
    };
    let smallest = chunking.chunk.iter().zip(&chunking.limits).map(shortest).product();
    require(elements >= smallest, NO_WHOLE_CHUNK)
}

/// Falls back if the selection covers no chunk whole.
pub(super) fn whole_chunks(chunking: &Chunking, selection: &Selection) -> Outcome<WholeChunks> {
    let sizes = chunking.chunk.iter().zip(&chunking.limits);
    let along = selection.axes().zip(sizes).map(|((selected, length), (&chunk, &limit))| {
        let run = selected.as_run().or_fall_back("the write's selection has gaps")?;
        let start = run.start.next_multiple_of(chunk);
        let end = run.end / chunk * chunk;
        // A chunk at the dataset's edge counts as whole. But a short append is better left in
        // HDF5's cache, where the next append will add to it.
        let takes_edge = run.end == length && (length == limit || start < end);
        let whole = start..if takes_edge { length } else { end };
        require(!whole.is_empty(), NO_WHOLE_CHUNK).map(|()| whole)
    });
    along.collect()
}

/// Encoded chunks on their way to the file.
#[derive(Default)]
pub(super) struct Batch {
    /// Each chunk's number, and where it lies in `encoded`. The span is empty unless it is whole.
    chunks: Vec<(usize, Range<usize>)>,
    encoded: Scratch,
}

impl Batch {
    /// Each chunk's number and bytes.
    pub(super) fn chunks(&self) -> impl Iterator<Item = (usize, &[u8])> {
        self.chunks.iter().map(|(number, span)| (*number, &self.encoded[span.clone()]))
    }
}

pub(super) struct ChunkWriter<'a> {
    pub(super) transfer: Transfer<'a, Chunking>,
    /// `None` for a dataset with no filter.
    pub(super) codec: Option<&'a Codec>,
    pub(super) array: InputArray<'a>,
    pub(super) whole: WholeChunks,
}

/// What [`ChunkWriter::plan`] has found out before anything is stored.
pub(super) struct StorePlan {
    /// Whether chunks can be stored without asking if each is new.
    pub(super) all_are_new: bool,
    /// One chunk past the dataset's edge, or two that the write covers whole. HDF5 has none of them
    /// in its cache. See [`StorePlan::store_new_chunk`].
    uncached: Vec<Coordinates>,
}

impl StorePlan {
    fn store_new_chunk(&self, dataset: &dyn Dataset, offset: &[usize], chunk: &[u8]) -> Result<()> {
        dataset.store(offset, chunk, 0).inspect_err(|_| {
            // HDF5 remembers the last chunk that it looked up, and records a new chunk's address
            // there before writing it. After a failed write, a retry of the same size would trust
            // that record, and never enter the chunk in the index. Looking up another chunk
            // replaces the record. That chunk must not be dirty in the cache, since the lookup
            // would write it out, and lose it on a full disk.
            if let Some(other) = self.uncached.iter().find(|other| ***other != *offset) {
                let _ = dataset.status(other); // The caller gets the store's error.
            }
        })
    }
}

impl ChunkWriter<'_> {
    /// Decides whether chunks can be stored directly.
    ///
    /// Asking HDF5 about a chunk that is dirty in its cache writes the chunk out. Only chunks that
    /// the caller is about to replace whole are asked about, and a failure is returned as an error.
    pub(super) fn plan(&self, dataset: &dyn Dataset) -> Outcome<StorePlan> {
        let Transfer { storage: chunking, selection, .. } = self.transfer;
        let new_status = |offset: &[usize]| -> Outcome<_> {
            let status = dataset.status(offset)?;
            let is_new = !matches!(status, ChunkStatus::Stored(_));
            require(is_new, "the write replaces a stored chunk").map(|()| status)
        };
        let first: Coordinates = self.whole.iter().map(|along| along.start).collect();
        let all_are_new = new_status(&first)? == ChunkStatus::AllUnwritten;
        if let Some(outside) = selection.chunk_past_edge(chunking) {
            return Ok(StorePlan { all_are_new, uncached: vec![outside] });
        }
        let ends = self.whole.iter().zip(&chunking.chunk);
        let last: Coordinates =
            ends.map(|(along, chunk)| (along.end - 1) / chunk * chunk).collect();
        require(*first != *last, "the write covers one chunk of a dataset that cannot grow")?;
        new_status(&last)?;
        Ok(StorePlan { all_are_new, uncached: vec![first, last] })
    }

    /// Helpers encode batches, while the calling thread stores those that are ready.
    pub(super) fn write_all(&self, dataset: &dyn Dataset, plan: &StorePlan) -> Result<()> {
        let Transfer { storage: chunking, selection, engine, .. } = self.transfer;
        let count = selection.touched_chunks;
        let chunk_bytes = chunking.chunk_bytes();
        let bytes = count.saturating_mul(chunk_bytes);
        let (threads, each) = engine.divided(engine.plan_threads(count, chunk_bytes, bytes, true));
        let together = (BATCH_BYTES / chunk_bytes).clamp(1, BATCH_CHUNKS).min(count);
        let ahead =
            (threads * AHEAD_BYTES / (together * chunk_bytes)).clamp(threads + 1, 8 * threads);
        let slots = if threads == 1 { 1 } else { ahead.min(count) };
        let mut batches = with_capacity(slots)?;
        batches.resize_with(slots, Batch::default);
        batches.iter_mut().try_for_each(|batch| self.prepare(batch, together))?;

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
                self.store(dataset, plan, batch)
            },
        )
    }

    /// Encodes every chunk into one batch. Any thread may do so, since HDF5 is not called.
    pub(super) fn encode_all(&self) -> Result<Batch> {
        let mut batch = Batch::default();
        self.encode_into(&mut batch).map(|()| batch)
    }

    /// Like [`ChunkWriter::encode_all`], in the memory of an earlier batch.
    pub(super) fn encode_into(&self, batch: &mut Batch) -> Result<()> {
        let Transfer { selection, engine, .. } = self.transfer;
        self.prepare(batch, selection.touched_chunks)?;
        batch.chunks.extend(selection.chunks().map(|number| (number, 0..0)));
        self.encode(batch, engine)
    }

    /// Empties `batch`, and gives it space for so many chunks.
    fn prepare(&self, batch: &mut Batch, chunks: usize) -> Result<()> {
        let bytes = self.transfer.storage.chunk_bytes();
        let bound = self.codec.map_or(Ok(bytes), |codec| codec.encoded_bound(bytes))?;
        batch.chunks.clear();
        reserve(&mut batch.chunks, chunks)?;
        batch.encoded.grow(chunks * bound, 0)
    }

    fn encode(&self, batch: &mut Batch, engine: Engine) -> Result<()> {
        let mut used = 0;
        for (number, span) in &mut batch.chunks {
            let selected = self.transfer.selection.in_chunk(*number);
            if self.whole.iter().zip(&*selected.chunk_offset).all(|(along, at)| along.contains(at))
            {
                let size = self.encode_chunk(&selected, &mut batch.encoded[used..], engine)?;
                *span = used..used + size;
                used += size;
            }
        }
        Ok(())
    }

    fn encode_chunk(
        &self,
        selected: &ChunkSelection<'_>,
        out: &mut [u8],
        engine: Engine,
    ) -> Result<usize> {
        let chunking = self.transfer.storage;
        let all = 0..chunking.chunk_bytes();
        let gather_chunk = |chunk: &mut [u8]| {
            if selected.bytes < chunk.len() {
                repeat(&chunking.padding, chunk);
            }
            selected.for_each_run(all.clone(), |run| {
                self.gather(run.packed, &mut chunk[run.in_chunk..][..run.len])
            });
        };
        let Some(codec) = self.codec else {
            gather_chunk(&mut out[all.clone()]);
            return Ok(all.len());
        };
        let mut encode = |chunk: &[u8]| {
            let written = codec.encode(chunk, (&mut *out).into(), engine);
            written.inspect(|&written| advice::review(&codec.filter, chunk, written))
        };
        if let Some(run) = self.transfer.run_in_array(selected, std::iter::once(all.clone())) {
            return encode(self.array.span(run));
        }
        let mut chunk = Scratch::new(all.len())?;
        gather_chunk(&mut chunk);
        encode(&chunk)
    }

    /// Fills `out` with the packed bytes from offset `packed` on.
    #[inline(always)]
    fn gather(&self, packed: usize, out: &mut [u8]) {
        let Transfer { layout, conversion, engine, .. } = self.transfer;
        layout.for_each_run(packed..packed + out.len(), |done, span| {
            let to = (&mut out[done..][..span.len()]).into();
            copy_run(conversion, self.array.span(span), to, engine.kernel());
        });
    }

    /// Stores each chunk that is whole and new. HDF5 writes the elements of the others.
    pub(super) fn store(
        &self,
        dataset: &dyn Dataset,
        plan: &StorePlan,
        batch: &Batch,
    ) -> Result<()> {
        batch.chunks().try_for_each(|(number, chunk)| {
            let offset = self.transfer.selection.chunk_offset(number);
            if !chunk.is_empty()
                && (plan.all_are_new || !matches!(dataset.status(&offset)?, ChunkStatus::Stored(_)))
            {
                return plan.store_new_chunk(dataset, &offset, chunk);
            }
            self.write_through_hdf5(dataset, number)
        })
    }

    fn write_through_hdf5(&self, dataset: &dyn Dataset, number: usize) -> Result<()> {
        let selected = self.transfer.selection.in_chunk(number);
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
