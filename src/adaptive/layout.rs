//! What the encoder is told about the data. A wrong layout costs size and never data.

use crate::error::{Error, Result};
use crate::split::piece_length;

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

    /// Whether the stored byte order differs from this CPU's.
    pub(super) fn is_swapped(self) -> bool {
        (self.0 & BIG_ENDIAN != 0) != cfg!(target_endian = "big")
    }
}

/// The element type, and the length of a row: one waveform, or one line of an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub(super) element: Element,
    pub(super) row: usize,
}

const ONE_ROW: usize = i32::MAX as usize;

/// The longest stream in bytes, so that a band stays in cache.
const STREAM_BYTES: usize = 32 << 10;

impl Layout {
    /// Elements of this type, all in one row.
    pub fn new(element: Element) -> Self {
        Self { element, row: ONE_ROW }
    }

    /// This layout with `row` elements in each row.
    #[must_use]
    pub fn with_row(self, row: usize) -> Self {
        Self { row: row.clamp(1, ONE_ROW), ..self }
    }

    /// The layout for a type that is not a number. Each element becomes a row of integers, so
    /// that a field can be predicted from the same field of the record before.
    pub(crate) fn of_records(bytes: usize) -> Self {
        let unit = [4, 2].into_iter().find(|&unit| bytes.is_multiple_of(unit)).unwrap_or(1);
        Self::new(Element(unit.ilog2() as u8)).with_row(bytes / unit)
    }

    /// Reads `0, row, 1, element`. What is missing means one row of 16-bit integers.
    pub(crate) fn from_cd_values(values: &[u32]) -> Result<Self> {
        let element = match *values {
            [_, _, 1, code, ..] => Element::from_code(code),
            [_, _, _, ..] => None,
            _ => Some(Element::INT16),
        };
        match (element, values.get(1).map_or(-1, |&row| row as i32)) {
            (Some(element), -1) => Ok(Self::new(element)),
            (Some(element), row @ 1..) => Ok(Self::new(element).with_row(row as usize)),
            _ => Err(Error::options(format!(
                "the options {:?} are not allowed: m = 0 selects the adaptive format, and is \
                 followed by nothing, or by a row length, 1 and an element code",
                bytemuck::cast_slice::<u32, i32>(&values[..values.len().min(8)])
            ))),
        }
    }

    /// The `cd_values` to give HDF5. The original fails cleanly on options of this shape.
    pub fn to_cd_values(self) -> Vec<u32> {
        vec![0, self.row as u32, 1, self.element.code().into()]
    }

    /// The elements in each stream of a chunk of `total` elements.
    pub(super) fn stream_length(self, total: usize) -> usize {
        let longest = STREAM_BYTES / self.element.bytes();
        // A stream costs about 12 bytes. Short ones are the price of filling the lanes.
        let shortest = match self.row {
            ..2048 => (total / 32).clamp(512, longest / 2),
            _ => 512,
        };
        let for_half_the_lanes = total.div_ceil(16).max(256);
        piece_length(total, self.row, shortest, longest)
            .min(for_half_the_lanes)
            .min(2 * longest - 1)
    }
}
