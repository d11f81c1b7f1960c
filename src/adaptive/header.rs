//! The header of a chunk, and the framing of the blocks that follow it.

use super::bytes::Fields;
use super::element::Element;
use super::series::Series;
use crate::base::error::{Error, ErrorKind, Result};
use crate::coding::framing::Framing;
use crate::kernels::Kernel;

/// The streams in a block.
pub(super) const STREAMS: usize = 32;

/// Before a block's body stand its size and its checksum.
pub(super) const FRAME_BYTES: usize = 8;

/// Version 2 adds the transforms, and version 3 the bins transform. A chunk is written with the
/// lowest version that has all that it uses, so that older releases can read it.
const LATEST: u8 = 3;

#[derive(Clone)]
pub(crate) struct Header {
    pub(super) version: u8,
    pub(super) element: Element,
    pub(super) stream_length: usize,
    pub(super) row: usize,
    pub(super) bytes: usize,
    /// The last bytes of the data, if they are too few for an element.
    pub(super) tail: [u8; 8],
}

impl Header {
    pub(crate) const MAX_BYTES: usize = 16 + 7 + 4;

    /// The decoded bytes in every block but the last.
    pub(super) fn block_bytes(&self) -> usize {
        STREAMS * self.stream_length * self.element.bytes()
    }

    /// How many of `blocks` blocks each of `threads` should decode at a time. That is two if a
    /// single block has too few streams to fill the kernel's pipeline.
    pub(crate) fn blocks_together(&self, blocks: usize, threads: usize, kernel: Kernel) -> usize {
        let gains = self.element.bytes() == 2 && kernel.streams_together(2 * STREAMS) > STREAMS;
        if gains && blocks >= 2 * threads { 2 } else { 1 }
    }

    pub(super) fn series(&self) -> Series {
        Series { element: self.element, stream_length: self.stream_length, row: self.row }
    }

    pub(crate) fn tail(&self) -> &[u8] {
        &self.tail[..self.bytes % self.element.bytes()]
    }

    /// Parses the header of a chunk that is `bytes` long and starts with `head`, and returns it
    /// with the framing of the blocks.
    pub(crate) fn open(head: &[u8], bytes: usize) -> Result<(Self, Framing)> {
        let mut fields = Fields(head);
        let header = Self::read(&mut fields)?;
        let framing = Framing {
            name: "block",
            start: head.len() - fields.0.len(),
            end: bytes,
            frame_bytes: FRAME_BYTES as u8,
            unit_bytes: 1,
            part_bytes: header.block_bytes(),
            bytes: header.bytes - header.tail().len(),
        };
        Ok((header, framing))
    }

    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = vec![0, 0, 0, 0, self.version, self.element.code()];
        bytes.extend((self.stream_length as u16).to_le_bytes());
        bytes.extend((self.bytes as u32).to_le_bytes());
        bytes.extend((self.row as u32).to_le_bytes());
        bytes.extend(self.tail());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    fn read(fields: &mut Fields<'_>) -> Result<Self> {
        let start = fields.0;
        let cut_short = |_| Error::damaged("its header is cut short");
        if fields.u32().map_err(cut_short)? != 0 {
            return Err(Error::damaged("it does not start as an adaptive chunk does"));
        }
        let [version, code] = fields.array().map_err(cut_short)?;
        if !(1..=LATEST).contains(&version) {
            let cause = format!(
                "unknown adaptive format version {version}: this release reads 1 to {LATEST}, \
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
        Ok(Self { version, element, stream_length, row, bytes, tail: padded_tail(tail) })
    }
}

pub(super) fn padded_tail(tail: &[u8]) -> [u8; 8] {
    std::array::from_fn(|at| tail.get(at).copied().unwrap_or(0))
}

/// A block's checksum and its body.
pub(super) fn split_frame(framed: &[u8]) -> (u32, &[u8]) {
    let (frame, body) = framed.split_at(FRAME_BYTES);
    let [_size, checksum] = bytemuck::pod_read_unaligned::<[u32; 2]>(frame).map(u32::from_le);
    (checksum, body)
}

/// The CRC-32 of a block's decoded bytes. It starts from the block's index, so that blocks out of order do not pass.
pub(super) fn checksum(index: usize, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(index as u32);
    hasher.update(data);
    hasher.finalize()
}
