//! Eight 64-bit lanes, in one register.

use std::arch::x86_64::*;

use bytemuck::{bytes_of, cast_slice, pod_read_unaligned};

use super::Avx512;
use crate::integer::Integer;
use crate::kernels::isa::simd::{WIDE_LANES, Wide};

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
    fn and_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx512!(_mm512_and_si512(a, b))
    }

    #[inline(always)]
    fn shift_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        avx512!(_mm512_sllv_epi64(row, counts))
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
