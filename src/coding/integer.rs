//! The four widths of integer that streams hold. All arithmetic wraps.

use std::ops::{BitAnd, BitOr, BitXor, Shl, Shr};

use crate::coding::rice::ESCAPE_ZEROS;

pub(crate) trait Integer:
    bytemuck::Pod
    + Default
    + Ord
    + Into<i64>
    + BitAnd<Output = Self>
    + BitOr<Output = Self>
    + BitXor<Output = Self>
    + Shl<u32, Output = Self>
    + Shr<u32, Output = Self>
{
    /// A type that holds a short sum of values times 8-bit weights.
    /// For 64-bit values the sum wraps.
    type Sum: Integer;

    const BITS: u32;
    /// The largest Rice parameter. With it,
    /// no code except an escape can give a value that is too wide.
    const MAX_K: u32 = Self::BITS - 3;

    fn wrap(value: i64) -> Self;
    fn saturate(value: i64) -> Self;
    fn unsigned(self) -> u64;
    fn plus(self, other: Self) -> Self;
    fn minus(self, other: Self) -> Self;
    fn times(self, other: Self) -> Self;
    fn swapped(self) -> Self;
    fn unzigzag(self) -> Self;

    /// The sum of a partition of zigzag values, and whether any value is over a sixth of that sum.
    fn partition_sum(values: &[Self]) -> (u64, bool);
    /// The exact bits of a partition of zigzag values.
    fn partition_bits(values: &[Self], k: u32) -> u32;

    #[inline(always)]
    fn zigzag(self) -> Self {
        (self << 1) ^ (self >> (Self::BITS - 1))
    }
}

macro_rules! integer {
    ($($signed:ty, $unsigned:ty, $sum:ty, $signed_sum:ty;)*) => {$(
        impl Integer for $signed {
            type Sum = $signed_sum;
            const BITS: u32 = <$signed>::BITS;

            #[inline(always)]
            fn wrap(value: i64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn saturate(value: i64) -> Self {
                value.clamp(Self::MIN.into(), Self::MAX.into()) as Self
            }

            #[inline(always)]
            fn unsigned(self) -> u64 {
                (self as $unsigned).into()
            }

            #[inline(always)]
            fn plus(self, other: Self) -> Self {
                self.wrapping_add(other)
            }

            #[inline(always)]
            fn minus(self, other: Self) -> Self {
                self.wrapping_sub(other)
            }

            #[inline(always)]
            fn times(self, other: Self) -> Self {
                self.wrapping_mul(other)
            }

            #[inline(always)]
            fn unzigzag(self) -> Self {
                (self as $unsigned >> 1) as Self ^ -(self & 1)
            }

            #[inline(always)]
            fn swapped(self) -> Self {
                self.swap_bytes()
            }

            #[inline(always)]
            fn partition_sum(values: &[Self]) -> (u64, bool) {
                let mut sum: $sum = 0;
                let mut largest: $unsigned = 0;
                for &value in values {
                    // The cap, which only 64-bit values reach, keeps the sum from overflowing.
                    sum += <$sum>::from(value as $unsigned).min(<$sum>::MAX >> 7);
                    largest = largest.max(value as $unsigned);
                }
                (sum.into(), <$sum>::from(largest) > sum / 6)
            }

            #[inline(always)]
            fn partition_bits(values: &[Self], k: u32) -> u32 {
                let mut bits = 0_u16;
                for &value in values {
                    let quotient = (value as $unsigned >> k).min(ESCAPE_ZEROS as $unsigned) as u16;
                    let rest = if quotient < ESCAPE_ZEROS as u16 { k } else { Self::BITS };
                    bits += quotient + 1 + rest as u16;
                }
                bits.into()
            }
        }
    )*};
}

integer! {
    i8, u8, u16, i32;
    i16, u16, u32, i32;
    i32, u32, u64, i64;
    i64, u64, u64, i64;
}

/// Calls a generic function with the integer type that has the given size in bytes.
macro_rules! with_integer {
    ($bytes:expr, $($function:ident)::+($($argument:expr),*)) => {
        match $bytes {
            1 => $($function)::+::<i8>($($argument),*),
            2 => $($function)::+::<i16>($($argument),*),
            4 => $($function)::+::<i32>($($argument),*),
            _ => $($function)::+::<i64>($($argument),*),
        }
    };
}
pub(crate) use with_integer;

/// The number of low bits that are zero; the width, for zero itself.
pub(crate) fn trailing_zeros<T: Integer>(value: T) -> u32 {
    value.unsigned().trailing_zeros().min(T::BITS)
}

/// The number of low bits that all the values share.
#[inline(always)]
pub(crate) fn constant_bits<T: Integer>(values: &[T]) -> u32 {
    let first = values[0];
    trailing_zeros(values.iter().fold(T::default(), |changed, &value| changed | (value ^ first)))
}

/// The median of some values. They are widened, so that the selection is compiled once.
pub(crate) fn median<T: Integer, const N: usize>(values: [T; N]) -> T {
    #[inline(never)]
    fn of_wide(values: &mut [i64]) -> i64 {
        *values.select_nth_unstable(values.len() / 2).1
    }
    T::wrap(of_wide(&mut values.map(Into::into)))
}
