//! Takes a pipelined group's rows, and writes them out to each lane's stream a little at a time.
//!
//! There are two tiles. Eight batches fill one, while each of those batches writes out an eighth of
//! the lanes of the other. Spreading the stores like
//! that hides their cache misses behind the reading.

use std::marker::PhantomData;

use crate::base::write_only::WriteOnly;
use crate::kernels::isa::{BATCH, MAX_LANES, PairSimd, prefetch_far};

const TILE_BATCHES: usize = 8;
const TILE_SAMPLES: usize = TILE_BATCHES * BATCH;
/// The samples of a cache line.
const LINE: usize = 32;

pub(super) struct LaneOutput<'a, S: PairSimd> {
    /// Block `b` of a batch's row `r` holds that batch's samples of lane `r + 8 b`.
    tiles: [[[S::Row; BATCH]; TILE_BATCHES]; 2],
    /// Each lane's stream, and its length. Only the first `used` lanes have one.
    starts: [*mut i16; MAX_LANES],
    lengths: [usize; MAX_LANES],
    used: usize,
    shortest: usize,
    /// How many of the first tile's batches are left empty, so that later tiles start on cache lines.
    skipped_batches: usize,
    /// Whether the stores are non-temporal.
    pub(super) is_streaming: bool,
    borrow: PhantomData<&'a mut [i16]>,
}

impl<'a, S: PairSimd> LaneOutput<'a, S> {
    const BLOCKS: usize = S::LANES / BATCH;

    /// Takes up to `LANES` of `streams`, and at least one.
    #[inline(always)]
    pub(super) fn new(simd: S, streams: &mut impl Iterator<Item = WriteOnly<'a, i16>>) -> Self {
        let mut starts = [std::ptr::null_mut(); MAX_LANES];
        let mut lengths = [0; MAX_LANES];
        let mut is_non_temporal = true;
        let mut used = 0;
        for mut stream in streams.take(S::LANES) {
            starts[used] = stream.as_mut_ptr();
            lengths[used] = stream.len();
            is_non_temporal &= stream.is_non_temporal();
            used += 1;
        }
        // Aligning the tiles to cache lines costs one more tile,
        // which only long streams make up for.
        let is_long = lengths[0] >= 16 * TILE_SAMPLES;
        let skipped_batches = if is_long { starts[0].addr() / 2 % LINE / BATCH } else { 0 };
        let starts_lines =
            |start: &*mut i16| start.addr() % (2 * LINE) == 2 * BATCH * skipped_batches;
        Self {
            tiles: [[[simd.splat(0); BATCH]; TILE_BATCHES]; 2],
            starts,
            lengths,
            used,
            shortest: lengths[..used].iter().fold(usize::MAX, |least, &each| least.min(each)),
            skipped_batches,
            // Non-temporal stores save reading the memory first, but must fill whole cache lines.
            is_streaming: is_non_temporal && starts[..used].iter().all(starts_lines),
            borrow: PhantomData,
        }
    }

    #[inline(always)]
    pub(super) fn put_batch(&mut self, simd: S, batch: usize, mut rows: [S::Row; BATCH]) {
        let slot = batch + self.skipped_batches;
        simd.transpose_blocks(&mut rows);
        for (stored, row) in
            self.tiles[slot / TILE_BATCHES % 2][slot % TILE_BATCHES].iter_mut().zip(rows)
        {
            *stored = simd.pin(row);
        }
    }

    /// Does the share of the writing that belongs to `batch`, whose rows have already been added.
    #[inline(always)]
    pub(super) fn write_some(&mut self, simd: S, batch: usize) {
        let slot = batch + self.skipped_batches;
        if let Some(tile) = (slot / TILE_BATCHES).checked_sub(1) {
            self.write_row(simd, tile, slot % TILE_BATCHES);
        }
    }

    /// Writes all that is left after `batches` batches. The streams must be no longer than those.
    #[inline(always)]
    pub(super) fn finish(&mut self, simd: S, batches: usize) {
        let slots = batches + self.skipped_batches;
        for slot in slots.max(TILE_BATCHES)..slots.next_multiple_of(TILE_BATCHES) + TILE_BATCHES {
            self.write_row(simd, slot / TILE_BATCHES - 1, slot % TILE_BATCHES);
        }
    }

    /// Writes a tile's samples for the lanes whose blocks lie in row `row` of each batch.
    #[inline(always)]
    fn write_row(&mut self, simd: S, tile: usize, row: usize) {
        let end = (tile + 1) * TILE_SAMPLES - self.skipped_batches * BATCH;
        if end < TILE_SAMPLES || end > self.shortest {
            return self.write_clipped(tile, row);
        }
        let mut outputs = [std::ptr::null_mut(); 4];
        for (block, output) in outputs[..Self::BLOCKS].iter_mut().enumerate() {
            *output = self.starts[row + BATCH * block].wrapping_add(end - TILE_SAMPLES);
        }
        let mut samples = [[simd.splat(0); 4]; TILE_SAMPLES / 16];
        for (part, rows) in samples[..TILE_SAMPLES / S::LANES].iter_mut().enumerate() {
            for (block, each) in rows[..Self::BLOCKS].iter_mut().enumerate() {
                *each = self.tiles[tile % 2][part * Self::BLOCKS + block][row];
            }
            simd.exchange_blocks(rows);
        }
        for (block, &output) in outputs[..Self::BLOCKS].iter().enumerate() {
            if row + BATCH * block >= self.used {
                break;
            }
            // SAFETY: this lane alone has borrowed the stream, which has at least `end` samples. Each
            // tile is written once, as non-temporal stores require until the fence.
            let mut output = WriteOnly::<i16>::uninitialised(unsafe {
                std::slice::from_raw_parts_mut(output.cast(), TILE_SAMPLES)
            });
            if self.is_streaming {
                for (part, rows) in samples[..TILE_SAMPLES / S::LANES].iter().enumerate() {
                    simd.stream(rows[block], output.part(part * S::LANES..(part + 1) * S::LANES));
                }
                continue;
            }
            for (part, rows) in samples[..TILE_SAMPLES / S::LANES].iter().enumerate() {
                output.write(part * S::LANES, bytemuck::cast_slice(&[rows[block]]));
            }
            // Into L2 only: streams that are 16 kB apart map to the same few sets of L1.
            prefetch_far(output.as_ptr(), 4 * TILE_SAMPLES);
            prefetch_far(output.as_ptr(), 4 * TILE_SAMPLES + LINE);
        }
    }

    /// Like `write_row`, for a tile that starts before the streams do,
    /// or in which some stream ends.
    #[inline(never)]
    fn write_clipped(&mut self, tile: usize, row: usize) {
        for block in 0..Self::BLOCKS {
            let lane = row + BATCH * block;
            if lane >= self.used {
                break;
            }
            // SAFETY: this lane alone has borrowed the stream, which has this length.
            let mut stream = WriteOnly::<i16>::uninitialised(unsafe {
                std::slice::from_raw_parts_mut(self.starts[lane].cast(), self.lengths[lane])
            });
            for (slot, rows) in (tile * TILE_BATCHES..).zip(&self.tiles[tile % 2]) {
                let Some(batch) = slot.checked_sub(self.skipped_batches) else { continue };
                let samples: &[i16] = bytemuck::cast_slice(std::slice::from_ref(&rows[row]));
                let samples = &samples[BATCH * block..][..BATCH];
                match stream.len().saturating_sub(batch * BATCH) {
                    0 => break,
                    left @ ..BATCH => stream.write(batch * BATCH, &samples[..left]),
                    _ => stream.write(batch * BATCH, samples),
                }
            }
        }
    }
}
