//! Decodes more segments than there are lanes, through the pipeline of `lanes/pipeline.rs`.

use super::decode_lanes::{DecodeLanes, Progress};
use super::inverse::{Inverse, with_inverse};
use crate::base::memory::with_capacity;
use crate::coding::rice::Fault;
use crate::kernels::isa::{BATCH, PairJob, PairSimd, Simd};
use crate::kernels::lanes::{LaneFormat, LaneGroup, decode_groups};

/// Every lane has the same `k`, from start to end.
struct Classic<I> {
    k: u32,
    inverse: I,
}

impl<S: Simd, I: Inverse<S>> LaneFormat<S> for Classic<I> {
    const HAS_IDLE_LANES: bool = false;

    /// Switching to the unpipelined decoder costs about as much as some batches, so it does not pay
    /// near the end.
    fn last_chance(batches: usize) -> usize {
        batches.saturating_sub(32)
    }

    #[inline(always)]
    fn parameters(&self, simd: S, batch: usize) -> Option<S::Row> {
        if batch == 0 { Some(simd.splat(self.k as i16 + 1)) } else { None }
    }

    #[inline(always)]
    fn samples(&mut self, simd: S, _: usize, residuals: S::Row) -> S::Row {
        self.inverse.next(simd, residuals)
    }
}

impl PairJob for DecodeLanes<'_> {
    type Output = Result<(), (usize, Fault)>;

    #[inline(always)]
    fn run<S: PairSimd>(self, simd: S) -> Self::Output {
        with_inverse!(simd, self.prefilter, inverse => self.decode_interleaved(simd, inverse))
    }
}

impl DecodeLanes<'_> {
    #[inline(always)]
    fn decode_interleaved<S: PairSimd, I: Inverse<S>>(
        mut self,
        simd: S,
        inverse: I,
    ) -> Result<(), (usize, Fault)> {
        let Self { group, length, k, .. } = self;
        let count = self.out.len() / length;
        let batches = length / BATCH;
        let mut groups = with_capacity(count.div_ceil(S::LANES)).map_err(|_| (0, Fault::Memory))?;
        let segments = self.out.part(0..count * length).chunks(length);
        let mut streams = segments.filter_map(|mut segment| segment.split_off(batches * BATCH));
        for first in (0..count).step_by(S::LANES) {
            let cursors = group.cursors(first..count);
            groups.push(LaneGroup::new(simd, cursors, Classic { k, inverse }, &mut streams));
        }
        let done = BATCH * decode_groups(simd, group.words, &mut groups, batches);

        let mut ends = [None; 3];
        for (end, lanes) in ends.iter_mut().zip(&groups) {
            *end = Some((lanes.cursors(), lanes.invalid, lanes.format.inverse));
        }
        drop((groups, streams));
        for (index, &(cursors, invalid, inverse)) in ends.iter().flatten().enumerate() {
            let progress = Progress { first: index * S::LANES, done, cursors, invalid, inverse };
            // SAFETY: `decode_groups` has written the first `done` samples of every segment.
            unsafe { self.resume(simd, progress) }?;
        }
        Ok(())
    }
}
