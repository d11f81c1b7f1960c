//! What the integration tests share.

#![allow(dead_code)] // Each test binary uses a part.

pub mod guarded;
pub mod kinds;
pub mod reference;

use deltarice::{Engine, Kernel};
use fastrand::Rng;

/// Every kernel of this CPU, on `threads` threads.
pub fn engines(threads: usize) -> Vec<Engine> {
    let engine = Engine::default().with_threads(threads);
    Kernel::available().into_iter().map(|kernel| engine.with_kernel(kernel)).collect()
}

/// Seeds for a property test. An emulator, which is slow, sets `TEST_ONE_SEED_IN`.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    let divisor = std::env::var("TEST_ONE_SEED_IN").map_or(1, |text| text.parse().unwrap());
    0..count.div_ceil(divisor)
}

/// Stretches of noise, pulses, flat runs, ramps and extremes.
pub fn signal(rng: &mut Rng, len: usize) -> Vec<i16> {
    let mut samples = Vec::with_capacity(len);
    let longest = [len, len, 3000, 100][rng.usize(..4)].max(1);
    while samples.len() < len {
        let style = rng.u8(..8);
        let level = rng.i16(..);
        let noise = 1 << rng.u32(..12);
        let stretch = rng.usize(1..=longest).min(len - samples.len());
        samples.extend((0..stretch).map(|index| match style {
            0 => level,
            1 => rng.i16(..),
            2 => [i16::MIN, i16::MAX, 0, -1][rng.usize(..4)],
            3 => level.wrapping_add((index as i16).wrapping_mul(noise)),
            4 if rng.u8(..) == 0 => rng.i16(..),
            _ => level.wrapping_add(rng.i16(0..noise) - rng.i16(0..noise)),
        }));
    }
    samples
}

/// Flips bits, overwrites or clears a stretch, cuts the chunk or extends it.
pub fn damage(rng: &mut Rng, chunk: &mut Vec<u8>) {
    let at = rng.usize(..chunk.len());
    let end = chunk.len().min(at + rng.usize(1..40));
    match rng.u8(..8) {
        0 => chunk.truncate(at / 4 * 4),
        1 => chunk.extend([0; 4]),
        2 => chunk[at..end].fill(0),
        3 => rng.fill(&mut chunk[at..end]),
        4 => *chunk.iter_mut().nth_back(rng.usize(..4)).unwrap() ^= 1 << rng.u8(..8),
        _ => chunk[at] ^= 1 << rng.u8(..8),
    }
}
