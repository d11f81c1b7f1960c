//! Chunk indexes that are an extensible or a fixed array.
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
//!
//! Under SWMR the blocks never move, so any mix of old and new sectors still holds every entry that
//! was there at the last `fsync`. Only the blocks' checksums break.

use std::ops::Range;

use super::checksum::is_sealed;
use super::dataset::{Chunks, Extensible, Trust, entry_bytes};
use super::image::{Findings, MOST_BLOCK_BYTES, NOWHERE, SECTOR_BYTES, is_nearly, number};
use super::volume::Volume;

/// A signature, a version and the kind of entry. All blocks but a header then point to the header.
const TAG_BYTES: usize = 6;
pub(crate) const CHECKSUM_BYTES: u64 = 4;

/// The data blocks of one size in an extensible array.
pub(crate) struct Level {
    /// The number of the first entry.
    pub(crate) first: u64,
    pub(crate) blocks: u64,
    pub(crate) length: u64,
    /// In each block, or 0 if it is not divided.
    pub(crate) pages: u64,
    /// Whether the index block points to the data blocks itself.
    pub(crate) is_direct: bool,
    /// What the first block gives as its offset in the array. Where `is_direct`, HDF5 wrongly adds
    /// this level's length for each block of the levels before.
    pub(crate) offset: u64,
}

impl Extensible {
    pub(crate) fn levels(self) -> impl Iterator<Item = Level> {
        let (mut offset, mut before) = (0, 0);
        (0..=u32::from(self.bits) - self.shortest.ilog2()).map(move |level| {
            let (blocks, length) =
                (1 << (level / 2), u64::from(self.shortest) << level.div_ceil(2));
            let is_direct = blocks < self.direct.into();
            let level = Level {
                first: offset + u64::from(self.inline),
                blocks,
                length,
                pages: pages_for(length, self.page_bits),
                is_direct,
                offset: offset + if is_direct { before * length } else { 0 },
            };
            (offset, before) = (offset + blocks * length, before + blocks);
            level
        })
    }

    pub(crate) fn offset_bytes(self) -> usize {
        self.bits.div_ceil(8).into()
    }
}

pub(crate) fn pages_for(count: u64, page_bits: u8) -> u64 {
    if count > 1 << page_bits { count.div_ceil(1 << page_bits) } else { 0 }
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Sound,
    /// The file ends within it, or one flipped bit explained its checksum.
    Explained,
    /// It fails its checksum, in a file whose writer crashed.
    Torn,
    Broken,
}

struct Block {
    address: u64,
    /// Zeros stand for what is not in the file.
    bytes: Vec<u8>,
    state: State,
}

pub(crate) struct Walk<'a> {
    pub(crate) volume: &'a Volume<'a>,
    pub(crate) header: u64,
    pub(crate) chunks: &'a mut Chunks,
    pub(crate) findings: &'a mut Findings,
}

impl Walk<'_> {
    fn entry_bytes(&self) -> u64 {
        entry_bytes(self.chunks.size_bytes, self.volume.image.widths) as u64
    }

    fn tag(&self, signature: &[u8], offset: &[u8]) -> Vec<u8> {
        let owner = &self.header.to_le_bytes()[..self.volume.image.widths.address];
        [signature, &[0, u8::from(self.chunks.size_bytes > 0)], owner, offset].concat()
    }

    /// Reads a block that should start with `tag`, and have `more` bytes before its checksum.
    fn block(&mut self, address: u64, tag: &[u8], more: u64) -> Block {
        let (image, size) =
            (&self.volume.image, (tag.len() as u64 + more).min(MOST_BLOCK_BYTES) + CHECKSUM_BYTES);
        let mut bytes = image.read(address, size);
        // A block's offset is not compared, because HDF5 never reads it.
        let tag = &tag[..tag.len().min(TAG_BYTES + image.widths.address)];
        let is_ours = is_nearly(&bytes, tag);
        let state = if (bytes.len() as u64) < size {
            bytes.truncate(if is_ours { bytes.len() } else { 0 });
            State::Explained
        } else if is_sealed(&bytes) {
            bytes.truncate(if bytes.starts_with(tag) { bytes.len() } else { 0 });
            if bytes.is_empty() { State::Broken } else { State::Sound }
        } else if is_ours
            // The chunks' own checksums are the better judge, and a crash tears many blocks.
            && !(self.volume.has_crashed() && self.chunks.has_checksum())
            && image.correct(&mut bytes, is_sealed).is_some()
        {
            State::Explained
        } else if bytes.starts_with(tag) && self.volume.has_crashed() {
            State::Torn
        } else {
            State::Broken
        };
        if is_ours && !bytes.is_empty() {
            self.findings.claim(address, size);
        }
        self.chunks.is_damaged |= state != State::Sound;
        Block { address, bytes, state }
    }

    /// Follows the pointer at `at` in `parent`. If that is lost, it looks for the only block in the
    /// file with this tag, unless the entries `wanted` from it are none. Gives `NOWHERE` for a block that
    /// was never written, and 0 for a lost one.
    fn child(&mut self, parent: &Block, at: u64, tag: &[u8], wanted: Range<u64>) -> u64 {
        let image = &self.volume.image;
        let pointer = image
            .widths
            .fields(&parent.bytes)
            .skip(at as usize)
            .and_then(|mut rest| rest.address());
        let has_tag = |&address: &u64| image.read(address, tag.len() as u64) == tag;
        match pointer {
            Some(pointer)
                if pointer == NOWHERE || parent.state == State::Sound || has_tag(&pointer) =>
            {
                pointer
            }
            _ if !wanted.is_empty() => {
                let ours = self.volume.find_all(&tag[..4]).filter(|find| find.owner == self.header);
                let mut found = ours.map(|find| find.address).filter(has_tag);
                let only = found.next().filter(|_| found.next().is_none());
                self.chunks.found.extend(only.map(|_| wanted));
                only.unwrap_or(0)
            }
            _ => 0,
        }
    }

    /// Whether a block at `address` is to be read. If it is lost, so are the entries `numbers`.
    fn is_there(&mut self, address: u64, numbers: Range<u64>) -> bool {
        let is_lost = address != NOWHERE && !self.volume.image.holds(address, 1);
        if is_lost {
            self.chunks.add_unknown(numbers);
        }
        address != NOWHERE && !is_lost
    }

    /// The array's header, or an empty block if that is unusable. `None` if the array has another
    /// kind of entry than the dataset's header calls for.
    fn header(&mut self, signature: &[u8], more: usize) -> Option<Block> {
        let tag = [&self.tag(signature, &[])[..TAG_BYTES], &[self.entry_bytes() as u8]].concat();
        let whole = self.volume.image.read(self.header, (tag.len() + more) as u64 + CHECKSUM_BYTES);
        let is_other =
            whole.starts_with(signature) && !whole.starts_with(&tag) && is_sealed(&whole);
        (!is_other).then(|| self.block(self.header, &tag, more as u64))
    }

    pub(crate) fn extensible(&mut self, array: Extensible) -> Option<()> {
        let widths = self.volume.image.widths;
        let (pointer_bytes, root_at) = (widths.address as u64, 12 + 6 * widths.length);
        let header = self.header(b"EAHD", root_at + widths.address - TAG_BYTES - 1)?;
        let tag = self.tag(b"EAIB", &[]);
        let address = self.child(&header, root_at as u64, &tag, 0..NOWHERE);
        if address == NOWHERE {
            return Some(());
        }
        let slots = |level: &Level| if level.is_direct { level.blocks } else { 1 };
        let inline_bytes = u64::from(array.inline) * self.entry_bytes();
        let more =
            inline_bytes + array.levels().map(|level| slots(&level)).sum::<u64>() * pointer_bytes;
        let root = self.block(if address == 0 { NOWHERE } else { address }, &tag, more);
        self.run(&root, tag.len(), 0..array.inline.into());

        // Some direct blocks give the same offset as blocks of the first secondary block.
        let (shared, total) =
            (array.levels().find(|level| !level.is_direct)?, self.chunks.grid.total);
        let is_unique = |offset: u64| {
            let direct = array.levels().take_while(|level| level.is_direct);
            let mut offsets = direct.flat_map(|level| {
                (0..level.blocks).map(move |at| level.offset + at * level.length)
            });
            offset < shared.offset || total <= shared.first || !offsets.any(|each| each == offset)
        };
        let mut slot = tag.len() as u64 + inline_bytes;
        for level in array.levels() {
            let tag = |walk: &Self, signature, block: u64| {
                let offset = level.offset + block * level.length;
                walk.tag(signature, &offset.to_le_bytes()[..array.offset_bytes()])
            };
            let (secondary, mut bitmap) = (tag(self, b"EASB", 0), 0..0);
            let (mut parent, mut at) = (&root, slot);
            let own;
            slot += slots(&level) * pointer_bytes;
            if !level.is_direct {
                let address = self.child(
                    &root,
                    at,
                    &secondary,
                    level.first..total.min(level.first.saturating_add(level.blocks * level.length)),
                );
                if address == NOWHERE || (address == 0 && level.first >= total) {
                    continue;
                }
                bitmap = secondary.len()
                    ..secondary.len() + (level.blocks * level.pages.div_ceil(8)) as usize;
                let more = bitmap.len() as u64 + level.blocks * pointer_bytes;
                own = self.block(if address == 0 { NOWHERE } else { address }, &secondary, more);
                (parent, at) = (&own, bitmap.end as u64);
            }
            for block in 0..level.blocks {
                let (first, tag) = (level.first + block * level.length, tag(self, b"EADB", block));
                let numbers = first..first + level.length;
                let may_search = first < total && is_unique(level.offset + block * level.length);
                let wanted = if may_search { numbers.clone() } else { 0..0 };
                let address = self.child(parent, at + block * pointer_bytes, &tag, wanted);
                if self.is_there(address, numbers.clone()) {
                    let data = self.block(
                        address,
                        &tag,
                        if level.pages == 0 { level.length * self.entry_bytes() } else { 0 },
                    );
                    match level.pages {
                        0 => self.run(&data, tag.len(), numbers),
                        _ => {
                            let bit = 8 * bitmap.start as u64 + block * level.pages;
                            self.pages(
                                address + tag.len() as u64,
                                numbers,
                                array.page_bits,
                                parent,
                                bit,
                            );
                        }
                    }
                }
            }
        }
        // HDF5 ignores the entries past the last that the header knows of.
        let known = header
            .bytes
            .get(12 + 4 * widths.length..)
            .and_then(|rest| widths.fields(rest).length());
        self.chunks.is_damaged |=
            self.chunks.entries.last().is_some_and(|last| Some(last.number) >= known);
        Some(())
    }

    pub(crate) fn fixed(&mut self, page_bits: u8) -> Option<()> {
        let (widths, count) = (self.volume.image.widths, self.chunks.grid.total);
        let header = self.header(b"FAHD", 1 + widths.length + widths.address)?;
        let (tag, pages) = (self.tag(b"FADB", &[]), pages_for(count, page_bits));
        let address = self.child(&header, 8 + widths.length as u64, &tag, 0..NOWHERE);
        if pages > 8 * MOST_BLOCK_BYTES {
            return None;
        } else if !self.is_there(address, 0..count) {
        } else if pages == 0 {
            let data = self.block(address, &tag, count * self.entry_bytes());
            self.run(&data, tag.len(), 0..count);
        } else {
            let (data, at) = (self.block(address, &tag, pages.div_ceil(8)), tag.len() as u64);
            self.pages(address + at + pages.div_ceil(8), 0..count, page_bits, &data, 8 * at);
        }
        Some(())
    }

    /// Reads the pages that follow the checksum at `address`. Their bits start at `bit` in `bitmap`.
    fn pages(
        &mut self,
        address: u64,
        numbers: Range<u64>,
        page_bits: u8,
        bitmap: &Block,
        bit: u64,
    ) {
        let (image, mut address) = (&self.volume.image, address + CHECKSUM_BYTES);
        for (bit, first) in (bit..).zip(numbers.clone().step_by(1 << page_bits)) {
            let page = first..numbers.end.min(first + (1 << page_bits));
            let bytes = (page.end - first) * self.entry_bytes();
            let byte = bitmap.bytes.get(bit as usize / 8).filter(|_| bitmap.state != State::Broken);
            let is_set = byte.map(|byte| byte & (0x80 >> (bit % 8)) != 0);
            if is_set != Some(false) && !image.holds(address, 1) {
                return self.chunks.add_unknown(first..numbers.end);
            }
            let is_sound = || is_sealed(&image.read(address, bytes + CHECKSUM_BYTES));
            if is_set == Some(true) || (bitmap.state != State::Sound && is_sound()) {
                let block = self.block(address, &[], bytes);
                self.run(&block, 0, page);
            } else if is_set.is_none() {
                self.chunks.add_unknown(page);
            } else if image.holds(address, bytes) {
                self.findings.claim(address, bytes + CHECKSUM_BYTES);
            }
            address = address.saturating_add(bytes + CHECKSUM_BYTES);
        }
    }

    /// Reads the entries `numbers`, which lie end to end from `at` on.
    fn run(&mut self, block: &Block, at: usize, numbers: Range<u64>) {
        let (image, each) = (&self.volume.image, self.entry_bytes() as usize);
        let entries = block.bytes.get(at..).unwrap_or_default().chunks_exact(each);
        self.chunks.add_unknown(numbers.end.min(numbers.start + entries.len() as u64)..numbers.end);
        for ((place, entry), at) in numbers.zip(entries).zip((at..).step_by(each)) {
            // How much of the entry lies before the next edge between two sectors.
            let position = image.base + block.address + at as u64;
            let before = (SECTOR_BYTES - position % SECTOR_BYTES) as usize;
            let is_blank = |part: &[u8]| part.iter().all(|&byte| byte == 0);
            let trust = match block.state {
                State::Sound => Trust::Sound,
                State::Explained => Trust::Likely,
                _ if number(&entry[..image.widths.address]) == 0
                    || (before < each
                        && block.sectors_around(at + before).into_iter().any(is_blank)) =>
                {
                    self.chunks.add_unknown(place..place + 1);
                    continue;
                }
                State::Broken if entry[..image.widths.address].iter().all(|&byte| byte == 0xFF) => {
                    self.chunks.add_unknown(place..place + 1);
                    continue;
                }
                // An entry is all ones until it is set, and that may be what its first sector holds.
                State::Torn
                    if before >= each || entry[..before].iter().any(|&byte| byte != 0xFF) =>
                {
                    Trust::Likely
                }
                State::Torn | State::Broken => Trust::Weak,
            };
            self.chunks.add(image, place, entry, trust);
        }
    }
}

impl Block {
    /// The block's part of the two sectors that meet at `edge`.
    fn sectors_around(&self, edge: usize) -> [&[u8]; 2] {
        let (before, after) = self.bytes.split_at(edge);
        let each = SECTOR_BYTES as usize;
        [&before[before.len().saturating_sub(each)..], &after[..after.len().min(each)]]
    }
}
