//! Chooses the way to decode some segments: in the pipeline, in one group of lanes, or one at a time.

use super::decode_lanes::DecodeLanes;
use crate::base::write_only::WriteOnly;
use crate::coding::prefilter::Prefilter;
use crate::coding::rice::Fault;
use crate::kernels::isa::{BATCH, MAX_LANE_K, MAX_LANES};
use crate::kernels::lanes::MAX_PAIR_K;
use crate::kernels::{Group, Kernel};

/// Longer segments go one at a time, which keeps a group's bit offsets within 32 bits.
const MAX_LANE_SAMPLES: usize = 1 << 22;

/// From this length on, a segment can fill the lanes by itself.
const LONG_SEGMENT: usize = 4096;

/// With the best `m`, a code averages 1 to 2.5 bits more than `k + 1`. With more than this many, escapes are
/// so frequent that the pipeline loses.
const MOST_EXTRA_BITS: usize = 3;

impl Kernel {
    /// How many of `segments` segments to pass to [`Kernel::decode_segments`] at a time.
    pub(crate) fn group_size(self, segments: usize, length: usize, threads: usize) -> usize {
        // Decoding one segment at a time is about half as fast, which pays only if it lets enough
        // more threads work.
        let starves_threads =
            length >= LONG_SEGMENT && threads > 2 * segments.div_ceil(self.lanes());
        if starves_threads || length > MAX_LANE_SAMPLES {
            return 1;
        }
        if length > MAX_LANE_SAMPLES / 8 {
            self.lanes()
        } else {
            self.streams_together(segments.div_ceil(threads))
        }
    }

    /// Decodes a group's segments of `length` samples into `out`; the last may be shorter.
    ///
    /// An error names the segment's place in the group.
    pub(crate) fn decode_segments(
        self,
        group: &Group<'_>,
        length: usize,
        prefilter: Prefilter<'_>,
        k: u32,
        mut out: WriteOnly<'_, i16>,
    ) -> Result<(), (usize, Fault)> {
        let whole = out.len() / length;
        let has_few_escapes = || {
            let words: usize = (0..whole).map(|segment| group.span(segment).len()).sum();
            32 * words <= whole * (length * (k as usize + 1 + MOST_EXTRA_BITS) + 64)
        };
        let mut first = 0;
        if k <= MAX_PAIR_K && group.suits_pipeline(self, whole, length) && has_few_escapes() {
            let out = out.split_off(whole * length).expect("they are whole");
            self.run_pipeline(DecodeLanes { group, length, prefilter, k, out })?;
            first = whole;
        }
        for out in out.chunks(self.lanes().saturating_mul(length)) {
            let rest = if first == 0 { group } else { &group.starting_at(first) };
            self.decode_unpipelined(rest, length, prefilter, k, out)
                .map_err(|(lane, fault)| (first + lane, fault))?;
            first += self.lanes();
        }
        Ok(())
    }

    /// Decodes a group that has no more segments than there are lanes.
    fn decode_unpipelined(
        self,
        group: &Group<'_>,
        length: usize,
        prefilter: Prefilter<'_>,
        k: u32,
        mut out: WriteOnly<'_, i16>,
    ) -> Result<(), (usize, Fault)> {
        let whole = out.len() / length;
        let fewest = self.lanes() / if length >= LONG_SEGMENT { 2 } else { 8 };
        let suits_lanes = whole > fewest
            && length >= BATCH
            && k <= MAX_LANE_K
            && group.span(whole - 1).end <= MAX_LANES * MAX_LANE_SAMPLES * 7 / 8;
        let in_lanes = if suits_lanes { whole } else { 0 };

        if let Some(side_by_side) = out.split_off(in_lanes * length).filter(|_| suits_lanes) {
            self.run(DecodeLanes { group, length, prefilter, k, out: side_by_side })?;
        }
        self.decode_few(group, in_lanes, length, prefilter, k, out)
    }
}
