//! Eight 64-bit lanes, one at a time.

use std::array::from_fn;

use super::Portable;
use crate::integer::Integer;
use crate::kernels::isa::simd::{WIDE_LANES, Wide};

impl Wide for Portable {
    type Longs = [i64; WIDE_LANES];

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
    fn and_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs {
        from_fn(|lane| a[lane] & b[lane])
    }

    #[inline(always)]
    fn shift_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs {
        from_fn(|lane| row[lane].wrapping_shl(counts[lane] as u32))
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
