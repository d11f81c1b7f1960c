//! Interleaved rANS with AVX-512: 32 states in two registers.
//!
//! It follows the AVX2 kernel, but moves words with the masked expand and compress instructions,
//! and looks up the encoder's tables with permutes.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::Avx512;
use crate::coding::ans::{LOWEST, RENORMALISE_SHIFT, Ranges, SLOT_BITS, SLOTS, STATES, Slots};
use crate::kernels::isa::entropy::{Entropy, Row};

/// 256 values of 16 bits.
type Table = [__m512i; 8];

impl Entropy for Avx512 {
    #[inline(always)]
    fn put_symbols(
        self,
        ranges: &Ranges,
        rows: &[Row],
        states: &mut [u32; STATES],
        words: &mut [u16],
    ) -> usize {
        let frequencies: Table = cast(ranges.0.map(|range| range as u16));
        let starts: Table = cast(ranges.0.map(|range| (range >> 16) as u16));
        let [mut low, mut high] = cast(*states);
        let mut count = 0;
        for &row in rows {
            let symbols = avx512!(_mm512_cvtepu8_epi16(cast(row)));
            let frequencies = self.look_up(&frequencies, symbols);
            let starts = self.look_up(&starts, symbols);
            low = self.put_half(low, frequencies[0], starts[0], words, &mut count);
            high = self.put_half(high, frequencies[1], starts[1], words, &mut count);
        }
        *states = cast([low, high]);
        count
    }

    #[inline(always)]
    fn get_symbols(
        self,
        slots: &Slots,
        words: &[[u8; 2]],
        states: &mut [u32; STATES],
        rows: &mut [Row],
    ) -> (usize, usize) {
        let [mut low, mut high] = cast(*states);
        let mut done = 0;
        let mut count = 0;
        for row in rows {
            let Some(next) = words[count..].first_chunk::<STATES>() else { break };
            let mut taken = 0;
            let first = self.get_half(slots, &mut low, next, &mut taken);
            *row = cast([first, self.get_half(slots, &mut high, next, &mut taken)]);
            done += 1;
            count += taken;
        }
        *states = cast([low, high]);
        (done, count)
    }
}

impl Avx512 {
    /// Permutes, which take a fraction of a gather's time.
    #[inline(always)]
    fn look_up(self, table: &Table, symbols: __m512i) -> [__m512i; 2] {
        avx512! {
            let is_odd_quarter = _mm512_test_epi16_mask(symbols, _mm512_set1_epi16(64));
            let is_high_half = _mm512_test_epi16_mask(symbols, _mm512_set1_epi16(128));
            let mut halves = [symbols; 2];
            for (half, [a, b, c, d]) in halves.iter_mut().zip(table.as_chunks().0) {
                let even = _mm512_permutex2var_epi16(*a, symbols, *b);
                *half = _mm512_mask_blend_epi16(is_odd_quarter, even, _mm512_permutex2var_epi16(*c, symbols, *d));
            }
            let [low, high] = cast(_mm512_mask_blend_epi16(is_high_half, halves[0], halves[1]));
            [_mm512_cvtepu16_epi32(low), _mm512_cvtepu16_epi32(high)]
        }
    }

    #[inline(always)]
    fn put_half(
        self,
        states: __m512i,
        frequencies: __m512i,
        starts: __m512i,
        words: &mut [u16],
        count: &mut usize,
    ) -> __m512i {
        avx512! {
            let renormalises = _mm512_cmpge_epi32_mask(_mm512_srli_epi32::<RENORMALISE_SHIFT>(states), frequencies);
            let emitted: [u16; 16] = cast(_mm512_cvtepi32_epi16(_mm512_maskz_compress_epi32(renormalises, states)));
            words[*count..][..16].copy_from_slice(&emitted);
            *count += renormalises.count_ones() as usize;
            let kept = _mm512_mask_srli_epi32::<16>(states, renormalises, states);

            // A quotient has 19 bits, so in floats it is near enough to be right or one too large.
            let inverses = _mm512_div_ps(_mm512_set1_ps(1.0), _mm512_cvtepi32_ps(frequencies));
            let quotients = _mm512_cvttps_epi32(_mm512_fmadd_ps(_mm512_cvtepi32_ps(kept), inverses, _mm512_set1_ps(0.5)));
            let remainders = _mm512_sub_epi32(kept, _mm512_mullo_epi32(quotients, frequencies));
            let next = _mm512_add_epi32(_mm512_add_epi32(_mm512_slli_epi32::<SLOT_BITS>(quotients), starts), remainders);
            let excess = _mm512_sub_epi32(_mm512_set1_epi32(SLOTS as i32), frequencies);
            _mm512_sub_epi32(next, _mm512_and_si512(_mm512_srai_epi32::<31>(remainders), excess))
        }
    }

    #[inline(always)]
    fn get_half(
        self,
        slots: &Slots,
        states: &mut __m512i,
        words: &[[u8; 2]; STATES],
        taken: &mut usize,
    ) -> __m128i {
        let last_slot = avx512!(_mm512_set1_epi32(SLOTS as i32 - 1));
        // SAFETY: `self` proves the instructions, and the mask keeps each index within the table.
        let entries = unsafe {
            _mm512_i32gather_epi32::<4>(
                _mm512_and_si512(*states, last_slot),
                slots.0.as_ptr().cast(),
            )
        };
        let next: [[u8; 2]; 16] = words[*taken..].as_chunks().0[0];
        avx512! {
            let high = _mm512_srli_epi32::<SLOT_BITS>(*states);
            let less_one = _mm512_and_si512(_mm512_srli_epi32::<{ Slots::FREQUENCY_AT }>(entries), last_slot);
            let rest = _mm512_add_epi32(high, _mm512_srli_epi32::<{ Slots::PLACE_AT }>(entries));
            let left = _mm512_add_epi32(_mm512_mullo_epi32(less_one, high), rest);

            let needs = _mm512_cmplt_epi32_mask(left, _mm512_set1_epi32(LOWEST as i32));
            let next = _mm512_maskz_expand_epi32(needs, _mm512_cvtepu16_epi32(cast(next)));
            *states = _mm512_mask_or_epi32(left, needs, _mm512_slli_epi32::<16>(left), next);
            *taken += needs.count_ones() as usize;
            _mm512_cvtepi32_epi8(entries)
        }
    }
}
