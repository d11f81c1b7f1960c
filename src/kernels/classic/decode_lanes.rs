//! Decodes across segments. One run of codes is serial, so each lane takes a segment of its own.
//!
//! A batch reads eight codes in every lane, and undoes the prefilter on those rows. The rows collect
//! in a tile, which is transposed to give each segment its samples. A scalar reader finishes the
//! last few samples of each segment, and checks its end.

use super::inverse::{Inverse, with_inverse};
use crate::base::write_only::WriteOnly;
use crate::coding::prefilter::Prefilter;
use crate::coding::rice::Fault;
use crate::kernels::Group;
use crate::kernels::isa::{BATCH, Job, MAX_LANES, PerLane, Simd, each_code, finish_streaming};
use crate::kernels::lanes::{Cursors, TILE_ROWS, Tile, prefetch_output};

/// Whole segments of `length` samples, which fill `out`.
pub(super) struct DecodeLanes<'a> {
    pub(super) group: &'a Group<'a>,
    pub(super) length: usize,
    pub(super) prefilter: Prefilter<'a>,
    pub(super) k: u32,
    pub(super) out: WriteOnly<'a, i16>,
}

impl Job for DecodeLanes<'_> {
    type Output = Result<(), (usize, Fault)>;

    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) -> Self::Output {
        let cursors = self.group.cursors(0..self.out.len() / self.length);
        with_inverse!(simd, self.prefilter, inverse => {
            let progress = Progress { first: 0, done: 0, cursors, invalid: 0, inverse };
            // SAFETY: no sample is claimed to be written.
            unsafe { self.resume(simd, progress) }
        })
    }
}

/// How far one group of lanes has got, in the segments from number `first` on.
pub(super) struct Progress<I> {
    pub(super) first: usize,
    /// The samples of each segment that are decoded: a multiple of `BATCH`.
    pub(super) done: usize,
    pub(super) cursors: Cursors,
    /// A bit for each lane that has met an invalid code.
    pub(super) invalid: u32,
    pub(super) inverse: I,
}

impl DecodeLanes<'_> {
    /// Decodes the rest of one group's segments.
    ///
    /// # Safety
    /// The first `done` samples of each of those segments must have been written.
    #[inline(always)]
    pub(super) unsafe fn resume<S: Simd, I: Inverse<S>>(
        &mut self,
        simd: S,
        Progress { first, mut done, mut cursors, mut invalid, mut inverse }: Progress<I>,
    ) -> Result<(), (usize, Fault)> {
        let Self { group, length, .. } = *self;
        if length - done < BATCH {
            // SAFETY: all but the last `length % BATCH` samples are written.
            return unsafe {
                self.finish_segments(first, &cursors, invalid, S::LANES, I::GIVES_SAMPLES)
            };
        }
        let k = PerLane([self.k; MAX_LANES]);
        let mut out = self.out.part(first * length..self.out.len());
        let active = (out.len() / length).min(S::LANES);
        let in_batches = length - length % BATCH;
        let mut tile = Tile::new(simd);
        // A short first tile lets the later ones store whole cache lines.
        let mut tile_rows = TILE_ROWS - ((out.as_ptr().addr() + 2 * done) % 64 / 2) / BATCH * BATCH;
        // Non-temporal stores save reading the memory first, but must fill whole cache lines.
        let streams = cfg!(target_arch = "x86_64")
            && S::LANES > 8
            && out.is_non_temporal()
            && (2 * length).is_multiple_of(64)
            && out.as_ptr().addr().is_multiple_of(2 * BATCH);
        while done < in_batches {
            let rows = tile_rows.min(in_batches - done);
            // A copy, so that the compiler keeps the cursors themselves in vectors.
            let starts = std::hint::black_box(cursors);
            for index in 0..rows / BATCH {
                // The hardware prefetcher cannot follow this many streams, so each batch prefetches
                // for a few lanes.
                let share = S::LANES * BATCH / TILE_ROWS;
                let start = index * S::LANES * BATCH / TILE_ROWS;
                for lane in start..start + share.max(index % 2) {
                    starts.prefetch(group.words, lane);
                    if !streams {
                        prefetch_output(out.as_ptr(), lane * length + done);
                    }
                }
                let (mut values, failed) = cursors.read::<S, 16>(simd, group.words, &k);
                invalid |= failed;
                each_code!(code => {
                    values[code] = inverse.next(simd, simd.unzigzag(values[code]));
                });
                tile.put_batch(index, values);
            }
            tile.transpose(rows);
            for lane in 0..active {
                let out = out.part(lane * length + done..lane * length + done + rows);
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

        // SAFETY: the loop has written the first `in_batches` samples of every segment.
        unsafe { self.finish_segments(first, &cursors, invalid, S::LANES, I::GIVES_SAMPLES) }
    }

    /// Reads the last samples, and checks the end, of the segments that were in `lanes` lanes from
    /// segment `first` on.
    ///
    /// # Safety
    /// In each of those segments, all samples but the last `length % BATCH` must have been written.
    #[inline(always)]
    unsafe fn finish_segments(
        &mut self,
        first: usize,
        cursors: &Cursors,
        invalid: u32,
        lanes: usize,
        has_samples: bool,
    ) -> Result<(), (usize, Fault)> {
        let length = self.length;
        let done = length - length % BATCH;
        let segments = self.out.part(first * length..self.out.len()).chunks(length);
        for (lane, mut segment) in segments.take(lanes).enumerate() {
            if invalid & (1 << lane) != 0 {
                return Err((first + lane, Fault::Code));
            }
            let mut reader = self.group.reader(first + lane, cursors.at.0[lane]);
            reader
                .residuals(self.k, segment.part(done..length).cleared())
                .and_then(|()| reader.finish())
                .map_err(|fault| (first + lane, fault))?;
            let inverted = if has_samples { done } else { 0 };
            if inverted < length {
                // SAFETY: the lanes wrote the first `done` samples, and the reader the rest.
                self.prefilter.invert(unsafe { segment.assume_written() }, inverted);
            }
        }
        Ok(())
    }
}
