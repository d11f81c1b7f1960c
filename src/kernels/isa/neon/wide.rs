//! Eight 64-bit lanes, in four registers.

use std::arch::aarch64::*;

use bytemuck::{cast, cast_slice, pod_read_unaligned};

use super::Neon;
use crate::integer::Integer;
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
    fn and_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        each(|at| neon!(vandq_s64(a[at], b[at])))
    }

    #[inline(always)]
    fn shift_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        each(|at| neon!(vshlq_s64(row[at], counts[at])))
    }

    #[inline(always)]
    fn weigh_wide<T: Integer>(self, values: Self::Longs, weights: Self::Longs) -> Self::Longs {
        let (weights, low) =
            (each(|at| neon!(vmovn_s64(weights[at]))), each(|at| neon!(vmovn_s64(values[at]))));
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
