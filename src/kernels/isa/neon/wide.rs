//! Eight 64-bit lanes, in four registers.

use std::arch::aarch64::*;

use bytemuck::{cast, cast_slice, pod_read_unaligned};

use super::Neon;
use crate::coding::integer::Integer;
use crate::kernels::isa::simd::{WIDE_LANES, Wide};

#[inline(always)]
fn each<R>(make: impl Fn(usize) -> R) -> [R; 4] {
    [make(0), make(1), make(2), make(3)]
}

impl Wide for Neon {
    type Longs = [int64x2_t; 4];

    #[inline(always)]
    fn widen<T: Integer>(self, values: &[T; WIDE_LANES]) -> Self::Longs {
        if T::BITS == 64 {
            return pod_read_unaligned(cast_slice(values));
        }
        let pairs: [int32x2_t; 4] = pod_read_unaligned(cast_slice(values));
        each(|at| neon!(vmovl_s32(pairs[at])))
    }

    #[inline(always)]
    fn narrow_wide<T: Integer>(self, row: Self::Longs) -> [T; WIDE_LANES] {
        if T::BITS == 64 {
            return pod_read_unaligned(cast_slice(&row));
        }
        let low_halves =
            neon!([vuzp1q_s32(cast(row[0]), cast(row[1])), vuzp1q_s32(cast(row[2]), cast(row[3]))]);
        pod_read_unaligned(cast_slice(&low_halves))
    }

    #[inline(always)]
    fn add_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        each(|at| neon!(vaddq_s64(a[at], b[at])))
    }

    #[inline(always)]
    fn sub_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        each(|at| neon!(vsubq_s64(a[at], b[at])))
    }

    #[inline(always)]
    fn and_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        each(|at| neon!(vandq_s64(a[at], b[at])))
    }

    #[inline(always)]
    fn or_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        each(|at| neon!(vorrq_s64(a[at], b[at])))
    }

    #[inline(always)]
    fn xor_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        each(|at| neon!(veorq_s64(a[at], b[at])))
    }

    #[inline(always)]
    fn left_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        each(|at| neon!(vshlq_s64(row[at], counts[at])))
    }

    #[inline(always)]
    fn right_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        each(|at| cast(neon!(vshlq_u64(cast(row[at]), vnegq_s64(counts[at])))))
    }

    #[inline(always)]
    fn right_by(self, row: Self::Longs, count: i32) -> Self::Longs {
        self.right_wide(row, self.splat_wide(count.into()))
    }

    #[inline(always)]
    fn zeros_wide(self, row: Self::Longs) -> Self::Longs {
        each(|at| cast(neon!(vshrq_n_u64::<32>(cast(vclzq_u32(cast(row[at])))))))
    }

    #[inline(always)]
    fn signs_wide(self, row: Self::Longs) -> u32 {
        let high =
            neon!([vuzp2q_s32(cast(row[0]), cast(row[1])), vuzp2q_s32(cast(row[2]), cast(row[3]))]);
        let negative = neon!(vcltzq_s16(vuzp2q_s16(cast(high[0]), cast(high[1]))));
        neon!(vaddvq_u16(vandq_u16(negative, cast([1_u16, 2, 4, 8, 16, 32, 64, 128])))).into()
    }

    #[inline(always)]
    fn rows_wide(self, lanes: [&[u8; 32]; WIDE_LANES]) -> [Self::Longs; 4] {
        let half = |lane: usize, half: usize| cast::<_, [int64x2_t; 2]>(*lanes[lane])[half];
        let even = |at| each(|pair| neon!(vzip1q_s64(half(2 * pair, at), half(2 * pair + 1, at))));
        let odd = |at| each(|pair| neon!(vzip2q_s64(half(2 * pair, at), half(2 * pair + 1, at))));
        [even(0), odd(0), even(1), odd(1)]
    }

    #[inline(always)]
    fn lanes_wide(self, rows: [Self::Longs; 4]) -> [[i64; 4]; WIDE_LANES] {
        let [a, b, c, d] = rows;
        cast(each(|at| {
            neon!([
                vzip1q_s64(a[at], b[at]),
                vzip1q_s64(c[at], d[at]),
                vzip2q_s64(a[at], b[at]),
                vzip2q_s64(c[at], d[at])
            ])
        }))
    }

    #[inline(always)]
    fn weigh_wide<T: Integer>(self, values: Self::Longs, weights: Self::Longs) -> Self::Longs {
        let weights = each(|at| neon!(vmovn_s64(weights[at])));
        let low = each(|at| neon!(vmovn_s64(values[at])));
        if T::BITS == 32 {
            return each(|at| neon!(vmull_s32(low[at], weights[at])));
        }
        // The low half is taken as signed, so the high half is rounded to make up for that.
        each(|at| {
            let high = neon!(vmul_s32(vrshrn_n_s64::<32>(values[at]), weights[at]));
            neon!(vmlal_s32(vshll_n_s32::<32>(high), low[at], weights[at]))
        })
    }

    #[inline(always)]
    fn scale_wide<T: Integer, const BITS: u32>(self, sums: Self::Longs) -> Self::Longs {
        let scaled = each(|at| neon!(vshlq_s64(sums[at], vdupq_n_s64(-i64::from(BITS)))));
        if T::BITS == 64 { scaled } else { each(|at| neon!(vmovl_s32(vqmovn_s64(scaled[at])))) }
    }
}
