//! The operations with which AVX-512 reads codes in pairs.

use std::arch::x86_64::*;

use super::Avx512;
use crate::coding::rice::Word;
use crate::kernels::isa::pairs::{PairSimd, binary_methods};

bare_shifts!("d", "avx512f", __m512i, zmm_reg);

#[inline]
#[target_feature(enable = "avx512f")]
fn pin(mut row: __m512i) -> __m512i {
    // SAFETY: the assembly is empty, and only constrains the compiler.
    unsafe {
        std::arch::asm!("/* {} */", inout(zmm_reg) row, options(nomem, nostack, preserves_flags))
    };
    row
}

impl PairSimd for Avx512 {
    const TOP_EXPONENT: u32 = 127 + 31;

    binary_methods! {
        avx512;
        and = _mm512_and_si512,
        or = _mm512_or_si512,
        xor = _mm512_xor_si512,
        add32 = _mm512_add_epi32,
        sub32 = _mm512_sub_epi32,
        min32 = _mm512_min_epu32,
        left32 = shift_left,
        mul_high = _mm512_mulhi_epu16,
        min = _mm512_min_epu16,
        saturating_sub = _mm512_subs_epu16,
    }

    #[inline(always)]
    fn pin(self, row: __m512i) -> __m512i {
        avx512!(pin(row))
    }

    #[inline(always)]
    fn splat32(self, value: u32) -> __m512i {
        avx512!(_mm512_set1_epi32(value as i32))
    }

    #[inline(always)]
    fn right32(self, row: __m512i, count: i32) -> __m512i {
        avx512!(_mm512_srl_epi32(row, _mm_cvtsi32_si128(count)))
    }

    #[inline(always)]
    fn sub_float(self, a: __m512i, b: __m512i) -> __m512i {
        bytemuck::cast(avx512!(_mm512_sub_ps(bytemuck::cast(a), bytemuck::cast(b))))
    }

    #[inline(always)]
    fn signs(self, row: __m512i) -> __m512i {
        avx512!(_mm512_srai_epi16::<15>(row))
    }

    #[inline(always)]
    fn funnel32(self, high: __m512i, low: __m512i, counts: __m512i, _: __m512i) -> __m512i {
        avx512!(_mm512_shldv_epi32(high, low, counts))
    }

    #[inline(always)]
    fn to_float(self, row: __m512i) -> __m512i {
        const TRUNCATE: i32 = _MM_FROUND_TO_ZERO | _MM_FROUND_NO_EXC;
        bytemuck::cast(avx512!(_mm512_cvt_roundepu32_ps::<TRUNCATE>(row)))
    }

    #[inline(always)]
    fn high_halves(self, even: __m512i, odd: __m512i) -> __m512i {
        const LOW_HALVES: u64 = 0x3333_3333_3333_3333;
        let from_high_halves = avx512!(_mm512_set4_epi32(0xF0E, 0xB0A, 0x706, 0x302));
        avx512!(_mm512_mask_shuffle_epi8(odd, LOW_HALVES, even, from_high_halves))
    }

    #[inline(always)]
    fn is_zero(self, row: __m512i) -> bool {
        avx512!(_mm512_test_epi32_mask(row, row)) == 0
    }

    #[inline(always)]
    fn nonzero_lanes(self, row: __m512i) -> u32 {
        avx512!(_mm512_test_epi16_mask(row, row))
    }

    #[inline(always)]
    unsafe fn load_words(self, words: *const Word, starts: &[u32]) -> [__m512i; 4] {
        let mut rows = [self.splat32(0); 4];
        for (lane, row) in rows.iter_mut().enumerate() {
            let start = |block: usize| words.wrapping_add(starts[lane + 4 * block] as usize).cast();
            // SAFETY: `self` proves the instructions, and there are four words from each start.
            unsafe {
                *row = _mm512_castsi128_si512(_mm_loadu_si128(start(0)));
                *row = _mm512_inserti32x4::<1>(*row, _mm_loadu_si128(start(1)));
                *row = _mm512_inserti32x4::<2>(*row, _mm_loadu_si128(start(2)));
                *row = _mm512_inserti32x4::<3>(*row, _mm_loadu_si128(start(3)));
            }
        }
        self.transpose_words(rows)
    }

    #[inline(always)]
    fn exchange_blocks(self, rows: &mut [__m512i; 4]) {
        for _ in 0..2 {
            let [a, b, c, d] = *rows;
            *rows = avx512!([
                _mm512_shuffle_i32x4::<0x88>(a, b),
                _mm512_shuffle_i32x4::<0x88>(c, d),
                _mm512_shuffle_i32x4::<0xDD>(a, b),
                _mm512_shuffle_i32x4::<0xDD>(c, d),
            ]);
        }
    }
}
