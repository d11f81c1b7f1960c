//! Encodes a chunk in parallel, and frames its segments.
//!
//! Each thread codes a batch of segments into scratch memory that stays in cache, and then claims
//! its place in the output, in order. A segment that is longer than a batch is coded in parts,
//! which are joined at bit offsets.

use std::ops::Range;

use super::{MAX_SAMPLES, Options};
use crate::base::error::{Error, Result};
use crate::base::output::{Output, encode_to_vec};
use crate::base::pool::{self, Ticket};
use crate::base::scratch::with_scratch;
use crate::base::write_only::WriteOnly;
use crate::coding::rice::{ESCAPE_BITS, Word, Writer};
use crate::kernels::engine::Engine;

const BATCH_SAMPLES: usize = 1 << 16;

/// The most bytes that `samples` samples can encode to. It fails past [`MAX_SAMPLES`].
pub fn encoded_bound(samples: usize, options: &Options) -> Result<usize> {
    if samples > MAX_SAMPLES {
        return Err(Error::input(format!(
            "a chunk of {samples} 16-bit samples is too large: the limit is {MAX_SAMPLES}"
        )));
    }
    let bytes = 4 + segments_bound(samples, options.segment_samples(samples, samples));
    usize::try_from(bytes).map_err(|_| Error::memory())
}

fn segments_bound(samples: usize, length: usize) -> u64 {
    let code_words = (samples as u64 * u64::from(ESCAPE_BITS)) / 32;
    4 * (code_words + 2 * samples.div_ceil(length) as u64)
}

/// Encodes `samples` as one chunk.
pub fn encode(samples: &[i16], options: &Options) -> Result<Vec<u8>> {
    let bound = encoded_bound(samples.len(), options)?;
    encode_to_vec(bound, |chunk| encode_into(samples, options, chunk, Engine::default()))
}

/// Encodes `samples` into `chunk` and returns the bytes written.
///
/// A buffer of [`encoded_bound`] bytes always suffices; a smaller one does if the result fits.
pub fn encode_into(
    samples: &[i16],
    options: &Options,
    chunk: &mut [u8],
    engine: Engine,
) -> Result<usize> {
    encode_to(samples, options, chunk.into(), engine)
}

pub(crate) fn encode_to(
    samples: &[i16],
    options: &Options,
    chunk: WriteOnly<'_, u8>,
    engine: Engine,
) -> Result<usize> {
    let total = samples.len();
    encoded_bound(total, options)?;
    options.check_lossless(samples)?;
    let mut output = Output::new(chunk);
    output.put(&(total as u32).to_le_bytes())?;

    let length = options.segment_samples(total, total);
    let threads = engine.threads_for(size_of_val(samples));
    let coder = Coder { options, engine };
    if length.min(total) <= BATCH_SAMPLES {
        let batches = samples.chunks(length * (BATCH_SAMPLES / length).max(1));
        let work = |batch, ticket: Ticket<'_, _>| coder.whole_segments(batch, length, ticket);
        Ok(pool::for_each_in_order(threads, batches, output, work)?.written())
    } else {
        let parts = samples.chunks(length).flat_map(|segment| {
            let starts = (0..segment.len()).step_by(BATCH_SAMPLES);
            starts.map(move |start| (segment, start..segment.len().min(start + BATCH_SAMPLES)))
        });
        let joiner = Joiner { output, count_slot: WriteOnly::default(), bits: 0, carry: 0 };
        let work = |(segment, part), ticket: Ticket<'_, _>| coder.part(segment, part, ticket);
        let joiner = pool::for_each_in_order(threads, parts, joiner, work)?;
        Ok(joiner.output.written())
    }
}

struct Coder<'a> {
    options: &'a Options,
    engine: Engine,
}

impl Coder<'_> {
    /// Codes `segment[part]` at the start of `out` and returns its length in bits.
    fn code(&self, segment: &[i16], part: Range<usize>, out: &mut [u8]) -> usize {
        let kernel = self.engine.kernel();
        let options = self.options;
        kernel.encode_segment(segment, part, options.prefilter(), options.k, out)
    }

    fn whole_segments(
        &self,
        batch: &[i16],
        length: usize,
        ticket: Ticket<'_, Output>,
    ) -> Result<()> {
        with_scratch(scratch_bytes(batch.len(), length), |scratch| {
            let mut used = 0;
            for segment in batch.chunks(length) {
                let (count, codes) = scratch[used..].split_at_mut(4);
                let words = self.code(segment, 0..segment.len(), codes).div_ceil(32);
                count.copy_from_slice(&(words as u32).to_le_bytes());
                used += 4 + 4 * words;
            }
            ticket.take(|output| output.claim(used))?.write(0, &scratch[..used]);
            Ok(())
        })?
    }

    fn part(&self, segment: &[i16], part: Range<usize>, ticket: Ticket<'_, Joiner>) -> Result<()> {
        let first = part.start == 0;
        let last = part.end == segment.len();
        with_scratch(scratch_bytes(part.len(), part.len()), |scratch| {
            // A zero word on each side lets every output word be cut from two neighbours.
            let bits = self.code(segment, part, &mut scratch[4..]);
            let padded = &mut scratch.as_chunks_mut().0[..bits.div_ceil(32) + 2];
            padded[0] = [0; 4];
            padded[padded.len() - 1] = [0; 4];

            let (mut place, shift, carry) =
                ticket.take(|joiner| joiner.add(padded, bits, first, last))?;
            if let Some(mut words) = place.cast::<Word>().filter(|words| words.len() > 0) {
                let pairs = padded.iter().zip(&padded[1..]);
                words.write_each(
                    pairs.map(|(before, after)| straddle(*before, *after, shift).to_le_bytes()),
                );
                words.write(0, &[(straddle(padded[0], padded[1], shift) | carry).to_le_bytes()]);
            }
            Ok(())
        })?
    }
}

fn scratch_bytes(samples: usize, length: usize) -> usize {
    segments_bound(samples, length) as usize + Writer::SLACK
}

/// The last `shift` bits of `before`, then the start of `after`.
fn straddle(before: Word, after: Word, shift: u32) -> u32 {
    ((u32::from_le_bytes(before) << 1) << (31 - shift)) | (u32::from_le_bytes(after) >> shift)
}

/// The state of a segment that is arriving in parts.
struct Joiner<'a> {
    output: Output<'a>,
    count_slot: WriteOnly<'a, u8>,
    bits: u64,
    /// The bits that have not yet filled a word.
    carry: u32,
}

impl<'a> Joiner<'a> {
    /// Adds a part. Returns the output words that it completes, the bit offset at which it starts,
    /// and the carried bits that precede it.
    fn add(
        &mut self,
        padded: &[Word],
        bits: usize,
        first: bool,
        last: bool,
    ) -> Result<(WriteOnly<'a, u8>, u32, u32)> {
        if first {
            self.count_slot = self.output.claim(4)?;
            self.bits = 0;
            self.carry = 0;
        }
        let shift = (self.bits % 32) as u32;
        let carry = self.carry;
        self.bits += bits as u64;
        let end = shift as usize + bits;
        let words = if last {
            let count = self.bits.div_ceil(32) as u32;
            self.count_slot.write(0, &count.to_le_bytes());
            end.div_ceil(32)
        } else {
            self.carry = straddle(padded[end / 32], padded[end / 32 + 1], shift);
            end / 32
        };
        Ok((self.output.claim(4 * words)?, shift, carry))
    }
}
