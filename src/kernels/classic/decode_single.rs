//! Decodes one long segment in all the lanes.
//!
//! Lanes start at evenly spaced guesses, most of them inside a code. Rice codes fall back into step
//! within a few codes, so each lane soon reads the true ones. A plain reader then walks from the
//! known start: when it lands where a lane has been, it takes that lane's values from there on and
//! jumps to the lane's end. A guess that never falls into step costs time and nothing else.

use crate::base::scratch::with_scratch;
use crate::base::write_only::WriteOnly;
use crate::coding::prefilter::Prefilter;
use crate::coding::rice::{ESCAPE_BITS, Fault, Reader, Word, unzigzag};
use crate::kernels::Kernel;
use crate::kernels::isa::{Job, MAX_LANE_K, MAX_LANES, PerLane, STEP, Simd, each_code};
use crate::kernels::lanes::Cursors;
use crate::kernels::lanes::Tile;

/// Codes for each lane in a round. Fewer do not repay the joining; more leave the cache.
const SHARE: std::ops::RangeInclusive<usize> = 32..=1024;

/// Codes by which lanes overlap: nearly always enough to fall into step.
const OVERLAP: usize = 24;

/// Rows between looks at whether every lane has gone far enough.
const ROWS: usize = 32;

impl Kernel {
    pub(super) fn decode_single(
        self,
        words: &[Word],
        prefilter: Prefilter<'_>,
        k: u32,
        out: WriteOnly<'_, i16>,
    ) -> Result<(), Fault> {
        // A segment that is too short for these lanes may still fill half as many.
        let kernel =
            if out.len() < 2 * SHARE.start() * self.lanes() { self.narrower() } else { self };
        kernel.run(DecodeSingle { words, prefilter, k, out })
    }
}

struct DecodeSingle<'a> {
    words: &'a [Word],
    prefilter: Prefilter<'a>,
    k: u32,
    out: WriteOnly<'a, i16>,
}

impl Job for DecodeSingle<'_> {
    type Output = Result<(), Fault>;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Self::Output {
        let Self { k, mut out, .. } = self;
        let mut reader = Reader::new(self.words);
        let mut done = 0;
        while done < out.len() {
            let rest = out.part(done..out.len());
            let share = (rest.len() / S::LANES).min(*SHARE.end());
            let decoded = if SHARE.contains(&share) && k <= MAX_LANE_K {
                let rows = (share * 3 / 2 + OVERLAP).next_multiple_of(ROWS);
                let trail_bytes = (rows / STEP + 1) * size_of::<Trail>();
                with_scratch(trail_bytes + 2 * rows * S::LANES, |scratch| {
                    let (trail, residuals) = scratch.split_at_mut(trail_bytes);
                    simd.run(Round {
                        reader: &mut reader,
                        k,
                        share,
                        trail: bytemuck::cast_slice_mut(trail),
                        residuals: bytemuck::cast_slice_mut(residuals),
                        out: rest,
                    })
                })
                .map_err(|_| Fault::Memory)??
            } else {
                let rest = rest.cleared();
                reader.residuals(k, rest)?;
                rest.len()
            };
            // SAFETY: each turn has written as many samples as it counted.
            let written = unsafe { out.part(0..done + decoded).assume_written() };
            invert(simd, self.prefilter, written, done);
            done += decoded;
        }
        reader.finish()
    }
}

#[inline(always)]
fn invert<S: Simd>(simd: S, prefilter: Prefilter<'_>, segment: &mut [i16], mut from: usize) {
    if prefilter.is_delta() {
        let mut carry = simd.splat(segment[..from].last().copied().unwrap_or(0));
        for row in segment[from..].chunks_exact_mut(S::LANES) {
            simd.store(simd.running_sum(simd.load(row), &mut carry), row);
            from += S::LANES;
        }
    }
    prefilter.invert(segment, from);
}

/// Every lane's cursor before one step.
type Trail = [u32; MAX_LANES];

/// Decodes about `share` codes in each lane, and returns how many residuals that gave: at least 1.
struct Round<'a, 'w> {
    reader: &'a mut Reader<'w>,
    k: u32,
    share: usize,
    trail: &'a mut [Trail],
    residuals: &'a mut [i16],
    out: WriteOnly<'a, i16>,
}

impl Job for Round<'_, '_> {
    type Output = Result<usize, Fault>;

    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) -> Self::Output {
        // Cursors count from the reader's word, so that they fit 32 bits in any segment.
        let origin = self.reader.bit / 32;
        let words = self.reader.words.get(origin as usize..).ok_or(Fault::End)?;
        let mut reader = Reader::new(words);
        reader.bit = self.reader.bit % 32;

        let (steps, first_valid) = self.guess(simd, &reader);
        let capacity = self.residuals.len() / S::LANES;
        let mut done = 0;
        for (lane, &first_valid) in first_valid[..S::LANES].iter().enumerate() {
            for step in first_valid..steps {
                let cursor = u64::from(self.trail[step][lane]);
                while reader.bit < cursor && done < self.out.len() {
                    self.out.write(done, &[unzigzag(reader.code(self.k)?)]);
                    done += 1;
                }
                if reader.bit == cursor {
                    // Stop short of a step that ran into the padding after the last code.
                    let end = steps.min(step + (self.out.len() - done) / STEP);
                    let found = &self.residuals[lane * capacity..][step * STEP..end * STEP];
                    self.out.write(done, found);
                    done += found.len();
                    reader.bit = self.trail[end][lane].into();
                    break;
                }
            }
        }
        if done == 0 {
            return Err(Fault::Code);
        }
        self.reader.bit = 32 * origin + reader.bit;
        Ok(done)
    }
}

impl Round<'_, '_> {
    /// Runs the lanes. Returns their steps, and for each the step after its last invalid code.
    #[inline(always)]
    fn guess<S: Simd>(&mut self, simd: S, reader: &Reader<'_>) -> (usize, [usize; MAX_LANES]) {
        let end = 32 * reader.words.len() as u64;
        let bits_for = |codes: usize| {
            let average = end.saturating_sub(reader.bit) * codes as u64 / self.out.len() as u64;
            average.min(codes as u64 * u64::from(ESCAPE_BITS)) as u32
        };
        let spacing = bits_for(self.share);
        let overlap = bits_for(OVERLAP);
        let end = end.min(u32::MAX.into()) as u32;
        let mut cursors = PerLane::ZERO;
        let mut goals = PerLane::ZERO;
        for lane in 0..S::LANES {
            cursors.0[lane] = reader.bit as u32 + lane as u32 * spacing;
            goals.0[lane] = (cursors.0[lane] + spacing + overlap).min(end);
        }

        let mut cursors = Cursors::new(cursors);
        let k = PerLane([self.k; MAX_LANES]);
        let capacity = self.residuals.len() / S::LANES;
        let mut first_valid = [0; MAX_LANES];
        let mut tile = Tile::new(simd);
        let mut steps = 0;
        loop {
            for index in 0..ROWS / STEP {
                self.trail[steps] = cursors.at.0;
                let (mut values, mut invalid) = cursors.read::<S, 16>(simd, reader.words, &k);
                each_code!(code => {
                    values[code] = simd.unzigzag(values[code]);
                });
                tile.put_step(index, values);
                while invalid != 0 {
                    let lane = invalid.trailing_zeros() as usize;
                    // Running off the end spoils nothing before it, and `run` takes none of it.
                    if cursors.at.0[lane] <= end {
                        first_valid[lane] = steps + 1;
                    }
                    invalid &= invalid - 1;
                }
                steps += 1;
            }
            tile.transpose(ROWS);
            let mut short = false;
            for lane in 0..S::LANES {
                let at = lane * capacity + steps * STEP - ROWS;
                tile.copy_lane(lane, (&mut self.residuals[at..][..ROWS]).into());
                short |= cursors.at.0[lane] < goals.0[lane];
            }
            if !short || steps * STEP == capacity {
                self.trail[steps] = cursors.at.0;
                return (steps, first_valid);
            }
        }
    }
}
