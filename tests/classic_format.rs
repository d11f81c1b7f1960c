//! The original's bytes, the options, and the limits.

mod support;

use deltarice::classic::{self, MAX_SAMPLES, Options, SegmentLength};
use deltarice::{Engine, ErrorKind};
use fastrand::Rng;
use support::{engines, signal};

#[test]
fn the_originals_vectors_decode_and_encode_to_the_same_bytes() {
    let lines: Vec<_> = include_str!("data/classic.jsonl").lines().collect();
    assert_eq!(lines.len(), 38);
    for line in lines {
        let mut vector: serde_json::Value = serde_json::from_str(line).unwrap();
        let values: Vec<u32> = serde_json::from_value(vector["cd_values"].take()).unwrap();
        let samples: Vec<i16> = serde_json::from_value(vector["samples"].take()).unwrap();
        let hex = vector["chunk_hex"].as_str().unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let chunk: Vec<u8> = (0..hex.len()).step_by(2).map(byte).collect();

        let options = Options::from_cd_values(&values).unwrap();
        for engine in engines(1) {
            let mut encoded = vec![0; chunk.len()];
            let written = classic::encode_into(&samples, &options, &mut encoded, engine);
            assert_eq!((written, &encoded), (Ok(chunk.len()), &chunk), "{}", vector["name"]);
            let mut decoded = vec![0; samples.len()];
            let read = classic::decode_into(&chunk, &options, &mut decoded, engine);
            assert_eq!((read, &decoded), (Ok(samples.len()), &samples), "{}", vector["name"]);
        }
    }
}

#[test]
fn bad_options_are_named() {
    let cases: [(&[i32], &str); 9] = [
        (&[10], "m = 10 is not allowed: m must be a power of two from 1 to 32768"),
        (&[65536], "m = 65536"),
        (&[-8], "m = -8"),
        (&[8, 0], "l = 0"),
        (&[8, -2], "l = -2"),
        (&[8, 64, 0], "n = 0"),
        (&[8, 64, -1, 1], "n = -1"),
        (&[8, 64, 3, 1, -1], "n = 3"),
        (&[8, 64, 2, 0, 1], "first tap of 0"),
    ];
    for (values, expected) in cases {
        let error = Options::from_cd_values(bytemuck::cast_slice(values)).unwrap_err();
        let text = error.to_string();
        assert_eq!(error.kind(), ErrorKind::Options);
        assert!(text.starts_with("deltarice: ") && text.contains(expected), "{text}");
    }
}

#[test]
fn options_survive_their_cd_values() {
    for length in [SegmentLength::Automatic, SegmentLength::WholeChunk, SegmentLength::Samples(7)] {
        for taps in [&[1, -1][..], &[-1, 2, -70000]] {
            let options = Options::new(64).unwrap().with_length(length).unwrap();
            let options = options.with_taps(taps).unwrap();
            assert_eq!(Options::from_cd_values(&options.to_cd_values()), Ok(options));
        }
    }
}

#[test]
fn an_automatic_length_is_found_from_the_chunk() {
    let samples = signal(&mut Rng::with_seed(1), 50_000);
    for length in [SegmentLength::Automatic, SegmentLength::WholeChunk, SegmentLength::Samples(777)]
    {
        let chunk = classic::encode(&samples, &Options::default().with_length(length).unwrap());
        assert!(classic::decode(&chunk.unwrap(), &Options::default()).unwrap() == samples);
    }
}

#[test]
fn a_lead_that_would_lose_a_sample_is_refused() {
    let options = Options::default().with_taps(&[2, -2]).unwrap();
    let error = classic::encode(&[5, 16383, -16384, 20000], &options).unwrap_err();
    assert!(error.to_string().contains("sample 3 is 20000"), "{error}");
}

#[test]
fn no_samples_are_one_word() {
    assert_eq!(classic::encode(&[], &Options::default()), Ok(vec![0; 4]));
    assert_eq!(classic::decode(&[0; 4], &Options::default()), Ok(vec![]));
}

#[test]
fn a_huge_count_is_refused_before_allocating() {
    let chunk = [0x7FFF_FFFF_u32, 1, u32::MAX].map(u32::to_le_bytes);
    let error = classic::decoded_len(chunk.as_flattened(), &Options::default()).unwrap_err();
    assert!(error.to_string().contains("claims 2147483647 samples"), "{error}");
}

#[test]
fn the_size_limit_is_exact() {
    assert!(classic::encoded_bound(MAX_SAMPLES, &Options::default()).is_ok());
    let error = classic::encoded_bound(MAX_SAMPLES + 1, &Options::default()).unwrap_err();
    assert!(error.to_string().contains("the limit is 2147483647"), "{error}");
}

#[test]
fn small_buffers_are_errors() {
    let engine = Engine::default().with_threads(3);
    let samples = signal(&mut Rng::with_seed(2), 1_000_000);
    for length in [SegmentLength::Automatic, SegmentLength::WholeChunk] {
        let options = Options::default().with_length(length).unwrap();
        let chunk = classic::encode(&samples, &options).unwrap();
        for capacity in [0, 4, chunk.len() / 2, chunk.len() - 1] {
            let result = classic::encode_into(&samples, &options, &mut vec![0; capacity], engine);
            assert_eq!(result.unwrap_err().kind(), ErrorKind::Capacity);
        }
        let result = classic::decode_into(&chunk, &options, &mut vec![0; 999_999], engine);
        assert_eq!(result.unwrap_err().kind(), ErrorKind::Capacity);
    }
}
