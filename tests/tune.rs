//! The optimiser against real encodings and exhaustive search.

mod support;

use deltarice::classic::{self, Options, SegmentLength};
use deltarice::tune::{cost, search, tune};
use fastrand::Rng;
use support::signal;

const ROW: SegmentLength = SegmentLength::Samples(2000);

fn options(m: u32, taps: &[i32]) -> Options {
    Options::new(m).unwrap().with_length(ROW).unwrap().with_taps(taps).unwrap()
}

/// The smallest real chunk for these taps.
fn encoded_bytes(samples: &[i16], taps: &[i32]) -> usize {
    let size = |k: u32| classic::encode(samples, &options(1 << k, taps)).unwrap().len();
    (0..16).map(size).min().unwrap()
}

fn tone(len: usize, baseline: f64, amplitude: f64, cycles_per_sample: f64, noise: f64) -> Vec<i16> {
    let mut rng = Rng::with_seed(1);
    let sample = |index: usize| {
        let phase = std::f64::consts::TAU * cycles_per_sample * index as f64 + 0.4;
        (baseline + amplitude * phase.sin() + noise * (rng.f64() + rng.f64() + rng.f64() - 1.5))
            as i16
    };
    (0..len).map(sample).collect()
}

#[test]
fn the_cost_is_the_size_of_the_chunk() {
    for seed in support::seeds(200) {
        let rng = &mut Rng::with_seed(seed);
        let samples = signal(rng, seed as usize * 37);
        let options = options(1 << rng.u32(..16), &[1, rng.i32(-3..3), rng.i32(-3..3)]);
        let bits = 8 * classic::encode(&samples, &options).unwrap().len() as u64;
        assert_eq!(cost(&samples, &options), Ok(bits));
    }
}

#[test]
fn the_choice_is_within_half_a_percent_of_exhaustive_search() {
    let len = 100_000;
    for samples in [
        tone(len, 9000.0, 0.0, 0.0, 30.0),
        tone(len, 0.0, 0.0, 0.0, 30.0),
        tone(len, 9000.0, 8000.0, 0.004, 2.0),
        tone(len, 9000.0, 300.0, 0.5, 6.0),
        tone(len, 0.0, 900.0, 1.0 / 6.0, 6.0),
        tone(len, -500.0, 200.0, 0.31, 9.0),
        signal(&mut Rng::with_seed(5), len),
    ] {
        let taps = |i: i32| [1 - 2 * (i / 125), i / 25 % 5 - 2, i / 5 % 5 - 2, i % 5 - 2];
        let least = (0..250).map(|i| encoded_bytes(&samples, &taps(i))).min().unwrap();
        let choice = &tune(&samples, ROW).unwrap()[0];
        let found = classic::encode(&samples, &choice.options).unwrap().len();
        assert!(found as f64 <= 1.005 * least as f64, "{choice:?}: {found} against {least}");
    }
}

#[test]
fn a_tone_at_a_quarter_of_the_rate_is_cancelled() {
    let samples = tone(3_000_000, 9000.0, 200.0, 0.25, 6.0);
    let choice = &tune(&samples, ROW).unwrap()[0];
    let found = classic::encode(&samples, &choice.options).unwrap().len();
    assert!(found <= encoded_bytes(&samples, &[1, -1, 1, -1]), "{choice:?}");
    let exact = 8.0 * found as f64 / samples.len() as f64;
    assert!((choice.bits_per_sample / exact - 1.0).abs() < 0.003);
}

#[test]
fn plain_noise_gets_the_short_filter() {
    let candidates = tune(&tone(50_000, 9000.0, 0.0, 0.0, 30.0), ROW).unwrap();
    assert_eq!(candidates[0].options.taps(), [1, -1]);
    assert_eq!(candidates.len(), 6);
}

#[test]
fn large_inputs_are_sampled_throughout() {
    let mut samples = vec![9000; 2_000_000];
    samples.extend(tone(6_000_000, 9000.0, 0.0, 0.0, 100.0));
    assert!(tune(&samples, ROW).unwrap()[0].options.m() >= 32);
}

#[test]
fn the_published_search_walks_to_the_best_filter() {
    let samples = tone(20_000, 9000.0, 200.0, 0.25, 6.0);
    let start = options(1, &[1, -3, 2, 1]);
    assert_eq!(search(&samples, &start, 0).unwrap().options.taps(), start.taps());
    let found = search(&samples, &start, 2).unwrap();
    let bytes = classic::encode(&samples, &found.options).unwrap().len();
    assert!(bytes <= encoded_bytes(&samples, &[1, -1, 1, -1]), "{found:?}");
    assert!(search(&samples, &start, 50).unwrap_err().to_string().contains("too large"));
}

#[test]
fn tiny_inputs() {
    assert!(tune(&[], ROW).unwrap_err().to_string().contains("no samples"));
    for length in [SegmentLength::Samples(1), SegmentLength::WholeChunk, SegmentLength::Automatic] {
        for samples in [&[5][..], &[i16::MIN, i16::MAX, 0], &[0; 5000]] {
            let choice = &tune(samples, length).unwrap()[0];
            let bits = cost(samples, &choice.options).unwrap() as f64;
            assert_eq!(choice.bits_per_sample, bits / samples.len() as f64);
        }
    }
}
