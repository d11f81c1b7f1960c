//! Each lane's place in the codes, and the choice between the two ways to read a batch.

use crate::coding::rice::Word;
use crate::kernels::isa::{BATCH, MAX_LANES, PerLane, Simd, prefetch};

#[derive(Clone, Copy)]
pub(in crate::kernels) struct Cursors {
    /// Bit offsets.
    pub(in crate::kernels) at: PerLane,
    /// How many batches to wait before trying `read_easy` again. A failed try is wasted work, so
    /// the wait doubles on data that is full of escapes.
    wait: u32,
    next_wait: u32,
}

impl Cursors {
    #[inline(always)]
    pub(in crate::kernels) fn new(at: PerLane) -> Self {
        Self { at, wait: 0, next_wait: 0 }
    }

    /// Prefetches a lane's words for the next tile.
    #[inline(always)]
    pub(in crate::kernels) fn prefetch(&self, words: &[Word], lane: usize) {
        for line in 2..5 {
            prefetch(words.as_ptr(), self.at.0[lane % MAX_LANES] as usize / 32 + 16 * line);
        }
    }

    /// See [`Simd::read`].
    #[inline(always)]
    pub(in crate::kernels) fn read<S: Simd, const WIDTH: u32>(
        &mut self,
        simd: S,
        words: &[Word],
        k: &PerLane,
    ) -> ([S::Row; BATCH], u32) {
        if self.wait > 0 {
            self.wait -= 1;
        } else if let Some(rows) = simd.read_easy(words, &mut self.at, k) {
            self.next_wait /= 2;
            return (rows, 0);
        } else {
            self.wait = self.next_wait;
            self.next_wait = (2 * self.next_wait + 1).min(31);
        }
        simd.read::<WIDTH>(words, &mut self.at, k)
    }
}
