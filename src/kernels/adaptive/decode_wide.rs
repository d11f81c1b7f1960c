//! Decodes streams of 32-bit or 64-bit values, one in each of eight 64-bit lanes.
//!
//! It works as the narrow decoder does, in two passes over a partition: `read_wide` reads the
//! residuals, and `predict_wide` turns them into values.
//! Each stream's are then written to its place.

use std::array::from_fn;

use super::predict_wide::Predictor;
use super::read_wide::{Lanes, SPARE_WORDS};
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use crate::coding::model::{Model, PARTITION, Parameters, padded};
use crate::coding::rice::{Fault, Reader};
use crate::kernels::isa::{BATCH, Job, Simd, WIDE_LANES, Wide, unroll};
use crate::kernels::{Group, Kernel};

pub(super) fn decode<T: Integer>(
    kernel: Kernel,
    group: &Group<'_>,
    length: usize,
    streams: &mut [(Model, &mut [T])],
) -> Result<(), Fault> {
    let words = group.span(streams.len() - 1).end;
    let partitions = length.div_ceil(PARTITION);
    with_values(words + SPARE_WORDS + padded(partitions) * WIDE_LANES, |buffer: &mut [u32]| {
        let (buffer, parameters) = buffer.split_at_mut(words + SPARE_WORDS);
        let parameters = parameters.as_chunks_mut().0;
        kernel.run(DecodeStreams { group, length, streams, buffer, parameters })
    })
    .map_err(|_| Fault::Memory)?
}

struct DecodeStreams<'a, 'o, T> {
    group: &'a Group<'a>,
    length: usize,
    streams: &'a mut [(Model, &'o mut [T])],
    buffer: &'a mut [u32],
    /// Space for every partition's parameter in every lane.
    parameters: &'a mut [[u32; WIDE_LANES]],
}

impl<T: Integer> Job for DecodeStreams<'_, '_, T> {
    type Output = Result<(), Fault>;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Self::Output {
        let Self { group, length, streams, buffer, parameters } = self;
        // Without vectors, wide lanes are slower than reading each stream alone.
        if const { !S::HAS_WIDE_VECTORS } {
            return super::one_by_one(group, length, streams);
        }
        let first_bit = |lane: usize| 32 * group.span(lane).start as u64;
        // Spare lanes have only partitions of zeros.
        parameters.fill([0; WIDE_LANES]);
        let mut starts = [0; WIDE_LANES];
        for (lane, (model, _)) in streams.iter().enumerate().take(WIDE_LANES) {
            let mut reader = Parameters::new::<T>(group.stream(lane), model);
            for partition in &mut *parameters {
                partition[lane] = reader.next()?;
            }
            starts[lane] = (first_bit(lane) + reader.bit()) as i64;
        }

        let mut lanes =
            Lanes::new(simd, &group.words[..buffer.len() - SPARE_WORDS], buffer, starts);
        let models = from_fn(|lane| streams.get(lane).map(|(model, _)| *model).unwrap_or_default());
        let mut predictor = Predictor::new(simd, &models);
        let mut outs = streams.iter_mut().map(|(_, out)| &mut **out);
        let mut outs: [&mut [T]; WIDE_LANES] = from_fn(|_| outs.next().unwrap_or_default());
        for (start, parameters) in (0..length).step_by(PARTITION).zip(parameters) {
            lanes.start_partition(*parameters);
            for done in (start..length.min(start + PARTITION)).step_by(BATCH) {
                let mut rows = lanes.read::<T>()?;
                predictor.apply::<T>(simd, &mut rows);
                store(simd, rows, &mut outs, done);
            }
        }
        let ends = lanes.cursors();
        (0..streams.len()).try_for_each(|lane| {
            Reader { words: group.stream(lane), bit: ends[lane] as u64 - first_bit(lane) }.finish()
        })
    }
}

/// Writes each lane's values to its stream at index `done`, stopping at the stream's end.
#[inline(always)]
fn store<S: Wide, T: Integer>(
    simd: S,
    rows: [S::Longs; BATCH],
    outs: &mut [&mut [T]; WIDE_LANES],
    done: usize,
) {
    let [a, b, c, d, e, f, g, h] = rows;
    if T::BITS == 64 {
        put(simd.lanes_wide([a, b, c, d]), outs, done);
        put(simd.lanes_wide([e, f, g, h]), outs, done + 4);
    } else {
        let pairs = [pair(simd, a, b), pair(simd, c, d), pair(simd, e, f), pair(simd, g, h)];
        put(simd.lanes_wide(pairs), outs, done);
    }
}

/// Packs two rows of 32-bit values into one, in memory order.
#[inline(always)]
fn pair<S: Wide>(simd: S, first: S::Longs, second: S::Longs) -> S::Longs {
    let (low, high) = if cfg!(target_endian = "big") { (second, first) } else { (first, second) };
    let low = simd.and_wide(low, simd.splat_wide(u32::MAX.into()));
    simd.or_wide(low, simd.left_wide(high, simd.splat_wide(32)))
}

#[inline(always)]
fn put<T: Integer>(lanes: [[i64; 4]; WIDE_LANES], outs: &mut [&mut [T]; WIDE_LANES], at: usize) {
    let count = size_of_val(&lanes[0]) / size_of::<T>();
    unroll!(lane in 0 1 2 3 4 5 6 7 => {
        if at + count <= outs[lane].len() {
            outs[lane][at..at + count].copy_from_slice(bytemuck::cast_slice(&lanes[lane]));
        } else if at < outs[lane].len() {
            put_last(lanes[lane], &mut outs[lane][at..]);
        }
    });
}

#[cold]
fn put_last<T: Integer>(values: [i64; 4], out: &mut [T]) {
    out.copy_from_slice(&bytemuck::cast_slice(&values)[..out.len()]);
}
