//! Converts 16-bit integers to the array's type, while they are still in cache.
//!
//! Only exact conversions are here, so the values are HDF5's under any floating-point state.

use crate::base::write_only::WriteOnly;
use crate::hdf5::{Hdf5, Hid};
use crate::kernels::Kernel;

/// A type that holds every value of the source. All but the first are in this CPU's byte order.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Target {
    /// The source's type in the other byte order.
    Swapped,
    Int32,
    Int64,
    Float32,
    Float64,
}

#[derive(Clone, Copy)]
pub(crate) struct Conversion {
    pub(crate) is_signed: bool,
    pub(crate) is_big_endian: bool,
    pub(crate) target: Target,
}

impl Conversion {
    /// The conversion from type `stored` to type `wanted`: `Some(None)` if the types are the same,
    /// and `None` if only HDF5 can convert between them.
    pub(super) fn between(hdf5: Hdf5<'_>, stored: Hid, wanted: Hid) -> Option<Option<Self>> {
        if (hdf5.H5Tequal)(stored, wanted) > 0 {
            return Some(None);
        }
        let from = hdf5.number(stored).filter(|from| !from.is_float && from.bytes == 2)?;
        let to = hdf5.number(wanted)?;
        let is_native = to.is_big_endian == cfg!(target_endian = "big");
        let is_swap = to.is_signed == from.is_signed && to.is_big_endian != from.is_big_endian;
        let target = match (to.is_float, to.bytes) {
            (false, 2) if is_swap => Target::Swapped,
            // For a signed source and an unsigned target, HDF5 clips negative values or calls the
            // user's callback, so that case is left to HDF5.
            _ if !is_native || (from.is_signed && !to.is_signed) => return None,
            (false, 4) => Target::Int32,
            (false, 8) => Target::Int64,
            (true, 4) => Target::Float32,
            (true, 8) => Target::Float64,
            _ => return None,
        };
        Some(Some(Self { is_signed: from.is_signed, is_big_endian: from.is_big_endian, target }))
    }

    /// How many times larger the array's elements are than the dataset's.
    pub(crate) fn growth(conversion: Option<Self>) -> usize {
        match conversion.map(|conversion| conversion.target) {
            None | Some(Target::Swapped) => 1,
            Some(Target::Int32 | Target::Float32) => 2,
            Some(Target::Int64 | Target::Float64) => 4,
        }
    }

    fn apply(self, from: &[u8], to: WriteOnly<'_, u8>, kernel: Kernel) {
        kernel.vectorise(
            #[inline(always)]
            || match self.target {
                Target::Swapped => each(from, to, |[first, second]| [second, first]),
                Target::Int32 => each(from, to, |bytes| self.value(bytes).to_ne_bytes()),
                Target::Int64 => each(from, to, |bytes| i64::from(self.value(bytes)).to_ne_bytes()),
                Target::Float32 => each(from, to, |bytes| (self.value(bytes) as f32).to_ne_bytes()),
                Target::Float64 => {
                    each(from, to, |bytes| f64::from(self.value(bytes)).to_ne_bytes())
                }
            },
        );
    }

    #[inline(always)]
    fn value(self, bytes: [u8; 2]) -> i32 {
        let bits =
            if self.is_big_endian { u16::from_be_bytes(bytes) } else { u16::from_le_bytes(bytes) };
        // Flipping the top bit and subtracting it extends the sign. So signed and unsigned values
        // share one loop.
        let sign = u16::from(self.is_signed) << 15;
        i32::from(bits ^ sign) - i32::from(sign)
    }
}

#[inline(always)]
fn each<const N: usize>(
    from: &[u8],
    mut to: WriteOnly<'_, u8>,
    convert: impl Fn([u8; 2]) -> [u8; N],
) {
    let mut to = to.cast::<[u8; N]>().expect("the array holds whole elements");
    to.write_each(from.as_chunks().0.iter().map(|&bytes| convert(bytes)));
}

/// Copies a run of bytes, and converts them if need be.
#[inline(always)]
pub(super) fn copy_run(
    conversion: Option<Conversion>,
    from: &[u8],
    mut to: WriteOnly<'_, u8>,
    kernel: Kernel,
) {
    // Fixed sizes where a run is one number, since a call to `memcpy` would cost more.
    match (conversion, from.len()) {
        (Some(conversion), _) => conversion.apply(from, to, kernel),
        (None, 1) => to.write(0, &from[..1]),
        (None, 2) => to.write(0, &from[..2]),
        (None, 4) => to.write(0, &from[..4]),
        (None, 8) => to.write(0, &from[..8]),
        (None, _) => to.write(0, from),
    }
}
