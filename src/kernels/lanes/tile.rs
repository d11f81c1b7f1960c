//! Collects rows of one sample from each stream, and writes them out stream by stream.

use crate::base::write_only::WriteOnly;
use crate::coding::integer::Integer;
use crate::kernels::isa::{BATCH, Simd, prefetch};

/// Rows in a tile: a few cache lines for each stream, and the whole well within the L1 cache.
pub(in crate::kernels) const TILE_ROWS: usize = 128;

pub(in crate::kernels) struct Tile<S: Simd> {
    simd: S,
    rows: [S::Row; TILE_ROWS],
}

impl<S: Simd> Tile<S> {
    #[inline(always)]
    pub(in crate::kernels) fn new(simd: S) -> Self {
        let rows = [simd.splat(0); TILE_ROWS];
        Self { simd, rows }
    }

    /// Takes the rows of batch number `index`. Half of the transposing is done here, while they
    /// are in registers.
    #[inline(always)]
    pub(in crate::kernels) fn put_batch(&mut self, index: usize, mut rows: [S::Row; BATCH]) {
        self.simd.transpose_blocks(&mut rows);
        self.rows.as_chunks_mut().0[index] = rows;
    }

    /// Finishes transposing the first `rows` rows, for [`Tile::copy_lane`].
    #[inline(always)]
    pub(in crate::kernels) fn transpose(&mut self, rows: usize) {
        for square in self.rows[..rows.next_multiple_of(S::LANES)].chunks_exact_mut(S::LANES) {
            self.simd.mirror_blocks(square);
        }
    }

    /// Like [`Tile::copy_lane`] for a full tile, with [`Simd::stream`].
    #[inline(always)]
    pub(in crate::kernels) fn stream_lane(&self, lane: usize, mut out: WriteOnly<'_, i16>) {
        for first in (0..TILE_ROWS).step_by(S::LANES) {
            self.simd.stream(self.rows[first + lane % S::LANES], out.part(first..first + S::LANES));
        }
    }

    /// Fills `out` with the first samples of one stream.
    #[inline(always)]
    pub(in crate::kernels) fn copy_lane<T: Integer>(&self, lane: usize, mut out: WriteOnly<'_, T>) {
        if out.len() == TILE_ROWS {
            // The usual case, in which every bound is known to the compiler.
            for square in 0..TILE_ROWS / S::LANES {
                let piece = out.part(square * S::LANES..(square + 1) * S::LANES);
                store::<S, T>(self.simd, &self.rows[square * S::LANES + lane % S::LANES], piece);
            }
            return;
        }
        let mut index = lane;
        while let Some(piece) = out.split_off(S::LANES) {
            store::<S, T>(self.simd, &self.rows[index], piece);
            index += S::LANES;
        }
        if out.len() > 0 {
            store::<S, T>(self.simd, &self.rows[index], out);
        }
    }
}

/// Writes as much of a row as `out` takes, as 8-bit or 16-bit values.
#[inline(always)]
pub(in crate::kernels) fn store<S: Simd, T: Integer>(
    simd: S,
    row: &S::Row,
    mut out: WriteOnly<'_, T>,
) {
    let len = out.len();
    match T::BITS {
        16 => out.write(0, &bytemuck::cast_slice(std::slice::from_ref(row))[..len]),
        _ => out.write(0, bytemuck::cast_slice(&simd.low_bytes(*row)[..len])),
    }
}

/// Prefetches the place of a tile's values for one stream, which starts at `index` in `out`.
#[inline(always)]
pub(in crate::kernels) fn prefetch_output<T>(out: *const T, index: usize) {
    for line in 0..TILE_ROWS * size_of::<T>() / 64 {
        prefetch(out, index + 64 / size_of::<T>() * line);
    }
}
