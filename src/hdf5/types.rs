//! Datatypes: which are plain bytes, which are ordinary numbers, and conversion between numbers.

use std::ffi::{c_int, c_uint};
use std::ptr::null_mut;

use super::identifier::OwnedId;
use super::lock::Hdf5;
use super::{DEFAULT, Hid};
use crate::base::error::Result;

// Values of `H5T_class_t`.
pub(super) const INTEGER: c_int = 0;
pub(super) const FLOAT: c_int = 1;
const STRING: c_int = 3;
pub(super) const BITFIELD: c_int = 4;
const OPAQUE: c_int = 5;
pub(super) const COMPOUND: c_int = 6;
pub(super) const ENUM: c_int = 8;
pub(super) const ARRAY: c_int = 10;
pub(super) const COMPLEX: c_int = 11;

// Values of `H5T_order_t`.
const LITTLE_ENDIAN: c_int = 0;
pub(super) const BIG_ENDIAN: c_int = 1;

/// An integer that uses all its bits, or an IEEE float.
#[derive(Clone, Copy)]
pub(crate) struct Number {
    pub(crate) is_float: bool,
    pub(crate) bytes: usize,
    pub(crate) is_signed: bool,
    pub(crate) is_big_endian: bool,
}

impl Hdf5<'_> {
    pub(crate) fn type_of(self, dataset: Hid) -> Option<OwnedId> {
        self.own((self.H5Dget_type)(dataset))
    }

    /// Whether a value of this type is its bytes, the same in the file as in memory.
    pub(crate) fn is_plain_bytes(self, datatype: Hid) -> bool {
        let is_plain = |inner| self.own(inner).is_some_and(|inner| self.is_plain_bytes(inner.id));
        match (self.H5Tget_class)(datatype) {
            INTEGER | FLOAT | BITFIELD | OPAQUE | ENUM | COMPLEX => true,
            STRING => (self.H5Tis_variable_str)(datatype) == 0,
            ARRAY => is_plain((self.H5Tget_super)(datatype)),
            COMPOUND => c_uint::try_from((self.H5Tget_nmembers)(datatype)).is_ok_and(|count| {
                (0..count).all(|member| is_plain((self.H5Tget_member_type)(datatype, member)))
            }),
            _ => false,
        }
    }

    /// Converts the first `count` numbers in `buffer`, in place.
    pub(crate) fn convert(self, from: Hid, to: Hid, count: usize, buffer: &mut [u8]) -> Result<()> {
        assert!([from, to].iter().all(|&each| count * (self.H5Tget_size)(each) <= buffer.len()));
        let numbers = buffer.as_mut_ptr().cast();
        // SAFETY: the buffer can hold `count` values of either type. Numbers need no background.
        let status = unsafe { (self.H5Tconvert)(from, to, count, numbers, null_mut(), DEFAULT) };
        self.check(status, "cannot convert the rows")
    }

    /// Whether it is an integer with a reduced precision, such as a 14-bit ADC's.
    pub(crate) fn has_unused_bits(self, datatype: Hid) -> bool {
        (self.H5Tget_class)(datatype) == INTEGER
            && (self.H5Tget_precision)(datatype) < 8 * (self.H5Tget_size)(datatype)
    }

    /// Whether these are types of numbers, and `wide` has every value of `narrow`, or would have if
    /// it used all its bits.
    pub(crate) fn holds_every_value(self, wide: Hid, narrow: Hid) -> bool {
        let numbers = self.number_of_any_precision(wide).zip(self.number(narrow));
        let Some((wide, narrow)) = numbers else { return false };
        match (narrow.is_float, wide.is_float) {
            (true, false) => false,
            // A float's mantissa has over half of its bits.
            (false, true) => wide.bytes >= 2 * narrow.bytes,
            _ if narrow.is_signed == wide.is_signed => wide.bytes >= narrow.bytes,
            _ => wide.is_signed && wide.bytes > narrow.bytes,
        }
    }

    pub(crate) fn number(self, datatype: Hid) -> Option<Number> {
        self.number_of_any_precision(datatype).filter(|_| !self.has_unused_bits(datatype))
    }

    fn number_of_any_precision(self, datatype: Hid) -> Option<Number> {
        const TWOS_COMPLEMENT: c_int = 1;
        let class = Some((self.H5Tget_class)(datatype))
            .filter(|&class| matches!(class, INTEGER | FLOAT))?;
        let bytes = (self.H5Tget_size)(datatype);
        let order = (self.H5Tget_order)(datatype);
        let is_usual = matches!(order, LITTLE_ENDIAN | BIG_ENDIAN)
            && (class == INTEGER || self.is_ieee(datatype));
        let is_signed = class == FLOAT || (self.H5Tget_sign)(datatype) == TWOS_COMPLEMENT;
        is_usual.then_some(Number {
            is_float: class == FLOAT,
            bytes,
            is_signed,
            is_big_endian: order == BIG_ENDIAN,
        })
    }

    fn is_ieee(self, float: Hid) -> bool {
        const IMPLIED_BIT: c_int = 0;
        // The bit positions of the sign and the exponent, the exponent's size, and the mantissa's
        // position and size.
        let mut fields = [0; 5];
        let [sign, exponent, exponent_bits, mantissa, mantissa_bits] = &mut fields;
        (self.H5Tget_fields)(float, sign, exponent, exponent_bits, mantissa, mantissa_bits);
        let found = ((self.H5Tget_size)(float), fields, (self.H5Tget_ebias)(float));
        [(4, [31, 23, 8, 0, 23], 127), (8, [63, 52, 11, 0, 52], 1023)].contains(&found)
            && (self.H5Tget_norm)(float) == IMPLIED_BIT
    }
}
