//! Ranges of chunks, and many chunks at once.

mod support;

use deltarice::adaptive::{Element, Layout};
use deltarice::classic::{Options, SegmentLength};
use deltarice::{Codec, Engine, ErrorKind};
use fastrand::Rng;
use support::guarded::Guarded;
use support::{damage, engines, signal};

/// A codec, whether it has a checksum, and data for it.
fn random_case(rng: &mut Rng, most: usize) -> (Codec, bool, Vec<u8>) {
    if rng.u8(..4) == 0 {
        let (data, layout) = support::kinds::case(rng, most);
        return (Codec::adaptive(layout), true, data);
    }
    let len = rng.usize(1..most);
    let mut data = bytemuck::cast_slice(&signal(rng, len)).to_vec();
    let samples = SegmentLength::Samples(rng.usize(1..1 << rng.clone().u32(1..14)));
    let is_adaptive = rng.bool();
    let has_fletcher32 = rng.bool();
    let codec = if is_adaptive {
        data.truncate(2 * len - rng.usize(..2));
        let element = rng.choice([Element::INT8, Element::INT16, Element::FLOAT64]).unwrap();
        Codec::adaptive(Layout::new(element).with_row(rng.usize(1..3000)))
    } else {
        let length =
            rng.choice([samples, samples, SegmentLength::WholeChunk, SegmentLength::Automatic]);
        Codec::classic(
            Options::new(1 << rng.u32(..16)).unwrap().with_length(length.unwrap()).unwrap(),
        )
    };
    let codec = if has_fletcher32 { codec.with_fletcher32() } else { codec };
    (codec, is_adaptive || has_fletcher32, data)
}

#[test]
fn any_range_is_that_part_of_the_data_and_damage_never_passes_a_checksum() {
    for seed in support::seeds(600) {
        let rng = &mut Rng::with_seed(seed);
        let most = if seed % 30 == 0 { 2_000_000 } else { rng.choice([20, 60_000]).unwrap() };
        let (codec, is_checked, data) = random_case(rng, most);
        let sound = codec.encode_many(&[&data], Engine::default()).unwrap().remove(0);
        let mut damaged = sound.clone();
        damage(rng, &mut damaged);
        for engine in engines(3) {
            let start = rng.usize(..=data.len());
            let end = if rng.bool() { data.len() } else { rng.usize(start..=data.len()) };
            let mut found = Guarded::zeroed(end - start);
            codec.decode_range(&Guarded::copy_of(&sound), start, &mut found, engine).unwrap();
            assert!(*found == data[start..end], "seed {seed}");
            let outcome =
                codec.decode_range(&Guarded::copy_of(&damaged), start, &mut found, engine);
            assert!(outcome.is_err() || !is_checked || *found == data[start..end], "seed {seed}");
        }
        let error = codec.decode_range(&sound, data.len(), &mut [0], Engine::default());
        assert_eq!(error.unwrap_err().kind(), ErrorKind::Input);
    }
}

#[test]
fn many_chunks_are_each_chunk_alone_and_an_error_names_its_chunk() {
    let options = Options::default();
    let engine = Engine::default().with_threads(4);
    let samples: Vec<_> = (0..12).map(|seed| signal(&mut Rng::with_seed(seed), 200_000)).collect();
    let blocks: Vec<&[u8]> = samples.iter().map(|block| bytemuck::cast_slice(block)).collect();
    let codec = Codec::classic(options.clone());
    let mut chunks = codec.encode_many(&blocks, engine).unwrap();
    assert!(
        chunks
            .iter()
            .zip(&samples)
            .all(|(chunk, block)| *chunk == deltarice::classic::encode(block, &options).unwrap())
    );

    let mut found = vec![vec![0; 400_000]; 12];
    codec.decode_many(&chunks, &mut found, engine).unwrap();
    assert!(found == blocks);
    chunks[7] = deltarice::classic::encode(&[1, 2], &options).unwrap();
    let error = codec.decode_many(&chunks, &mut found, engine).unwrap_err().to_string();
    assert!(error.contains("chunk 7: damaged chunk: it decodes to 4 bytes"), "{error}");
}

#[test]
fn small_chunks_that_share_the_lanes_get_the_verdicts_that_they_get_alone() {
    for seed in support::seeds(300) {
        let rng = &mut Rng::with_seed(seed);
        let length = rng.usize(1..3000);
        let rows = rng.usize(1..4);
        let options = Options::default().with_length(SegmentLength::Samples(length)).unwrap();
        let codec = match seed % 3 {
            0 => Codec::adaptive(Layout::new(Element::INT16).with_row(length)),
            1 => Codec::classic(options),
            _ => Codec::classic(options).with_fletcher32(),
        };
        let count = rng.usize(2..150);
        let mut samples = signal(rng, count * rows * length);
        if rng.bool() {
            samples.iter_mut().for_each(|sample| *sample = *sample / 2000 + rng.i16(0..9));
        }
        let chunk_bytes = 2 * rows * length;
        let blocks: Vec<&[u8]> = bytemuck::cast_slice(&samples).chunks(chunk_bytes).collect();
        let mut chunks = codec.encode_many(&blocks, Engine::default()).unwrap();
        let victim = rng.usize(..count);
        if rng.bool() {
            damage(rng, &mut chunks[victim]);
        }
        for engine in engines(1 + seed as usize % 2) {
            let mut alone = [vec![0; chunk_bytes]];
            let verdict = codec.decode_many(&chunks[victim..=victim], &mut alone, engine);
            let mut decoded = vec![vec![0; chunk_bytes]; count];
            match codec.decode_many(&chunks, &mut decoded, engine) {
                Ok(()) => {
                    let mut expected = blocks.clone();
                    expected[victim] = &alone[0];
                    assert!(verdict.is_ok() && decoded == expected, "seed {seed}");
                }
                Err(error) => {
                    let expected = verdict.unwrap_err().to_string();
                    let name = format!("chunk {victim}");
                    assert_eq!(error.to_string(), expected.replacen("chunk 0", &name, 1));
                }
            }
        }
    }
}
