//! Decodes several small chunks at once, so that their parts fill the lanes together.
//!
//! This is only a fast path. If the chunks differ in layout, or one is damaged, it returns false,
//! and the caller decodes them one by one. So every error comes from the ordinary decoder, and
//! names the right chunk.

use std::ops::Range;

use super::codec::Codec;
use super::filter::{Filter, as_samples};
use crate::adaptive::{self, Block, Header};
use crate::base::error::Result;
use crate::base::memory::{reserve, with_capacity};
use crate::base::scratch::Scratch;
use crate::base::write_only::WriteOnly;
use crate::classic::{self, Options, SegmentLength};
use crate::kernels::Kernel;
use crate::kernels::engine::Engine;

/// The usual decoded size of a group of chunks.
/// With its stored bytes, it fits an L2 cache of 512 kB.
const USUAL_BYTES: usize = 256 << 10;
/// The limit on a group that has to be larger in order to fill the lanes.
const MOST_BYTES: usize = 4 << 20;
const MOST_CHUNKS: usize = 256;

impl Codec {
    /// How many chunks that decode to `chunk_bytes` are best decoded together. It may be 1.
    pub(crate) fn chunks_together(&self, chunk_bytes: usize, kernel: Kernel) -> usize {
        let samples = chunk_bytes / 2;
        let streams = match &self.filter {
            Filter::Classic(options) if options.length() == SegmentLength::Automatic => return 1,
            Filter::Classic(options) => {
                let length = options.segment_samples(samples, samples).min(samples).max(1);
                if !samples.is_multiple_of(length) {
                    return 1;
                }
                samples / length
            }
            // This assumes the streams that the encoder makes of 16-bit waveforms, in a chunk of
            // one block.
            Filter::Adaptive(_) => {
                samples.div_ceil(256).min(if chunk_bytes < USUAL_BYTES { 16 } else { 32 })
            }
        };
        let lanes = kernel.lanes();
        let wanted = kernel.streams_together(2 * lanes);
        if streams == 0 || streams >= wanted || chunk_bytes > MOST_BYTES / 8 {
            return 1;
        }
        let fewest = wanted.div_ceil(streams).max(USUAL_BYTES / chunk_bytes).min(MOST_CHUNKS);
        let most = (2 * fewest).min(MOST_BYTES / chunk_bytes).min(MOST_CHUNKS);
        let empty_percent = |count: &usize| {
            let filled = count * streams;
            100 - 100 * filled / filled.next_multiple_of(lanes)
        };
        (fewest.min(most)..=most).min_by_key(empty_percent).unwrap_or(1)
    }

    /// Whether any read of such a chunk must decode all of it.
    pub(crate) fn has_one_part(&self, chunk_bytes: usize) -> bool {
        let samples = chunk_bytes / 2;
        match &self.filter {
            Filter::Classic(options) => options.segment_samples(samples, samples) >= samples,
            Filter::Adaptive(_) => chunk_bytes <= 16 << 10, // A block has 32 streams of 256 or more.
        }
    }

    /// Decodes the `chunks` of `stored`, in ascending order, into equal parts of `out`. Returns
    /// whether it did.
    pub(crate) fn decode_together(
        &self,
        stored: &[u8],
        chunks: &[Range<usize>],
        out: WriteOnly<'_, u8>,
        kernel: Kernel,
    ) -> bool {
        let engine = Engine::default().with_kernel(kernel);
        let mut coded = chunks
            .iter()
            .map(|span| Some((span.start, self.checked(&stored[span.clone()], engine).ok()?)));
        let outcome = match &self.filter {
            Filter::Classic(options) => classic_together(options, stored, &mut coded, out, kernel),
            Filter::Adaptive(_) => adaptive_together(&mut coded, out, kernel),
        };
        outcome.is_some()
    }

    /// Like `decode_together`, for chunks and outputs that are not contiguous. Each chunk decodes
    /// to `chunk_bytes`.
    pub(crate) fn decode_scattered<'a>(
        &self,
        chunks: impl ExactSizeIterator<Item = &'a [u8]> + Clone,
        chunk_bytes: usize,
        kernel: Kernel,
    ) -> Option<Scratch> {
        let count = chunks.len();
        (count > 1 && chunks.clone().all(|chunk| chunk.len() <= 5 * chunk_bytes + 64))
            .then_some(())?;
        let mut stored = Scratch::new(chunks.clone().map(<[u8]>::len).sum::<usize>() + 64).ok()?;
        let mut spans = with_capacity(count).ok()?;
        let mut end = 0;
        for chunk in chunks {
            stored[end..][..chunk.len()].copy_from_slice(chunk);
            spans.push(end..end + chunk.len());
            end += chunk.len();
        }
        let mut decoded = Scratch::new(count * chunk_bytes).ok()?;
        self.decode_together(&stored, &spans, (&mut decoded[..]).into(), kernel).then_some(decoded)
    }
}

/// Each chunk's offset and its bytes without the checksum,
/// or `None` for a chunk that fails `fletcher32`.
type Coded<'a, 'c> = &'a mut dyn ExactSizeIterator<Item = Option<(usize, &'c [u8])>>;

fn classic_together(
    options: &Options,
    stored: &[u8],
    chunks: Coded<'_, '_>,
    out: WriteOnly<'_, u8>,
    kernel: Kernel,
) -> Option<()> {
    let chunk_bytes = out.len() / chunks.len();
    let mut segments = Vec::new();
    let mut length = 0;
    for chunk in chunks {
        let (start, chunk) = chunk?;
        let framing = classic::framing(chunk, chunk.len(), options).ok()?;
        let has_whole_segments = framing.bytes.is_multiple_of(framing.part_bytes);
        (framing.bytes == chunk_bytes && has_whole_segments && start.is_multiple_of(4))
            .then_some(())?;
        length = framing.part_bytes / 2;
        reserve(&mut segments, framing.parts()).ok()?;
        let mut cursor = framing.cursor();
        while cursor.parts_left() > 0 {
            let mut segment = cursor.next_part(chunk).ok()?;
            segment.span = start + segment.span.start..start + segment.span.end;
            segments.push(segment);
        }
        cursor.finish(chunk).ok()?;
    }
    let decode = |mut samples: WriteOnly<'_, i16>| -> Result<()> {
        let mut rest = &segments[..];
        while !rest.is_empty() {
            let group;
            (group, rest) = rest.split_at(kernel.group_size(rest.len(), length, 1).min(rest.len()));
            let samples = samples.split_off(group.len() * length).expect("the sizes were checked");
            classic::decode_segments(stored, group, length, options, samples, kernel)?;
        }
        Ok(())
    };
    as_samples(out, decode).ok()
}

fn adaptive_together(chunks: Coded<'_, '_>, out: WriteOnly<'_, u8>, kernel: Kernel) -> Option<()> {
    let chunk_bytes = out.len() / chunks.len();
    let mut opened = with_capacity(chunks.len()).ok()?;
    for chunk in chunks {
        let (_, chunk) = chunk?;
        let (header, framing) = Header::open(chunk, chunk.len()).ok()?;
        (framing.bytes == chunk_bytes && framing.parts() == 1 && header.tail().is_empty())
            .then_some(())?;
        let mut cursor = framing.cursor();
        let block = cursor.next_part(chunk).ok()?;
        cursor.finish(chunk).ok()?;
        opened.push((header, &chunk[block.span]));
    }
    let mut blocks = with_capacity(opened.len()).ok()?;
    blocks.extend(opened.iter().map(|(header, framed)| Block { header, index: 0, framed }));
    adaptive::decode_together(&blocks, out, kernel).then_some(())
}
