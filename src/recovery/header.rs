//! Object headers of both versions: their blocks, and the messages in those.

use std::ops::Range;

use super::image::{Image, Patch, damaged, number};
use crate::base::error::Result;

// Types of message.
const DATASPACE: u16 = 0x01;
const LAYOUT: u16 = 0x08;
const PIPELINE: u16 = 0x0B;
const OLD_TIME: u16 = 0x0E;
const CONTINUATION: u16 = 0x10;
const TIME: u16 = 0x12;
/// The flag of a message that is stored elsewhere.
const IS_SHARED: u8 = 0x02;

// Flags of a version 2 header.
const HAS_ORDER: u8 = 0x04;
const HAS_ATTRIBUTE_LIMITS: u8 = 0x10;
const HAS_TIMES: u8 = 0x20;

const SECTOR_BYTES: u64 = 512;
/// A limit against loops of continuation messages. A real header has at most a block for every few
/// attributes.
const MOST_BLOCKS: usize = 1 << 16;

/// What the header of a chunked dataset says.
#[derive(Default)]
#[repr(C)]
pub(crate) struct ChunkedDataset {
    /// The address of its index, if that is an array that `chunk_index.rs` can read. Otherwise 0.
    array: u64,
    /// A bit for each axis whose length may be part old and part new: the header's checksum is
    /// wrong, and the length lies in two sectors.
    torn_axes: u64,
}

struct Block {
    address: u64,
    bytes: Vec<u8>,
}

struct Message {
    kind: u16,
    flags: u8,
    block: usize,
    /// Where in the block its body is.
    body: Range<usize>,
}

pub(crate) struct Header {
    /// Only version 2 has flags, signatures and checksums.
    flags: Option<u8>,
    blocks: Vec<Block>,
    messages: Vec<Message>,
}

impl Header {
    fn body(&self, message: &Message) -> &[u8] {
        &self.blocks[message.block].bytes[message.body.clone()]
    }

    /// The first message of one of these types that the header itself holds.
    fn find(&self, kinds: &[u16]) -> Option<&Message> {
        self.messages.iter().find(|each| kinds.contains(&each.kind) && each.flags & IS_SHARED == 0)
    }

    /// Whether a filter could have its name stored, and has none.
    pub(crate) fn has_nameless_filter(&self) -> bool {
        let pipeline = self.find(&[PIPELINE]).map_or(&[][..], |message| self.body(message));
        let &[version, count, ..] = pipeline else { return false };
        let field = |at| number(pipeline, at, 2) as u16 as usize;
        let mut at = if version == 1 { 8 } else { 2 };
        (0..count).any(|_| {
            // Version 2 has no name for HDF5's own filters, and no padding.
            let has_name = version == 1 || field(at) >= 256;
            let name_bytes = if has_name { field(at + 2) } else { 0 };
            at += if has_name { 8 } else { 6 };
            let options = field(at - 2);
            at += name_bytes + 4 * options.next_multiple_of(if version == 1 { 2 } else { 1 });
            has_name && name_bytes == 0
        })
    }

    /// The block that has the object's time stamps, and their place in it.
    fn times(&self) -> Option<(usize, Range<usize>)> {
        match self.flags {
            Some(flags) => (flags & HAS_TIMES != 0).then_some((0, 6..22)),
            None => self.find(&[OLD_TIME, TIME]).map(|found| (found.block, found.body.clone())),
        }
    }
}

impl Image<'_> {
    /// Reads the header at `address`, whatever its checksums say.
    pub(crate) fn header(&self, address: u64) -> Result<Header> {
        let start = self.read(address, 40)?;
        let flags = start.strip_prefix(b"OHDR\x02").and_then(|rest| rest.first().copied());
        let (bytes, first_message, type_bytes, prefix_bytes) = if let Some(flags) = flags {
            let has = |flag: u8| usize::from(flags & flag != 0);
            let at = 6 + 16 * has(HAS_TIMES) + 4 * has(HAS_ATTRIBUTE_LIMITS);
            let width = 1 << (flags & 3);
            let bytes = number(&start, at, width).saturating_add((at + width + 4) as u64);
            (bytes, at + width, 1, 4 + 2 * has(HAS_ORDER))
        } else if start.first() == Some(&1) {
            (number(&start, 8, 4).saturating_add(16), 16, 2, 8)
        } else {
            return Err(damaged("its header was never written, or is damaged"));
        };
        let seal_bytes = if flags.is_some() { 4 } else { 0 };

        let mut header = Header { flags, blocks: Vec::new(), messages: Vec::new() };
        let mut listed = vec![(address, bytes, first_message)];
        while let Some(&(address, size, mut at)) = listed.get(header.blocks.len()) {
            let bytes = self.read(address, size)?;
            if bytes.len() as u64 != size || bytes.len() < at + seal_bytes {
                return Err(damaged("its header runs past the end of the file"));
            }
            let end = bytes.len() - seal_bytes;
            while at + prefix_bytes <= end {
                let start = at + prefix_bytes;
                let body = start..start + number(&bytes, at + type_bytes, 2) as usize;
                let held =
                    bytes[..end].get(body.clone()).ok_or(damaged("its header is damaged"))?;
                let kind = number(&bytes, at, type_bytes) as u16;
                if kind == CONTINUATION {
                    let size = number(held, self.address_bytes, self.length_bytes);
                    listed.push((number(held, 0, self.address_bytes), size, seal_bytes));
                }
                let flags = bytes[at + type_bytes + 2];
                at = body.end;
                header.messages.push(Message { kind, flags, block: header.blocks.len(), body });
            }
            if listed.len() > MOST_BLOCKS {
                return Err(damaged("its header has too many blocks"));
            }
            header.blocks.push(Block { address, bytes });
        }
        Ok(header)
    }

    /// The patches that give the object at `address` the time stamps of `original`, if both have
    /// the same kind.
    pub(crate) fn copy_times(&self, address: u64, original: &Header) -> Result<Vec<Patch>> {
        let mut header = self.header(address)?;
        let places = original.times().zip(header.times());
        let Some(((from, kept), (to, changed))) = places.filter(|(a, b)| a.1.len() == b.1.len())
        else {
            return Ok(Vec::new());
        };
        let Block { address, bytes } = &mut header.blocks[to];
        let words = changed.step_by(8).zip(original.blocks[from].bytes[kept].chunks(8));
        let mut patches: Vec<_> = words
            .map(|(at, word)| {
                self.patch(*address, bytes, at, word.len(), number(word, 0, word.len()))
            })
            .collect();
        patches.extend(header.flags.and_then(|_| self.reseal(*address, bytes)));
        Ok(patches)
    }

    /// The patches that let HDF5 open the chunked dataset whose header is at `address`. With
    /// `detach`, HDF5 then sees a dataset with no chunks. Any other object gets no patch.
    pub(crate) fn mend_header(
        &self,
        address: u64,
        detach: bool,
    ) -> Result<(Vec<Patch>, ChunkedDataset)> {
        let mut header = self.header(address)?;
        let Some(layout) = header.find(&[LAYOUT]) else { return Ok(Default::default()) };
        let Some((at, is_array)) = self.index_address_at(header.body(layout)) else {
            return Ok(Default::default());
        };
        let array = self.address_in(header.body(layout), at).filter(|_| is_array).unwrap_or(0);
        let torn_axes = header.flags.and(header.find(&[DATASPACE])).map_or(0, |space| {
            let Block { address, bytes } = &header.blocks[space.block];
            self.reseal(*address, &mut bytes.clone()).map_or(0, |_| {
                self.axes_in_two_sectors(address + space.body.start as u64, header.body(space))
            })
        });
        let mut patches = Vec::new();
        if detach {
            let (block, at) = (layout.block, layout.body.start + at);
            let Block { address, bytes } = &mut header.blocks[block];
            patches.push(self.patch(*address, bytes, at, self.address_bytes, u64::MAX));
        }
        for Block { address, bytes } in &mut header.blocks {
            patches.extend(header.flags.and_then(|_| self.reseal(*address, bytes)));
        }
        Ok((patches, ChunkedDataset { array, torn_axes }))
    }

    fn axes_in_two_sectors(&self, address: u64, dataspace: &[u8]) -> u64 {
        let &[version, rank, ..] = dataspace else { return 0 };
        let lengths = self.base + address + if version == 1 { 8 } else { 4 };
        let each = self.length_bytes as u64;
        let straddles = |axis: &u64| (lengths + axis * each) % SECTOR_BYTES + each > SECTOR_BYTES;
        (0..u64::from(rank.min(32))).filter(straddles).map(|axis| 1 << axis).sum()
    }

    /// Where a layout message has the address of its chunk index, and whether that index is a fixed
    /// or an extensible array. `None` unless the layout is chunked.
    fn index_address_at(&self, layout: &[u8]) -> Option<(usize, bool)> {
        const CHUNKED: u8 = 2;
        let (at, is_array) = match *layout {
            [3, CHUNKED, ..] => (3, false),
            [4 | 5, CHUNKED, flags, rank, length_bytes, ..] => {
                let kind_at = 5 + usize::from(rank) * usize::from(length_bytes);
                let kind = *layout.get(kind_at)?;
                // Each kind of index has its own parameters before the address. In order, they are
                // a single chunk, no index, a fixed array, an extensible array and a B-tree.
                let single = if flags & 2 == 0 { 0 } else { self.length_bytes + 4 };
                let parameters = *[single, 0, 1, 5, 6].get(usize::from(kind).checked_sub(1)?)?;
                (kind_at + 1 + parameters, matches!(kind, 3 | 4))
            }
            _ => return None,
        };
        (at + self.address_bytes <= layout.len()).then_some((at, is_array))
    }
}
