//! The streams that are decoded together.

use std::ops::Range;

use super::cursors::Cursors;
use crate::coding::rice::{Reader, Word};
use crate::kernels::Kernel;
use crate::kernels::isa::{MAX_LANES, PerLane};

/// The pipeline takes up to three streams for each lane.
pub(crate) const MAX_GROUP: usize = 3 * MAX_LANES;

/// Streams of codes, as ranges of one run of words.
pub(crate) struct Group<'a> {
    /// The words may extend past the last stream,
    /// which lets loads near its end stay on the fast path.
    pub(crate) words: &'a [Word],
    /// Each stream's first word and end. 32 bits are enough, since no chunk has 2³² words.
    spans: [[u32; 2]; MAX_GROUP],
    len: usize,
}

impl Kernel {
    /// How many of `streams` streams to decode together. If there are enough, that is two or three
    /// groups of lanes, chosen so that no single group is left over, which could not be pipelined.
    pub(crate) fn streams_together(self, streams: usize) -> usize {
        let groups = match streams.div_ceil(self.lanes()) {
            _ if !self.has_pipeline() => 1,
            ..=1 => 1,
            odd if odd % 2 == 1 && odd % 3 != 1 => 3,
            _ => 2,
        };
        groups * self.lanes()
    }
}

impl<'a> Group<'a> {
    pub(crate) fn new(words: &'a [Word]) -> Self {
        Self { words, spans: [[0; 2]; MAX_GROUP], len: 0 }
    }

    pub(crate) fn push(&mut self, span: Range<usize>) {
        self.spans[self.len] = [span.start as u32, span.end as u32];
        self.len += 1;
    }

    #[inline(always)]
    pub(in crate::kernels) fn span(&self, lane: usize) -> Range<usize> {
        self.spans[lane][0] as usize..self.spans[lane][1] as usize
    }

    /// The streams from number `first` on.
    pub(in crate::kernels) fn starting_at(&self, first: usize) -> Self {
        let mut rest = Self { len: self.len - first, ..*self };
        rest.spans.copy_within(first..self.len, 0);
        rest
    }

    /// Whether the first `count` streams, of `samples` each, suit the pipeline of `kernel`.
    pub(in crate::kernels) fn suits_pipeline(
        &self,
        kernel: Kernel,
        count: usize,
        samples: usize,
    ) -> bool {
        // In a damaged stream every code may have the maximum length. Cursors must stay under 2³¹
        // even then.
        let furthest = || 32 * self.span(count - 1).end as u64 + 46 * samples as u64;
        kernel.has_pipeline()
            && count > kernel.lanes()
            && samples >= 64
            && self.words.len() >= 4
            && furthest() < 1 << 31
    }

    /// Cursors at the start of some streams. Spare lanes repeat the last one.
    #[inline(always)]
    pub(in crate::kernels) fn cursors(&self, streams: Range<usize>) -> Cursors {
        let start = |lane: usize| 32 * self.spans[(streams.start + lane).min(streams.end - 1)][0];
        Cursors::new(PerLane(std::array::from_fn(start)))
    }

    /// A reader that goes on from a lane's `cursor`, within stream number `stream`.
    #[inline(always)]
    pub(in crate::kernels) fn reader(&self, stream: usize, cursor: u32) -> Reader<'a> {
        let bit = u64::from(cursor) - 32 * self.span(stream).start as u64;
        Reader { words: self.stream(stream), bit }
    }

    pub(crate) fn stream(&self, lane: usize) -> &'a [Word] {
        &self.words[self.span(lane)]
    }
}
