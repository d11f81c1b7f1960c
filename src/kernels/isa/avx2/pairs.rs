//! The operations with which AVX2 reads codes in pairs.

use std::arch::x86_64::*;

use super::Avx2;
use crate::coding::rice::Word;
use crate::kernels::isa::pairs::{PairSimd, binary_methods};

bare_shifts!("d", "avx2", __m256i, ymm_reg);

#[inline]
#[target_feature(enable = "avx2")]
fn pin(mut row: __m256i) -> __m256i {
    // SAFETY: the assembly is empty, and only constrains the compiler.
    unsafe {
        std::arch::asm!("/* {} */", inout(ymm_reg) row, options(nomem, nostack, preserves_flags))
    };
    row
}

impl PairSimd for Avx2 {
    const TOP_EXPONENT: u32 = 127 + 23;

    binary_methods! {
        avx2;
        and = _mm256_and_si256,
        or = _mm256_or_si256,
        xor = _mm256_xor_si256,
        add32 = _mm256_add_epi32,
        sub32 = _mm256_sub_epi32,
        min32 = _mm256_min_epu32,
        left32 = shift_left,
        mul_high = _mm256_mulhi_epu16,
        min = _mm256_min_epu16,
        saturating_sub = _mm256_subs_epu16,
    }

    #[inline(always)]
    fn pin(self, row: __m256i) -> __m256i {
        avx2!(pin(row))
    }

    #[inline(always)]
    fn splat32(self, value: u32) -> __m256i {
        avx2!(_mm256_set1_epi32(value as i32))
    }

    #[inline(always)]
    fn right32(self, row: __m256i, count: i32) -> __m256i {
        avx2!(_mm256_srl_epi32(row, _mm_cvtsi32_si128(count)))
    }

    #[inline(always)]
    fn sub_float(self, a: __m256i, b: __m256i) -> __m256i {
        bytemuck::cast(avx2!(_mm256_sub_ps(bytemuck::cast(a), bytemuck::cast(b))))
    }

    #[inline(always)]
    fn signs(self, row: __m256i) -> __m256i {
        avx2!(_mm256_srai_epi16::<15>(row))
    }

    #[inline(always)]
    fn funnel32(self, high: __m256i, low: __m256i, counts: __m256i, rests: __m256i) -> __m256i {
        avx2!(_mm256_or_si256(shift_left(high, counts), shift_right(low, rests)))
    }

    #[inline(always)]
    fn to_float(self, row: __m256i) -> __m256i {
        // 24 bits convert exactly.
        bytemuck::cast(avx2!(_mm256_cvtepi32_ps(_mm256_srli_epi32::<8>(row))))
    }

    #[inline(always)]
    fn high_halves(self, even: __m256i, odd: __m256i) -> __m256i {
        avx2!(_mm256_blend_epi16::<0xAA>(_mm256_srli_epi32::<16>(even), odd))
    }

    #[inline(always)]
    fn is_zero(self, row: __m256i) -> bool {
        avx2!(_mm256_testz_si256(row, row)) != 0
    }

    #[inline(always)]
    fn nonzero_lanes(self, row: __m256i) -> u32 {
        let [low, high] = bytemuck::cast(avx2!(_mm256_cmpeq_epi16(row, self.splat32(0))));
        avx2!(_mm_movemask_epi8(_mm_packs_epi16(low, high))) as u32 ^ 0xFFFF
    }

    #[inline(always)]
    unsafe fn load_words(self, words: *const Word, starts: &[u32]) -> [__m256i; 4] {
        let mut rows = [self.splat32(0); 4];
        for (lane, row) in rows.iter_mut().enumerate() {
            let low = words.wrapping_add(starts[lane] as usize).cast();
            let high = words.wrapping_add(starts[lane + 4] as usize).cast();
            // SAFETY: `self` proves the instructions, and there are four words from each start.
            *row = unsafe { _mm256_loadu2_m128i(high, low) };
        }
        self.transpose_words(rows)
    }

    #[inline(always)]
    fn exchange_blocks(self, rows: &mut [__m256i; 4]) {
        let [first, second, ..] = *rows;
        rows[0] = avx2!(_mm256_permute2x128_si256::<0x20>(first, second));
        rows[1] = avx2!(_mm256_permute2x128_si256::<0x31>(first, second));
    }
}
