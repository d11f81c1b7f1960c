//! Eight 64-bit lanes, in one register.

use std::arch::x86_64::*;

use bytemuck::{bytes_of, cast, cast_slice, pod_read_unaligned};

use super::Avx512;
use crate::coding::integer::Integer;
use crate::kernels::isa::simd::{WIDE_LANES, Wide};

bare_shifts!("q", "avx512f", __m512i, zmm_reg);

impl Wide for Avx512 {
    type Longs = __m512i;

    #[inline(always)]
    fn widen<T: Integer>(self, values: &[T; WIDE_LANES]) -> Self::Longs {
        match T::BITS {
            32 => avx512!(_mm512_cvtepi32_epi64(pod_read_unaligned(cast_slice(values)))),
            _ => pod_read_unaligned(cast_slice(values)),
        }
    }

    #[inline(always)]
    fn narrow_wide<T: Integer>(self, row: Self::Longs) -> [T; WIDE_LANES] {
        match T::BITS {
            32 => pod_read_unaligned(bytes_of(&avx512!(_mm512_cvtepi64_epi32(row)))),
            _ => pod_read_unaligned(bytes_of(&row)),
        }
    }

    #[inline(always)]
    fn add_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx512!(_mm512_add_epi64(a, b))
    }

    #[inline(always)]
    fn sub_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx512!(_mm512_sub_epi64(a, b))
    }

    #[inline(always)]
    fn and_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx512!(_mm512_and_si512(a, b))
    }

    #[inline(always)]
    fn or_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx512!(_mm512_or_si512(a, b))
    }

    #[inline(always)]
    fn xor_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx512!(_mm512_xor_si512(a, b))
    }

    #[inline(always)]
    fn left_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        avx512!(shift_left(row, counts))
    }

    #[inline(always)]
    fn right_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        avx512!(shift_right(row, counts))
    }

    #[inline(always)]
    fn right_by(self, row: Self::Longs, count: i32) -> Self::Longs {
        avx512!(_mm512_srl_epi64(row, _mm_cvtsi32_si128(count)))
    }

    #[inline(always)]
    fn funnel_wide(self, high: Self::Longs, low: Self::Longs, counts: Self::Longs) -> Self::Longs {
        avx512!(_mm512_shldv_epi64(high, low, counts))
    }

    #[inline(always)]
    fn zeros_wide(self, row: Self::Longs) -> Self::Longs {
        avx512!(_mm512_lzcnt_epi64(row))
    }

    #[inline(always)]
    fn signs_wide(self, row: Self::Longs) -> u32 {
        avx512!(_mm512_movepi64_mask(row)).into()
    }

    #[inline(always)]
    fn rows_wide(self, lanes: [&[u8; 32]; WIDE_LANES]) -> [Self::Longs; 4] {
        let a = self.join(lanes[0], lanes[2]);
        let b = self.join(lanes[1], lanes[3]);
        let c = self.join(lanes[4], lanes[6]);
        let d = self.join(lanes[5], lanes[7]);
        avx512! {
            let even = _mm512_unpacklo_epi64(a, b);
            let more_even = _mm512_unpacklo_epi64(c, d);
            let odd = _mm512_unpackhi_epi64(a, b);
            let more_odd = _mm512_unpackhi_epi64(c, d);
            [
                _mm512_shuffle_i64x2::<0x88>(even, more_even),
                _mm512_shuffle_i64x2::<0x88>(odd, more_odd),
                _mm512_shuffle_i64x2::<0xDD>(even, more_even),
                _mm512_shuffle_i64x2::<0xDD>(odd, more_odd),
            ]
        }
    }

    #[inline(always)]
    fn lanes_wide(self, rows: [Self::Longs; 4]) -> [[i64; 4]; WIDE_LANES] {
        avx512! {
            let even = _mm512_unpacklo_epi64(rows[0], rows[1]);
            let more_even = _mm512_unpacklo_epi64(rows[2], rows[3]);
            let odd = _mm512_unpackhi_epi64(rows[0], rows[1]);
            let more_odd = _mm512_unpackhi_epi64(rows[2], rows[3]);
            let low = cast([0_i64, 1, 8, 9, 2, 3, 10, 11]);
            let high = cast([4_i64, 5, 12, 13, 6, 7, 14, 15]);
            let [a, c] = cast(_mm512_permutex2var_epi64(even, low, more_even));
            let [b, d] = cast(_mm512_permutex2var_epi64(odd, low, more_odd));
            let [e, g] = cast(_mm512_permutex2var_epi64(even, high, more_even));
            let [f, h] = cast(_mm512_permutex2var_epi64(odd, high, more_odd));
            [a, b, c, d, e, f, g, h]
        }
    }

    #[inline(always)]
    fn weigh_wide<T: Integer>(self, values: Self::Longs, weights: Self::Longs) -> Self::Longs {
        match T::BITS {
            32 => avx512!(_mm512_mul_epi32(values, weights)),
            _ => avx512!(_mm512_mullo_epi64(values, weights)),
        }
    }

    #[inline(always)]
    fn scale_wide<T: Integer, const BITS: u32>(self, sums: Self::Longs) -> Self::Longs {
        let scaled = avx512!(_mm512_srai_epi64::<BITS>(sums));
        if T::BITS == 64 {
            return scaled;
        }
        let (low, high) =
            avx512!((_mm512_set1_epi64(i32::MIN.into()), _mm512_set1_epi64(i32::MAX.into())));
        avx512!(_mm512_min_epi64(_mm512_max_epi64(scaled, low), high))
    }
}

impl Avx512 {
    #[inline(always)]
    fn join(self, low: &[u8; 32], high: &[u8; 32]) -> __m512i {
        avx512!(_mm512_inserti64x4::<1>(_mm512_castsi256_si512(cast(*low)), cast(*high)))
    }
}
