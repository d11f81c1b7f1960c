//! Reads a batch of codes in 16 lanes, by the method of the AVX-512 kernel.
//!
//! AVX2 cannot count leading zeros, so the count comes from the exponent of a conversion to float.

use std::arch::x86_64::*;

use super::Avx2;
use crate::coding::rice::{ESCAPE_ZEROS, Word, escape_bits};
use crate::kernels::isa::simd::{BATCH, PerLane, Simd, each_code, unroll};
use crate::kernels::isa::word_windows::{
    EASY_BITS, EASY_CODE_BITS, LIVE_WORDS, Padded, Windows, last_window,
};

/// 32-bit values of lanes 0 to 7, and of lanes 8 to 15.
type Halves = [__m256i; 2];

/// The count of leading zeros is this minus [`Avx2::exponent`].
const NO_ZEROS: i32 = 127 + 8;

bare_shifts!("d", "avx2", __m256i, ymm_reg);

impl Avx2 {
    #[inline(always)]
    pub(super) fn read_easy_batch(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> Option<[__m256i; BATCH]> {
        let before = self.halves(cursors);
        let k = self.in_packing_order(self.halves(k));
        let mut bits = self.load_windows::<4>(words, self.in_packing_order(before));
        let zero = self.splat(0);
        let mut rows = [zero; BATCH];
        avx2! {
            let scale = self.narrow([_mm256_sllv_epi32(self.int(1), k[0]), _mm256_sllv_epi32(self.int(1), k[1])]);
            let mut all_rests = zero;
            let mut least_rest = self.splat(32);
            let to_rest = [_mm256_sub_epi32(self.int(31 - NO_ZEROS), k[0]), _mm256_sub_epi32(self.int(31 - NO_ZEROS), k[1])];
            // A code with no zeros leaves 31 - k bits of its word. Its marker counts as a quotient of 1.
            let rest_of_one_zero = self.sub(self.splat(30), self.narrow(k));
            // Two codes come from the first word. Only then do the other words move up.
            unroll!(pair in 0 1 2 3 => {
                // `rests` is 32 minus each code's length.
                let mut rests = [[zero; 2]; 2];
                let mut marked = [[zero; 2]; 2];
                for half in 0..2 {
                    let first = bits[half][0];
                    rests[0][half] = _mm256_add_epi32(self.exponent(first), to_rest[half]);
                    let len = _mm256_sub_epi32(self.int(32), rests[0][half]);
                    let second = shift_left(first, len);
                    rests[1][half] = _mm256_add_epi32(self.exponent(second), to_rest[half]);
                    marked[0][half] = shift_right(first, rests[0][half]);
                    marked[1][half] = shift_right(second, rests[1][half]);
                    let rest = _mm256_sub_epi32(rests[1][half], len);
                    self.advance(&mut bits[half], 3 - pair, _mm256_sub_epi32(self.int(32), rest), rest);
                }
                for code in 0..2 {
                    let rest = self.narrow(rests[code]);
                    let quotients = self.sub(rest_of_one_zero, rest);
                    rows[2 * pair + code] = self.add(self.narrow(marked[code]), self.mul(quotients, scale));
                    all_rests = self.add(all_rests, rest);
                    least_rest = _mm256_min_epi16(least_rest, rest);
                }
            });
            let used = self.sub(self.splat(32 * BATCH as i16), all_rests);
            let longest = self.add(self.narrow(k), self.splat(ESCAPE_ZEROS as i16));
            let limit = self.sub(self.splat(32), _mm256_min_epi16(longest, self.splat(EASY_CODE_BITS)));
            let too_many = _mm256_cmpgt_epi16(used, self.splat(EASY_BITS as i16));
            if _mm256_movemask_epi8(_mm256_or_si256(_mm256_cmpgt_epi16(limit, least_rest), too_many)) != 0 {
                return None;
            }
            let [low_used, high_used] = bytemuck::cast::<_, [__m128i; 2]>(used);
            let low = _mm256_add_epi32(before[0], _mm256_cvtepu16_epi32(low_used));
            let high = _mm256_add_epi32(before[1], _mm256_cvtepu16_epi32(high_used));
            cursors.0[..16].copy_from_slice(bytemuck::cast_slice(&[low, high]));
        }
        Some(rows)
    }

    /// Distributes the lanes to the two halves, four at a time, so that [`Avx2::narrow`] restores
    /// their order.
    #[inline(always)]
    fn in_packing_order(self, [low, high]: Halves) -> Halves {
        avx2!([
            _mm256_permute2x128_si256::<0x20>(low, high),
            _mm256_permute2x128_si256::<0x31>(low, high)
        ])
    }

    #[inline(always)]
    pub(super) fn read_any_batch<const WIDTH: u32>(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> ([__m256i; BATCH], u32) {
        let mut at = self.halves(cursors);
        let k = self.halves(k);
        let mut bits = self.load_windows::<8>(words, at);
        let zero = self.splat(0);
        let mut rows = [zero; BATCH];
        let mut most_zeros = zero;
        avx2! {
            let scale = self.narrow([_mm256_sllv_epi32(self.int(1), k[0]), _mm256_sllv_epi32(self.int(1), k[1])]);
            let escape = self.splat(ESCAPE_ZEROS as i16);
            each_code!(code => {
                let mut exponents = [zero; 2];
                let mut marked = [zero; 2];
                for half in 0..2 {
                    exponents[half] = self.exponent(bits[half][0]);
                    let escapes = _mm256_cmpeq_epi32(_mm256_srli_epi32::<24>(bits[half][0]), zero);
                    let len = _mm256_sub_epi32(_mm256_add_epi32(k[half], self.int(NO_ZEROS + 1)), exponents[half]);
                    let len = _mm256_blendv_epi8(len, self.int(escape_bits(WIDTH) as i32), escapes);
                    let rest = _mm256_sub_epi32(self.int(32), len);
                    marked[half] = _mm256_and_si256(_mm256_srlv_epi32(bits[half][0], rest), self.int((1 << WIDTH) - 1));
                    at[half] = _mm256_add_epi32(at[half], len);
                    self.advance(&mut bits[half], LIVE_WORDS[code], len, rest);
                }
                // A regular code's marker bit counts as a quotient of 1. An escape's was cut off.
                let zeros = self.sub(self.splat(NO_ZEROS as i16), self.narrow(exponents));
                let quotients = _mm256_and_si256(self.sub(zeros, self.splat(1)), _mm256_cmpgt_epi16(escape, zeros));
                rows[code] = self.in_order(self.add(self.narrow(marked), self.mul(quotients, scale)));
                most_zeros = _mm256_max_epi16(most_zeros, zeros);
            });
            cursors.0[..16].copy_from_slice(bytemuck::cast_slice(&at));
            let invalid = self.in_order(_mm256_cmpgt_epi16(most_zeros, escape));
            let invalid = _mm_packs_epi16(_mm256_castsi256_si128(invalid), _mm256_extracti128_si256::<1>(invalid));
            (rows, _mm_movemask_epi8(invalid) as u32)
        }
    }

    /// Each half's next `N` words, 4 or 8, shifted so that the cursor is at the top.
    #[inline(always)]
    fn load_windows<const N: usize>(self, words: &[Word], cursors: Halves) -> [[__m256i; N]; 2] {
        let mut starts =
            avx2!([_mm256_srli_epi32::<5>(cursors[0]), _mm256_srli_epi32::<5>(cursors[1])]);
        let near_end = avx2! {
            let furthest = _mm256_max_epi32(starts[0], starts[1]);
            _mm256_movemask_epi8(_mm256_cmpgt_epi32(furthest, self.int(last_window(words)))) != 0
        };
        let mut spare = Padded::uninit();
        // SAFETY: `near_end` compared every start, and each is under 2²⁷.
        let windows = unsafe {
            Windows::<16>::new(words, bytemuck::cast_mut(&mut starts), near_end, &mut spare)
        };

        let mut bits = [[self.splat(0); N]; 2];
        for half in 0..2 {
            for (index, quad) in bits[half].as_chunks_mut::<4>().0.iter_mut().enumerate() {
                for (lane, row) in (8 * half..).zip(quad.iter_mut()) {
                    // SAFETY: `self` proves the instructions, and a window has 32 readable bytes.
                    *row = unsafe {
                        let four_words = |lane| windows.of(lane).cast::<__m128i>().add(index);
                        _mm256_loadu2_m128i(four_words(lane + 4), four_words(lane))
                    };
                }
                *quad = self.transpose_words(*quad);
            }
            let offset = avx2!(_mm256_and_si256(cursors[half], self.int(31)));
            self.advance(
                &mut bits[half],
                N - 1,
                offset,
                avx2!(_mm256_sub_epi32(self.int(32), offset)),
            );
        }
        bits
    }

    /// Transposes the 4 × 4 words in each 128-bit block.
    #[inline(always)]
    pub(super) fn transpose_words(self, mut rows: [__m256i; 4]) -> [__m256i; 4] {
        for _ in 0..2 {
            let [a, b, c, d] = rows;
            rows = avx2!([
                _mm256_unpacklo_epi32(a, c),
                _mm256_unpackhi_epi32(a, c),
                _mm256_unpacklo_epi32(b, d),
                _mm256_unpackhi_epi32(b, d),
            ]);
        }
        rows
    }

    /// Shifts the first `count` words of each lane left by `len`; `rest` is `32 - len`.
    #[inline(always)]
    fn advance<const N: usize>(
        self,
        words: &mut [__m256i; N],
        count: usize,
        len: __m256i,
        rest: __m256i,
    ) {
        for at in 0..count {
            let incoming = avx2!(shift_right(words[at + 1], rest));
            words[at] = avx2!(_mm256_or_si256(shift_left(words[at], len), incoming));
        }
    }

    /// The float exponent of the top 9 bits: 127 in an escape, 0 in an invalid code.
    #[inline(always)]
    fn exponent(self, bits: __m256i) -> __m256i {
        let top = avx2!(_mm256_cvtepi32_ps(_mm256_srli_epi32::<23>(bits)));
        avx2!(_mm256_srli_epi32::<23>(_mm256_castps_si256(top)))
    }

    #[inline(always)]
    fn halves(self, values: &PerLane) -> Halves {
        bytemuck::cast::<_, [Halves; 2]>(values.0)[0]
    }

    #[inline(always)]
    fn int(self, value: i32) -> __m256i {
        avx2!(_mm256_set1_epi32(value))
    }

    /// Lanes that fit 16 bits as one row, in the order 0-3, 8-11, 4-7, 12-15.
    #[inline(always)]
    fn narrow(self, halves: Halves) -> __m256i {
        avx2!(_mm256_packus_epi32(halves[0], halves[1]))
    }

    /// Swaps the two middle quarters, which puts a row from [`Avx2::narrow`] in lane order.
    #[inline(always)]
    pub(super) fn in_order(self, row: __m256i) -> __m256i {
        avx2!(_mm256_permute4x64_epi64::<0xD8>(row))
    }
}
