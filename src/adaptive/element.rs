//! The types of number that the format knows.

/// The type of a chunk's elements. Signed and unsigned integers are coded alike.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Element(u8);

const BIG_ENDIAN: u8 = 4;
const FLOAT: u8 = 8;

impl Element {
    /// 8-bit integers, or bytes of no known type.
    pub const INT8: Self = Self(0);
    /// Little-endian 16-bit integers.
    pub const INT16: Self = Self(1);
    /// Little-endian 32-bit integers.
    pub const INT32: Self = Self(2);
    /// Little-endian 64-bit integers.
    pub const INT64: Self = Self(3);
    /// Little-endian 32-bit floats.
    pub const FLOAT32: Self = Self(2 | FLOAT);
    /// Little-endian 64-bit floats.
    pub const FLOAT64: Self = Self(3 | FLOAT);

    /// The same type in big-endian order.
    #[must_use]
    pub const fn big_endian(self) -> Self {
        Self(self.0 | BIG_ENDIAN)
    }

    /// The numeric type of this size, if there is one. Other floats are taken as integers.
    pub(crate) fn numeric(bytes: usize, float: bool, big_endian: bool) -> Option<Self> {
        let size = [1, 2, 4, 8].iter().position(|&size| size == bytes)? as u8;
        Some(Self(
            size | (u8::from(float && bytes >= 4) * FLOAT) | (u8::from(big_endian) * BIG_ENDIAN),
        ))
    }

    pub(crate) fn from_code(code: u32) -> Option<Self> {
        let element = Self(u8::try_from(code).ok()?);
        (code < 16 && (element.bytes() >= 4 || !element.is_float())).then_some(element)
    }

    pub(crate) fn code(self) -> u8 {
        self.0
    }

    pub(crate) fn bytes(self) -> usize {
        1 << (self.0 & 3)
    }

    pub(super) fn is_float(self) -> bool {
        self.0 & FLOAT != 0
    }

    /// The same type in this CPU's byte order.
    pub(super) fn native(self) -> Self {
        Self(self.0 & !BIG_ENDIAN | (u8::from(cfg!(target_endian = "big")) * BIG_ENDIAN))
    }

    /// The integer type of `bytes` bytes, in this CPU's byte order.
    pub(super) fn integer(bytes: usize) -> Self {
        Self(bytes.ilog2() as u8).native()
    }

    /// The widest integer type, up to 32 bits, whose size divides `bytes`.
    pub(super) fn word_for(bytes: usize) -> Self {
        Self(bytes.trailing_zeros().min(2) as u8)
    }

    /// Whether the stored byte order differs from this CPU's.
    pub(super) fn is_swapped(self) -> bool {
        (self.0 & BIG_ENDIAN != 0) != cfg!(target_endian = "big")
    }
}
