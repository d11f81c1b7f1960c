//! Collects rows of one sample from each stream, and writes them out stream by stream.

use super::simd::{STEP, Simd};

/// Rows in a tile: a few cache lines for each stream, and the whole well within the L1 cache.
pub(super) const TILE_ROWS: usize = 128;

pub(super) struct Tile<S: Simd> {
    simd: S,
    rows: [S::Row; TILE_ROWS],
}

impl<S: Simd> Tile<S> {
    #[inline(always)]
    pub(super) fn new(simd: S) -> Self {
        let rows = [simd.splat(0); TILE_ROWS];
        Self { simd, rows }
    }

    /// The first `rows` rows, to be filled a step at a time.
    #[inline(always)]
    pub(super) fn steps(&mut self, rows: usize) -> &mut [[S::Row; STEP]] {
        self.rows[..rows].as_chunks_mut().0
    }

    /// Readies the first `rows` rows for [`Tile::copy_lane`].
    #[inline(always)]
    pub(super) fn transpose(&mut self, rows: usize) {
        for square in self.rows[..rows.next_multiple_of(S::LANES)].chunks_exact_mut(S::LANES) {
            self.simd.transpose(square);
        }
    }

    /// Fills `out` with the first samples of one stream.
    #[inline(always)]
    pub(super) fn copy_lane(&self, lane: usize, out: &mut [i16]) {
        let mut index = lane;
        let mut pieces = out.chunks_exact_mut(S::LANES);
        for piece in &mut pieces {
            self.simd.store(self.rows[index], piece);
            index += S::LANES;
        }
        let rest = pieces.into_remainder();
        if !rest.is_empty() {
            let mut last = [0; super::MAX_LANES];
            self.simd.store(self.rows[index], &mut last);
            rest.copy_from_slice(&last[..rest.len()]);
        }
    }
}
