//! The fast paths: one generic body for each job, compiled again for each instruction set.
//!
//! [`simd::Simd`] is all that an instruction set provides. The jobs are safe code on top of it.

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod blank;
mod correlate;
mod cursors;
mod decode_lanes;
mod decode_single;
mod encode;
mod portable;
mod simd;
mod streams;
mod tile;
mod windows;

use std::ops::Range;

use crate::rice::{Reader, Word};
pub(crate) use blank::Blank;
use cursors::Cursors;
pub(crate) use simd::MAX_LANES;
use simd::{PerLane, Simd};

/// An instruction set that this CPU has. Every kernel gives the same bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernel(InstructionSet);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum InstructionSet {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(avx2::Avx2),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
}

/// Work to compile for each instruction set. All that `run` calls must be `#[inline(always)]`.
trait Job {
    type Output;
    fn run<S: Simd>(self, simd: S) -> Self::Output;
}

impl Kernel {
    /// The kernels that this CPU can run, slowest first. The portable one is always there.
    pub fn available() -> Vec<Self> {
        let sets = [
            Some(InstructionSet::Portable),
            #[cfg(target_arch = "x86_64")]
            avx2::Avx2::detect().map(InstructionSet::Avx2),
            #[cfg(target_arch = "x86_64")]
            avx512::Avx512::detect().map(InstructionSet::Avx512),
        ];
        sets.into_iter().flatten().map(Self).collect()
    }

    /// `portable`, `avx2` or `avx512`, as in `DELTARICE_KERNEL`.
    pub fn name(self) -> &'static str {
        match self.0 {
            InstructionSet::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(_) => "avx2",
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(_) => "avx512",
        }
    }

    fn run<J: Job>(self, job: J) -> J::Output {
        match self.0 {
            InstructionSet::Portable => portable::Portable.run(job),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx2(simd) => simd.run(job),
            #[cfg(target_arch = "x86_64")]
            InstructionSet::Avx512(simd) => simd.run(job),
        }
    }

    /// Runs plain code compiled for this instruction set. Mark the closure, and what it calls,
    /// `#[inline(always)]`.
    pub(crate) fn vectorise<R>(self, body: impl FnOnce() -> R) -> R {
        struct Closure<F>(F);
        impl<R, F: FnOnce() -> R> Job for Closure<F> {
            type Output = R;
            #[inline(always)]
            fn run<S: Simd>(self, _: S) -> R {
                self.0()
            }
        }
        self.run(Closure(body))
    }

    /// How many streams this kernel decodes side by side.
    pub(crate) fn lanes(self) -> usize {
        struct Lanes;
        impl Job for Lanes {
            type Output = usize;
            fn run<S: Simd>(self, _: S) -> usize {
                S::LANES
            }
        }
        self.run(Lanes)
    }
}

/// Up to one stream of codes for each lane, as ranges of one run of words.
pub(crate) struct Group<'a> {
    /// It may go on past the last stream, which lets loads near that end stay on the fast path.
    pub(crate) words: &'a [Word],
    spans: [(usize, usize); MAX_LANES],
    len: usize,
}

impl<'a> Group<'a> {
    pub(crate) fn new(words: &'a [Word]) -> Self {
        Self { words, spans: [(0, 0); MAX_LANES], len: 0 }
    }

    pub(crate) fn push(&mut self, span: Range<usize>) {
        self.spans[self.len] = (span.start, span.end);
        self.len += 1;
    }

    /// Cursors at the start of the first `active` streams. Spare lanes repeat the first one.
    #[inline(always)]
    fn cursors(&self, active: usize) -> Cursors {
        let start = |lane| 32 * self.spans[if lane < active { lane } else { 0 }].0 as u32;
        Cursors::new(PerLane(std::array::from_fn(start)))
    }

    /// A reader that goes on from a lane's cursor, within that lane's stream.
    #[inline(always)]
    fn reader(&self, lane: usize, cursors: &Cursors) -> Reader<'a> {
        let bit = u64::from(cursors.at.0[lane]) - 32 * self.spans[lane].0 as u64;
        Reader { words: self.stream(lane), bit }
    }

    pub(crate) fn stream(&self, lane: usize) -> &'a [Word] {
        &self.words[self.spans[lane].0..self.spans[lane].1]
    }
}
