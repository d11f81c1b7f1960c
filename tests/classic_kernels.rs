//! Every kernel against the plain reference, on valid and damaged chunks.

mod support;

use bytemuck::{cast_slice, cast_slice_mut};
use deltarice::classic::{self, Options};
use deltarice::{Engine, ErrorKind, Kernel};
use fastrand::Rng;
use support::guarded::Guarded;
use support::reference::{self, Settings};
use support::{damage, engines, signal};

fn encode(samples: &[i16], options: &Options, engine: Engine) -> Option<Vec<u8>> {
    let samples = Guarded::copy_of(cast_slice(samples));
    let mut chunk = Guarded::zeroed(classic::encoded_bound(samples.len() / 2, options).unwrap());
    match classic::encode_into(cast_slice(&samples), options, &mut chunk, engine) {
        Ok(written) => Some(chunk[..written].to_vec()),
        Err(error) if error.kind() == ErrorKind::Input => None,
        Err(error) => panic!("{error}"),
    }
}

fn decode(chunk: &[u8], options: &Options, engine: Engine) -> Option<Vec<i16>> {
    let chunk = Guarded::copy_of(chunk);
    let mut samples = Guarded::zeroed(2 * classic::decoded_len(&chunk, options).ok()?);
    match classic::decode_into(&chunk, options, cast_slice_mut(&mut samples), engine) {
        Ok(_) => Some(cast_slice(&samples).to_vec()),
        Err(error) if error.kind() == ErrorKind::Damaged => None,
        Err(error) => panic!("{error}"),
    }
}

fn random_settings(rng: &mut Rng, length: Option<usize>) -> Settings {
    let taps = match rng.u8(..10) {
        ..4 => vec![1, -1],
        4 => (0..rng.usize(1..5)).map(|_| rng.i32(..) | 1).collect(),
        5 => vec![[2, -3][rng.usize(..2)], rng.i32(-3..=3)],
        _ => {
            let count = [rng.usize(..4), rng.usize(..16)][rng.usize(..2)];
            let mut taps = vec![[1, -1][rng.usize(..2)]];
            taps.extend((0..count).map(|_| rng.i32(-2..=2)));
            taps
        }
    };
    let k = [rng.u32(..16), rng.u32(2..8)][rng.usize(..2)];
    Settings { k, length, taps }
}

fn check_decoding(chunk: &[u8], settings: &Settings, threads: usize, case: &str) {
    let expected = reference::decode(chunk, settings);
    for engine in engines(threads) {
        let found = decode(chunk, &settings.options(), engine);
        assert!(found == expected, "{case}: {settings:?} {engine:?}");
    }
}

fn check(seed: u64, total: usize, length: Option<usize>, threads: usize) {
    let rng = &mut Rng::with_seed(seed);
    let settings = random_settings(rng, length);
    let mut samples = signal(rng, total);
    if settings.taps[0].unsigned_abs() > 1 && rng.bool() {
        samples.iter_mut().for_each(|sample| *sample /= 4);
    }
    let case = format!("seed {seed}, {total} samples");
    let expected = reference::encode(&samples, &settings);
    for engine in engines(threads) {
        let found = encode(&samples, &settings.options(), engine);
        assert!(found == expected, "{case}: {settings:?} {engine:?}");
    }
    let Some(chunk) = expected else { return };
    assert!(reference::decode(&chunk, &settings) == Some(samples), "{case}");
    check_decoding(&chunk, &settings, threads, &case);
    for _ in 0..3 {
        let mut chunk = chunk.clone();
        damage(rng, &mut chunk);
        check_decoding(&chunk, &settings, threads, &case);
    }
}

/// The other tests run every kernel that is available. These show in the report which those were.
macro_rules! is_under_test {
    ($($test:ident $kernel:literal if $condition:meta;)*) => {$(
        #[test]
        #[cfg_attr(not($condition), ignore = "this CPU cannot run that kernel")]
        fn $test() {
            assert!(Kernel::available().into_iter().any(|kernel| kernel.name() == $kernel));
        }
    )*};
}

is_under_test! {
    the_portable_kernel "portable" if all();
    the_avx2_kernel "avx2" if cpu_has_avx2;
    the_avx512_kernel "avx512" if cpu_has_avx512;
    the_neon_kernel "neon" if target_arch = "aarch64";
}

#[test]
fn every_short_length_and_segment_count() {
    for length in 1..=140 {
        for segments in [1, 2, 5, 8, 9, 16, 17, 31, 32, 33, 70] {
            let seed = (length * 100 + segments) as u64;
            let short_by = Rng::with_seed(seed).usize(..length) * (segments % 2);
            check(seed, length * segments - short_by, Some(length), 1);
        }
    }
}

#[test]
fn waveform_sized_segments() {
    for seed in support::seeds(250) {
        let rng = &mut Rng::with_seed(seed);
        check(seed, rng.usize(..120_000), Some(rng.usize(100..6000)), 1);
    }
}

/// From no escapes to many, so that lanes are repaired, and groups leave the pairs and come back.
#[test]
fn quiet_segments_with_spikes() {
    for seed in support::seeds(600) {
        let rng = &mut Rng::with_seed(seed);
        let length = rng.usize(64..1500);
        let mut settings = random_settings(rng, Some(length));
        settings.k = rng.u32(..8);
        let noise = rng.i16(1..=2 << settings.k);
        let rarity = 1 << rng.u32(4..14);
        let sample = |_| if rng.u32(..rarity) == 0 { rng.i16(..) / 4 } else { rng.i16(0..noise) };
        let samples: Vec<_> = (0..length * (17 + seed as usize % 100)).map(sample).collect();
        let Some(mut chunk) = reference::encode(&samples, &settings) else { continue };
        check_decoding(&chunk, &settings, 1, &format!("seed {seed}"));
        damage(rng, &mut chunk);
        check_decoding(&chunk, &settings, 1, &format!("seed {seed}, damaged"));
    }
}

#[test]
fn single_segments() {
    for seed in support::seeds(1500) {
        let longest = [1500, 10_000, 80_000][seed as usize % 3];
        check(seed, Rng::with_seed(seed).usize(..longest), None, 1);
    }
}

#[test]
fn large_chunks_on_several_threads() {
    let lengths = [None, Some(3), Some(7000), Some(65_536), Some(65_537), Some(200_001)];
    for seed in support::seeds(30) {
        let total = 800_000 + Rng::with_seed(seed).usize(..600_000);
        check(seed, total, lengths[seed as usize % 6], 2 + seed as usize % 5);
    }
}

#[test]
fn a_last_part_of_a_few_bits_joins_its_segment() {
    for extra in 0..40 {
        check(extra as u64, 65_536 + extra, None, 1);
    }
}

#[test]
fn every_truncation_and_every_flipped_bit() {
    for (total, length) in [(33 * 24, Some(24)), (33 * 64, Some(64)), (1200, None)] {
        let rng = &mut Rng::with_seed(7);
        let samples: Vec<i16> = (0..total).map(|_| 500 + rng.i16(0..20) * rng.i16(0..5)).collect();
        let settings = Settings { k: 3, length, taps: vec![1, -1] };
        let chunk = reference::encode(&samples, &settings).unwrap();
        for cut in 0..chunk.len() {
            for engine in engines(1) {
                assert_eq!(decode(&chunk[..cut], &settings.options(), engine), None);
            }
        }
        for bit in 0..8 * chunk.len() {
            let mut chunk = chunk.clone();
            chunk[bit / 8] ^= 1 << (bit % 8);
            check_decoding(&chunk, &settings, 1, &format!("bit {bit}"));
            // HDF5 would read a whole chunk from a shorter result.
            assert!(bit >= 32 || reference::decode(&chunk, &settings).is_none());
        }
    }
}
