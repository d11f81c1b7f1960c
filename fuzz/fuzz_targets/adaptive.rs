//! The input as a chunk, whole and in a range, and now and then as data to encode.
//!
//! Its checksums are put right, so that damage reaches the code behind them.

#![no_main]

mod common;

use deltarice::adaptive::{self, Element, Layout};
use deltarice::{Codec, Engine};

const MOST_BYTES: usize = 1 << 15;
/// The header of a chunk with no bytes left over, and then its only block's size and checksum.
const HEADER: usize = 20;
const BODY: usize = HEADER + 8;

fn put(chunk: &mut [u8], at: usize, value: u32) {
    chunk[at..at + 4].copy_from_slice(&value.to_le_bytes());
}

/// The data, if only its checksum is wrong.
fn decode(chunk: &[u8], len: usize, engine: Engine) -> Option<Vec<u8>> {
    let mut data = vec![0; len];
    let outcome = adaptive::decode_into(chunk, &mut data, engine);
    outcome.err().is_none_or(|error| error.to_string().contains("its checksum")).then_some(data)
}

fn as_chunk(chunk: &mut [u8], [first, second]: [Engine; 2], place: usize) -> Option<Vec<u8>> {
    let header = crc32fast::hash(&chunk[..HEADER - 4]);
    let size = chunk.len() - BODY;
    put(chunk, HEADER - 4, header);
    put(chunk, HEADER, size as u32);
    let len = adaptive::decoded_len(chunk).ok().filter(|&len| len <= MOST_BYTES)?;
    let data = decode(chunk, len, first);
    if let Some(data) = &data {
        put(chunk, HEADER + 4, crc32fast::hash(data));
    }
    let start = place * len / 256;
    let mut rest = vec![0; len - start];
    let outcome =
        Codec::adaptive(Layout::new(Element::INT8)).decode_range(chunk, start, &mut rest, second);
    // Bytes that are left over would shift the fields that were put right.
    if len.is_multiple_of(1 << (chunk[5] % 4)) && !rest.is_empty() {
        assert_eq!(outcome.ok().map(|()| &rest[..]), data.as_ref().map(|data| &data[start..]));
    }
    data
}

fn as_data(data: &[u8], engines: [Engine; 2], kind: u8, row: u8) {
    let integers = [Element::INT8, Element::INT16, Element::INT32, Element::INT64];
    let element =
        [&integers[..], &[Element::FLOAT32, Element::FLOAT64]].concat()[usize::from(kind % 6)];
    let element = if kind & 128 != 0 { element.big_endian() } else { element };
    let layout = match kind & 64 {
        0 => Layout::new(element).with_row(row.into()),
        _ => Layout::of_fields(&[(Element::INT16, 1), (element, usize::from(row % 8))]),
    };
    common::round_trip(data, layout, engines);
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [kernel, kind, row, chunk @ ..] = input else { return };
    let engines = common::engines(*kernel);
    let data = common::guarded(chunk, |chunk| {
        (chunk.len() > BODY).then(|| as_chunk(chunk, engines, (*row).into()))
    });
    if common::now_and_then(input, 32) {
        as_data(data.flatten().as_deref().unwrap_or(chunk), engines, *kind, *row);
    }
});
