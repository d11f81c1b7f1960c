//! Lists the entries of a chunk index that is an extensible or a fixed array, ignoring its checksums.
//!
//! HDF5 uses an extensible array for a dataset with one unlimited axis:
//!
//! ```text
//! header -> index block: the first entries
//!                        -> data blocks, for the first few levels
//!                        -> a secondary block for each further level -> data blocks
//! ```
//!
//! From one level to the next, the length of the data blocks and their number double alternately. A
//! fixed array, for a dataset with no unlimited axis, is a header and one data block. In both, a
//! long data block is divided into pages, and a bitmap says which pages have been written.

use super::image::{Image, damaged, number};
use crate::base::error::Result;

/// A signature, a version and the kind of entry. All blocks but a header then point to the header.
const TAG_BYTES: usize = 6;
const CHECKSUM_BYTES: u64 = 4;
const MASK_BYTES: usize = 4;

#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Entry {
    /// The entry's place in the array.
    number: u64,
    /// Of the chunk, from the start of the file.
    position: u64,
    /// The chunk's size, and a bit for each filter that it skipped. Both are 0 without filters.
    bytes: u64,
    filter_mask: u64,
}

struct Walk<'a> {
    image: &'a Image<'a>,
    header: u64,
    entry_bytes: usize,
    page_entries: u64,
    /// The number of the first entry that is wanted.
    from: u64,
    most: usize,
    found: Vec<Entry>,
}

impl Image<'_> {
    /// Up to `most` entries from number `from` on, of the array whose header is at `header`. Entries
    /// that point to no chunk are left out, as are those of blocks that were never written.
    pub(crate) fn index_entries(&self, header: u64, from: u64, most: usize) -> Result<Vec<Entry>> {
        let block = self.read(header, (12 + 6 * self.length_bytes + self.address_bytes) as u64)?;
        let walk = |entry_bytes: u8, page_bits: u8| {
            let entry_bytes = usize::from(entry_bytes);
            let size_bytes = entry_bytes.wrapping_sub(self.address_bytes + MASK_BYTES);
            if page_bits > 20
                || !(entry_bytes == self.address_bytes || (1..=8).contains(&size_bytes))
            {
                return Err(damaged("its chunk index has impossible parameters"));
            }
            let page_entries = 1 << page_bits;
            Ok(Walk {
                image: self,
                header,
                entry_bytes,
                page_entries,
                from,
                most,
                found: Vec::new(),
            })
        };
        match block[..] {
            [
                b'E',
                b'A',
                b'H',
                b'D',
                0,
                _,
                entry_bytes,
                bits,
                inline,
                shortest,
                direct,
                page_bits,
                ..,
            ] => {
                let mut walk = walk(entry_bytes, page_bits)?;
                let root = self.address_in(&block, 12 + 6 * self.length_bytes);
                walk.extensible(root, bits, inline, shortest, direct).map(|()| walk.found)
            }
            [b'F', b'A', b'H', b'D', 0, _, entry_bytes, page_bits, ..] => {
                let mut walk = walk(entry_bytes, page_bits)?;
                let root = self.address_in(&block, 8 + self.length_bytes);
                walk.fixed(root, number(&block, 8, self.length_bytes)).map(|()| walk.found)
            }
            _ => Ok(Vec::new()),
        }
    }
}

impl Walk<'_> {
    /// Where the contents of the block at `address` start, if it is there and belongs to this array.
    fn contents(&self, address: Option<u64>, signature: &[u8]) -> Result<Option<u64>> {
        let Some(address) = address else { return Ok(None) };
        let tag = self.image.read(address, (TAG_BYTES + self.image.address_bytes) as u64)?;
        let is_ours = tag.starts_with(signature)
            && self.image.address_in(&tag, TAG_BYTES) == Some(self.header);
        Ok(is_ours.then_some(address + tag.len() as u64))
    }

    fn wants(&self, first: u64, count: u64) -> bool {
        self.found.len() < self.most && first + count > self.from
    }

    fn pages_for(&self, count: u64) -> u64 {
        if count > self.page_entries { count.div_ceil(self.page_entries) } else { 0 }
    }

    /// The array has up to 2^`bits` entries. The index block holds `inline` of them, and the first
    /// data block `shortest`. Levels with fewer than `direct` data blocks need no secondary block.
    fn extensible(
        &mut self,
        root: Option<u64>,
        bits: u8,
        inline: u8,
        shortest: u8,
        direct: u8,
    ) -> Result<()> {
        if !(8..=40).contains(&bits) || !shortest.is_power_of_two() || !direct.is_power_of_two() {
            return Err(damaged("its chunk index has impossible parameters"));
        }
        let Some(start) = self.contents(root, b"EAIB")? else { return Ok(()) };
        let (image, pointer_bytes) = (self.image, self.image.address_bytes as u64);
        // Secondary and data blocks start with their offset in the array, which is not needed.
        let offset_bytes = u64::from(bits.div_ceil(8));
        let mut first = u64::from(inline);
        self.run(start, 0, first)?;
        let mut slot = start + first * self.entry_bytes as u64;
        for level in 0..=u32::from(bits) - shortest.ilog2() {
            let (blocks, length) = (1_u64 << (level / 2), u64::from(shortest) << level.div_ceil(2));
            let pages = self.pages_for(length);
            let slots = if blocks < direct.into() { blocks } else { 1 };
            let mut pointers = image.read(slot, slots * pointer_bytes)?;
            let mut bitmap = Vec::new();
            slot += slots * pointer_bytes;
            if blocks >= direct.into() {
                let secondary =
                    image.address_in(&pointers, 0).filter(|_| self.wants(first, blocks * length));
                pointers.clear();
                if let Some(start) = self.contents(secondary, b"EASB")? {
                    let bitmap_bytes = blocks * pages.div_ceil(8);
                    bitmap = image.read(start + offset_bytes, bitmap_bytes)?;
                    pointers =
                        image.read(start + offset_bytes + bitmap_bytes, blocks * pointer_bytes)?;
                }
            }
            for (block, pointer) in (0..).zip(pointers.chunks(image.address_bytes)) {
                let first = first + block * length;
                let address = image.address_in(pointer, 0).filter(|_| self.wants(first, length));
                if let Some(start) = self.contents(address, b"EADB")? {
                    self.data_block(start + offset_bytes, first, length, &bitmap, block * pages)?;
                }
            }
            first += blocks * length;
        }
        Ok(())
    }

    fn fixed(&mut self, root: Option<u64>, count: u64) -> Result<()> {
        let Some(start) = self.contents(root, b"FADB")? else { return Ok(()) };
        let bitmap = self.image.read(start, self.pages_for(count).div_ceil(8))?;
        self.data_block(start + bitmap.len() as u64, 0, count, &bitmap, 0)
    }

    /// Reads the `count` entries of a data block. If it has pages, their bits start at `first_bit`.
    fn data_block(
        &mut self,
        start: u64,
        first: u64,
        count: u64,
        bitmap: &[u8],
        first_bit: u64,
    ) -> Result<()> {
        let pages = self.pages_for(count);
        if pages == 0 {
            return self.run(start, first, count);
        }
        let page_bytes = self.page_entries * self.entry_bytes as u64 + CHECKSUM_BYTES;
        for page in 0..pages.min((8 * bitmap.len() as u64).saturating_sub(first_bit)) {
            let bit = (first_bit + page) as usize;
            if bitmap[bit / 8] & (0x80 >> (bit % 8)) != 0 {
                let before = page * self.page_entries;
                let address = start + CHECKSUM_BYTES + page * page_bytes;
                self.run(address, first + before, self.page_entries.min(count - before))?;
            }
        }
        Ok(())
    }

    /// Reads `count` entries that lie end to end.
    fn run(&mut self, address: u64, first: u64, count: u64) -> Result<()> {
        if !self.wants(first, count) {
            return Ok(());
        }
        let image = self.image;
        let block = image.read(address, count * self.entry_bytes as u64)?;
        let entries =
            (first..).zip(block.chunks_exact(self.entry_bytes)).filter_map(|(at, entry)| {
                let position =
                    image.base + image.address_in(entry, 0).filter(|_| at >= self.from)?;
                let rest = &entry[image.address_bytes..];
                let (size, mask) = rest.split_at(rest.len().saturating_sub(MASK_BYTES));
                let [bytes, filter_mask] = [size, mask].map(|field| number(field, 0, field.len()));
                Some(Entry { number: at, position, bytes, filter_mask })
            });
        self.found.extend(entries.take(self.most - self.found.len()));
        Ok(())
    }
}
