//! Encodes within one segment: a row of neighbouring samples at a time.
//!
//! The prefilter is a sum of the same samples loaded at each tap's offset. The residuals are
//! zigzagged in the vector, and the instruction set's packer turns them into codes.

use std::ops::Range;

use crate::coding::prefilter::Prefilter;
use crate::coding::rice::{Writer, zigzag};
use crate::kernels::Kernel;
use crate::kernels::isa::{Job, Simd, prefetch};

impl Kernel {
    /// Codes `segment[part]` at the start of `out`, and returns the number of bits.
    pub(crate) fn encode_segment(
        self,
        segment: &[i16],
        part: Range<usize>,
        prefilter: Prefilter<'_>,
        k: u32,
        out: &mut [u8],
    ) -> usize {
        self.run(EncodeSegment {
            segment: &segment[..part.end],
            from: part.start,
            prefilter,
            k,
            out,
        })
    }
}

struct EncodeSegment<'a> {
    segment: &'a [i16],
    from: usize,
    prefilter: Prefilter<'a>,
    k: u32,
    out: &'a mut [u8],
}

impl Job for EncodeSegment<'_> {
    type Output = usize;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> usize {
        // Fixed lengths let the compiler keep the taps in registers.
        match *self.prefilter.0 {
            [1, -1] => self.with_taps(simd, &[1, -1]),
            [a, b, c] => self.with_taps(simd, &[a, b, c]),
            [a, b, c, d] => self.with_taps(simd, &[a, b, c, d]),
            _ => {
                let taps = self.prefilter.0;
                self.with_taps(simd, taps)
            }
        }
    }
}

impl EncodeSegment<'_> {
    #[inline(always)]
    fn with_taps<S: Simd>(self, simd: S, taps: &[i32]) -> usize {
        let Self { segment, k, .. } = self;
        let history = taps.len() - 1;
        let mut writer = Writer::new(self.out);

        // The first samples lack a full history, so they are coded by scalar code.
        let mut index = self.from;
        while index < history.min(segment.len()) {
            writer.put_code(zigzag(Prefilter(taps).residual(segment, index)), k);
            index += 1;
        }
        let mut packer = simd.start_packing(writer);
        while index + 2 * S::LANES <= segment.len() {
            prefetch(segment.as_ptr(), index + 2048);
            prefetch(segment.as_ptr(), index + 2048 + S::LANES);
            let window = &segment[index - history..][..history + 2 * S::LANES];
            let rows =
                [zigzag_row(simd, window, taps), zigzag_row(simd, &window[S::LANES..], taps)];
            simd.pack_two::<16>(&mut packer, rows, k);
            index += 2 * S::LANES;
        }
        if index + S::LANES <= segment.len() {
            simd.pack::<16>(&mut packer, zigzag_row(simd, &segment[index - history..], taps), k);
            index += S::LANES;
        }
        let mut writer = simd.stop_packing(packer);
        for index in index..segment.len() {
            writer.put_code(zigzag(Prefilter(taps).residual(segment, index)), k);
        }
        writer.finish()
    }
}

/// The zigzag residuals of a row. `window` starts with the earlier samples that the taps reach.
#[inline(always)]
fn zigzag_row<S: Simd>(simd: S, window: &[i16], taps: &[i32]) -> S::Row {
    let mut residuals = simd.splat(0);
    for (age, &tap) in taps.iter().enumerate() {
        let samples = simd.load(&window[taps.len() - 1 - age..]);
        residuals = simd.add(residuals, simd.mul(samples, simd.splat(tap as i16)));
    }
    simd.zigzag(residuals)
}
