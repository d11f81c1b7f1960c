//! Eight 64-bit lanes, in two registers.

use std::arch::x86_64::*;

use bytemuck::{bytes_of, cast, cast_slice, pod_read_unaligned};

use super::Avx2;
use crate::coding::integer::Integer;
use crate::kernels::isa::simd::{WIDE_LANES, Wide};

bare_shifts!("q", "avx2", __m256i, ymm_reg);

impl Wide for Avx2 {
    type Longs = [__m256i; 2];

    #[inline(always)]
    fn widen<T: Integer>(self, values: &[T; WIDE_LANES]) -> Self::Longs {
        if T::BITS == 64 {
            return pod_read_unaligned(cast_slice(values));
        }
        let [low, high] = pod_read_unaligned(cast_slice(values));
        avx2!([_mm256_cvtepi32_epi64(low), _mm256_cvtepi32_epi64(high)])
    }

    #[inline(always)]
    fn narrow_wide<T: Integer>(self, row: Self::Longs) -> [T; WIDE_LANES] {
        if T::BITS == 64 {
            return pod_read_unaligned(bytes_of(&row));
        }
        let [low, high]: [__m256; 2] = cast(row);
        let even = avx2!(_mm256_castps_si256(_mm256_shuffle_ps::<0x88>(low, high)));
        pod_read_unaligned(bytes_of(&avx2!(_mm256_permute4x64_epi64::<0xD8>(even))))
    }

    #[inline(always)]
    fn add_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx2!([_mm256_add_epi64(a[0], b[0]), _mm256_add_epi64(a[1], b[1])])
    }

    #[inline(always)]
    fn sub_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx2!([_mm256_sub_epi64(a[0], b[0]), _mm256_sub_epi64(a[1], b[1])])
    }

    #[inline(always)]
    fn and_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx2!([_mm256_and_si256(a[0], b[0]), _mm256_and_si256(a[1], b[1])])
    }

    #[inline(always)]
    fn or_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx2!([_mm256_or_si256(a[0], b[0]), _mm256_or_si256(a[1], b[1])])
    }

    #[inline(always)]
    fn xor_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        avx2!([_mm256_xor_si256(a[0], b[0]), _mm256_xor_si256(a[1], b[1])])
    }

    #[inline(always)]
    fn left_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        avx2!([shift_left(row[0], counts[0]), shift_left(row[1], counts[1])])
    }

    #[inline(always)]
    fn right_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        avx2!([shift_right(row[0], counts[0]), shift_right(row[1], counts[1])])
    }

    #[inline(always)]
    fn right_by(self, row: Self::Longs, count: i32) -> Self::Longs {
        let count = avx2!(_mm_cvtsi32_si128(count));
        avx2!([_mm256_srl_epi64(row[0], count), _mm256_srl_epi64(row[1], count)])
    }

    #[inline(always)]
    fn zeros_wide(self, row: Self::Longs) -> Self::Longs {
        [self.top_zeros(row[0]), self.top_zeros(row[1])]
    }

    #[inline(always)]
    fn signs_wide(self, row: Self::Longs) -> u32 {
        avx2!(_mm256_movemask_pd(cast(row[0])) | _mm256_movemask_pd(cast(row[1])) << 4) as u32
    }

    #[inline(always)]
    fn rows_wide(self, lanes: [&[u8; 32]; WIDE_LANES]) -> [Self::Longs; 4] {
        let [a, b, c, d] = self.transpose_4x4(cast([*lanes[0], *lanes[1], *lanes[2], *lanes[3]]));
        let [e, f, g, h] = self.transpose_4x4(cast([*lanes[4], *lanes[5], *lanes[6], *lanes[7]]));
        [[a, e], [b, f], [c, g], [d, h]]
    }

    #[inline(always)]
    fn lanes_wide(self, rows: [Self::Longs; 4]) -> [[i64; 4]; WIDE_LANES] {
        let [[a, e], [b, f], [c, g], [d, h]] = rows;
        cast([self.transpose_4x4([a, b, c, d]), self.transpose_4x4([e, f, g, h])])
    }

    #[inline(always)]
    fn weigh_wide<T: Integer>(self, values: Self::Longs, weights: Self::Longs) -> Self::Longs {
        [self.product::<T>(values[0], weights[0]), self.product::<T>(values[1], weights[1])]
    }

    #[inline(always)]
    fn scale_wide<T: Integer, const BITS: u32>(self, sums: Self::Longs) -> Self::Longs {
        [self.scaled::<T, BITS>(sums[0]), self.scaled::<T, BITS>(sums[1])]
    }
}

impl Avx2 {
    /// AVX2 cannot count zeros, but the exponent of the top 9 bits as a float tells them.
    #[inline(always)]
    fn top_zeros(self, values: __m256i) -> __m256i {
        avx2! {
            let top = _mm256_castps_si256(_mm256_cvtepi32_ps(_mm256_srli_epi64::<55>(values)));
            _mm256_sub_epi32(_mm256_set1_epi64x(127 + 8), _mm256_srli_epi32::<23>(top))
        }
    }

    /// Transposes a square of four.
    #[inline(always)]
    fn transpose_4x4(self, [a, b, c, d]: [__m256i; 4]) -> [__m256i; 4] {
        avx2! {
            let (a, c) = (_mm256_permute2x128_si256::<0x20>(a, c), _mm256_permute2x128_si256::<0x31>(a, c));
            let (b, d) = (_mm256_permute2x128_si256::<0x20>(b, d), _mm256_permute2x128_si256::<0x31>(b, d));
            [_mm256_unpacklo_epi64(a, b), _mm256_unpackhi_epi64(a, b), _mm256_unpacklo_epi64(c, d), _mm256_unpackhi_epi64(c, d)]
        }
    }

    #[inline(always)]
    fn product<T: Integer>(self, values: __m256i, weights: __m256i) -> __m256i {
        avx2! {
            let low = _mm256_mul_epi32(values, weights);
            if T::BITS == 32 {
                return low;
            }
            // The low half was multiplied as a signed number, so its top bit is carried into the
            // high half to compensate.
            let high = _mm256_srli_epi64::<32>(_mm256_add_epi64(values, _mm256_set1_epi64x(1 << 31)));
            _mm256_add_epi64(low, _mm256_slli_epi64::<32>(_mm256_mul_epi32(high, weights)))
        }
    }

    /// AVX2 has neither a signed shift nor a minimum of 64-bit lanes.
    #[inline(always)]
    fn scaled<T: Integer, const BITS: u32>(self, mut sums: __m256i) -> __m256i {
        avx2! {
            let count = _mm_cvtsi32_si128(BITS as i32);
            if T::BITS == 64 {
                let sign = _mm256_set1_epi64x(i64::MIN);
                let shifted = _mm256_srl_epi64(_mm256_xor_si256(sums, sign), count);
                return _mm256_sub_epi64(shifted, _mm256_srl_epi64(sign, count));
            }
            let low = _mm256_set1_epi64x(-1 << (31 + BITS));
            let high = _mm256_set1_epi64x((1 << (31 + BITS)) - 1);
            let under = _mm256_cmpgt_epi64(low, sums);
            let over = _mm256_cmpgt_epi64(sums, high);
            // Saturation is rare and the next row depends on this result, so a branch is faster
            // than a blend.
            if _mm256_movemask_epi8(_mm256_or_si256(under, over)) != 0 {
                sums = _mm256_blendv_epi8(_mm256_blendv_epi8(std::hint::black_box(sums), low, under), high, over);
            }
            _mm256_srl_epi64(sums, count)
        }
    }
}
