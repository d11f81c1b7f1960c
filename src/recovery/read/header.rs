//! Object headers of both versions: their blocks, and the messages in those.

use std::collections::HashSet;
use std::ops::Range;

use super::checksum::{is_sealed, sealed};
use super::image::{Image, number};

/// Types of message.
pub(crate) mod kind {
    pub(crate) const NIL: u16 = 0x00;
    pub(crate) const DATASPACE: u16 = 0x01;
    pub(crate) const LINK_INFO: u16 = 0x02;
    pub(crate) const DATATYPE: u16 = 0x03;
    pub(crate) const OLD_FILL: u16 = 0x04;
    pub(crate) const FILL: u16 = 0x05;
    pub(crate) const LINK: u16 = 0x06;
    pub(crate) const EXTERNAL_FILES: u16 = 0x07;
    pub(crate) const LAYOUT: u16 = 0x08;
    pub(crate) const GROUP_INFO: u16 = 0x0A;
    pub(crate) const PIPELINE: u16 = 0x0B;
    pub(crate) const ATTRIBUTE: u16 = 0x0C;
    pub(crate) const COMMENT: u16 = 0x0D;
    pub(crate) const OLD_TIME: u16 = 0x0E;
    pub(crate) const SHARED_TABLE: u16 = 0x0F;
    pub(crate) const CONTINUATION: u16 = 0x10;
    pub(crate) const SYMBOL_TABLE: u16 = 0x11;
    pub(crate) const TIME: u16 = 0x12;
    pub(crate) const NODE_SIZES: u16 = 0x13;
    pub(crate) const DRIVER: u16 = 0x14;
    pub(crate) const ATTRIBUTE_INFO: u16 = 0x15;
    pub(crate) const LINK_COUNT: u16 = 0x16;
    pub(crate) const FILE_SPACE: u16 = 0x17;
    pub(crate) const CACHE_IMAGE: u16 = 0x18;
}

/// The flag of a message that is stored elsewhere.
pub(crate) const IS_SHARED: u8 = 0x02;

// Flags of a version 2 header.
pub(crate) const HAS_ORDER: u8 = 0x04;
pub(crate) const HAS_ATTRIBUTE_LIMITS: u8 = 0x10;
pub(crate) const HAS_TIMES: u8 = 0x20;

pub(crate) struct Block {
    pub(crate) address: u64,
    pub(crate) bytes: Vec<u8>,
    /// False if the file ends within it, or its messages do not add up to its size.
    pub(crate) is_whole: bool,
    /// False if it fails its checksum.
    pub(crate) is_sound: bool,
}

#[derive(Clone)]
pub(crate) struct Message {
    pub(crate) kind: u16,
    pub(crate) flags: u8,
    /// An attribute's place in the order of creation.
    pub(crate) order: u16,
    pub(crate) block: usize,
    /// Where in the block its body is.
    pub(crate) body: Range<usize>,
}

pub(crate) struct Header {
    /// Only version 2 has flags, signatures and checksums.
    pub(crate) flags: Option<u8>,
    first_bytes: u64,
    pub(crate) blocks: Vec<Block>,
    /// Those of blocks that fail their checksum are among them.
    pub(crate) messages: Vec<Message>,
    /// For each run of messages that could not be read, the number of the message that leads to it.
    pub(crate) gaps: Vec<usize>,
}

/// One filter of a pipeline message.
pub(crate) struct Filter {
    pub(crate) number: u16,
    is_nameless: bool,
    pub(crate) options: Vec<u32>,
}

pub(crate) fn filters(mut pipeline: &[u8]) -> Option<Vec<Filter>> {
    let (&[version @ 1..=2, count @ 0..=32], _) = pipeline.split_first_chunk()? else {
        return None;
    };
    let mut take = |bytes: u64| pipeline.split_off(..bytes as usize);
    take(if version == 1 { 8 } else { 2 })?;
    let filter = |_| {
        let filter = number(take(2)?) as u16;
        // Version 2 has no name for HDF5's own filters, and no padding.
        let name_bytes = if version == 1 || filter >= 256 { Some(number(take(2)?)) } else { None };
        let count = number(&take(4)?[2..]);
        take(name_bytes.unwrap_or(0))?;
        let options = take(4 * count)?.chunks(4).map(|each| number(each) as u32).collect();
        take(if version == 1 { count % 2 * 4 } else { 0 });
        Some(Filter { number: filter, is_nameless: name_bytes == Some(0), options })
    };
    (0..count).map(filter).collect()
}

impl Header {
    /// `None` unless a header starts at `address`.
    pub(crate) fn read(image: &Image<'_>, address: u64) -> Option<Self> {
        let start = image.read(address, 40);
        let fields = image.widths.fields(&start);
        let flags = fields.after(b"OHDR\x02").and_then(|mut rest| rest.byte());
        let (first_message, bytes) = if let Some(flags) = flags {
            let (at, width) = (6 + preamble_bytes(flags), 1 << (flags & 3));
            (at + width, fields.skip(at)?.number(width)?.saturating_add((at + width + 4) as u64))
        } else {
            (16, fields.after(&[1])?.skip(7)?.number(4)? + 16)
        };
        let mut header = Self {
            flags,
            first_bytes: bytes,
            blocks: Vec::new(),
            messages: Vec::new(),
            gaps: Vec::new(),
        };
        header.add_block(image, address, bytes, first_message);
        let (mut seen, mut next) = (HashSet::from([address]), 0);
        while let Some(message) = header.messages.get(next) {
            if message.kind == kind::CONTINUATION {
                let mut fields = image.widths.fields(header.body(message));
                let place = fields.address().zip(fields.length()).filter(|&(address, _)| {
                    seen.insert(address) && (flags.is_none() || image.read(address, 4) == b"OCHK")
                });
                let at = if flags.is_some() { 4 } else { 0 };
                if !place
                    .is_some_and(|(address, bytes)| header.add_block(image, address, bytes, at))
                {
                    header.gaps.push(next);
                }
            }
            next += 1;
        }
        // Zeros read as empty messages, so that there are more than the header counts.
        let blank = |each: &Message| each.kind == kind::NIL && each.body.is_empty();
        if flags.is_none() && next as u64 > number(&start[2..4]) {
            header.gaps.extend(header.messages.windows(2).position(|two| two.iter().all(blank)));
        }
        Some(header)
    }

    /// Adds the block whose first message is at `at`, and says whether all of it is there.
    fn add_block(&mut self, image: &Image<'_>, address: u64, size: u64, mut at: usize) -> bool {
        let (type_bytes, prefix_bytes, seal_bytes) = match self.flags {
            Some(flags) => (1, if flags & HAS_ORDER == 0 { 4 } else { 6 }, 4),
            None => (2, 8, 0),
        };
        // A damaged size must not use up what may be read, so a long block is read in stages.
        let (mut bytes, end) =
            (image.read(address, size.min(1 << 12)), size.saturating_sub(seal_bytes));
        let mut is_whole = true;
        while is_whole && (at + prefix_bytes) as u64 <= end {
            let mut reach = |stop: usize| {
                if stop > bytes.len() && bytes.len() as u64 != size {
                    bytes = image.read(address, size.min(2 * stop as u64));
                }
                bytes
                    .get(at..stop)
                    .filter(|_| stop as u64 <= end)
                    .map(|rest| rest[..prefix_bytes].to_vec())
            };
            let start = at + prefix_bytes;
            let message = reach(start).and_then(|prefix| {
                let kind = number(&prefix[..type_bytes]) as u16;
                let length = number(&prefix[type_bytes..][..2]) as usize;
                let is_aligned = self.flags.is_some() || length.is_multiple_of(8);
                reach(start + length).filter(|_| is_aligned)?;
                let order = if prefix_bytes == 6 { number(&prefix[4..]) as u16 } else { 0 };
                let (flags, block) = (prefix[type_bytes + 2], self.blocks.len());
                Some(Message { kind, flags, order, block, body: start..start + length })
            });
            is_whole = message.is_some();
            at = message.as_ref().map_or(at, |message| message.body.end);
            self.messages.extend(message);
        }
        if is_whole && (bytes.len() as u64) < size {
            bytes = image.read(address, size);
        }
        is_whole &= bytes.len() as u64 == size;
        if !is_whole {
            bytes.truncate(at);
            self.gaps.extend(self.blocks.is_empty().then_some(self.messages.len()));
        }
        let is_sound = self.flags.is_none() || (is_whole && is_sealed(&bytes));
        self.blocks.push(Block { address, bytes, is_whole, is_sound });
        is_whole
    }

    pub(crate) fn body(&self, message: &Message) -> &[u8] {
        &self.blocks[message.block].bytes[message.body.clone()]
    }

    pub(crate) fn is_sound(&self, message: &Message) -> bool {
        self.blocks[message.block].is_sound
    }

    pub(crate) fn is_intact(&self) -> bool {
        self.gaps.is_empty() && self.blocks.iter().all(|block| block.is_sound)
    }

    /// Whether one of its blocks starts or ends past the end of the file.
    pub(crate) fn is_cut(&self, image: &Image<'_>) -> bool {
        let pointers = self.messages.iter().filter(|each| each.kind == kind::CONTINUATION);
        let mut blocks = pointers.map(|each| image.widths.fields(self.body(each)));
        blocks.any(|mut fields| {
            fields.address().zip(fields.length()).is_some_and(|(at, bytes)| !image.holds(at, bytes))
        }) || !image.holds(self.blocks[0].address, self.first_bytes)
    }

    /// The first message of a type, in any block.
    pub(crate) fn find(&self, kind: u16) -> Option<&Message> {
        self.messages.iter().find(|each| each.kind == kind)
    }

    /// The body of the first message of a type, if its block is sound.
    pub(crate) fn sound(&self, kind: u16) -> Option<&[u8]> {
        self.find(kind).filter(|found| self.is_sound(found)).map(|found| self.body(found))
    }

    /// How many links lead to the object, as far as it knows.
    pub(crate) fn link_count(&self) -> u64 {
        let field = match self.flags {
            Some(_) => self.sound(kind::LINK_COUNT).and_then(|body| body.get(1..5)),
            None => self.blocks[0].bytes.get(4..8),
        };
        field.map_or(1, number)
    }

    /// Whether a filter could have its name stored, and has none.
    pub(crate) fn has_nameless_filter(&self) -> bool {
        let own = self.find(kind::PIPELINE).filter(|found| found.flags & IS_SHARED == 0);
        let filters = own.and_then(|found| filters(self.body(found)));
        filters.iter().flatten().any(|filter| filter.is_nameless)
    }

    /// The block that has the object's time stamps, and their place in it.
    fn times(&self) -> Option<(usize, Range<usize>)> {
        let Some(flags) = self.flags else {
            let found = self.find(kind::TIME).or(self.find(kind::OLD_TIME))?;
            return Some((found.block, found.body.clone()));
        };
        (flags & HAS_TIMES != 0 && self.blocks[0].is_whole).then_some((0, 6..22))
    }

    /// The address and the new value of each byte that must change, to give this object the time
    /// stamps of `original`. `None` unless both have the same kind.
    pub(crate) fn times_from(&self, original: &Self) -> Option<Vec<[u64; 2]>> {
        let ((from, kept), (to, changed)) = (original.times()?, self.times()?);
        let Block { address, bytes: old, .. } = &self.blocks[to];
        let mut new = old.clone();
        let field = Some(&mut new[changed]).filter(|field| field.len() == kept.len())?;
        field.copy_from_slice(&original.blocks[from].bytes[kept]);
        if self.flags.is_some() {
            new = sealed(new[..new.len() - 4].to_vec());
        }
        let changes = (*address..).zip(old.iter().zip(new)).filter(|(_, (old, new))| *old != new);
        Some(changes.map(|(address, (_, new))| [address, new.into()]).collect())
    }
}

/// The size of the optional fields that follow the flags of a version 2 header.
pub(crate) fn preamble_bytes(flags: u8) -> usize {
    let has = |flag: u8| usize::from(flags & flag != 0);
    16 * has(HAS_TIMES) + 4 * has(HAS_ATTRIBUTE_LIMITS)
}
