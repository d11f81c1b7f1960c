//! The line from counts to floats. Its arithmetic gives the same bits on every CPU.

use crate::adaptive::bytes::{Checked, Fields, Sink, require};
use crate::base::error::Result;
use crate::coding::integer::Integer;
use crate::coding::rounding::Rounding;

#[derive(Clone, Copy)]
pub(super) struct Line {
    /// Whether counts are divided by `gain`, as decimals are, and not multiplied.
    pub(super) divides: bool,
    pub(super) gain: f64,
    pub(super) offset: f64,
}

#[inline(always)]
pub(super) fn to_float<T: Integer>(bits: T) -> f64 {
    if T::BITS == 32 {
        f32::from_bits(bits.unsigned() as u32).into()
    } else {
        f64::from_bits(bits.unsigned())
    }
}

#[inline(always)]
fn to_bits<T: Integer>(float: f64) -> T {
    T::wrap(if T::BITS == 32 { (float as f32).to_bits().into() } else { float.to_bits() as i64 })
}

impl Line {
    pub(super) const BYTES: usize = 17;

    /// The line that always predicts zero, so that the corrections are the values themselves.
    pub(super) const NONE: Self = Self { divides: false, gain: 0.0, offset: 0.0 };

    /// Within these limits no result is NaN or subnormal, on which CPUs and their modes differ.
    pub(super) fn is_valid<T: Integer>(self) -> bool {
        let limit = if T::BITS == 32 { 70 } else { 900 };
        let is_tame = |value: f64| ((value.to_bits() >> 52 & 0x7FF) as i32 - 1023).abs() <= limit;
        let is_zero = |value: f64| value.to_bits() == 0;
        (is_tame(self.gain) || (is_zero(self.gain) && !self.divides))
            && (is_tame(self.offset) || is_zero(self.offset))
    }

    pub(super) fn write(self, sink: &mut Sink<'_>) -> Result<()> {
        sink.put(&[self.divides.into()])?;
        sink.put([self.gain, self.offset].map(f64::to_le_bytes).as_flattened())
    }

    pub(super) fn read<T: Integer>(fields: &mut Fields<'_>) -> Checked<Self> {
        let divides = fields.flag()?;
        let gain = fields.array()?;
        let offset = fields.array()?;
        let line =
            Self { divides, gain: f64::from_le_bytes(gain), offset: f64::from_le_bytes(offset) };
        require(line.is_valid::<T>(), "has a gain or an offset that is out of range").map(|()| line)
    }

    /// The nearest count to each value, or 0 if there is none.
    #[inline(always)]
    pub(super) fn count<T: Integer>(self, values: &[T], counts: &mut [i32]) {
        // Adding this leaves the nearest integer in the low bits.
        const ROUNDER: f64 = 6_755_399_441_055_744.0;
        let slope = if self.divides { self.gain } else { 1.0 / self.gain };
        for (count, &value) in counts.iter_mut().zip(values) {
            let exact = (to_float(value) - self.offset) * slope;
            *count = (if exact.abs() < 2e9 { exact } else { 0.0 } + ROUNDER).to_bits() as i32;
        }
    }

    /// Adds to each of `values` the bits that its count predicts in another rounding mode.
    #[cold]
    pub(super) fn add_rounded<T: Integer, C: Integer>(
        self,
        counts: &[C],
        base: i32,
        values: &mut [T],
        rounding: Rounding,
    ) {
        let scale = if self.divides { Rounding::divide } else { Rounding::multiply };
        for (value, &count) in values.iter_mut().zip(counts) {
            let count = f64::from(base.wrapping_add(count.into() as i32));
            let double = rounding.add(scale(rounding, count, self.gain), self.offset);
            let float = if T::BITS == 32 { rounding.to_single(double).into() } else { double };
            *value = value.plus(to_bits(float));
        }
    }

    /// Combines each of `values` with the bits that its count predicts.
    #[inline(always)]
    pub(super) fn apply<T: Integer, C: Integer>(
        self,
        counts: &[C],
        base: i32,
        values: &mut [T],
        combine: impl Fn(T, T) -> T,
    ) {
        let counts = counts.iter().map(|&count| f64::from(base.wrapping_add(count.into() as i32)));
        if self.divides {
            for (value, count) in values.iter_mut().zip(counts) {
                *value = combine(*value, to_bits(count / self.gain + self.offset));
            }
        } else {
            for (value, count) in values.iter_mut().zip(counts) {
                *value = combine(*value, to_bits(count * self.gain + self.offset));
            }
        }
    }
}
