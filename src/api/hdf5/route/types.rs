//! Decides whether the route can move values between a dataset's type and an array's.

use std::ffi::{c_int, c_uint};

use super::copies::Hdf5;
use crate::api::hdf5::Hid;
use crate::api::hdf5::type_class::*;
use crate::direct::{Conversion, Target};

/// An integer that uses all its bits, or an IEEE float.
#[derive(Clone, Copy)]
struct Number {
    class: c_int,
    bytes: usize,
    is_signed: bool,
    is_big_endian: bool,
}

impl Hdf5 {
    /// Whether a value of this type is its bytes, the same in the file as in memory.
    pub(in crate::api::hdf5) fn is_plain_bytes(&self, datatype: Hid) -> bool {
        let host = &self.host;
        let is_plain = |inner: Option<Hid>| {
            inner
                .and_then(|inner| self.api.own(inner))
                .is_some_and(|inner| self.is_plain_bytes(inner.id))
        };
        match (host.H5Tget_class)(datatype) {
            INTEGER | FLOAT | BITFIELD | OPAQUE | ENUM | COMPLEX => true,
            STRING => (self.api.H5Tis_variable_str)(datatype) == 0,
            ARRAY => is_plain(host.H5Tget_super.map(|get| get(datatype))),
            COMPOUND => host.H5Tget_nmembers.is_some_and(|count| {
                let member =
                    |index| host.H5Tget_member_type.map(|get| get(datatype, index as c_uint));
                (0..count(datatype)).all(|index| is_plain(member(index)))
            }),
            _ => false,
        }
    }

    /// What turns `stored` values into `wanted` ones: `Some(None)` if they are the same, and `None`
    /// if only HDF5 can.
    pub(super) fn conversion(&self, stored: Hid, wanted: Hid) -> Option<Option<Conversion>> {
        if (self.api.H5Tequal)(stored, wanted) > 0 {
            return Some(None);
        }
        let from = self.number(stored).filter(|from| from.class == INTEGER && from.bytes == 2)?;
        let to = self.number(wanted)?;
        let is_native = to.is_big_endian == cfg!(target_endian = "big");
        let target = match (to.class, to.bytes) {
            (INTEGER, 2)
                if to.is_signed == from.is_signed && to.is_big_endian != from.is_big_endian =>
            {
                Target::Swapped
            }
            // HDF5 clips a negative value to an unsigned type, and lets a callback object to that.
            _ if !is_native || (from.is_signed && !to.is_signed) => return None,
            (INTEGER, 4) => Target::Int32,
            (INTEGER, 8) => Target::Int64,
            (FLOAT, 4) => Target::Float32,
            (FLOAT, 8) => Target::Float64,
            _ => return None,
        };
        Some(Some(Conversion {
            is_signed: from.is_signed,
            is_big_endian: from.is_big_endian,
            target,
        }))
    }

    /// Whether these are types of numbers, and `wide` has every value of `narrow`.
    pub(super) fn holds_every_value(&self, wide: Hid, narrow: Hid) -> bool {
        let Some((wide, narrow)) = self.number(wide).zip(self.number(narrow)) else { return false };
        match (narrow.class, wide.class) {
            (FLOAT, INTEGER) => false,
            // A float's mantissa has over half of its bits.
            (INTEGER, FLOAT) => wide.bytes >= 2 * narrow.bytes,
            _ if narrow.is_signed == wide.is_signed => wide.bytes >= narrow.bytes,
            _ => wide.is_signed && wide.bytes > narrow.bytes,
        }
    }

    fn number(&self, datatype: Hid) -> Option<Number> {
        const TWOS_COMPLEMENT: c_int = 1;
        let class = Some((self.host.H5Tget_class)(datatype))
            .filter(|&class| matches!(class, INTEGER | FLOAT))?;
        let bytes = (self.host.H5Tget_size)(datatype);
        let order = (self.host.H5Tget_order)(datatype);
        let is_usual = matches!(order, LITTLE_ENDIAN | BIG_ENDIAN)
            && (self.api.H5Tget_precision)(datatype) == 8 * bytes
            && (class == INTEGER || self.is_ieee(datatype));
        let is_signed = class == FLOAT || (self.api.H5Tget_sign)(datatype) == TWOS_COMPLEMENT;
        is_usual.then_some(Number { class, bytes, is_signed, is_big_endian: order == BIG_ENDIAN })
    }

    fn is_ieee(&self, float: Hid) -> bool {
        const IMPLIED_BIT: c_int = 0;
        // The bit positions of the sign and the exponent, the exponent's size, and the mantissa's
        // position and size.
        let mut fields = [0; 5];
        let [sign, exponent, exponent_bits, mantissa, mantissa_bits] = &mut fields;
        (self.api.H5Tget_fields)(float, sign, exponent, exponent_bits, mantissa, mantissa_bits);
        let found = ((self.host.H5Tget_size)(float), fields, (self.api.H5Tget_ebias)(float));
        [(4, [31, 23, 8, 0, 23], 127), (8, [63, 52, 11, 0, 52], 1023)].contains(&found)
            && (self.api.H5Tget_norm)(float) == IMPLIED_BIT
    }
}
