//! The adaptive format: round trips on every kernel, damage, and sizes.

mod support;

use bytemuck::cast_slice;
use deltarice::adaptive::{self, Element, Layout, MAX_BYTES};
use deltarice::{Engine, ErrorKind};
use fastrand::Rng;
use support::guarded::Guarded;
use support::kinds::{self, ELEMENTS};
use support::{damage, engines, signal};

fn decode(chunk: &[u8], engine: Engine) -> Option<Vec<u8>> {
    let chunk = Guarded::copy_of(chunk);
    let mut data = Guarded::zeroed(adaptive::decoded_len(&chunk).ok()?);
    match adaptive::decode_into(&chunk, &mut data, engine) {
        Ok(_) => Some(data.to_vec()),
        Err(error) if error.kind() == ErrorKind::Damaged => None,
        Err(error) => panic!("{error}"),
    }
}

/// Checks that every kernel writes the same chunk and reads it back, and returns the chunk.
fn round_trip(data: &[u8], layout: Layout) -> Vec<u8> {
    let expected = adaptive::encode(data, layout).unwrap();
    let guarded = Guarded::copy_of(data);
    for engine in engines(3) {
        let mut chunk = Guarded::zeroed(expected.len());
        adaptive::encode_into(&guarded, layout, &mut chunk, engine).unwrap();
        assert!(*chunk == *expected, "{layout:?} {engine:?}");
        assert!(decode(&chunk, engine).as_deref() == Some(data), "{layout:?} {engine:?}");
    }
    expected
}

fn ratio<T: bytemuck::Pod>(values: &[T], layout: Layout) -> f64 {
    round_trip(cast_slice(values), layout).len() as f64 / size_of_val(values) as f64
}

/// Signals at any scale, with constant low bits, tones, alike rows and stray bytes at the end.
fn random_case(rng: &mut Rng, most: usize) -> (Vec<u8>, Layout) {
    let (element, width) = ELEMENTS[[1, rng.usize(..6)][rng.usize(..2)]];
    let count = rng.usize(..most);
    let row = rng.usize(1..1 << rng.clone().u32(1..15));
    let big_endian = rng.bool();
    let gain = [1, 1, 4, rng.i64(..) >> rng.u32(..64)][rng.usize(..4)];
    let offset = rng.i64(..);
    let tone = rng.f64() * [0.0, 3000.0][rng.usize(..2)];
    let period = rng.f64();
    let pattern = signal(rng, row);
    let pattern_gain = rng.i64(0..2);
    let mut data = Vec::new();
    for (index, sample) in signal(rng, count).into_iter().enumerate() {
        let shape = (tone * (index as f64 * period).sin()) as i64
            + pattern_gain * i64::from(pattern[index % row]);
        let value = (i64::from(sample) + shape).wrapping_mul(gain);
        let bits = match element {
            Element::FLOAT32 => (value as f32).to_bits().into(),
            Element::FLOAT64 => (value as f64).to_bits(),
            _ => value.wrapping_add(offset) as u64,
        };
        let little = bits.to_le_bytes();
        let big = bits.to_be_bytes();
        data.extend(if big_endian { &big[8 - width..] } else { &little[..width] });
    }
    data.extend((0..rng.usize(..width)).map(|_| rng.u8(..)));
    (data, Layout::new(if big_endian { element.big_endian() } else { element }).with_row(row))
}

#[test]
fn seeded_data_comes_back_and_damage_never_gives_other_data() {
    for seed in support::seeds(2000) {
        let rng = &mut Rng::with_seed(seed);
        let most =
            if seed % 200 == 0 { 2_000_000 } else { [40, 1000, 10_000, 60_000][rng.usize(..4)] };
        let (data, layout) = random_case(rng, most);
        let mut chunk = round_trip(&data, layout);
        damage(rng, &mut chunk);
        let outcomes: Vec<_> =
            engines(1).into_iter().map(|engine| decode(&chunk, engine)).collect();
        assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]), "seed {seed}");
        assert!(outcomes[0].as_ref().is_none_or(|found| *found == data), "seed {seed}");
    }
}

#[test]
fn every_flipped_bit_gives_an_error_or_the_right_data() {
    for seed in support::seeds(12) {
        let (data, layout) = random_case(&mut Rng::with_seed(seed), 1500);
        let chunk = round_trip(&data, layout);
        for engine in engines(1) {
            assert!((0..chunk.len()).all(|cut| decode(&chunk[..cut], engine).is_none()));
            for bit in 0..8 * chunk.len() {
                let mut chunk = chunk.clone();
                chunk[bit / 8] ^= 1 << (bit % 8);
                assert!(decode(&chunk, engine).is_none_or(|found| found == data), "{seed}: {bit}");
            }
        }
    }
}

/// The first block's mode, in a chunk with no bytes left over.
fn first_mode(chunk: &[u8]) -> usize {
    chunk[28].into()
}

#[test]
fn every_transform_comes_back_and_damage_never_gives_other_data() {
    let mut seen = [0; 12];
    for seed in support::seeds(1200) {
        let rng = &mut Rng::with_seed(seed);
        let (data, layout) = kinds::case(rng, if seed % 100 == 0 { 1_500_000 } else { 20_000 });
        let mut chunk = round_trip(&data, layout);
        assert!(chunk.len() <= adaptive::encoded_bound(data.len()).unwrap());
        seen[first_mode(&chunk)] += 1;
        damage(rng, &mut chunk);
        for engine in engines(1) {
            assert!(decode(&chunk, engine).is_none_or(|found| found == data), "seed {seed}");
        }
    }
    assert!(seen[3..].iter().all(|&count| count > 0), "{seen:?}");
}

#[test]
fn every_flipped_bit_in_every_transform_gives_an_error_or_the_right_data() {
    let codec = deltarice::Codec::adaptive(Layout::new(Element::INT8));
    let small = (3..=11).map(|mode| {
        let cases = (0..20_000).map(|seed| kinds::case(&mut Rng::with_seed(seed), 900));
        let mut coded =
            cases.map(|(data, layout)| (adaptive::encode(&data, layout).unwrap(), data));
        coded.find(|(chunk, _)| first_mode(chunk) == mode && chunk.len() < 1200).unwrap()
    });
    let (data, layout) = kinds::many_quiet_bytes();
    let with_every_state = (round_trip(&data, layout), data);
    assert_eq!(first_mode(&with_every_state.0), 10);
    for (chunk, data) in small.chain([with_every_state]) {
        let mode = first_mode(&chunk);
        for (bit, engine) in (0..8 * chunk.len()).zip(engines(1).into_iter().cycle()) {
            let mut chunk = chunk.clone();
            let mut part = vec![0; data.len() / 2];
            chunk[bit / 8] ^= 1 << (bit % 8);
            assert!(decode(&chunk, engine).is_none_or(|found| found == data), "{mode}: {bit}");
            let outcome = codec.decode_range(&chunk, 9, &mut part, engine);
            assert!(outcome.is_err() || data[9..].starts_with(&part), "{mode}: {bit}");
        }
    }
}

#[test]
fn an_unknown_version_is_refused_by_name() {
    let mut chunk = adaptive::encode(&[1, 2, 3], Layout::new(Element::INT8)).unwrap();
    chunk[4] = 4;
    let error = adaptive::decode(&chunk).unwrap_err().to_string();
    assert!(error.contains("unknown adaptive format version 4"), "{error}");
}

#[test]
fn a_transform_is_refused_in_a_version_that_lacks_it() {
    let times = (0..4000_i64).map(|at| at + (at * at % 7919 / 1500 + at / 3 * 5) * 1_000_003);
    let layout = Layout::new(Element::INT64);
    let mut chunk = round_trip(cast_slice(&times.collect::<Vec<_>>()), layout);
    assert_eq!(chunk[4], 3);
    chunk[4] = 2;
    let checksum = crc32fast::hash(&chunk[..16]);
    chunk[16..20].copy_from_slice(&checksum.to_le_bytes());
    assert!(adaptive::decode(&chunk).unwrap_err().to_string().contains("invalid mode"));
}

#[test]
fn limits_and_small_buffers_are_errors() {
    assert!(adaptive::encoded_bound(MAX_BYTES).is_ok());
    assert_eq!(adaptive::encoded_bound(MAX_BYTES + 1).unwrap_err().kind(), ErrorKind::Input);
    let data = [7; 100];
    let layout = Layout::new(Element::INT16);
    let engine = Engine::default();
    let chunk = adaptive::encode(&data, layout).unwrap();
    let encoded = adaptive::encode_into(&data, layout, &mut vec![0; chunk.len() - 1], engine);
    let decoded = adaptive::decode_into(&chunk, &mut [0; 99], engine);
    assert_eq!(
        [encoded, decoded].map(|result| result.unwrap_err().kind()),
        [ErrorKind::Capacity; 2]
    );
}

#[test]
fn random_bytes_grow_by_under_one_percent_and_64_bytes() {
    let rng = &mut Rng::with_seed(1);
    for (element, _) in ELEMENTS {
        for len in [0, 1, 7, 255, 257, 4097, 8200, 20_000, 1_100_000] {
            let data: Vec<u8> = (0..len).map(|_| rng.u8(..)).collect();
            for row in [1, 100, 3000, usize::MAX] {
                let chunk = round_trip(&data, Layout::new(element).with_row(row));
                assert!(chunk.len() <= len + len / 100 + 64);
            }
        }
    }
}

#[test]
fn constants_runs_and_counters_collapse() {
    for (element, _) in ELEMENTS {
        assert!(ratio(&[9_u8; 16384], Layout::new(element)) < 0.004);
    }
    let indexes = || 0..200_000_i64;
    let runs: Vec<_> = indexes().map(|i| (i / 5000 * 7919) as i16).collect();
    let counter: Vec<_> = indexes().map(|i| (i * 3) as i16).collect();
    let clock: Vec<_> = indexes().map(|i| 1_700_000_000_000_000_000 + i * 16_000_001).collect();
    assert!(ratio(&runs, Layout::new(Element::INT16)) < 0.006);
    assert!(ratio(&counter, Layout::new(Element::INT16)) < 0.006);
    assert!(ratio(&clock, Layout::new(Element::INT64)) < 0.003);
}

#[test]
fn constant_low_bits_cost_nothing_whatever_their_value() {
    let rng = &mut Rng::with_seed(2);
    let noise: Vec<i32> = (0..100_000).map(|_| rng.i32(-50..50)).collect();
    let shifted: Vec<i32> = noise.iter().map(|value| (value << 11) | 0x5A5).collect();
    let layout = Layout::new(Element::INT32);
    assert!(ratio(&shifted, layout) < 1.001 * ratio(&noise, layout));

    let single: Vec<f32> =
        (0..100_000).map(|i| 100.0 * (i as f32 * 0.01).sin() + rng.f32()).collect();
    let double: Vec<f64> = single.iter().map(|&value| value.into()).collect();
    assert!(
        ratio(&double, Layout::new(Element::FLOAT64))
            < 0.52 * ratio(&single, Layout::new(Element::FLOAT32))
    );
}

#[test]
fn special_floats_keep_their_bits() {
    let special = [0, 1 << 31, 0x7F80_0000, 0xFF80_0000, 0x7FC0_0001, 0xFFA5_5A5A, 1, u32::MAX];
    let smooth = |index: usize| (index as f32 * 0.001 - 2.0).to_bits();
    let values: Vec<u32> =
        (0..8000).map(|i| if i % 100 == 0 { special[i / 100 % 8] } else { smooth(i) }).collect();
    assert!(ratio(&values, Layout::new(Element::FLOAT32)) < 0.5);
}

#[test]
fn extreme_floats_come_back() {
    for seed in support::seeds(1500) {
        let (data, layout) = kinds::extreme_floats(&mut Rng::with_seed(seed), 4000, &[]);
        round_trip(&data, layout);
    }
}

#[test]
fn a_smooth_field_beats_the_published_ratios() {
    let point = |index: usize| {
        2.0 + (0.01 * (index / 660) as f64).sin() + (0.01 * (index % 660) as f64).cos()
    };
    let floats: Vec<_> = (0..657 * 660).map(|index| point(index) as f32).collect();
    let integers: Vec<_> = (0..657 * 660).map(|index| (16000.0 * point(index)) as u16).collect();
    assert!(1.0 / ratio(&floats, Layout::new(Element::FLOAT32).with_row(660)) > 7.57);
    assert!(1.0 / ratio(&integers, Layout::new(Element::INT16).with_row(660)) > 6.53);
}

/// Rows of 16-bit samples with noise of ±3.
fn noisy_rows(rows: usize, len: usize, signal: impl Fn(f64, f64) -> f64) -> Vec<i16> {
    let mut rng = Rng::with_seed(4);
    let mut samples = Vec::new();
    for _ in 0..rows {
        let variant = rng.f64();
        samples.extend((0..len).map(|at| signal(variant, at as f64) as i16 + rng.i16(-3..=3)));
    }
    samples
}

#[test]
fn loud_echoes_get_the_second_fit_on_any_number_of_threads() {
    let echoes = noisy_rows(300, 3000, |variant, at| {
        let phase = (0.5 + 0.4 * variant) * at;
        2e4 * (-at / 400.0).exp() * (phase.sin() + 0.4 * (1.6 * phase).sin())
    });
    let layout = Layout::new(Element::INT16).with_row(3000);
    let chunk = round_trip(cast_slice(&echoes), layout);
    let bits = 8.0 * chunk.len() as f64 / echoes.len() as f64;
    // The first fit alone takes 8.7.
    assert!(bits < 5.5, "{bits}");

    let mut alone = vec![0; chunk.len()];
    let engine = Engine::default().with_threads(1);
    adaptive::encode_into(cast_slice(&echoes), layout, &mut alone, engine).unwrap();
    assert!(alone == chunk);
}

#[test]
fn the_row_above_is_subtracted_only_if_weights_cannot_predict_it() {
    let mode = |samples: Vec<i16>| {
        first_mode(&round_trip(cast_slice(&samples), Layout::new(Element::INT16).with_row(500)))
    };
    let slow = |at: f64| 300.0 * (at * std::f64::consts::TAU / 250.0).sin();
    let steep = |at: f64| 8000.0 * (at / 30.0).powi(2) * (-at / 30.0).exp();
    assert_eq!(mode(noisy_rows(400, 500, |variant, at| (1.0 + variant) * slow(at))), 0);
    assert_eq!(mode(noisy_rows(400, 500, |variant, at| (1.0 + 0.2 * variant) * steep(at))), 1);
}

#[test]
fn a_sample_that_misses_the_spikes_does_not_decide_about_the_row_above() {
    let mut samples = noisy_rows(128, 500, |variant, at| {
        (1.0 + variant) * 300.0 * (at * std::f64::consts::TAU / 250.0).sin()
    });
    // Only the row above predicts these spikes.
    for row in samples.chunks_mut(500).skip(70).take(16) {
        (0..500).step_by(7).for_each(|at| row[at] += (at * at % 9973) as i16);
    }
    let chunk = round_trip(cast_slice(&samples), Layout::new(Element::INT16).with_row(500));
    assert_eq!(first_mode(&chunk), 1);
}

#[test]
fn one_waveform_fills_half_the_widest_lanes_or_more() {
    for len in [4096, 5592, 7000, 8191, 8192, 500_000] {
        let chunk = round_trip(
            cast_slice(&signal(&mut Rng::with_seed(3), len)),
            Layout::new(Element::INT16),
        );
        let stream = usize::from(u16::from_le_bytes([chunk[6], chunk[7]]));
        assert!(len.div_ceil(stream) >= 16, "{len} samples in streams of {stream}");
    }
}
