//! Interleaved rANS with AVX2: 32 states in four registers.
//!
//! A gather looks up the slots of eight states at once. The states that need renormalising take the
//! next words in order, through a shuffle that their mask selects. Encoding divides in floats, and
//! corrects the quotient.

use std::arch::x86_64::*;

use bytemuck::cast;

use super::Avx2;
use crate::coding::ans::{LOWEST, RENORMALISE_SHIFT, Ranges, SLOT_BITS, SLOTS, STATES, Slots};
use crate::kernels::isa::entropy::{Entropy, Row};
use crate::kernels::isa::unroll;

/// For each mask of eight 16-bit lanes: the byte shuffle that compresses the selected lanes to the
/// start, and the one that expands them again. Other lanes become zero.
static SHUFFLES: [[[u16; 8]; 256]; 2] = {
    let mut shuffles = [[[0x8080; 8]; 256]; 2];
    let mut at = 0;
    while at < 8 * 256 {
        let mask = at / 8;
        let lane = at % 8;
        if mask >> lane & 1 == 1 {
            let rank = (mask & ((1_usize << lane) - 1)).count_ones() as usize;
            shuffles[CLOSE][mask][rank] = 0x0100 + 0x0202 * lane as u16;
            shuffles[SPREAD][mask][lane] = 0x0100 + 0x0202 * rank as u16;
        }
        at += 1;
    }
    shuffles
};
const CLOSE: usize = 0;
const SPREAD: usize = 1;

impl Entropy for Avx2 {
    #[inline(always)]
    fn put_symbols(
        self,
        ranges: &Ranges,
        rows: &[Row],
        states: &mut [u32; STATES],
        words: &mut [u16],
    ) -> usize {
        let mut quarters: [__m256i; 4] = cast(*states);
        let mut count = 0;
        for row in rows {
            unroll!(at in 0 1 2 3 => {
                let ranges = self.look_up(&ranges.0, &row.as_chunks().0[at]);
                quarters[at] = self.put_quarter(quarters[at], ranges, words, &mut count);
            });
        }
        *states = cast(quarters);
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
        let [mut a, mut b, mut c, mut d] = cast(*states);
        let mut done = 0;
        let mut count = 0;
        for row in rows {
            let Some(next) = words[count..].first_chunk::<STATES>() else { break };
            let mut taken = 0;
            let first = self.get_quarter(slots, &mut a, next, &mut taken);
            let second = self.get_quarter(slots, &mut b, next, &mut taken);
            let third = self.get_quarter(slots, &mut c, next, &mut taken);
            let fourth = self.get_quarter(slots, &mut d, next, &mut taken);
            let bytes = avx2!(_mm256_packus_epi16(
                _mm256_packus_epi32(first, second),
                _mm256_packus_epi32(third, fourth)
            ));
            *row = cast(avx2!(_mm256_permutevar8x32_epi32(bytes, cast([0, 4, 1, 5, 2, 6, 3, 7]))));
            done += 1;
            count += taken;
        }
        *states = cast([a, b, c, d]);
        (done, count)
    }
}

impl Avx2 {
    #[inline(always)]
    fn look_up(self, table: &[u32; 256], symbols: &[u8; 8]) -> __m256i {
        let mut entries = [0; 8];
        unroll!(at in 0 1 2 3 4 5 6 7 => { entries[at] = table[usize::from(symbols[at])] });
        cast(entries)
    }

    #[inline(always)]
    fn put_quarter(
        self,
        states: __m256i,
        ranges: __m256i,
        words: &mut [u16],
        count: &mut usize,
    ) -> __m256i {
        avx2! {
            let low_half = _mm256_set1_epi32(0xFFFF);
            let frequencies = _mm256_and_si256(ranges, low_half);
            let starts = _mm256_srli_epi32::<16>(ranges);
            let stays = _mm256_cmpgt_epi32(frequencies, _mm256_srli_epi32::<{ RENORMALISE_SHIFT as i32 }>(states));
            let renormalises = !_mm256_movemask_ps(cast(stays)) as u8;
            let [low, high] = cast(_mm256_and_si256(states, low_half));
            let emitted: [u16; 8] = cast(_mm_shuffle_epi8(_mm_packus_epi32(low, high), cast(SHUFFLES[CLOSE][usize::from(renormalises)])));
            words[*count..][..8].copy_from_slice(&emitted);
            *count += renormalises.count_ones() as usize;
            let kept = _mm256_blendv_epi8(_mm256_srli_epi32::<16>(states), states, stays);

            // A quotient has 19 bits, so in floats it is near enough to be right or one too large.
            let ratios = _mm256_div_ps(_mm256_cvtepi32_ps(kept), _mm256_cvtepi32_ps(frequencies));
            let quotients = _mm256_cvttps_epi32(_mm256_add_ps(ratios, _mm256_set1_ps(0.5)));
            let remainders = _mm256_sub_epi32(kept, _mm256_mullo_epi32(quotients, frequencies));
            let next = _mm256_add_epi32(_mm256_add_epi32(_mm256_slli_epi32::<{ SLOT_BITS as i32 }>(quotients), starts), remainders);
            let excess = _mm256_sub_epi32(_mm256_set1_epi32(SLOTS as i32), frequencies);
            _mm256_sub_epi32(next, _mm256_and_si256(_mm256_srai_epi32::<31>(remainders), excess))
        }
    }

    #[inline(always)]
    fn get_quarter(
        self,
        slots: &Slots,
        states: &mut __m256i,
        words: &[[u8; 2]; STATES],
        taken: &mut usize,
    ) -> __m256i {
        let last_slot = avx2!(_mm256_set1_epi32(SLOTS as i32 - 1));
        // SAFETY: `self` proves the instructions, and the mask keeps each index within the table.
        let entries = unsafe {
            _mm256_i32gather_epi32::<4>(
                slots.0.as_ptr().cast(),
                _mm256_and_si256(*states, last_slot),
            )
        };
        let next: [[u8; 2]; 8] = words[*taken..].as_chunks().0[0];
        avx2! {
            let high = _mm256_srli_epi32::<{ SLOT_BITS as i32 }>(*states);
            let less_one = _mm256_and_si256(_mm256_srli_epi32::<{ Slots::FREQUENCY_AT as i32 }>(entries), last_slot);
            let rest = _mm256_add_epi32(high, _mm256_srli_epi32::<{ Slots::PLACE_AT as i32 }>(entries));
            let left = _mm256_add_epi32(_mm256_mullo_epi32(less_one, high), rest);

            let needs = _mm256_cmpgt_epi32(_mm256_set1_epi32(LOWEST as i32), left);
            let mask = _mm256_movemask_ps(cast(needs)) as u8;
            let next = _mm256_cvtepu16_epi32(_mm_shuffle_epi8(cast(next), cast(SHUFFLES[SPREAD][usize::from(mask)])));
            *states = _mm256_or_si256(_mm256_blendv_epi8(left, _mm256_slli_epi32::<16>(left), needs), next);
            *taken += mask.count_ones() as usize;
            _mm256_and_si256(entries, _mm256_set1_epi32(0xFF))
        }
    }
}
