//! Decodes segments that are too few for the lanes, by giving several lanes to each.
//!
//! This is speculative decoding of a self-synchronising prefix code (Klein and Wiseman, "Parallel
//! Huffman decoding with applications to JPEG files", 2003). A lane that starts inside a code reads
//! nonsense at first, but within a few codes it lands on a true boundary, and is right from there on.
//!
//! ```text
//! codes    |.|..|.|...|..|.|..|.|...|.|..|..|.|...|..|
//! lane 0   ^---------------->
//! lane 1              ^??=============>          ? wrong, = synchronised
//! lane 2                         ^???===========>
//!
//! for each lane in order:
//!     read codes with the scalar reader until it is at a position where that lane has been
//!     copy the lane's values from there on, and move the reader to the lane's end
//! ```
//!
//! A lane that never synchronises costs time and nothing else: the scalar reader decodes its part.

use std::ops::Range;

use crate::base::scratch::with_scratch;
use crate::base::write_only::WriteOnly;
use crate::coding::prefilter::Prefilter;
use crate::coding::rice::{ESCAPE_BITS, Fault, Reader, Word, unzigzag};
use crate::kernels::isa::{BATCH, Job, MAX_LANE_K, MAX_LANES, PerLane, Simd, each_code};
use crate::kernels::lanes::{Cursors, Tile};
use crate::kernels::{Group, Kernel};

/// How many codes each lane reads in a round. With fewer, joining the lanes costs too much. With
/// more, the results do not stay in cache.
const SHARE: std::ops::RangeInclusive<usize> = 32..=1024;

/// Codes by which lanes overlap: nearly always enough to synchronise.
const OVERLAP: usize = 24;

/// Rows between checks of whether every lane has gone far enough.
const ROWS: usize = 32;

/// Short segments share a round, which makes each lane's part longer and the joins fewer.
const MOST_TOGETHER: usize = 8;

const MOST_COPIED_WORDS: usize = 1 << 12;

impl Kernel {
    /// Decodes a group's segments of `length` samples, from number `first` on, into `out`.
    pub(super) fn decode_few(
        self,
        group: &Group<'_>,
        mut first: usize,
        length: usize,
        prefilter: Prefilter<'_>,
        k: u32,
        mut out: WriteOnly<'_, i16>,
    ) -> Result<(), (usize, Fault)> {
        while out.len() > 0 {
            let most =
                (self.lanes() * SHARE.end() / length).clamp(1, MOST_TOGETHER.min(self.lanes() / 2));
            let mut count = 1 << (out.len() / length).clamp(1, most).ilog2();
            // Lanes count bits in 32, and a group may have gaps between its segments.
            if group.span(first + count - 1).end - group.span(first).start > 1 << 24 {
                count = 1;
            }
            let out = out.split_off(out.len().min(count * length)).expect("it is no longer");
            // Samples that are too few for these lanes may still fill half as many.
            let kernel =
                if out.len() < 2 * SHARE.start() * self.lanes() { self.narrower() } else { self };
            kernel.run(DecodeFew { group, first, length, prefilter, k, out })?;
            first += count;
        }
        Ok(())
    }
}

struct DecodeFew<'a> {
    group: &'a Group<'a>,
    first: usize,
    length: usize,
    prefilter: Prefilter<'a>,
    k: u32,
    out: WriteOnly<'a, i16>,
}

#[derive(Default)]
struct Segment<'a> {
    number: usize,
    /// The range of the segment's words among the group's.
    span: Range<usize>,
    /// How many of the segment's bits have been read, and how many of its samples written.
    bit: u64,
    done: usize,
    out: WriteOnly<'a, i16>,
}

impl Segment<'_> {
    fn left(&self) -> usize {
        self.out.len() - self.done
    }

    fn reader<'w>(&self, words: &'w [Word]) -> Reader<'w> {
        Reader { words: &words[self.span.clone()], bit: self.bit }
    }
}

impl Job for DecodeFew<'_> {
    type Output = Result<(), (usize, Fault)>;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Self::Output {
        let Self { group, first, length, prefilter, k, out } = self;
        let mut segments: [Segment<'_>; MOST_TOGETHER] = Default::default();
        let count = out.len().div_ceil(length);
        for ((segment, out), number) in segments.iter_mut().zip(out.chunks(length)).zip(first..) {
            *segment = Segment { number, span: group.span(number), bit: 0, done: 0, out };
        }
        let segments = &mut segments[..count];
        loop {
            let most_left = segments.iter().map(Segment::left).max().unwrap_or(0);
            let share = (most_left / (S::LANES / count)).min(*SHARE.end());
            if !SHARE.contains(&share) || k > MAX_LANE_K {
                break;
            }
            let rows = (share * 3 / 2 + OVERLAP).next_multiple_of(ROWS);
            let trail_bytes = (rows / BATCH + 1) * size_of::<Trail>();
            // The last lanes run past the last code, and reading near the end of the words is slow.
            // So a few words are copied, and followed by ones, which are valid codes.
            let end = segments[count - 1].span.end;
            let padded_len = end + rows * (k as usize + 1) / 32 + 16;
            let needs_copy = (group.words.len()..MOST_COPIED_WORDS).contains(&padded_len);
            let copy_bytes = if needs_copy { 4 * padded_len } else { 0 };
            with_scratch(trail_bytes + 2 * rows * S::LANES + copy_bytes, |scratch| {
                let (trail, rest) = scratch.split_at_mut(trail_bytes);
                let (residuals, copy) = rest.split_at_mut(2 * rows * S::LANES);
                let mut words = group.words;
                if needs_copy {
                    copy[..4 * end].copy_from_slice(words[..end].as_flattened());
                    copy[4 * end..].fill(u8::MAX);
                    words = copy.as_chunks().0;
                }
                let (trail, residuals) =
                    (bytemuck::cast_slice_mut(trail), bytemuck::cast_slice_mut(residuals));
                simd.run(Round { words, segments, prefilter, k, share, trail, residuals })
            })
            .map_err(|_| (first, Fault::Memory))??;
        }
        for segment in segments {
            let (mut reader, out) = (segment.reader(group.words), &mut segment.out);
            let rest = out.part(segment.done..out.len()).cleared();
            let read = reader.residuals(k, rest).and_then(|()| reader.finish());
            read.map_err(|fault| (segment.number, fault))?;
            // SAFETY: the rounds have written `done` samples, and the reader the rest.
            invert(
                simd,
                prefilter,
                unsafe { out.part(0..out.len()).assume_written() },
                segment.done,
            );
        }
        Ok(())
    }
}

#[inline(always)]
fn invert<S: Simd>(simd: S, prefilter: Prefilter<'_>, segment: &mut [i16], mut from: usize) {
    if prefilter.is_delta() {
        let mut carry = simd.splat(segment[..from].last().copied().unwrap_or(0));
        for row in segment[from..].chunks_exact_mut(S::LANES) {
            simd.store(simd.running_sum(simd.load(row), &mut carry), row);
            from += S::LANES;
        }
    }
    prefilter.invert(segment, from);
}

/// Every lane's cursor before one batch.
type Trail = [u32; MAX_LANES];

/// Decodes up to about `share` codes in each lane. The segments divide the lanes equally.
struct Round<'a, 'o> {
    words: &'a [Word],
    segments: &'a mut [Segment<'o>],
    prefilter: Prefilter<'a>,
    k: u32,
    share: usize,
    trail: &'a mut [Trail],
    residuals: &'a mut [i16],
}

impl Job for Round<'_, '_> {
    type Output = Result<(), (usize, Fault)>;

    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) -> Self::Output {
        if let Some(past) = self.segments.iter().find(|each| each.bit > 32 * each.span.len() as u64)
        {
            return Err((past.number, Fault::End));
        }
        // Cursors count from the first reader's word, so that they fit 32 bits in any segment.
        let origin = self.segments[0].span.start + (self.segments[0].bit / 32) as usize;
        let (batches, first_valid) = self.guess(simd, origin);
        let capacity = self.residuals.len() / S::LANES;
        let each = S::LANES / self.segments.len();
        for (index, segment) in self.segments.iter_mut().enumerate() {
            let mut reader = segment.reader(self.words);
            // Adding this to a cursor gives the position in the segment.
            let offset = (32 * origin as u64).wrapping_sub(32 * segment.span.start as u64);
            let (before, out) = (segment.done, &mut segment.out);
            let mut done = before;
            for (lane, &first_batch) in first_valid.iter().enumerate().skip(index * each).take(each)
            {
                let position = |batch: usize| offset.wrapping_add(self.trail[batch][lane].into());
                for batch in first_batch..batches {
                    while reader.bit < position(batch) && done < out.len() {
                        let value = reader.code(self.k).map_err(|fault| (segment.number, fault))?;
                        out.write(done, &[unzigzag(value)]);
                        done += 1;
                    }
                    if reader.bit == position(batch) {
                        // Stop short of a batch that ran past the segment's last code.
                        let end = batches.min(batch + (out.len() - done) / BATCH);
                        let found = &self.residuals[lane * capacity..][batch * BATCH..end * BATCH];
                        out.write(done, found);
                        done += found.len();
                        reader.bit = position(end);
                        break;
                    }
                }
            }
            if done == before {
                // Every lane met an invalid code. The scalar reader finds out whether the data is
                // really damaged.
                let end = out.len().min(done + self.share);
                let read = reader.residuals(self.k, out.part(done..end).cleared());
                read.map_err(|fault| (segment.number, fault))?;
                done = end;
            }
            // SAFETY: earlier rounds have written `before` samples, and this one the rest.
            invert(simd, self.prefilter, unsafe { out.part(0..done).assume_written() }, before);
            (segment.bit, segment.done) = (reader.bit, done);
        }
        Ok(())
    }
}

impl Round<'_, '_> {
    /// Runs the lanes from their guessed offsets. Returns the number of batches and, for each lane,
    /// the batch after its last invalid code.
    #[inline(always)]
    fn guess<S: Simd>(&mut self, simd: S, origin: usize) -> (usize, [usize; MAX_LANES]) {
        let [mut cursors, mut goals, mut ends] = [PerLane::ZERO; 3];
        let each = S::LANES / self.segments.len();
        for (index, segment) in self.segments.iter().enumerate() {
            let start = 32 * segment.span.start as u64 + segment.bit - 32 * origin as u64;
            let end = 32 * (segment.span.end - origin) as u64;
            let bits_for = |codes: usize| {
                let average = (end - start) * codes as u64 / segment.left().max(1) as u64;
                average.min(codes as u64 * u64::from(ESCAPE_BITS)) as u32
            };
            let spacing = bits_for(self.share.min(segment.left() / each));
            let (overlap, end) = (bits_for(OVERLAP), end.min(u32::MAX.into()) as u32);
            for (place, lane) in (0..).zip(index * each..(index + 1) * each) {
                cursors.0[lane] = start as u32 + place * spacing;
                goals.0[lane] = (cursors.0[lane] + spacing + overlap).min(end);
                ends.0[lane] = end;
            }
        }

        let words = &self.words[origin..];
        let mut cursors = Cursors::new(cursors);
        let k = PerLane([self.k; MAX_LANES]);
        let capacity = self.residuals.len() / S::LANES;
        let mut first_valid = [0; MAX_LANES];
        let mut tile = Tile::new(simd);
        let mut batches = 0;
        loop {
            for index in 0..ROWS / BATCH {
                self.trail[batches] = cursors.at.0;
                let (mut values, mut invalid) = cursors.read::<S, 16>(simd, words, &k);
                each_code!(code => {
                    values[code] = simd.unzigzag(values[code]);
                });
                tile.put_batch(index, values);
                while invalid != 0 {
                    let lane = invalid.trailing_zeros() as usize;
                    // A lane that runs past its segment's end is still right up to there, and `run`
                    // ignores the rest.
                    if cursors.at.0[lane] <= ends.0[lane] {
                        first_valid[lane] = batches + 1;
                    }
                    invalid &= invalid - 1;
                }
                batches += 1;
            }
            tile.transpose(ROWS);
            let mut short = false;
            for lane in 0..S::LANES {
                let at = lane * capacity + batches * BATCH - ROWS;
                tile.copy_lane(lane, (&mut self.residuals[at..][..ROWS]).into());
                short |= cursors.at.0[lane] < goals.0[lane];
            }
            if !short || batches * BATCH == capacity {
                self.trail[batches] = cursors.at.0;
                return (batches, first_valid);
            }
        }
    }
}
