//! Reads a batch of codes in 8 lanes, by the method of the AVX-512 kernel.
//!
//! `read_easy` works on 16-bit pieces of the words, so that one register holds all the
//! lanes. A shift by a negative count is a shift to the right.

use std::arch::aarch64::*;

use bytemuck::cast;

use super::Neon;
use crate::coding::rice::{ESCAPE_ZEROS, Word, escape_bits};
use crate::kernels::isa::simd::{BATCH, PerLane, Simd, each_code};
use crate::kernels::isa::word_windows::{EASY_BITS, LIVE_WORDS, Padded, Windows, last_window};

/// 32-bit values of lanes 0 to 3, and of lanes 4 to 7.
type Halves = [uint32x4_t; 2];

/// How many of an easy batch's 16-bit pieces still matter after each code.
const LIVE_PIECES: [usize; BATCH] = [6, 6, 5, 4, 3, 2, 1, 0];

impl Neon {
    #[inline(always)]
    pub(super) fn read_easy_batch(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> Option<[int16x8_t; BATCH]> {
        let start = halves(cursors);
        let k = self.narrow(halves(k));
        let [mut loaded] = self.load_windows::<1>(words, start);
        self.transpose(&mut loaded);
        let mut rows = [self.splat(0); BATCH];
        neon! {
            // A word's top half is read first, but is the second in memory.
            let offset = self.narrow(start);
            let is_late = vtstq_u16(offset, vdupq_n_u16(16));
            let mut pieces = [offset; 7];
            for (at, piece) in pieces.iter_mut().enumerate() {
                *piece = vbslq_u16(is_late, cast(loaded[(at + 1) ^ 1]), cast(loaded[at ^ 1]));
            }
            self.advance_pieces(&mut pieces, 6, vandq_u16(offset, vdupq_n_u16(15)));

            let scale = vshlq_u16(vdupq_n_u16(1), cast(k));
            let shortest = vaddq_u16(k, vdupq_n_u16(1));
            let mut used = vdupq_n_u16(0);
            let mut longest = vdupq_n_u16(0);
            each_code!(code => {
                let zeros = vclzq_u16(pieces[0]);
                let len = vaddq_u16(zeros, shortest);
                let marked = vshlq_u16(pieces[0], cast(vsubq_u16(len, vdupq_n_u16(16))));
                // The marker bit counts as a quotient of 1.
                rows[code] = cast(vmlaq_u16(vsubq_u16(marked, scale), zeros, scale));
                used = vaddq_u16(used, len);
                longest = vmaxq_u16(longest, len);
                self.advance_pieces(&mut pieces, LIVE_PIECES[code], len);
            });
            let longest_regular = vminq_u16(vaddq_u16(k, vdupq_n_u16(ESCAPE_ZEROS as u16)), vdupq_n_u16(16));
            let is_hard = vorrq_u16(vcgtq_u16(longest, longest_regular), vcgtq_u16(used, vdupq_n_u16(EASY_BITS as u16)));
            if vmaxvq_u16(is_hard) != 0 {
                return None;
            }
            let ends = [vaddw_u16(start[0], vget_low_u16(used)), vaddw_high_u16(start[1], used)];
            cursors.0[..8].copy_from_slice(bytemuck::cast_slice(&ends));
        }
        Some(rows)
    }

    #[inline(always)]
    pub(super) fn read_any_batch<const WIDTH: u32>(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> ([int16x8_t; BATCH], u32) {
        let mut at = halves(cursors);
        let k = halves(k);
        let loaded = self.load_windows::<2>(words, at);
        let mut bits = [[k[0]; 8]; 2];
        let mut rows = [self.splat(0); BATCH];
        neon! {
            for half in 0..2 {
                for (quad, loaded) in bits[half].as_chunks_mut::<4>().0.iter_mut().zip(&loaded) {
                    *quad = cast(loaded.as_chunks::<4>().0[half]);
                    for _ in 0..2 {
                        let [a, b, c, d] = *quad;
                        *quad = [vzip1q_u32(a, c), vzip2q_u32(a, c), vzip1q_u32(b, d), vzip2q_u32(b, d)];
                    }
                }
                self.advance_words(&mut bits[half], 7, vandq_u32(at[half], vdupq_n_u32(31)));
            }
            let escape = vdupq_n_u16(ESCAPE_ZEROS as u16);
            let mut most_zeros = vdupq_n_u16(0);
            let scale = vshlq_u16(vdupq_n_u16(1), cast(self.narrow(k)));
            each_code!(code => {
                let mut zeros = k;
                let mut marked = k;
                for half in 0..2 {
                    zeros[half] = vclzq_u32(bits[half][0]);
                    let is_regular = vcltq_u32(zeros[half], vdupq_n_u32(ESCAPE_ZEROS));
                    let regular_len = vaddq_u32(zeros[half], vaddq_u32(k[half], vdupq_n_u32(1)));
                    let len = vbslq_u32(is_regular, regular_len, vdupq_n_u32(escape_bits(WIDTH)));
                    marked[half] = vshlq_u32(bits[half][0], cast(vsubq_u32(len, vdupq_n_u32(32))));
                    at[half] = vaddq_u32(at[half], len);
                    self.advance_words(&mut bits[half], LIVE_WORDS[code], len);
                }
                // A regular code's marker bit counts as a quotient of 1. An escape's is cut off.
                let zeros = self.narrow(zeros);
                let marked = vandq_u16(self.narrow(marked), vdupq_n_u16(((1 << WIDTH) - 1) as u16));
                let quotients = vandq_u16(vsubq_u16(zeros, vdupq_n_u16(1)), vcltq_u16(zeros, escape));
                rows[code] = cast(vmlaq_u16(marked, quotients, scale));
                most_zeros = vmaxq_u16(most_zeros, zeros);
            });
            cursors.0[..8].copy_from_slice(bytemuck::cast_slice(&at));
            let lane_bits = cast([1_u16, 2, 4, 8, 16, 32, 64, 128]);
            (rows, vaddvq_u16(vandq_u16(vcgtq_u16(most_zeros, escape), lane_bits)).into())
        }
    }

    /// Each lane's next four words, and if `N` is 2, the four after.
    #[inline(always)]
    fn load_windows<const N: usize>(self, words: &[Word], cursors: Halves) -> [[int16x8_t; 8]; N] {
        let mut starts = neon!([vshrq_n_u32::<5>(cursors[0]), vshrq_n_u32::<5>(cursors[1])]);
        let near_end =
            neon!(vmaxvq_u32(vmaxq_u32(starts[0], starts[1]))) as i32 > last_window(words);
        let mut spare = Padded::uninit();
        // SAFETY: `near_end` compared every start, and each is under 2²⁷.
        let windows = unsafe {
            Windows::<8>::new(words, bytemuck::cast_mut(&mut starts), near_end, &mut spare)
        };
        let mut loaded = [[self.splat(0); 8]; N];
        for (index, lanes) in loaded.iter_mut().enumerate().take(2) {
            for (lane, quad) in lanes.iter_mut().enumerate() {
                // SAFETY: `self` proves the instruction, and a window has 32 readable bytes.
                *quad = cast(unsafe { vld1q_u8(windows.of(lane).add(16 * index)) });
            }
        }
        loaded
    }

    /// Shifts the first `count` pieces of each lane left by `len`.
    #[inline(always)]
    fn advance_pieces(self, pieces: &mut [uint16x8_t; 7], count: usize, len: uint16x8_t) {
        let back = neon!(vsubq_u16(len, vdupq_n_u16(16)));
        for at in 0..count {
            pieces[at] = neon!(vorrq_u16(
                vshlq_u16(pieces[at], cast(len)),
                vshlq_u16(pieces[at + 1], cast(back))
            ));
        }
    }

    #[inline(always)]
    fn advance_words(self, words: &mut [uint32x4_t; 8], count: usize, len: uint32x4_t) {
        let back = neon!(vsubq_u32(len, vdupq_n_u32(32)));
        for at in 0..count {
            words[at] = neon!(vorrq_u32(
                vshlq_u32(words[at], cast(len)),
                vshlq_u32(words[at + 1], cast(back))
            ));
        }
    }

    /// The low 16 bits of each lane.
    #[inline(always)]
    fn narrow(self, halves: Halves) -> uint16x8_t {
        neon!(vuzp1q_u16(cast(halves[0]), cast(halves[1])))
    }
}

#[inline(always)]
fn halves(values: &PerLane) -> Halves {
    cast::<_, [Halves; 4]>(values.0)[0]
}
