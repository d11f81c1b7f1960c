//! Every kernel against the reference: the input as a chunk, as samples, and then damaged.

#![no_main]

#[allow(dead_code)]
#[path = "../../tests/support/guarded.rs"]
mod guarded;
#[path = "../../tests/support/reference.rs"]
mod reference;

use deltarice::{Engine, Kernel, classic};
use guarded::Guarded;
use reference::Settings;

fn engines() -> impl Iterator<Item = Engine> {
    Kernel::available().into_iter().map(|kernel| Engine::default().with_kernel(kernel))
}

fn compare_decoding(chunk: &[u8], settings: &Settings) {
    let (chunk, options) = (Guarded::copy_of(chunk), settings.options());
    let expected = reference::decode(&chunk, settings);
    for engine in engines() {
        let mut samples = vec![0; classic::decoded_len(&chunk, &options).unwrap_or(0)];
        let result = classic::decode_into(&chunk, &options, &mut samples, engine);
        assert_eq!(result.ok().map(|_| samples), expected);
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [k, length, count, shift, flip_low, flip_high, rest @ ..] = input else { return };
    let Some((taps, data)) = rest.split_at_checked(usize::from(count % 16)) else { return };
    let settings = Settings {
        k: u32::from(k % 16),
        length: (*length > 0).then_some(usize::from(*length)),
        taps: match taps {
            [] | [0, ..] => vec![1, -1],
            _ => taps.iter().map(|&tap| (tap as i8).into()).collect(),
        },
    };
    compare_decoding(data, &settings);

    let samples: Vec<i16> = bytemuck::pod_collect_to_vec(data);
    let samples: Vec<i16> = samples.iter().map(|sample| sample >> (shift % 16)).collect();
    let expected = reference::encode(&samples, &settings);
    for engine in engines() {
        let mut chunk =
            vec![0; classic::encoded_bound(samples.len(), &settings.options()).unwrap()];
        let result = classic::encode_into(&samples, &settings.options(), &mut chunk, engine);
        assert_eq!(result.ok().map(|written| &chunk[..written]), expected.as_deref());
    }
    if let Some(mut chunk) = expected {
        compare_decoding(&chunk, &settings);
        let bit = usize::from(u16::from_le_bytes([*flip_low, *flip_high])) % (8 * chunk.len());
        chunk[bit / 8] ^= 1 << (bit % 8);
        compare_decoding(&chunk, &settings);
    }
});
