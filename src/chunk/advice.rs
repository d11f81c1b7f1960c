//! Warns, once in a process, when a dataset's classic options suit its samples badly.
//!
//! The default `m` is the original's, and must stay so, but it makes noisy data larger than raw.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering};

use super::filter::Filter;
use crate::base::error::warn;
use crate::classic::Options;
use crate::coding::rice::{code, zigzag};

/// A thread looks at its first chunk, and again after this much. A look takes a few microseconds, in
/// which the encoder does under 1% of that.
const BYTES_BETWEEN_LOOKS: usize = 4 << 20;
/// In smaller chunks the framing counts for more than the options do.
const SMALLEST_CHUNK_BYTES: usize = 1024;
const SAMPLES: usize = 256;
/// An `m` that is off by a factor of two costs a few percent, which is not worth a warning.
const TOLERATED_PERCENT: u32 = 20;

static IS_SILENT: AtomicBool = AtomicBool::new(false);
thread_local!(static BYTES_TO_NEXT_LOOK: Cell<usize> = const { Cell::new(0) });

/// For a program that chooses the options itself.
pub(crate) extern "C" fn silence() {
    IS_SILENT.store(true, Ordering::Relaxed);
}

/// To be called when a dataset's chunk of `data` has been encoded to `written` bytes.
pub(crate) fn review(filter: &Filter, data: &[u8], written: usize) {
    let Filter::Classic(options) = filter else { return };
    if data.len() < SMALLEST_CHUNK_BYTES || IS_SILENT.load(Ordering::Relaxed) {
        return;
    }
    let has_grown = written > data.len();
    let left = BYTES_TO_NEXT_LOOK.get();
    let is_due = left == 0 || has_grown;
    BYTES_TO_NEXT_LOOK
        .set(if is_due { BYTES_BETWEEN_LOOKS } else { left }.saturating_sub(data.len()));
    let better = is_due.then(|| better_m(options, data)).flatten();
    if !(better.is_some() || has_grown) || IS_SILENT.swap(true, Ordering::Relaxed) {
        return;
    }
    let (m, percent) = (options.m(), 100 * written as u64 / data.len() as u64);
    let cure = better.map_or("this format does not suit the data: use".into(), |better| {
        format!(
            "m = {better} would be far smaller. Let `deltarice tune` choose the options, or use"
        )
    });
    warn(format_args!(
        "deltarice: warning: with m = {m}, a chunk takes {percent}% of its raw size. Nothing is \
         lost, but {cure} the adaptive format (m = 0)"
    ));
}

/// Another `m`, if it codes an even sample of the chunk in clearly fewer bits.
fn better_m(options: &Options, data: &[u8]) -> Option<u32> {
    let samples: &[i16] = bytemuck::try_cast_slice(data).ok()?;
    // The step is odd, so that it does not meet every row at the same place.
    let places = (4..samples.len()).step_by((samples.len() / SAMPLES) | 1);
    // Constant runs are padding or dead channels, and say nothing about the noise.
    let places = places.filter(|&at| samples[at - 4..at].iter().any(|&each| each != samples[at]));
    let (mut values, mut count) = ([0; SAMPLES], 0);
    for (value, at) in values.iter_mut().zip(places) {
        *value = zigzag(options.prefilter().residual(samples, at));
        count += 1;
    }
    let bits = |k| values[..count].iter().map(|&value| code::<16>(value, k).1).sum::<u32>();
    let (least, best) = (0..16).map(|k| (bits(k), k)).min()?;
    let is_clear =
        count >= SAMPLES / 4 && 100 * bits(options.k) > (100 + TOLERATED_PERCENT) * least;
    is_clear.then_some(1 << best)
}
