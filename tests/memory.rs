//! When memory runs out, every call returns the memory error. None aborts the process.

mod support;

use std::alloc::{GlobalAlloc, Layout as Block, System};
use std::cell::Cell;

use deltarice::adaptive;
use deltarice::classic::{self, Options, SegmentLength};
use deltarice::{Engine, ErrorKind, Result};

/// Smaller blocks come from what the allocator already holds.
const LARGE: usize = 1024;

thread_local!(static GRANTS_LEFT: Cell<usize> = const { Cell::new(usize::MAX) });
thread_local!(static GRANTED: Cell<usize> = const { Cell::new(0) });

struct Failing;

// SAFETY: it is the system's allocator, or it fails.
unsafe impl GlobalAlloc for Failing {
    unsafe fn alloc(&self, block: Block) -> *mut u8 {
        if block.size() >= LARGE && GRANTS_LEFT.replace(GRANTS_LEFT.get().saturating_sub(1)) == 0 {
            return std::ptr::null_mut();
        }
        GRANTED.set(GRANTED.get() + block.size());
        // SAFETY: `block` has a size that is not zero, as `GlobalAlloc` requires of our caller.
        unsafe { System.alloc(block) }
    }

    unsafe fn dealloc(&self, start: *mut u8, block: Block) {
        // SAFETY: `start` came from `System.alloc` with this layout.
        unsafe { System.dealloc(start, block) }
    }
}

#[global_allocator]
static ALLOCATOR: Failing = Failing;

/// Fails each large allocation of `call` in turn, and returns how many there were.
fn failures(mut call: impl FnMut() -> Result<usize> + Send) -> usize {
    let succeeds = |grants: &usize| {
        // A new thread has no scratch memory yet.
        let attempt = || {
            GRANTS_LEFT.set(*grants);
            let outcome = call();
            GRANTS_LEFT.set(usize::MAX);
            outcome
        };
        let outcome = std::thread::scope(|scope| scope.spawn(attempt).join().unwrap());
        outcome.map_err(|error| assert_eq!(error.kind(), ErrorKind::Memory)).is_ok()
    };
    (0..).find(succeeds).unwrap()
}

fn samples() -> Vec<i16> {
    support::signal(&mut fastrand::Rng::with_seed(1), 200_000)
}

#[test]
fn every_failed_allocation_in_classic_is_an_error() {
    let samples = samples();
    let engine = Engine::default().with_threads(1);
    let mut buffer = vec![0; 1 << 20];
    let mut decoded = vec![0; samples.len()];
    for length in [SegmentLength::WholeChunk, SegmentLength::Samples(9000)] {
        let options = Options::default().with_length(length).unwrap();
        let chunk = classic::encode(&samples, &options).unwrap();
        let count = failures(|| classic::encode_into(&samples, &options, &mut buffer, engine))
            + failures(|| classic::decode_into(&chunk, &options, &mut decoded, engine));
        assert!(count > 0);
        assert!(buffer.starts_with(&chunk) && decoded == samples);
    }
}

#[test]
fn every_failed_allocation_in_adaptive_is_an_error() {
    let engine = Engine::default().with_threads(1);
    for seed in 0..100 {
        let (data, layout) = support::kinds::case(&mut fastrand::Rng::with_seed(seed), 20_000);
        let mut decoded = vec![0; data.len() + 1];
        let mut buffer = vec![0; 1 << 21];
        let data = &data[..];
        let chunk = adaptive::encode(data, layout).unwrap();
        let count = failures(|| adaptive::encode_into(data, layout, &mut buffer, engine))
            + failures(|| adaptive::decode_into(&chunk, &mut decoded[1..], engine));
        assert!(count > 0 || data.len() < LARGE);
        assert!(buffer.starts_with(&chunk) && decoded[1..] == *data);
    }
}

#[test]
fn every_failed_allocation_in_tuning_is_an_error() {
    let samples = samples();
    let tune =
        || deltarice::tune::tune(&samples, SegmentLength::Automatic).map(|found| found.len());
    assert!(failures(tune) > 0);
}

/// A valid chunk of `bytes` zeros: `rounds` times fields of bytes, then gaps with a run for each.
fn nested_chunk(bytes: u32, rounds: u32) -> Vec<u8> {
    let frame =
        |body: &[u8]| [&(body.len() as u32).to_le_bytes()[..], &[1, 0, 1, 0, 0, 0], body].concat();
    let body = (0..rounds).rev().fold(vec![2, 0, 0, 0, 0], |kept, round| {
        let runs = (bytes << (2 * round)).to_le_bytes();
        let gaps = [&[5, 0, 0], &runs[..], &frame(&[2, 1, 0, 0, 0]), &frame(&kept)].concat();
        [&[3, 1, 0, 0, 0, 0, 1, 0, 0, 0], &frame(&gaps)[..]].concat()
    });
    let header = [0, 0xFFFF_0202, bytes, bytes].map(u32::to_le_bytes).concat();
    let zeros = crc32fast::hash(&vec![0; bytes as usize]);
    let fields = [crc32fast::hash(&header), body.len() as u32, zeros].map(u32::to_le_bytes);
    [header, fields.concat(), body].concat()
}

#[test]
fn nested_transforms_cannot_ask_for_many_times_their_block() {
    for rounds in 1..=5 {
        let chunk = nested_chunk(1 << 16, rounds);
        let decode = || (adaptive::decode(&chunk).unwrap_err().to_string(), GRANTED.get());
        let (error, granted) = std::thread::scope(|scope| scope.spawn(decode).join().unwrap());
        assert!(error.contains("need too much memory") && granted < 8 << 16, "{error}: {granted}");
    }
}
