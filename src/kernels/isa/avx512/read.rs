//! Reads a batch of codes in 32 lanes.
//!
//! Each lane's next words are loaded and transposed, so that register `j` holds word `j` of 16
//! lanes. A code is then a count of leading zeros and a funnel shift; nothing branches or gathers.
//! The two halves are interleaved, because one alone waits on its own results.

use std::arch::x86_64::*;

use super::Avx512;
use crate::coding::rice::{ESCAPE_ZEROS, Word, escape_bits};
use crate::kernels::isa::simd::{BATCH, PerLane, Simd, each_code, unroll};
use crate::kernels::isa::word_windows::{
    EASY_BITS, EASY_CODE_BITS, LIVE_WORDS, Padded, Windows, last_window,
};

/// 32-bit values of lanes 0 to 15, and of lanes 16 to 31.
type Halves = [__m512i; 2];

impl Avx512 {
    #[inline(always)]
    pub(super) fn read_easy_batch(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> Option<[__m512i; BATCH]> {
        let start: Halves = bytemuck::cast(cursors.0);
        let k: Halves = bytemuck::cast(k.0);
        let start = self.in_packing_order(start);
        let k = self.in_packing_order(k);
        let mut bits = self.load_windows::<4>(words, start);
        let zero = self.splat(0);
        let mut rows = [zero; BATCH];
        avx512! {
            let one = _mm512_set1_epi32(1);
            let shortest = [_mm512_add_epi32(k[0], one), _mm512_add_epi32(k[1], one)];
            let k = _mm512_packus_epi32(k[0], k[1]);
            let scale = _mm512_sllv_epi16(self.splat(1), k);
            let mut all_zeros = zero;
            let mut most_zeros = zero;
            // Two codes come from the first word. Only then do the other words move up.
            unroll!(pair in 0 1 2 3 => {
                let mut zeros = [[zero; 2]; 2];
                let mut marked = [[zero; 2]; 2];
                for half in 0..2 {
                    let mut word = bits[half][0];
                    let mut used = zero;
                    for code in 0..2 {
                        zeros[code][half] = _mm512_lzcnt_epi32(word);
                        let len = _mm512_add_epi32(zeros[code][half], shortest[half]);
                        marked[code][half] = _mm512_shldv_epi32(zero, word, len);
                        word = _mm512_shldv_epi32(word, zero, len);
                        used = _mm512_add_epi32(used, len);
                    }
                    self.advance(&mut bits[half], 3 - pair, used);
                }
                for code in 0..2 {
                    let zeros = _mm512_packus_epi32(zeros[code][0], zeros[code][1]);
                    let marked = _mm512_packus_epi32(marked[code][0], marked[code][1]);
                    // The marker bit counts as a quotient of 1.
                    rows[2 * pair + code] = self.add(self.sub(marked, scale), self.mul(zeros, scale));
                    all_zeros = self.add(all_zeros, zeros);
                    most_zeros = _mm512_max_epu16(most_zeros, zeros);
                }
            });
            let used = self.add(all_zeros, _mm512_slli_epi16::<3>(self.add(k, self.splat(1))));
            let limit = _mm512_min_epi16(self.sub(self.splat(EASY_CODE_BITS), k), self.splat(ESCAPE_ZEROS as i16));
            if _mm512_cmpge_epi16_mask(most_zeros, limit) | _mm512_cmpgt_epi16_mask(used, self.splat(EASY_BITS as i16)) != 0 {
                return None;
            }
            let [low, high]: Halves = bytemuck::cast(cursors.0);
            let [low_used, high_used] = bytemuck::cast::<_, [__m256i; 2]>(used);
            let low = _mm512_add_epi32(low, _mm512_cvtepu16_epi32(low_used));
            cursors.0 = bytemuck::cast([low, _mm512_add_epi32(high, _mm512_cvtepu16_epi32(high_used))]);
        }
        Some(rows)
    }

    /// Distributes the lanes to the two halves, four at a time, so that packing the halves restores
    /// their order.
    #[inline(always)]
    fn in_packing_order(self, [low, high]: Halves) -> Halves {
        avx512!([_mm512_shuffle_i32x4::<0x88>(low, high), _mm512_shuffle_i32x4::<0xDD>(low, high)])
    }

    #[inline(always)]
    pub(super) fn read_any_batch<const WIDTH: u32>(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> ([__m512i; BATCH], u32) {
        let mut at: Halves = bytemuck::cast(cursors.0);
        let k: Halves = bytemuck::cast(k.0);
        let mut bits = self.load_windows::<8>(words, at);
        let zero = self.splat(0);
        let escape = self.splat(ESCAPE_ZEROS as i16);
        let mut rows = [zero; BATCH];
        let mut most_zeros = zero;
        avx512! {
            let one = _mm512_set1_epi32(1);
            // Looked up by the count of zeros: 0 below 8, then the length of an escape.
            let escape_lens = _mm512_maskz_set1_epi8(0xFF00_FF00_FF00_FF00, escape_bits(WIDTH) as i8);
            each_code!(code => {
                let mut zeros = [zero; 2];
                let mut marked = [zero; 2];
                for half in 0..2 {
                    zeros[half] = _mm512_lzcnt_epi32(bits[half][0]);
                    let regular_len = _mm512_add_epi32(zeros[half], _mm512_add_epi32(k[half], one));
                    let len = _mm512_max_epu32(regular_len, _mm512_shuffle_epi8(escape_lens, zeros[half]));
                    marked[half] = _mm512_shldv_epi32(zero, bits[half][0], len);
                    at[half] = _mm512_add_epi32(at[half], len);
                    self.advance(&mut bits[half], LIVE_WORDS[code], len);
                }
                // A regular code's marker bit counts as a quotient of 1. An escape's is cut off.
                let zeros = self.narrow(zeros);
                let marked = _mm512_and_si512(self.narrow(marked), self.splat(((1 << WIDTH) - 1) as i16));
                let quotients = _mm512_sllv_epi16(self.sub(zeros, self.splat(1)), self.narrow(k));
                rows[code] = _mm512_mask_add_epi16(marked, _mm512_cmplt_epu16_mask(zeros, escape), marked, quotients);
                most_zeros = _mm512_max_epu16(most_zeros, zeros);
            });
            cursors.0 = bytemuck::cast(at);
            (rows, _mm512_cmpgt_epu16_mask(most_zeros, escape))
        }
    }

    /// Each half's next `N` words, 4 or 8, shifted so that the cursor is at the top.
    #[inline(always)]
    fn load_windows<const N: usize>(self, words: &[Word], cursors: Halves) -> [[__m512i; N]; 2] {
        let mut starts =
            avx512!([_mm512_srli_epi32::<5>(cursors[0]), _mm512_srli_epi32::<5>(cursors[1])]);
        let near_end = avx512! {
            let furthest = _mm512_max_epi32(starts[0], starts[1]);
            _mm512_cmpgt_epi32_mask(furthest, _mm512_set1_epi32(last_window(words))) != 0
        };
        let mut spare = Padded::uninit();
        // SAFETY: `near_end` compared every start, and each is under 2²⁷.
        let windows = unsafe {
            Windows::<32>::new(words, bytemuck::cast_mut(&mut starts), near_end, &mut spare)
        };

        let mut bits = [[self.splat(0); N]; 2];
        for half in 0..2 {
            for (index, quad) in bits[half].as_chunks_mut::<4>().0.iter_mut().enumerate() {
                for (lane, row) in (16 * half..).zip(quad.iter_mut()) {
                    // SAFETY: `self` proves the instructions, and a window has 32 readable bytes.
                    unsafe {
                        let four_words = |lane| windows.of(lane).cast::<__m128i>().add(index);
                        *row = _mm512_castsi128_si512(_mm_loadu_si128(four_words(lane)));
                        *row = _mm512_inserti32x4::<1>(*row, _mm_loadu_si128(four_words(lane + 4)));
                        *row = _mm512_inserti32x4::<2>(*row, _mm_loadu_si128(four_words(lane + 8)));
                        *row =
                            _mm512_inserti32x4::<3>(*row, _mm_loadu_si128(four_words(lane + 12)));
                    }
                }
                *quad = self.transpose_words(*quad);
            }
            self.advance(&mut bits[half], N - 1, cursors[half]);
        }
        bits
    }

    /// Transposes the 4 × 4 words in each 128-bit block.
    #[inline(always)]
    pub(super) fn transpose_words(self, mut rows: [__m512i; 4]) -> [__m512i; 4] {
        for _ in 0..2 {
            let [a, b, c, d] = rows;
            rows = avx512!([
                _mm512_unpacklo_epi32(a, c),
                _mm512_unpackhi_epi32(a, c),
                _mm512_unpacklo_epi32(b, d),
                _mm512_unpackhi_epi32(b, d),
            ]);
        }
        rows
    }

    /// Shifts the first `count` words of each lane left by `len` modulo 32.
    #[inline(always)]
    fn advance<const N: usize>(self, words: &mut [__m512i; N], count: usize, len: __m512i) {
        for at in 0..count {
            words[at] = avx512!(_mm512_shldv_epi32(words[at], words[at + 1], len));
        }
    }

    /// The low 16 bits of each lane.
    #[inline(always)]
    fn narrow(self, halves: Halves) -> __m512i {
        let even = bytemuck::cast::<[u16; 32], _>(std::array::from_fn(|at| 2 * at as u16));
        avx512!(_mm512_permutex2var_epi16(halves[0], even, halves[1]))
    }
}
