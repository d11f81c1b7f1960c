//! The input as a chunk, then as data: every kernel must agree, and damage must never pass.

#![no_main]

#[allow(dead_code)]
#[path = "../../tests/support/guarded.rs"]
mod guarded;

use deltarice::adaptive::{self, Element, Layout};
use deltarice::{Engine, Kernel};
use guarded::Guarded;

fn engines() -> impl Iterator<Item = Engine> {
    Kernel::available().into_iter().map(|kernel| Engine::default().with_kernel(kernel))
}

fn decode(chunk: &[u8]) -> Option<Vec<u8>> {
    let chunk = Guarded::copy_of(chunk);
    let len = adaptive::decoded_len(&chunk).ok().filter(|&len| len < 1 << 22)?;
    let mut outcomes = engines().map(|engine| {
        let mut data = vec![0; len];
        adaptive::decode_into(&chunk, &mut data, engine).ok().map(|_| data)
    });
    let first = outcomes.next()?;
    assert!(outcomes.all(|outcome| outcome == first));
    first
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    decode(input);
    let [kind, row, mask, at_low, at_high, flips, data @ ..] = input else { return };
    let integers = [Element::INT8, Element::INT16, Element::INT32, Element::INT64];
    let elements = [&integers[..], &[Element::FLOAT32, Element::FLOAT64]].concat();
    let element = elements[usize::from(kind % 6)];
    let element = if kind & 128 != 0 { element.big_endian() } else { element };
    let layout = Layout::new(element).with_row(usize::from(*row));
    let data: Vec<u8> = data.iter().map(|byte| byte & mask).collect();

    let mut chunk = adaptive::encode(&data, layout).unwrap();
    for engine in engines() {
        let mut again = vec![0; chunk.len()];
        adaptive::encode_into(&data, layout, &mut again, engine).unwrap();
        assert_eq!(again, chunk);
    }
    assert_eq!(decode(&chunk).as_ref(), Some(&data));
    let at = usize::from(u16::from_le_bytes([*at_low, *at_high])) % chunk.len();
    chunk[at] ^= flips;
    assert!(decode(&chunk).is_none_or(|found| found == data));
});
