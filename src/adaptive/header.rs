//! The header of a chunk, and a cursor for reading fields.

use super::layout::Element;
use crate::error::{Error, ErrorKind, Result};

/// The streams in a band.
pub(super) const STREAMS: usize = 32;

const VERSION: u8 = 1;

#[derive(Clone)]
pub(crate) struct Header {
    pub(super) element: Element,
    pub(super) stream_length: usize,
    pub(super) row: usize,
    pub(crate) bytes: usize,
    /// The last bytes of the data, if they are too few for an element.
    pub(super) tail: [u8; 8],
}

impl Header {
    pub(crate) const MAX_BYTES: usize = 16 + 7 + 4;

    /// The decoded bytes in every band but the last.
    pub(crate) fn band_bytes(&self) -> usize {
        STREAMS * self.stream_length * self.element.bytes()
    }

    pub(crate) fn tail(&self) -> &[u8] {
        &self.tail[..self.bytes % self.element.bytes()]
    }

    /// The header at the start of `head`, and its size.
    pub(crate) fn at_start_of(head: &[u8]) -> Result<(Self, usize)> {
        let mut fields = Fields(head);
        Ok((Self::read(&mut fields)?, head.len() - fields.0.len()))
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0, 0, 0, 0, VERSION, self.element.code()];
        bytes.extend((self.stream_length as u16).to_le_bytes());
        bytes.extend((self.bytes as u32).to_le_bytes());
        bytes.extend((self.row as u32).to_le_bytes());
        bytes.extend(self.tail());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    pub(super) fn read(fields: &mut Fields<'_>) -> Result<Self> {
        let start = fields.0;
        let cut_short = |_| Error::damaged("its header is cut short");
        if fields.u32().map_err(cut_short)? != 0 {
            return Err(Error::damaged("it does not start as an adaptive chunk does"));
        }
        let [version, code] = fields.array().map_err(cut_short)?;
        if version != VERSION {
            let cause = format!(
                "unknown adaptive format version {version}: this release reads version {VERSION}, \
                 so the chunk is from a later one, or damaged"
            );
            return Err(Error::new(ErrorKind::Damaged, cause));
        }
        let invalid = || Error::damaged("its header is invalid, or fails its checksum");
        let element = Element::from_code(code.into()).ok_or_else(invalid)?;
        let stream_length = fields.u16().map_err(cut_short)?.into();
        let bytes = fields.u32().map_err(cut_short)? as usize;
        let row = fields.u32().map_err(cut_short)? as usize;
        let tail = fields.take(bytes % element.bytes()).map_err(cut_short)?;
        let checksum = crc32fast::hash(&start[..start.len() - fields.0.len()]);
        if fields.u32().map_err(cut_short)? != checksum || stream_length == 0 || row == 0 {
            return Err(invalid());
        }
        Ok(Self { element, stream_length, row, bytes, tail: padded_tail(tail) })
    }
}

pub(super) fn padded_tail(tail: &[u8]) -> [u8; 8] {
    std::array::from_fn(|at| tail.get(at).copied().unwrap_or(0))
}

/// What is wrong with a part of a chunk, as the end of a sentence that names the part.
pub(super) type Flaw = &'static str;

/// Little-endian fields, read front to back.
#[derive(Clone)]
pub(super) struct Fields<'a>(pub(super) &'a [u8]);

impl<'a> Fields<'a> {
    pub(super) fn take(&mut self, bytes: usize) -> std::result::Result<&'a [u8], Flaw> {
        self.0.split_off(..bytes).ok_or("is cut short")
    }

    pub(super) fn array<const N: usize>(&mut self) -> std::result::Result<[u8; N], Flaw> {
        self.take(N).map(bytemuck::pod_read_unaligned)
    }

    pub(super) fn u16(&mut self) -> std::result::Result<u16, Flaw> {
        self.array().map(u16::from_le_bytes)
    }

    pub(super) fn u32(&mut self) -> std::result::Result<u32, Flaw> {
        self.array().map(u32::from_le_bytes)
    }
}
