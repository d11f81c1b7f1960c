//! Finds structures by their signatures, where no pointer leads to them.

use std::ops::Range;

use super::image::{Image, number};

const WINDOW_BYTES: u64 = 1 << 20;
/// How much of a structure is looked at.
const LOOK_BYTES: usize = 24;
/// A limit against data that is full of signatures.
const MOST_FINDS: usize = 1 << 24;

/// Stands for an object header of version 1, which has no signature.
pub(crate) const OLD_HEADER: [u8; 4] = *b"OHD1";

#[derive(Clone, Copy)]
pub(crate) struct Find {
    pub(crate) signature: [u8; 4],
    /// The byte after the version, which most structures use for their type.
    pub(crate) class: u8,
    pub(crate) address: u64,
    /// For a block of an array or of a fractal heap, the address of its header.
    pub(crate) owner: u64,
}

fn recognise(start: &[u8], address: u64, address_bytes: usize) -> Option<Find> {
    let (signature, owner_at) = match *start {
        // A version, a count of messages, a count of links, a size, and then the first message.
        [
            1,
            0,
            1..=255,
            _,
            1..=255,
            _,
            0,
            0,
            size,
            _,
            0,
            0,
            _,
            _,
            _,
            _,
            0..=0x12,
            0,
            length,
            _,
            _,
            0,
            0,
            0,
        ] if (size | length) % 8 == 0 && number(&start[18..20]) < number(&start[8..12]) => {
            (OLD_HEADER, 6)
        }
        _ => match &start[..5] {
            b"FHDB\0" => (*b"FHDB", 5),
            b"OHDR\x02" | b"GCOL\x01" | b"TREE\x01" | b"SNOD\x01" | b"BTHD\0" | b"BTIN\0"
            | b"BTLF\0" | b"EAHD\0" | b"EAIB\0" | b"EASB\0" | b"EADB\0" | b"FAHD\0" | b"FADB\0" => {
                (*start.first_chunk()?, 6)
            }
            _ => return None,
        },
    };
    Some(Find {
        signature,
        class: start[5],
        address,
        owner: number(&start[owner_at..][..address_bytes]),
    })
}

fn windows(range: &Range<u64>) -> impl Iterator<Item = (u64, u64)> {
    let end = range.end;
    range.clone().step_by(WINDOW_BYTES as usize).map(move |at| (at, WINDOW_BYTES.min(end - at)))
}

/// What starts in these ranges of addresses, in order.
pub(crate) fn search(image: &Image<'_>, ranges: &[Range<u64>]) -> Vec<Find> {
    let mut found = Vec::new();
    for (address, bytes) in
        ranges.iter().filter(|range| range.end - range.start > 4).flat_map(windows)
    {
        let mut window = image.read_data(address, bytes + LOOK_BYTES as u64);
        window.resize(bytes as usize + LOOK_BYTES - 1, 0);
        for (at, start) in (address..).zip(window.windows(LOOK_BYTES)) {
            // Four capital letters, or the start of an old header. Few places pass this quick test.
            let word = u32::from_le_bytes([start[0], start[1], start[2], start[3]]);
            if (word & 0xE0E0_E0E0 == 0x4040_4040 || word & 0xFFFF == 1) && found.len() < MOST_FINDS
            {
                found.extend(recognise(start, at, image.widths.address));
            }
        }
    }
    found
}

pub(crate) fn is_blank(image: &Image<'_>, range: &Range<u64>) -> bool {
    windows(range).all(|(at, bytes)| image.read_data(at, bytes).iter().all(|&byte| byte == 0))
}
