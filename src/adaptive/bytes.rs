//! Little-endian fields, read and written front to back.

use crate::base::error::{Error, Result};
use crate::coding::integer::Integer;
use crate::coding::rice::Fault;

/// Why a part of a chunk cannot be decoded.
#[derive(Clone, Copy, Debug)]
pub(super) enum Flaw {
    /// The text continues a sentence that starts with the part's name, such as "block 3".
    Invalid(&'static str),
    Memory,
}

pub(super) type Checked<T> = std::result::Result<T, Flaw>;

/// The functions that a decoder calls return an `Error` only when memory runs out.
impl From<Error> for Flaw {
    fn from(_: Error) -> Self {
        Self::Memory
    }
}

impl From<Fault> for Flaw {
    fn from(fault: Fault) -> Self {
        if fault == Fault::Memory {
            Self::Memory
        } else {
            Self::Invalid("has a stream with invalid codes")
        }
    }
}

impl Flaw {
    pub(super) fn in_block(self, index: usize) -> Error {
        match self {
            Self::Invalid(flaw) => Error::damaged(format_args!("block {index} {flaw}")),
            Self::Memory => Error::memory(),
        }
    }
}

pub(super) fn require(holds: bool, flaw: &'static str) -> Checked<()> {
    if holds { Ok(()) } else { Err(Flaw::Invalid(flaw)) }
}

#[derive(Clone)]
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl<'a> Fields<'a> {
    pub(super) fn take(&mut self, bytes: usize) -> Checked<&'a [u8]> {
        self.0.split_off(..bytes).ok_or(Flaw::Invalid("is cut short"))
    }

    pub(super) fn array<const N: usize>(&mut self) -> Checked<[u8; N]> {
        self.take(N).map(bytemuck::pod_read_unaligned)
    }

    pub(super) fn u8(&mut self) -> Checked<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub(super) fn u16(&mut self) -> Checked<u16> {
        self.array().map(u16::from_le_bytes)
    }

    pub(super) fn u32(&mut self) -> Checked<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// Reads a 32-bit count, and refuses it unless it lies in `allowed`.
    pub(super) fn count(&mut self, allowed: std::ops::RangeInclusive<usize>) -> Checked<usize> {
        let count = self.u32()? as usize;
        require(allowed.contains(&count), "has a count that is out of range").map(|()| count)
    }

    pub(super) fn flag(&mut self) -> Checked<bool> {
        let byte = self.u8()?;
        require(byte < 2, "has a flag that is neither 0 nor 1").map(|()| byte == 1)
    }

    pub(super) fn value<T: Integer>(&mut self) -> Checked<T> {
        let bytes = self.take(size_of::<T>())?;
        Ok(T::wrap(bytes.iter().rev().fold(0, |value, &byte| (value << 8) | i64::from(byte))))
    }
}

/// A buffer that is filled from its start. Writing past its end gives [`Error::capacity`].
pub(super) struct Sink<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl<'a> Sink<'a> {
    pub(super) fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, len: 0 }
    }

    pub(super) fn written(&mut self) -> &mut [u8] {
        &mut self.buffer[..self.len]
    }

    pub(super) fn clear(&mut self) {
        self.len = 0;
    }

    pub(super) fn put(&mut self, bytes: &[u8]) -> Result<()> {
        let place = self.buffer.get_mut(self.len..self.len + bytes.len());
        place.ok_or_else(|| Error::capacity(self.len))?.copy_from_slice(bytes);
        self.len += bytes.len();
        Ok(())
    }

    pub(super) fn count(&mut self, count: usize) -> Result<()> {
        self.put(&(count as u32).to_le_bytes())
    }

    pub(super) fn value<T: Integer>(&mut self, value: T) -> Result<()> {
        self.put(&value.unsigned().to_le_bytes()[..size_of::<T>()])
    }
}
