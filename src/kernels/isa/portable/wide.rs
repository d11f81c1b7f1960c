//! Eight 64-bit lanes, one at a time.

use std::array::from_fn;

use crate::coding::integer::Integer;
use crate::kernels::isa::simd::{WIDE_LANES, Wide};

/// Marks an instruction set that does its 64-bit arithmetic in scalar code.
pub(in crate::kernels::isa) trait ScalarWide: Copy {}

impl<S: ScalarWide> Wide for S {
    type Longs = [i64; WIDE_LANES];
    const HAS_WIDE_VECTORS: bool = false;

    #[inline(always)]
    fn widen<T: Integer>(self, values: &[T; WIDE_LANES]) -> Self::Longs {
        values.map(Into::into)
    }

    #[inline(always)]
    fn narrow_wide<T: Integer>(self, row: Self::Longs) -> [T; WIDE_LANES] {
        row.map(T::wrap)
    }

    #[inline(always)]
    fn add_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        from_fn(|lane| a[lane].wrapping_add(b[lane]))
    }

    #[inline(always)]
    fn sub_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        from_fn(|lane| a[lane].wrapping_sub(b[lane]))
    }

    #[inline(always)]
    fn and_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        from_fn(|lane| a[lane] & b[lane])
    }

    #[inline(always)]
    fn or_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        from_fn(|lane| a[lane] | b[lane])
    }

    #[inline(always)]
    fn xor_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        from_fn(|lane| a[lane] ^ b[lane])
    }

    #[inline(always)]
    fn left_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        from_fn(|lane| row[lane].unbounded_shl(counts[lane] as u32))
    }

    #[inline(always)]
    fn right_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        from_fn(|lane| (row[lane] as u64).unbounded_shr(counts[lane] as u32) as i64)
    }

    #[inline(always)]
    fn right_by(self, row: Self::Longs, count: i32) -> Self::Longs {
        self.right_wide(row, self.splat_wide(count.into()))
    }

    #[inline(always)]
    fn zeros_wide(self, row: Self::Longs) -> Self::Longs {
        from_fn(|lane| (row[lane] | 1).leading_zeros().into())
    }

    #[inline(always)]
    fn signs_wide(self, row: Self::Longs) -> u32 {
        (0..).zip(row).fold(0, |signs, (lane, value)| signs | u32::from(value < 0) << lane)
    }

    #[inline(always)]
    fn rows_wide(self, lanes: [&[u8; 32]; WIDE_LANES]) -> [Self::Longs; 4] {
        from_fn(|at| from_fn(|lane| i64::from_le_bytes(lanes[lane].as_chunks().0[at])))
    }

    #[inline(always)]
    fn lanes_wide(self, rows: [Self::Longs; 4]) -> [[i64; 4]; WIDE_LANES] {
        from_fn(|lane| from_fn(|at| rows[at][lane]))
    }

    #[inline(always)]
    fn weigh_wide<T: Integer>(self, values: Self::Longs, weights: Self::Longs) -> Self::Longs {
        from_fn(|lane| weights[lane].wrapping_mul(T::wrap(values[lane]).into()))
    }

    #[inline(always)]
    fn scale_wide<T: Integer, const BITS: u32>(self, sums: Self::Longs) -> Self::Longs {
        sums.map(|sum| T::saturate(sum >> BITS).into())
    }
}
