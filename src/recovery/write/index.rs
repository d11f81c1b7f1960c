//! Writes a new chunk index of the kind that the dataset had, so that writers can go on under SWMR.

use super::output::{Bytes, Output};
use super::trees;
use crate::base::error::Result;
use crate::recovery::read::array::{CHECKSUM_BYTES, pages_for};
use crate::recovery::read::btree1;
use crate::recovery::read::dataset::{Chunks, Entry, Extensible, Index, entry_bytes};
use crate::recovery::read::image::NOWHERE;

/// HDF5's own choice for a fixed array.
pub(super) const PAGE_BITS: u8 = 10;

pub(super) struct Writer<'a, 'b> {
    pub(super) out: &'a mut Output<'b>,
    pub(super) chunks: &'a Chunks,
    pub(super) entries: &'a [Entry],
}

impl Writer<'_, '_> {
    /// Gives the address that the layout message must have. Chunks that lay end to end with no
    /// index get a fixed array. `half` is half the capacity of a node of version 1.
    pub(super) fn write(&mut self, element_bytes: u64, half: u64) -> Result<u64> {
        let grid = &self.chunks.grid;
        let Some(last) = self.entries.last() else { return Ok(NOWHERE) };
        match self.chunks.index {
            Index::Single(..) => Ok(last.address),
            Index::Implicit => self.fixed(PAGE_BITS),
            Index::Fixed { page_bits } => self.fixed(page_bits),
            Index::Extensible(array) => self.extensible(array, last.number + 1),
            Index::Tree(shape) => {
                let record = |block, entry: &Entry| {
                    grid.place(entry.number)
                        .into_iter()
                        .fold(self.entry(block, Some(entry)), |block: Bytes, place| {
                            block.number(place, 8)
                        })
                };
                let records = self.entries.iter().fold(self.out.start(b""), record);
                trees::new(self.out, shape, &records.0)
            }
            Index::OldTree => {
                let key = |entry: &Entry, past: u64| {
                    let start = self
                        .out
                        .start(b"")
                        .number(entry.bytes * (1 - past), 4)
                        .number(entry.mask.into(), 4);
                    let offsets = grid
                        .place(entry.number)
                        .into_iter()
                        .zip(&grid.chunk)
                        .map(|(place, chunk)| (place + past).wrapping_mul(*chunk));
                    offsets
                        .chain([past * element_bytes])
                        .fold(start, |key, offset| key.number(offset, 8))
                        .0
                };
                let (children, last_key) = (
                    self.entries.iter().map(|entry| (key(entry, 0), entry.address)).collect(),
                    key(last, 1),
                );
                let shape = btree1::Shape { class: 1, key_bytes: last_key.len(), most: 2 * half };
                trees::old(self.out, shape, children, &last_key)
            }
        }
    }

    fn entry_bytes(&self) -> u64 {
        entry_bytes(self.chunks.size_bytes, self.out.widths) as u64
    }

    fn entry(&self, block: Bytes, entry: Option<&Entry>) -> Bytes {
        let (address, bytes, mask) =
            entry.map_or((NOWHERE, 0, 0), |each| (each.address, each.bytes, each.mask));
        match self.chunks.size_bytes {
            0 => block.address(address),
            width => block.address(address).number(bytes, width).number(mask.into(), 4),
        }
    }

    fn within(&self, first: u64, count: u64) -> &[Entry] {
        let [start, end] = [first, first + count]
            .map(|edge| self.entries.partition_point(|entry| entry.number < edge));
        &self.entries[start..end]
    }

    fn run(&self, block: Bytes, first: u64, count: u64) -> Bytes {
        let mut entries = self.within(first, count).iter().peekable();
        (first..first + count).fold(block, |block, number| {
            self.entry(block, entries.next_if(|entry| entry.number == number))
        })
    }

    fn tag(&self, signature: &[u8]) -> Bytes {
        self.out.start(signature).bytes(&[0, u8::from(self.chunks.size_bytes > 0)])
    }

    /// Sets the bit of each page that has an entry.
    fn mark_pages(&self, bitmap: &mut [u8], bit: u64, first: u64, count: u64, page_bits: u8) {
        for entry in self.within(first, count).iter().filter(|_| pages_for(count, page_bits) > 0) {
            let bit = bit + ((entry.number - first) >> page_bits);
            bitmap[bit as usize / 8] |= 0x80 >> (bit % 8);
        }
    }

    /// Gives the block's address and size.
    fn data_block(
        &mut self,
        start: Bytes,
        first: u64,
        count: u64,
        page_bits: u8,
    ) -> Result<(u64, u64)> {
        let pages = pages_for(count, page_bits);
        if pages == 0 {
            let block = self.run(start, first, count).sealed();
            return Ok((self.out.append(&block)?, block.len() as u64));
        }
        let start = start.sealed();
        let bytes = start.len() as u64 + count * self.entry_bytes() + pages * CHECKSUM_BYTES;
        let (address, page_bytes) =
            (self.out.reserve(bytes)?, (self.entry_bytes() << page_bits) + CHECKSUM_BYTES);
        self.out.put(address, &start)?;
        let mut used: Vec<_> = self
            .within(first, count)
            .iter()
            .map(|entry| (entry.number - first) >> page_bits)
            .collect();
        used.dedup();
        for page in used {
            let before = page << page_bits;
            let block =
                self.run(self.out.start(b""), first + before, (count - before).min(1 << page_bits));
            self.out.put(address + start.len() as u64 + page * page_bytes, &block.sealed())?;
        }
        Ok((address, bytes))
    }

    fn fixed(&mut self, page_bits: u8) -> Result<u64> {
        let (count, widths) = (self.chunks.grid.total, self.out.widths);
        let header = self.out.reserve((12 + widths.length + widths.address) as u64)?;
        let mut bitmap =
            crate::base::memory::zeroed(pages_for(count, page_bits).div_ceil(8) as usize)?;
        self.mark_pages(&mut bitmap, 0, 0, count, page_bits);
        let (data, _) =
            self.data_block(self.tag(b"FADB").address(header).bytes(&bitmap), 0, count, page_bits)?;
        let block = self
            .tag(b"FAHD")
            .bytes(&[self.entry_bytes() as u8, page_bits])
            .length(count)
            .address(data);
        self.out.put(header, &block.sealed()).map(|()| header)
    }

    fn extensible(&mut self, array: Extensible, end: u64) -> Result<u64> {
        let Extensible { bits, inline, shortest, direct, page_bits } = array;
        let widths = self.out.widths;
        let header = self.out.reserve((16 + 6 * widths.length + widths.address) as u64)?;
        let mut root = self.run(self.tag(b"EAIB").address(header), 0, inline.into());
        // The number and the bytes of the secondary blocks and of the data blocks, and their slots.
        let (mut secondary, mut data, mut slots) = ([0, 0], [0, 0], u64::from(inline));
        for level in array.levels() {
            if !level.is_direct && self.within(level.first, level.blocks * level.length).is_empty()
            {
                root = root.address(NOWHERE);
                continue;
            }
            let start = |writer: &Self, signature, block| {
                writer
                    .tag(signature)
                    .address(header)
                    .number(level.offset + block * level.length, array.offset_bytes())
            };
            let (mut pointers, mut bitmap) =
                (self.out.start(b""), vec![0; (level.blocks * level.pages.div_ceil(8)) as usize]);
            for block in 0..level.blocks {
                let (first, mut address) = (level.first + block * level.length, NOWHERE);
                if !self.within(first, level.length).is_empty() {
                    let bytes;
                    (address, bytes) = self.data_block(
                        start(self, b"EADB", block),
                        first,
                        level.length,
                        page_bits,
                    )?;
                    self.mark_pages(
                        &mut bitmap,
                        block * level.pages,
                        first,
                        level.length,
                        page_bits,
                    );
                    (data, slots) = ([data[0] + 1, data[1] + bytes], slots + level.length);
                }
                pointers = pointers.address(address);
            }
            root = if level.is_direct {
                root.bytes(&pointers.0)
            } else {
                let block = start(self, b"EASB", 0).bytes(&bitmap).bytes(&pointers.0).sealed();
                secondary = [secondary[0] + 1, secondary[1] + block.len() as u64];
                root.address(self.out.append(&block)?)
            };
        }
        let root = self.out.append(&root.sealed())?;
        let start = self.tag(b"EAHD").bytes(&[
            self.entry_bytes() as u8,
            bits,
            inline,
            shortest,
            direct,
            page_bits,
        ]);
        let block = [secondary, data, [end, slots]].concat().into_iter().fold(start, Bytes::length);
        self.out.put(header, &block.address(root).sealed()).map(|()| header)
    }
}
