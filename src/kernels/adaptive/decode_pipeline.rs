//! Decodes more 16-bit streams than there are lanes, through the pipeline of `lanes/pipeline.rs`.

use super::lane_models::{LaneFields, Models};
use crate::base::memory::with_capacity;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use crate::coding::model::{Model, PARTITION, padded};
use crate::coding::rice::Fault;
use crate::kernels::isa::{BATCH, MAX_LANES, PairJob, PairSimd, Simd};
use crate::kernels::lanes::{LaneFormat, LaneGroup, MAX_PAIR_K, decode_groups};
use crate::kernels::{Group, Kernel};

/// A partition's parameter in every lane.
type Parameters = [i16; MAX_LANES];

/// Whether the streams' codes are short enough for pairs, to judge by their sizes.
pub(super) fn suits(kernel: Kernel, group: &Group<'_>, count: usize, length: usize) -> bool {
    // A code takes about `k + 2.3` bits. A stream's `k` varies from partition to partition, and one lane with
    // long codes slows its whole group.
    let most_words = length * (MAX_PAIR_K as usize + 1) / 32 + 2;
    group.suits_pipeline(kernel, count, 2 * padded(length))
        && (0..count).map(|stream| group.span(stream).len()).sum::<usize>() <= count * most_words
}

/// How many of a group's partitions are too loud for pairs, in some lane.
#[inline(always)]
fn count_loud(parameters: &[Parameters], lanes: usize) -> usize {
    let is_loud = |row: &&Parameters| {
        row[..lanes].iter().fold(false, |any, &parameter| any | (parameter > MAX_PAIR_K as i16 + 1))
    };
    parameters.iter().filter(is_loud).count()
}

/// `T` must have 16 bits. Returns false if it gave up, because escapes or long codes were frequent.
pub(super) fn decode<T: Integer>(
    kernel: Kernel,
    group: &Group<'_>,
    length: usize,
    streams: &mut [(Model, &mut [T])],
) -> Result<bool, Fault> {
    let rows = padded(length.div_ceil(PARTITION)) * streams.len().div_ceil(kernel.lanes());
    with_values(rows, |parameters| {
        kernel.run_pipeline(DecodeStreams { group, length, streams, parameters })
    })
    .map_err(|_| Fault::Memory)?
}

struct Adaptive<'a, S: Simd> {
    models: Models<S>,
    parameters: &'a [Parameters],
}

impl<S: Simd> LaneFormat<S> for Adaptive<'_, S> {
    const HAS_IDLE_LANES: bool = true;

    /// The unpipelined decoder cannot resume a stream, so giving up pays only near the start.
    fn last_chance(batches: usize) -> usize {
        batches / 8
    }

    #[inline(always)]
    fn parameters(&self, simd: S, batch: usize) -> Option<S::Row> {
        const PARTITION_BATCHES: usize = PARTITION / BATCH;
        if batch.is_multiple_of(PARTITION_BATCHES) {
            Some(simd.load(&self.parameters[batch / PARTITION_BATCHES]))
        } else {
            None
        }
    }

    #[inline(always)]
    fn samples(&mut self, simd: S, code: usize, residuals: S::Row) -> S::Row {
        self.models.next::<16>(simd, code, residuals)
    }
}

struct DecodeStreams<'a, 'o, T> {
    group: &'a Group<'a>,
    length: usize,
    streams: &'a mut [(Model, &'o mut [T])],
    /// A buffer for the parameters of every partition, for one group of lanes after another.
    parameters: &'a mut [Parameters],
}

impl<T: Integer> PairJob for DecodeStreams<'_, '_, T> {
    type Output = Result<bool, Fault>;

    #[inline(always)]
    fn run<S: PairSimd>(self, simd: S) -> Self::Output {
        let Self { group, length, streams, parameters } = self;
        let count = streams.len();
        let mut groups = with_capacity(count.div_ceil(S::LANES)).map_err(|_| Fault::Memory)?;
        let (partitions, mut loud) = (length.div_ceil(PARTITION), 0);
        let buffers = parameters.chunks_mut(padded(partitions));
        for (index, (streams, parameters)) in streams.chunks_mut(S::LANES).zip(buffers).enumerate()
        {
            let fields = LaneFields::of(streams, S::LANES);
            let mut cursors = group.cursors(index * S::LANES..count);
            fields.read_parameters::<S, T>(simd, group.words, &mut cursors, parameters)?;
            loud += count_loud(&parameters[..partitions], S::LANES);
            let format = Adaptive { models: Models::new(simd, &fields), parameters };
            let mut outputs =
                streams.iter_mut().map(|(_, out)| bytemuck::cast_slice_mut(out).into());
            groups.push(LaneGroup::new(simd, cursors, format, &mut outputs));
        }
        // Streams of echoes can be small although many partitions are loud, because the rest are quiet.
        if 5 * loud > 2 * partitions * groups.len() {
            return Ok(false);
        }
        let batches = padded(length) / BATCH;
        if decode_groups(simd, group.words, &mut groups, batches) < batches {
            return Ok(false);
        }

        for (first, lanes) in (0..count).step_by(S::LANES).zip(&groups) {
            if lanes.invalid != 0 {
                return Err(Fault::Code);
            }
            for (stream, cursor) in (first..count).zip(lanes.cursors().at.0).take(S::LANES) {
                group.reader(stream, cursor).finish()?;
            }
        }
        Ok(true)
    }
}
