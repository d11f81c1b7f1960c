//! The adaptive encoder, on data that is long enough for its transforms and holds the input's numbers.
//!
//! It must end, give the same bytes on two kernels, and read back.

#![no_main]

#[allow(dead_code)]
mod common;
#[allow(dead_code)]
#[path = "../../tests/support/kinds.rs"]
mod kinds;

use fastrand::Rng;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [kernel, seed @ .., _] = input else { return };
    let rng = &mut Rng::with_seed(crc32fast::hash(seed).into());
    let numbers = seed.as_chunks().0.iter().take(4).map(|bytes| f64::from_le_bytes(*bytes));
    let (data, layout) = match kernel & 128 {
        0 => kinds::extreme_floats(rng, 2500, &numbers.collect::<Vec<_>>()),
        _ => kinds::case(rng, 2500),
    };
    common::round_trip(&data, layout, common::engines(*kernel));
});
