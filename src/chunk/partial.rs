//! Decodes only the parts of a chunk that hold wanted bytes, straight into the output where it can.

use std::ops::Range;
use std::sync::Mutex;

use super::index::Index;
use super::parts::Parts;
use super::reader::ChunkReader;
use super::source::Source;
use crate::base::error::Result;
use crate::base::memory::reserve;
use crate::base::pool::lock;
use crate::base::scratch::Scratch;
use crate::base::shared_array::SharedArray;
use crate::base::write_only::WriteOnly;
use crate::coding::framing::PartSpan;
use crate::kernels::Kernel;

/// A thread takes parts that decode to about this much at a time: the size of the smallest L2 cache
/// of the CPUs that were measured, so that the stored bytes are still there when they are decoded.
const PIECE_BYTES: usize = 512 << 10;
/// The most parts in a piece. It limits the memory for the list of parts when they are tiny.
const PIECE_PARTS: usize = 4096;

/// Which of a chunk's decoded bytes are wanted, and where in the output they go.
///
/// # Safety
/// No span of the output may be given for two different wanted bytes, of this chunk or of any other
/// that is decoded into that output at the same time.
pub(crate) unsafe trait Wanted: Sync {
    /// From the first wanted byte to just past the last.
    fn bounds(&self) -> Range<usize>;

    /// Whether any byte of `span` is wanted.
    fn touches(&self, span: Range<usize>) -> bool;

    /// The span of the output that `spans` fill, if all their bytes are wanted, need no conversion,
    /// and are contiguous there.
    fn as_one_run(&self, spans: impl Iterator<Item = Range<usize>>) -> Option<Range<usize>>;

    /// Visits each run of wanted bytes within `span`, with the span of the output that it goes to.
    fn for_each_run(&self, span: Range<usize>, visit: impl FnMut(Range<usize>, Range<usize>));

    /// Puts a run in the output.
    fn copy(&self, from: &[u8], mut to: WriteOnly<'_, u8>) {
        to.write(0, from);
    }

    /// Copies what is wanted of `bytes`, which the chunk holds from offset `start` on, to `output`.
    ///
    /// # Safety
    /// No other thread may be putting these bytes of the chunk in the output.
    unsafe fn scatter(&self, start: usize, bytes: &[u8], output: &SharedArray<'_>) {
        if bytes.is_empty() {
            return;
        }
        self.for_each_run(start..start + bytes.len(), |from, to| {
            // SAFETY: only this thread has these bytes, and their run is given to no others.
            let to = unsafe { output.span(to) };
            self.copy(&bytes[from.start - start..from.end - start], to);
        });
    }
}

/// The parts that no thread has taken yet.
#[expect(clippy::large_enum_variant, reason = "a box would cost an allocation for each chunk")]
pub(crate) enum Remaining<'a> {
    /// Without an index, all of the chunk is read and checked.
    Unread(ChunkReader<'a>),
    /// With an index, only the wanted parts in this range are read.
    Indexed(&'a Index, Source<'a>, Range<usize>),
    /// The reader has finished. This holds the index that it built, if one was asked for.
    Nothing(Option<Index>),
}

impl<'a> Remaining<'a> {
    pub(crate) fn indexed(index: &'a Index, source: Source<'a>, wanted: &impl Wanted) -> Self {
        Self::Indexed(index, source, index.parts.framing.holding(wanted.bounds()))
    }
}

/// One chunk on its way to the output. Several threads can work on it.
pub(crate) struct PartialDecoder<'a, W> {
    pub(crate) wanted: W,
    output: &'a SharedArray<'a>,
    kernel: Kernel,
    parts: Parts,
    /// How many parts are decoded side by side, and how many a thread takes at a time.
    group: usize,
    piece: usize,
    remaining: Mutex<Remaining<'a>>,
}

impl<'a, W: Wanted> PartialDecoder<'a, W> {
    /// Prepares to decode a chunk with these `parts` on about `threads` threads.
    ///
    /// # Safety
    ///
    /// While the result exists, nothing else may use the spans of `output` that `wanted` gives.
    pub(crate) unsafe fn new(
        parts: Parts,
        remaining: Remaining<'a>,
        wanted: W,
        output: &'a SharedArray<'a>,
        kernel: Kernel,
        threads: usize,
    ) -> Self {
        let framing = parts.framing;
        let group = parts.group_size(framing.holding(wanted.bounds()).len(), threads, kernel);
        let bytes = PIECE_BYTES.min(framing.bytes / threads);
        let piece = group * (bytes / (group * framing.part_bytes)).clamp(1, PIECE_PARTS / group);
        let remaining = Mutex::new(remaining);
        // SAFETY: the tail belongs to no part, and no other thread has this chunk yet.
        unsafe { wanted.scatter(framing.bytes, parts.tail(), output) };
        Self { wanted, output, kernel, parts, group, piece, remaining }
    }

    /// Decodes pieces of the chunk until none is left for any thread to take.
    pub(crate) fn drain(&self) -> Result<()> {
        let mut buffer = Scratch::default();
        let mut spans = Vec::new();
        while let Some(stored) = self.take_piece(&mut buffer, &mut spans)? {
            spans.chunks(self.group).try_for_each(|group| self.decode(stored, group))?;
        }
        Ok(())
    }

    /// The index that the reader made, once it has checked the whole chunk.
    pub(crate) fn take_index(&self) -> Option<Index> {
        if let Remaining::Nothing(index) = &mut *lock(&self.remaining) {
            index.take()
        } else {
            None
        }
    }

    /// Reads the next piece, and lists its wanted parts in `spans`.
    fn take_piece<'b>(
        &'b self,
        buffer: &'b mut Scratch,
        spans: &mut Vec<PartSpan>,
    ) -> Result<Option<&'b [u8]>> {
        let is_wanted = |part| self.wanted.touches(self.parts.framing.decoded_span(part));
        let mut remaining = lock(&self.remaining);
        match &mut *remaining {
            Remaining::Nothing(_) => Ok(None),
            Remaining::Unread(reader) => {
                let stored = reader.next_piece(self.piece, buffer, spans)?;
                if reader.is_at_end() {
                    *remaining = Remaining::Nothing(reader.finish()?);
                }
                drop(remaining);
                spans.retain(|each| is_wanted(each.part));
                Ok(Some(stored))
            }
            &mut Remaining::Indexed(index, source, ref mut parts) => {
                spans.clear();
                reserve(spans, self.piece.min(parts.len()))?;
                let wanted = parts.filter(|&part| is_wanted(part)).take(self.piece);
                spans.extend(wanted.map(|part| index.span_of(part)));
                drop(remaining);
                if spans.is_empty() {
                    return Ok(None);
                }
                index.gather(source, spans, buffer)?;
                Ok(Some(buffer))
            }
        }
    }

    fn decode(&self, stored: &[u8], group: &[PartSpan]) -> Result<()> {
        let framing = &self.parts.framing;
        let spans = || group.iter().map(|each| framing.decoded_span(each.part));
        if let Some(run) = self.wanted.as_one_run(spans()) {
            // SAFETY: only this thread took these parts, and `Wanted` gives their run to no others.
            return self.parts.decode(stored, group, unsafe { self.output.span(run) }, self.kernel);
        }
        let mut decoded = Scratch::new(spans().map(|span| span.len()).sum())?;
        self.parts.decode(stored, group, (&mut decoded[..]).into(), self.kernel)?;
        for (span, bytes) in spans().zip(decoded.chunks(framing.part_bytes)) {
            // SAFETY: only this thread took these parts.
            unsafe { self.wanted.scatter(span.start, bytes, self.output) };
        }
        Ok(())
    }
}
