//! Warns, once in a process, when classic options suit their samples badly.
//!
//! The default `m` is the original's, and must stay so, but it makes noisy data larger than raw.
//! Each thread judges all that it has encoded with one `m`, so that a loud chunk does not decide alone.

use std::cell::RefCell;
use std::sync::atomic::{AtomicBool, Ordering};

use super::filter::Filter;
use crate::base::error::warn;
use crate::classic::Options;
use crate::coding::rice::{code, zigzag};

/// The gap between the samples that are looked at grows with the data, from the first to the second.
/// With the second, a look takes under 1% of the time in which the encoder crosses a gap.
const GAPS: (u64, u64) = (500, 50_000);
const FEWEST_LOOKS: u64 = 200;
const FEWEST_RAW_BYTES: u64 = 16 << 10;
/// An `m` that is off by a factor of two costs a few percent, which is not worth a warning.
const TOLERATED_PERCENT: u64 = 20;

/// What one `m` has made of its chunks.
struct Tally {
    raw_bytes: u64,
    written_bytes: u64,
    /// Where the next chunk's first look is.
    next_look: usize,
    looks: u64,
    /// The estimated size with each power of two as `m`.
    bits: [u64; 16],
}

static IS_SILENT: AtomicBool = AtomicBool::new(false);
thread_local!(static TALLIES: RefCell<[Tally; 16]> = const { RefCell::new([Tally::EMPTY; 16]) });

/// For a program that chooses the options itself.
pub(crate) extern "C" fn silence() {
    IS_SILENT.store(true, Ordering::Relaxed);
}

/// To be called when a chunk of `data` has been encoded to `written` bytes.
pub(crate) fn review(filter: &Filter, data: &[u8], written: usize) {
    let Filter::Classic(options) = filter else { return };
    if IS_SILENT.load(Ordering::Relaxed) {
        return;
    }
    TALLIES.with_borrow_mut(|tallies| {
        let tally = &mut tallies[options.k as usize];
        let samples = bytemuck::try_cast_slice(data).unwrap_or_default();
        let has_looked = tally.look_at(samples, options);
        tally.raw_bytes += data.len() as u64;
        tally.written_bytes += written as u64;
        let has_grown = tally.written_bytes > tally.raw_bytes.max(FEWEST_RAW_BYTES);
        if has_looked || has_grown {
            tally.judge(options, has_grown);
        }
    });
}

impl Tally {
    const EMPTY: Self =
        Self { raw_bytes: 0, written_bytes: 0, next_look: 0, looks: 0, bits: [0; 16] };

    fn look_at(&mut self, samples: &[i16], options: &Options) -> bool {
        let looks = self.looks;
        while let Some(sample) = samples.get(self.next_look) {
            let at = self.next_look;
            // An odd gap does not meet every row at the same place.
            let gap = ((self.raw_bytes / 2 + at as u64) / FEWEST_LOOKS).clamp(GAPS.0, GAPS.1) | 1;
            self.next_look += gap as usize;
            // Constant runs are padding or dead channels, and say nothing about the noise.
            if at >= 8 && samples[at - 8..at].iter().any(|each| each != sample) {
                let value = zigzag(options.prefilter().residual(samples, at));
                for (bits, k) in self.bits.iter_mut().zip(0..) {
                    *bits += gap * u64::from(code::<16>(value, k).1);
                }
                self.looks += 1;
            }
        }
        self.next_look -= samples.len();
        self.looks > looks
    }

    fn judge(&self, options: &Options, has_grown: bool) {
        let (least, best) = self.bits.into_iter().zip(0..).min().unwrap_or_default();
        let is_better = self.bits[options.k as usize] > least + least / 100 * TOLERATED_PERCENT;
        let is_clear = has_grown || is_better && self.looks >= FEWEST_LOOKS;
        if !is_clear || IS_SILENT.swap(true, Ordering::Relaxed) {
            return;
        }
        let (m, percent) = (options.m(), 100 * self.written_bytes / self.raw_bytes.max(1));
        let cure = if is_better {
            let better = 1_u32 << best;
            format!("m = {better} would be far smaller. Let `deltarice tune` choose, or use")
        } else {
            "this format does not suit such chunks: use".into()
        };
        warn(format_args!(
            "deltarice: warning: with m = {m}, the data so far takes {percent}% of its raw size. \
             Nothing is lost, but {cure} the adaptive format (m = 0)"
        ));
    }
}
