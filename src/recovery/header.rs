//! Object headers: finds a dataset's chunk index, and mends a header that a crash has torn.

use super::image::{Image, Patch, damaged, number};
use crate::base::error::Result;

// Types of message.
const DATASPACE: u64 = 0x01;
const LAYOUT: u64 = 0x08;
const CONTINUATION: u64 = 0x10;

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

/// A block of a header that is still to be read.
struct Block {
    address: u64,
    bytes: u64,
    /// Where in the block its first message starts.
    messages: usize,
}

impl Image<'_> {
    /// The patches that let HDF5 open the chunked dataset whose header is at `address`. With
    /// `detach`, HDF5 then sees a dataset with no chunks. Any other object gets no patch.
    pub(crate) fn mend_header(
        &self,
        address: u64,
        detach: bool,
    ) -> Result<(Vec<Patch>, ChunkedDataset)> {
        let start = self.read(address, 40)?;
        // Only version 2 has signatures and checksums.
        let is_version_2 = start.starts_with(b"OHDR\x02") && start.len() > 5;
        let (first, type_bytes, prefix_bytes) = if is_version_2 {
            let has = |flag: u8| usize::from(start[5] & flag != 0);
            let (at, width) = (6 + 16 * has(0x20) + 4 * has(0x10), 1 << (start[5] & 3));
            let bytes = number(&start, at, width).saturating_add((at + width + 4) as u64);
            (Block { address, bytes, messages: at + width }, 1, 4 + 2 * has(0x04))
        } else if start.first() == Some(&1) {
            (Block { address, bytes: number(&start, 8, 4).saturating_add(16), messages: 16 }, 2, 8)
        } else {
            return Err(damaged("its header was never written, or is damaged"));
        };
        let seal_bytes = if is_version_2 { 4 } else { 0 };

        let (mut patches, mut found, mut is_chunked) =
            (Vec::new(), ChunkedDataset::default(), false);
        let mut pending = vec![first];
        for _ in 0..MOST_BLOCKS {
            let Some(Block { address, bytes, messages }) = pending.pop() else {
                return Ok(if is_chunked { (patches, found) } else { Default::default() });
            };
            let block = &mut self.read(address, bytes)?;
            if block.len() as u64 != bytes || block.len() < messages + seal_bytes {
                return Err(damaged("its header runs past the end of the file"));
            }
            let is_torn = is_version_2 && self.reseal(address, &mut block.clone()).is_some();
            let (mut at, end) = (messages, block.len() - seal_bytes);
            while at + prefix_bytes <= end {
                let start = at + prefix_bytes;
                let next = start + number(block, at + type_bytes, 2) as usize;
                let body = block[..end].get(start..next).ok_or(damaged("its header is damaged"))?;
                match number(block, at, type_bytes) {
                    CONTINUATION if pending.len() < MOST_BLOCKS => pending.push(Block {
                        address: number(body, 0, self.address_bytes),
                        bytes: number(body, self.address_bytes, self.length_bytes),
                        messages: seal_bytes,
                    }),
                    DATASPACE if is_torn => {
                        found.torn_axes = self.axes_in_two_sectors(address + start as u64, body);
                    }
                    LAYOUT => {
                        if let Some((at, is_array)) = self.index_address_at(body) {
                            is_chunked = true;
                            found.array =
                                self.address_in(body, at).filter(|_| is_array).unwrap_or(0);
                            if detach {
                                let bytes = self.address_bytes;
                                patches.push(self.patch(
                                    address,
                                    block,
                                    start + at,
                                    bytes,
                                    u64::MAX,
                                ));
                            }
                        }
                    }
                    _ => {}
                }
                at = next;
            }
            patches.extend(is_version_2.then(|| self.reseal(address, block)).flatten());
        }
        Err(damaged("its header has too many blocks"))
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
