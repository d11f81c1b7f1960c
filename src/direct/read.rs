//! Shares the chunks of a read among the threads.
//!
//! Small chunks go through a pipeline, a batch to a thread. Large or few chunks are taken a wave at
//! a time: each thread starts on a chunk of its own, and then helps with those that are not done.
//! Threads cannot share a gzip chunk, so those always go through the pipeline.

use super::decode::{Decoder, OpenChunk};
use super::locate::{Batch, Locator};
use super::outcome::Outcome;
use super::{BYTES_BETWEEN_PAUSES, Transfer};
use crate::base::memory::with_capacity;
use crate::base::pool;
use crate::base::shared_array::SharedArray;
use crate::chunk::codec::Codec;
use crate::hdf5::Dataset;
use crate::kernels::engine::{LARGE_CHUNK_BYTES, ThreadPlan};

/// The most chunks in a batch. It limits the memory for the list of chunks when they are tiny.
const BATCH_CHUNKS: usize = 1024;

/// The decoded bytes of a wave, for each thread: some 10 ms of work. Threads wait for each other, and
/// Ctrl-C is noticed, only at its end.
const WAVE_BYTES: usize = 32 << 20;

/// Inflating a byte takes about as long as decoding this many of ours.
const GZIP_COST: usize = 8;

/// Small gzip chunks that decode to this much are read from the file with one call.
const GZIP_GROUP_BYTES: usize = 256 << 10;

/// Each thread holds a few copies of a gzip chunk. Beyond two threads, their chunks may total this.
const GZIP_HELD_BYTES: usize = 256 << 20;

/// An estimate of the work in bytes: those selected, plus a quarter of each further chunk, for
/// reading it and finding its parts. A gzip chunk is decoded whole.
pub(super) fn work(Transfer { storage, selection, .. }: &Transfer<'_>) -> usize {
    if storage.filters.ours().is_none() {
        return selection
            .touched_chunks
            .saturating_mul(storage.chunk_bytes())
            .saturating_mul(GZIP_COST);
    }
    let further = (selection.touched_chunks - 1).saturating_mul(storage.chunk_bytes() / 4);
    selection.bytes().saturating_add(further)
}

/// How many chunks to decode together. They are then decoded whole, which pays if most of each is
/// selected, or if each is a single segment in any case.
fn group(Transfer { storage, selection, engine, .. }: &Transfer<'_>) -> usize {
    let (count, chunk_bytes) = (selection.touched_chunks, storage.chunk_bytes());
    let Some(codec) = storage.filters.ours() else {
        return (GZIP_GROUP_BYTES / chunk_bytes).clamp(1, BATCH_CHUNKS);
    };
    let wants_most = 2 * selection.bytes() > count.saturating_mul(chunk_bytes)
        || codec.has_one_part(chunk_bytes);
    if wants_most && count > 1 { codec.chunks_together(chunk_bytes, engine.kernel()) } else { 1 }
}

/// Returns whether HDF5 had to read some chunks that decode to another size than a chunk has.
pub(super) fn read(
    dataset: &dyn Dataset,
    transfer: &Transfer<'_>,
    array: &SharedArray<'_>,
) -> Outcome<bool> {
    let Transfer { storage, selection, engine, .. } = *transfer;
    let group = group(transfer);
    let locator = Locator::new(dataset, storage, selection, group > 1)?;
    let decoder = Decoder { transfer, array, file: dataset.file() };
    let Some(codec) = storage.filters.ours() else {
        // Falling back half way would add much to HDF5's time.
        locator.require_all_coded()?;
        let most = (GZIP_HELD_BYTES / storage.chunk_bytes()).max(2).min(selection.touched_chunks);
        let threads = engine.threads_for(work(transfer)).min(most);
        return in_batches(dataset, locator, &decoder, threads, group);
    };
    match engine.plan_threads(
        selection.touched_chunks,
        storage.chunk_bytes(),
        work(transfer),
        false,
    ) {
        ThreadPlan::WithinChunks(threads) => {
            in_waves(dataset, locator, &decoder, codec, threads).map(|()| false)
        }
        ThreadPlan::AcrossChunks(threads) => in_batches(dataset, locator, &decoder, threads, group),
    }
}

/// For a small read that another thread will decode: its chunks, and how many to decode together.
pub(super) fn locate_all(
    dataset: &dyn Dataset,
    transfer: &Transfer<'_>,
) -> Outcome<(Batch, usize)> {
    let Transfer { storage, selection, .. } = *transfer;
    let (mut batch, group) = (Batch::default(), group(transfer));
    let mut locator = Locator::new(dataset, storage, selection, group > 1)?;
    locator.fill(&mut batch, &mut selection.chunks(), selection.touched_chunks)?;
    Ok((batch, group))
}

/// `group` is how many chunks to decode together.
fn in_batches(
    dataset: &dyn Dataset,
    mut locator: Locator<'_>,
    decoder: &Decoder<'_>,
    threads: usize,
    group: usize,
) -> Outcome<bool> {
    let Transfer { storage, selection, .. } = *decoder.transfer;
    let count = selection.touched_chunks;
    let chunk_bytes = storage.chunk_bytes();
    let together =
        (LARGE_CHUNK_BYTES / chunk_bytes).min(count / (4 * threads)).clamp(1, BATCH_CHUNKS);
    let together = together.next_multiple_of(group.min(count.div_ceil(threads)));
    let mut batches = with_capacity(2 * threads)?;
    batches.resize_with(if threads == 1 { 1 } else { 2 * threads }, Batch::default);
    let mut numbers = selection.chunks();
    let mut since_pause = 0;
    let (mut located, mut has_irregular) = (Ok(()), false);
    pool::pipeline(
        threads,
        &mut batches,
        &mut |batch| {
            if since_pause >= threads * BYTES_BETWEEN_PAUSES {
                since_pause = 0;
                dataset.pause()?;
            }
            since_pause += together * chunk_bytes.max(4096);
            Ok(locator.fill(batch, &mut numbers, together).unwrap_or_else(|unhandled| {
                located = Err(unhandled);
                false
            }))
        },
        &|batch| decoder.decode_regular(batch, group).map(|left| batch.irregular = left),
        &mut |batch| {
            has_irregular |= !batch.irregular.is_empty();
            decoder.read_irregular(dataset, batch)
        },
    )?;
    located.map(|()| has_irregular)
}

fn in_waves(
    dataset: &dyn Dataset,
    mut locator: Locator<'_>,
    decoder: &Decoder<'_>,
    codec: &Codec,
    threads: usize,
) -> Outcome {
    let Transfer { storage, selection, .. } = *decoder.transfer;
    let each = if locator.fetches() { 1 } else { (WAVE_BYTES / storage.chunk_bytes()).max(1) };
    let mut numbers = selection.chunks();
    let mut wave = Batch::default();
    let mut left = selection.touched_chunks;
    while locator.fill(&mut wave, &mut numbers, left.min(each * threads))? {
        let sharing = threads.div_ceil(wave.chunks.len());
        let mut opened = with_capacity(wave.chunks.len())?;
        for chunk in &wave.chunks {
            let source = chunk.source(decoder.file, &wave.fetched);
            opened.push(decoder.open(codec, chunk, source, sharing)?);
        }
        // A thread that comes to a chunk a second time helps with what is left of it, if anything.
        let again = opened.iter().rev().cycle().take(threads - 1);
        pool::for_each(threads, opened.iter().chain(again), OpenChunk::drain)?;
        left -= wave.chunks.len();
        if left > 0 {
            dataset.pause()?;
        }
    }
    Ok(())
}
