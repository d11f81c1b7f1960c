//! Takes a pipelined group's rows, and writes them out to each lane's stream a little at a time.
//!
//! Eight steps fill one tile, while an eighth of the lanes of the tile before goes out in each step.
//! Spreading the stores like that hides their cache misses behind the reading.

use std::marker::PhantomData;

use crate::base::write_only::WriteOnly;
use crate::kernels::isa::{MAX_LANES, PairSimd, STEP, prefetch_far};

const TILE_STEPS: usize = 8;
const TILE_SAMPLES: usize = TILE_STEPS * STEP;
/// The samples of a cache line.
const LINE: usize = 32;

pub(super) struct LaneOutput<'a, S: PairSimd> {
    /// Block `b` of a step's row `r` holds that step's samples of lane `r + 8 b`.
    tiles: [[[S::Row; STEP]; TILE_STEPS]; 2],
    /// Each lane's stream, and its length. Only the first `used` lanes have one.
    starts: [*mut i16; MAX_LANES],
    lengths: [usize; MAX_LANES],
    used: usize,
    shortest: usize,
    /// How many of the first tile's steps are left empty, so that later tiles start on cache lines.
    skipped_steps: usize,
    /// Whether the stores bypass the cache.
    pub(super) is_streaming: bool,
    borrow: PhantomData<&'a mut [i16]>,
}

impl<'a, S: PairSimd> LaneOutput<'a, S> {
    const BLOCKS: usize = S::LANES / STEP;

    /// Takes up to `LANES` of `streams`, and at least one.
    #[inline(always)]
    pub(super) fn new(simd: S, streams: &mut impl Iterator<Item = WriteOnly<'a, i16>>) -> Self {
        let mut starts = [std::ptr::null_mut(); MAX_LANES];
        let mut lengths = [0; MAX_LANES];
        let mut is_cold = true;
        let mut used = 0;
        for mut stream in streams.take(S::LANES) {
            starts[used] = stream.as_mut_ptr();
            lengths[used] = stream.len();
            is_cold &= stream.is_cold();
            used += 1;
        }
        // It costs a tile more, which only long streams make up for.
        let is_long = lengths[0] >= 16 * TILE_SAMPLES;
        let skipped_steps = if is_long { starts[0].addr() / 2 % LINE / STEP } else { 0 };
        let starts_lines = |start: &*mut i16| start.addr() % (2 * LINE) == 2 * STEP * skipped_steps;
        Self {
            tiles: [[[simd.splat(0); STEP]; TILE_STEPS]; 2],
            starts,
            lengths,
            used,
            shortest: lengths[..used].iter().fold(usize::MAX, |least, &each| least.min(each)),
            skipped_steps,
            // Such stores save reading the memory first, but must fill whole lines.
            is_streaming: is_cold && starts[..used].iter().all(starts_lines),
            borrow: PhantomData,
        }
    }

    #[inline(always)]
    pub(super) fn put_step(&mut self, simd: S, step: usize, mut rows: [S::Row; STEP]) {
        let slot = step + self.skipped_steps;
        simd.transpose_blocks(&mut rows);
        for (stored, row) in
            self.tiles[slot / TILE_STEPS % 2][slot % TILE_STEPS].iter_mut().zip(rows)
        {
            *stored = simd.pin(row);
        }
    }

    /// Does the share of the writing that falls to `step`, which has been put.
    #[inline(always)]
    pub(super) fn write_some(&mut self, simd: S, step: usize) {
        let slot = step + self.skipped_steps;
        if let Some(tile) = (slot / TILE_STEPS).checked_sub(1) {
            self.write_row(simd, tile, slot % TILE_STEPS);
        }
    }

    /// Writes all that is left after `steps` steps. The streams must be no longer than those.
    #[inline(always)]
    pub(super) fn finish(&mut self, simd: S, steps: usize) {
        let slots = steps + self.skipped_steps;
        for slot in slots.max(TILE_STEPS)..slots.next_multiple_of(TILE_STEPS) + TILE_STEPS {
            self.write_row(simd, slot / TILE_STEPS - 1, slot % TILE_STEPS);
        }
    }

    /// Writes a tile's samples for the lanes whose blocks lie in row `row` of each step.
    #[inline(always)]
    fn write_row(&mut self, simd: S, tile: usize, row: usize) {
        let end = (tile + 1) * TILE_SAMPLES - self.skipped_steps * STEP;
        if end < TILE_SAMPLES || end > self.shortest {
            return self.write_clipped(tile, row);
        }
        let mut outputs = [std::ptr::null_mut(); 4];
        for (block, output) in outputs[..Self::BLOCKS].iter_mut().enumerate() {
            *output = self.starts[row + STEP * block].wrapping_add(end - TILE_SAMPLES);
        }
        let mut samples = [[simd.splat(0); 4]; TILE_SAMPLES / 16];
        for (part, rows) in samples[..TILE_SAMPLES / S::LANES].iter_mut().enumerate() {
            for (block, each) in rows[..Self::BLOCKS].iter_mut().enumerate() {
                *each = self.tiles[tile % 2][part * Self::BLOCKS + block][row];
            }
            simd.exchange_blocks(rows);
        }
        for (block, &output) in outputs[..Self::BLOCKS].iter().enumerate() {
            if row + STEP * block >= self.used {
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
            // Four tiles ahead, and not into L1, where streams of 16 kB all share a few sets.
            prefetch_far(output.as_ptr(), 4 * TILE_SAMPLES);
            prefetch_far(output.as_ptr(), 4 * TILE_SAMPLES + LINE);
        }
    }

    /// The same for a tile that starts before the streams do, or that some of them end in.
    #[inline(never)]
    fn write_clipped(&mut self, tile: usize, row: usize) {
        for block in 0..Self::BLOCKS {
            let lane = row + STEP * block;
            if lane >= self.used {
                break;
            }
            // SAFETY: this lane alone has borrowed the stream, which has this length.
            let mut stream = WriteOnly::<i16>::uninitialised(unsafe {
                std::slice::from_raw_parts_mut(self.starts[lane].cast(), self.lengths[lane])
            });
            for (slot, rows) in (tile * TILE_STEPS..).zip(&self.tiles[tile % 2]) {
                let Some(step) = slot.checked_sub(self.skipped_steps) else { continue };
                let samples: &[i16] = bytemuck::cast_slice(std::slice::from_ref(&rows[row]));
                let samples = &samples[STEP * block..][..STEP];
                match stream.len().saturating_sub(step * STEP) {
                    0 => break,
                    left @ ..STEP => stream.write(step * STEP, &samples[..left]),
                    _ => stream.write(step * STEP, samples),
                }
            }
        }
    }
}
