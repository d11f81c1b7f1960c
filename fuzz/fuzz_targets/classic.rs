//! The kernels against the reference: the input as a chunk, and now and then as samples.

#![no_main]

mod common;
#[path = "../../tests/support/reference.rs"]
mod reference;

use deltarice::{Codec, Engine, classic};
use reference::Settings;

fn compare_decoding(chunk: &[u8], settings: &Settings, [first, second]: [Engine; 2], place: u8) {
    let options = settings.options();
    let expected = reference::decode(chunk, settings);
    common::guarded(chunk, |chunk| {
        let mut samples = vec![0; classic::decoded_len(chunk, &options).unwrap_or(0)];
        let start = usize::from(place) * 2 * samples.len() / 256;
        let mut rest = vec![0; 2 * samples.len() - start];
        let result = classic::decode_into(chunk, &options, &mut samples, first);
        assert_eq!(result.ok().map(|_| samples), expected);

        // A range need not meet damage that lies before it.
        let result = Codec::classic(options).decode_range(chunk, start, &mut rest, second);
        if let Some(expected) = &expected {
            assert!(result.is_ok() && rest == bytemuck::cast_slice::<_, u8>(expected)[start..]);
        }
    });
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
    let engines = common::engines(k / 16);
    compare_decoding(data, &settings, engines, *flip_low);
    if !common::now_and_then(input, 8) {
        return;
    }

    let samples: Vec<i16> = bytemuck::pod_collect_to_vec(data);
    let samples: Vec<i16> = samples.iter().map(|sample| sample >> (shift % 16)).collect();
    // No input is long enough for the pipeline, which takes over 32 segments on some CPUs.
    let fills_lanes =
        (64..100).contains(length) && settings.k < 8 && common::now_and_then(input, 32);
    let count = if fills_lanes { 35 * usize::from(*length) } else { samples.len() };
    let samples: Vec<i16> = samples.into_iter().cycle().take(count).collect();
    let expected = reference::encode(&samples, &settings);
    let mut chunk = vec![0; classic::encoded_bound(samples.len(), &settings.options()).unwrap()];
    let result = classic::encode_into(&samples, &settings.options(), &mut chunk, engines[0]);
    assert_eq!(result.ok().map(|written| &chunk[..written]), expected.as_deref());
    if let Some(mut chunk) = expected {
        compare_decoding(&chunk, &settings, engines, *flip_low);
        let bit = usize::from(u16::from_le_bytes([*flip_low, *flip_high])) % (8 * chunk.len());
        chunk[bit / 8] ^= 1 << (bit % 8);
        compare_decoding(&chunk, &settings, engines, *flip_high);
    }
});
