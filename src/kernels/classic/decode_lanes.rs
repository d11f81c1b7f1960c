//! Decodes across segments. One run of codes is serial, so each lane takes a segment of its own.
//!
//! A step reads eight codes in every lane, and undoes the prefilter on those rows. The rows collect
//! in a tile, which is transposed to give each segment its samples. A plain reader finishes the
//! last few samples of each segment, and checks its end.

use crate::base::write_only::WriteOnly;
use crate::coding::prefilter::Prefilter;
use crate::coding::rice::Fault;
use crate::kernels::isa::{
    Job, MAX_LANE_K, MAX_LANES, PerLane, STEP, Simd, each_code, finish_streaming,
};
use crate::kernels::lanes::{TILE_ROWS, Tile, prefetch_output};
use crate::kernels::{Group, Kernel};

/// Longer segments go one at a time, which keeps a group's bit offsets within 32 bits.
const MAX_LANE_SAMPLES: usize = 1 << 22;

/// From this length on, a segment can fill the lanes by itself.
const LONG_SEGMENT: usize = 4096;

impl Kernel {
    /// How many of `segments` segments to pass to [`Kernel::decode_segments`] at a time.
    pub(crate) fn group_size(self, segments: usize, length: usize, threads: usize) -> usize {
        let lanes = self.lanes();
        // One at a time is about half as fast, which pays only if it frees enough threads.
        let starves_threads = length >= LONG_SEGMENT && threads > 2 * segments.div_ceil(lanes);
        if starves_threads || length > MAX_LANE_SAMPLES { 1 } else { lanes }
    }

    /// Decodes a group's segments of `length` samples into `out`; the last may be shorter.
    ///
    /// An error names the segment's place in the group.
    pub(crate) fn decode_segments(
        self,
        group: &Group<'_>,
        length: usize,
        prefilter: Prefilter<'_>,
        k: u32,
        mut out: WriteOnly<'_, i16>,
    ) -> Result<(), (usize, Fault)> {
        let whole = out.len() / length;
        let fewest = self.lanes() / if length >= LONG_SEGMENT { 2 } else { 8 };
        let suits_lanes = whole > fewest
            && length >= STEP
            && k <= MAX_LANE_K
            && group.spans[whole - 1].1 <= MAX_LANES * MAX_LANE_SAMPLES * 7 / 8;
        let in_lanes = if suits_lanes { whole } else { 0 };

        if let Some(side_by_side) = out.split_off(in_lanes * length).filter(|_| suits_lanes) {
            self.run(DecodeLanes { group, length, prefilter, k, out: side_by_side })?;
        }
        for (lane, segment) in (in_lanes..).zip(out.chunks(length)) {
            self.decode_single(group.stream(lane), prefilter, k, segment)
                .map_err(|fault| (lane, fault))?;
        }
        Ok(())
    }
}

/// The inverse of a prefilter, in every lane at once.
trait Inverse<S: Simd> {
    /// False if `next` returns residuals, to be inverted afterwards.
    const GIVES_SAMPLES: bool = true;
    fn next(&mut self, simd: S, residuals: S::Row) -> S::Row;
}

struct Delta<S: Simd>(S::Row);

impl<S: Simd> Inverse<S> for Delta<S> {
    #[inline(always)]
    fn next(&mut self, simd: S, residuals: S::Row) -> S::Row {
        self.0 = simd.add(self.0, residuals);
        self.0
    }
}

/// Up to `N + 1` taps with a lead of 1 or -1.
struct Feedback<S: Simd, const N: usize> {
    lead: S::Row,
    weights: [S::Row; N],
    history: [S::Row; N],
}

impl<S: Simd, const N: usize> Feedback<S, N> {
    #[inline(always)]
    fn new(simd: S, prefilter: Prefilter<'_>) -> Self {
        let (lead, scalars) = prefilter.feedback::<N>();
        let history = [simd.splat(0); N];
        let mut weights = history;
        for (weight, scalar) in weights.iter_mut().zip(scalars) {
            *weight = simd.splat(scalar);
        }
        Self { lead: simd.splat(lead), weights, history }
    }
}

impl<S: Simd, const N: usize> Inverse<S> for Feedback<S, N> {
    #[inline(always)]
    fn next(&mut self, simd: S, residuals: S::Row) -> S::Row {
        let mut samples = simd.mul(residuals, self.lead);
        for age in (0..N).rev() {
            samples = simd.add(samples, simd.mul(self.history[age], self.weights[age]));
            self.history[age] = if age == 0 { samples } else { self.history[age - 1] };
        }
        samples
    }
}

/// For prefilters too long for the lanes, or with a lead to divide by.
struct Deferred;

impl<S: Simd> Inverse<S> for Deferred {
    const GIVES_SAMPLES: bool = false;

    #[inline(always)]
    fn next(&mut self, _: S, residuals: S::Row) -> S::Row {
        residuals
    }
}

struct DecodeLanes<'a> {
    group: &'a Group<'a>,
    length: usize,
    prefilter: Prefilter<'a>,
    k: u32,
    out: WriteOnly<'a, i16>,
}

impl Job for DecodeLanes<'_> {
    type Output = Result<(), (usize, Fault)>;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Self::Output {
        let prefilter = self.prefilter;
        match prefilter.0.len() {
            _ if prefilter.is_delta() => self.decode(simd, Delta::<S>(simd.splat(0))),
            _ if !prefilter.always_inverts() => self.decode(simd, Deferred),
            ..=4 => self.decode(simd, Feedback::<S, 3>::new(simd, prefilter)),
            5..=13 => self.decode(simd, Feedback::<S, 12>::new(simd, prefilter)),
            _ => self.decode(simd, Deferred),
        }
    }
}

impl DecodeLanes<'_> {
    #[inline(always)]
    fn decode<S: Simd, I: Inverse<S>>(
        mut self,
        simd: S,
        mut inverse: I,
    ) -> Result<(), (usize, Fault)> {
        let Self { group, length, .. } = self;
        let active = self.out.len() / length;
        let k = PerLane([self.k; MAX_LANES]);
        let mut cursors = group.cursors(active);
        let in_steps = length - length % STEP;
        let mut tile = Tile::new(simd);
        let mut invalid = 0;
        let mut done = 0;
        // A short first tile lets the later ones store whole cache lines.
        let mut tile_rows = TILE_ROWS - (self.out.as_ptr().addr() % 64 / 2) / STEP * STEP;
        // Stores that bypass the cache save reading the memory first, but must fill whole lines.
        let streams = cfg!(target_arch = "x86_64")
            && S::LANES > 8
            && self.out.is_cold()
            && (2 * length).is_multiple_of(64)
            && self.out.as_ptr().addr().is_multiple_of(2 * STEP);
        while done < in_steps {
            let rows = tile_rows.min(in_steps - done);
            // A copy, so that the compiler keeps the cursors themselves in vectors.
            let starts = std::hint::black_box(cursors);
            for index in 0..rows / STEP {
                // The hardware cannot follow this many streams, so each step prefetches for a few.
                let share = S::LANES * STEP / TILE_ROWS;
                let first = index * S::LANES * STEP / TILE_ROWS;
                for lane in first..first + share.max(index % 2) {
                    starts.prefetch(group.words, lane);
                    if !streams {
                        prefetch_output(self.out.as_ptr(), lane * length + done);
                    }
                }
                let (mut values, failed) = cursors.read::<S, 16>(simd, group.words, &k);
                invalid |= failed;
                each_code!(code => {
                    values[code] = inverse.next(simd, simd.unzigzag(values[code]));
                });
                tile.put_step(index, values);
            }
            tile.transpose(rows);
            for lane in 0..active {
                let out = self.out.part(lane * length + done..lane * length + done + rows);
                if streams && rows == TILE_ROWS {
                    tile.stream_lane(lane, out);
                } else {
                    tile.copy_lane(lane, out);
                }
            }
            done += rows;
            tile_rows = TILE_ROWS;
        }
        if streams {
            finish_streaming();
        }

        for (lane, mut segment) in self.out.chunks(length).enumerate() {
            if invalid & (1 << lane) != 0 {
                return Err((lane, Fault::Code));
            }
            let mut reader = group.reader(lane, &cursors);
            reader
                .residuals(self.k, segment.part(done..length).cleared())
                .and_then(|()| reader.finish())
                .map_err(|fault| (lane, fault))?;
            let inverted = if I::GIVES_SAMPLES { done } else { 0 };
            // SAFETY: the tiles wrote the first `done` samples, and the reader the rest.
            self.prefilter.invert(unsafe { segment.assume_written() }, inverted);
        }
        Ok(())
    }
}
