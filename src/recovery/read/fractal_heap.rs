//! Fractal heaps, which hold a group's many links, an object's many attributes, and shared messages.
//!
//! A heap's space is a table of blocks, whose size doubles from row to row. The larger blocks are
//! indirect: each is such a table again.

use std::collections::{BTreeMap, HashMap};

use super::btree2::{self, Item};
use super::checksum::lookup3;
use super::image::{Findings, Image, NOWHERE, Widths, bytes_for, is_nearly, number};
use crate::base::error::Error;

#[derive(Default)]
pub(crate) struct Heap {
    address: u64,
    pub(crate) id_bytes: usize,
    offset_bytes: usize,
    length_bytes: usize,
    has_checksums: bool,
    width: u64,
    smallest: u64,
    largest_direct: u64,
    /// The direct blocks that are sound, by their offset in the heap.
    blocks: BTreeMap<u64, Vec<u8>>,
    /// The address and size of each object that is too large for a block.
    huge: HashMap<u64, (u64, u64)>,
    /// Whether it has direct blocks that no sound pointer leads to.
    pub(crate) has_strays: bool,
}

/// Only a writer needs a heap's record of its free space, so a reader would not find it damaged.
fn check_free_space(image: &Image<'_>, address: u64, findings: &mut Findings) -> Option<()> {
    let Widths { address: address_bytes, length } = image.widths;
    let bytes = (18 + 7 * length + address_bytes) as u64;
    let header =
        (address != NOWHERE).then(|| image.sealed(address, bytes, b"FSHD\0", findings))??;
    findings.claim(address, bytes);
    let mut fields = image.widths.fields(&header).skip(14 + 5 * length)?;
    let sections = fields.address().filter(|&sections| sections != NOWHERE)?;
    image.sealed(sections, fields.length()?, b"FSSE\0", findings)?;
    findings.claim(sections, fields.length()?);
    Some(())
}

impl Heap {
    pub(crate) fn read(image: &Image<'_>, address: u64, findings: &mut Findings) -> Option<Self> {
        let widths = image.widths;
        let bytes = (26 + 12 * widths.length + 3 * widths.address) as u64;
        let Some(header) = image.sealed(address, bytes, b"FRHP\0", findings) else {
            // A heap with filters has a longer header.
            let start = image.read(address, 9);
            if start.starts_with(b"FRHP\0") && start.len() == 9 {
                let longer = bytes + widths.length as u64 + 4 + number(&start[7..]);
                if image.sealed(address, longer, b"FRHP\0", findings).is_some() {
                    image.give_up(Error::input("it has a group whose links are compressed"));
                }
            }
            return None;
        };
        findings.claim(address, bytes);
        let mut fields = widths.fields(&header).skip(5)?;
        let (id_bytes, flags, largest_object) =
            (fields.number(4)? as u16, fields.byte()?, fields.number(4)?);
        fields = fields.skip(widths.length)?;
        let huge_index = fields.address()?;
        fields = fields.skip(widths.length)?;
        check_free_space(image, fields.address()?, findings);
        fields = fields.skip(8 * widths.length)?;
        let sizes = [fields.number(2)?, fields.length()?, fields.length()?];
        let [width, smallest, largest_direct] = sizes;
        let (bits, root, rows) = (fields.number(4)? as u16, fields.address()?, fields.number(2)?);
        let is_sane = sizes.iter().all(|size| size.is_power_of_two() && *size < 1 << 30);
        if !is_sane || bits > 64 || smallest > largest_direct || smallest < 64 {
            return None;
        }
        let mut heap = Self {
            address,
            id_bytes: id_bytes.into(),
            offset_bytes: bits.div_ceil(8).into(),
            length_bytes: bytes_for(largest_object)
                .min(largest_direct.ilog2().div_ceil(8) as usize),
            has_checksums: flags & 2 != 0,
            width,
            smallest,
            largest_direct,
            ..Self::default()
        };
        match (root, rows) {
            (NOWHERE, _) => {}
            (_, 0) => heap.add_direct(image, root, findings),
            _ => heap.add_indirect(image, root, rows, findings),
        }
        if huge_index != NOWHERE && !heap.has_direct_ids(image) {
            let records = (1, widths.address + 2 * widths.length);
            btree2::walk(image, huge_index, records, findings, |item| {
                if let Item::Record(record, _) = item {
                    let (address, rest) = record.split_at(widths.address);
                    let (bytes, id) = rest.split_at(widths.length);
                    heap.huge.insert(number(id), (number(address), number(bytes)));
                }
            });
        }
        heap.huge.values().for_each(|&(address, bytes)| findings.claim(address, bytes));
        Some(heap)
    }

    /// Whether the identifier of a huge object has room for its address and size.
    fn has_direct_ids(&self, image: &Image<'_>) -> bool {
        image.widths.address + image.widths.length < self.id_bytes
    }

    fn row_bytes(&self, row: u64) -> u64 {
        self.smallest << row.saturating_sub(1)
    }

    /// The size of the direct block at `offset`.
    fn block_bytes(&self, mut offset: u64) -> u64 {
        loop {
            let row =
                (offset / self.smallest / self.width).checked_ilog2().map_or(0, |log| log + 1);
            let bytes = self.row_bytes(row.into());
            if bytes <= self.largest_direct || offset < bytes {
                return bytes;
            }
            offset %= bytes;
        }
    }

    fn prefix_bytes(&self, image: &Image<'_>) -> usize {
        5 + image.widths.address + self.offset_bytes
    }

    fn add_indirect(
        &mut self,
        image: &Image<'_>,
        address: u64,
        rows: u64,
        findings: &mut Findings,
    ) {
        let (at, pointer_bytes) = (self.prefix_bytes(image), image.widths.address);
        let bytes = at as u64 + rows * self.width * pointer_bytes as u64 + 4;
        let is_sane = rows + u64::from(self.smallest.ilog2()) < 64;
        let Some(block) = image.sealed(address, bytes, b"FHIB\0", findings).filter(|_| is_sane)
        else {
            self.has_strays = true;
            return;
        };
        findings.claim(address, bytes);
        let mut pointers = image.widths.fields(&block[at..]);
        for place in 0..rows * self.width {
            let bytes = self.row_bytes(place / self.width);
            match pointers.address() {
                None | Some(NOWHERE) => {}
                Some(child) if bytes <= self.largest_direct => {
                    self.add_direct(image, child, findings)
                }
                Some(child) => {
                    let inner = (bytes / self.smallest / self.width).max(1).ilog2() + 1;
                    self.add_indirect(image, child, u64::from(inner).min(rows - 1), findings);
                }
            }
        }
    }

    pub(crate) fn add_direct(&mut self, image: &Image<'_>, address: u64, findings: &mut Findings) {
        let at = self.prefix_bytes(image);
        let owner = &self.address.to_le_bytes()[..image.widths.address];
        let tag = [b"FHDB\0", owner].concat();
        let offset_in = |block: &[u8]| number(&block[tag.len()..at]);
        // The checksum is in the prefix, and covers the block with zeros in its own place.
        let is_sound = |block: &[u8]| {
            let whole = [&block[..at], &[0; 4], &block[at + 4..]].concat();
            !self.has_checksums || lookup3(&whole).to_le_bytes() == block[at..at + 4]
        };
        let start = image.read(address, at as u64);
        let is_there = start.len() == at && is_nearly(&start, &tag);
        let bytes = if is_there { self.block_bytes(offset_in(&start)) } else { 0 };
        let mut block = image.read(address, bytes);
        let is_whole = is_there && block.len() as u64 == bytes;
        if !(is_whole && is_sound(&block)) {
            findings.is_damaged = true;
            if !is_whole || image.correct(&mut block, is_sound).is_none() {
                return;
            }
        }
        findings.claim(address, bytes);
        self.blocks.entry(offset_in(&block)).or_insert(block);
    }

    /// The part of each direct block that holds objects, whether or not they are still in use.
    pub(crate) fn contents(&self, image: &Image<'_>) -> impl Iterator<Item = &[u8]> {
        let at = self.prefix_bytes(image) + 4 * usize::from(self.has_checksums);
        self.blocks.values().map(move |block| &block[at..])
    }

    pub(crate) fn object(&self, image: &Image<'_>, id: &[u8]) -> Option<Vec<u8>> {
        let mut fields = image.widths.fields(id);
        let first = fields.byte()?;
        match first >> 4 {
            0 => {
                let offset = fields.number(self.offset_bytes)?;
                let bytes =
                    fields.number(self.length_bytes).filter(|&bytes| image.charge(bytes))?;
                let (start, block) = self.blocks.range(..=offset).next_back()?;
                Some(block.get((offset - start) as usize..)?.get(..bytes as usize)?.to_vec())
            }
            1 => {
                let (address, bytes) = if self.has_direct_ids(image) {
                    (fields.address()?, fields.length()?)
                } else {
                    *self.huge.get(&fields.number(fields.rest.len().min(8))?)?
                };
                (image.holds(address, bytes) && image.charge(bytes))
                    .then(|| image.read_data(address, bytes))
            }
            2 => Some(fields.take(usize::from(first & 15) + 1)?.to_vec()),
            _ => None,
        }
    }
}
