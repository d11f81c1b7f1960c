//! Decodes a whole chunk, by handing its segments to the kernel in groups.

use super::Options;
use super::framing::{framing, sample_count};
use crate::base::error::{Error, Result};
use crate::base::memory::zeroed;
use crate::base::pool;
use crate::base::write_only::WriteOnly;
use crate::coding::framing::PartSpan;
use crate::kernels::engine::Engine;
use crate::kernels::{Group, Kernel, MAX_GROUP};

/// Threads take at least this many samples at a time, so that tiny segments do not flood the queue.
const BATCH_SAMPLES: usize = 1 << 16;

/// The number of samples in `chunk`. It is never more than the chunk's bits could hold.
pub fn decoded_len(chunk: &[u8], options: &Options) -> Result<usize> {
    sample_count(chunk, chunk.len(), options)
}

/// Decodes one chunk.
pub fn decode(chunk: &[u8], options: &Options) -> Result<Vec<i16>> {
    let mut samples = zeroed(decoded_len(chunk, options)?)?;
    decode_into(chunk, options, &mut samples, Engine::default())?;
    Ok(samples)
}

/// Decodes `chunk` into the start of `samples` and returns how many there are.
///
/// After an error, the contents of `samples` mean nothing.
pub fn decode_into(
    chunk: &[u8],
    options: &Options,
    samples: &mut [i16],
    engine: Engine,
) -> Result<usize> {
    decode_to(chunk, options, samples.into(), engine)
}

pub(crate) fn decode_to(
    chunk: &[u8],
    options: &Options,
    mut output: WriteOnly<'_, i16>,
    engine: Engine,
) -> Result<usize> {
    let framing = framing(chunk, chunk.len(), options)?;
    let total = framing.bytes / 2;
    let length = framing.part_bytes / 2;
    let samples = output.split_off(total).ok_or_else(|| Error::capacity(2 * output.len()))?;

    let kernel = engine.kernel();
    // One thread with the pipelined kernel is about as fast as two without it. So if splitting
    // would leave each thread too few segments for the pipeline,
    // a thread needs twice the usual work.
    let threads = engine.threads_for(2 * total);
    let threads =
        if total / length > threads * kernel.lanes() { threads } else { engine.threads_for(total) };
    let per_group = kernel.group_size(total / length, length, threads);
    let per_batch = per_group * BATCH_SAMPLES.div_ceil(per_group.saturating_mul(length));

    let mut cursor = framing.cursor();
    let batches = samples
        .chunks(per_batch.saturating_mul(length))
        .map(|samples| Ok((cursor.split_off(chunk, samples.len().div_ceil(length))?, samples)));
    pool::for_each(threads, batches, |batch: Result<_>| {
        let (mut cursor, samples) = batch?;
        let mut group: [PartSpan; MAX_GROUP] = std::array::from_fn(|_| PartSpan::default());
        for samples in samples.chunks(per_group.saturating_mul(length)) {
            let group = &mut group[..samples.len().div_ceil(length)];
            for segment in &mut *group {
                *segment = cursor.next_part(chunk)?;
            }
            decode_segments(chunk, group, length, options, samples, kernel)?;
        }
        Ok(())
    })?;
    cursor.finish(chunk).map(|()| total)
}

/// Decodes a group of segments, which lie in `stored` in ascending order, end to end into `samples`.
pub(crate) fn decode_segments(
    stored: &[u8],
    group: &[PartSpan],
    length: usize,
    options: &Options,
    samples: WriteOnly<'_, i16>,
    kernel: Kernel,
) -> Result<()> {
    // Lanes hold 32-bit bit offsets,
    // so offsets are taken from the group's first word and not the chunk's.
    let origin = group[0].span.start;
    let mut lanes = Group::new(stored[origin..].as_chunks().0);
    for PartSpan { span, .. } in group {
        lanes.push((span.start - origin) / 4 + 1..(span.end - origin) / 4);
    }
    kernel
        .decode_segments(&lanes, length, options.prefilter(), options.k, samples)
        .map_err(|(lane, fault)| fault.in_part("segment", group[lane].part))
}
