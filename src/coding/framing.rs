//! The shape that chunks of both formats share: a head, and then parts that decode independently.
//!
//! Each part starts with a 32-bit count that gives its stored size. A format states its own
//! [`Framing`] once, and every reader, of a whole chunk or of some parts, walks it with this code.

use std::ops::Range;

use crate::base::error::{Error, Result};

/// The bytes of the count with which a part starts.
pub(crate) const COUNT_BYTES: usize = 4;

#[derive(Clone, Copy)]
pub(crate) struct Framing {
    /// What messages call a part.
    pub(crate) name: &'static str,
    /// Where the first part starts in the chunk, and where the last must end.
    pub(crate) start: usize,
    pub(crate) end: usize,
    /// A part's stored size is `frame_bytes`, plus its count times `unit_bytes`.
    pub(crate) frame_bytes: u8,
    pub(crate) unit_bytes: u8,
    /// The decoded size of every part but the last, and of all together.
    pub(crate) part_bytes: usize,
    pub(crate) bytes: usize,
}

/// A part's number, and where it lies, with its frame, in some stored bytes.
#[derive(Clone, Default)]
pub(crate) struct PartSpan {
    pub(crate) part: usize,
    pub(crate) span: Range<usize>,
}

impl Framing {
    pub(crate) fn parts(&self) -> usize {
        self.bytes.div_ceil(self.part_bytes)
    }

    /// The decoded bytes that a part holds.
    pub(crate) fn decoded_span(&self, part: usize) -> Range<usize> {
        part * self.part_bytes..self.bytes.min((part + 1) * self.part_bytes)
    }

    /// The range of parts that overlap this span of decoded bytes.
    pub(crate) fn holding(&self, span: Range<usize>) -> Range<usize> {
        span.start / self.part_bytes..span.end.min(self.bytes).div_ceil(self.part_bytes)
    }

    /// The stored size of `part`. Its bytes `framed` start at offset `at` in the chunk.
    #[inline]
    pub(crate) fn stored_size(&self, part: usize, at: usize, framed: &[u8]) -> Result<usize> {
        let count = framed.first_chunk().map_or(u32::MAX, |count| u32::from_le_bytes(*count));
        let size = u64::from(self.frame_bytes) + u64::from(count) * u64::from(self.unit_bytes);
        if size <= (self.end - at) as u64 { Ok(size as usize) } else { Err(self.overrun(part)) }
    }

    #[cold]
    fn overrun(&self, part: usize) -> Error {
        Error::damaged(format_args!("{} {part} runs past the end of the chunk", self.name))
    }

    /// A cursor before the first part.
    pub(crate) fn cursor(self) -> PartCursor {
        PartCursor { framing: self, part: 0, at: self.start }
    }
}

/// A position between two parts of a chunk. All code that walks over parts uses this cursor.
#[derive(Clone)]
pub(crate) struct PartCursor {
    framing: Framing,
    /// The next part, and its offset in the chunk.
    part: usize,
    at: usize,
}

impl PartCursor {
    pub(crate) fn offset(&self) -> usize {
        self.at
    }

    pub(crate) fn parts_left(&self) -> usize {
        self.framing.parts() - self.part
    }

    /// Advances over the next part, and returns its span in the chunk. `ahead` is the chunk's bytes
    /// from the cursor on, and only has to include the part's count.
    #[inline]
    pub(crate) fn pass(&mut self, ahead: &[u8]) -> Result<PartSpan> {
        let Self { part, at: start, .. } = *self;
        self.at += self.framing.stored_size(part, start, ahead)?;
        self.part += 1;
        Ok(PartSpan { part, span: start..self.at })
    }

    /// Like [`PartCursor::pass`], for a chunk that is in memory.
    #[inline]
    pub(crate) fn next_part(&mut self, chunk: &[u8]) -> Result<PartSpan> {
        self.pass(&chunk[self.at..])
    }

    /// Advances over `count` parts, and returns a cursor before the first of them.
    pub(crate) fn split_off(&mut self, chunk: &[u8], count: usize) -> Result<Self> {
        let start = self.clone();
        (0..count).try_for_each(|_| self.next_part(chunk).map(drop))?;
        Ok(start)
    }

    /// Advances over the remaining parts, and checks that they end where the chunk does.
    pub(crate) fn finish(mut self, chunk: &[u8]) -> Result<()> {
        self.split_off(chunk, self.parts_left())?;
        match self.framing.end - self.at {
            0 => Ok(()),
            more => {
                let name = self.framing.name;
                Err(Error::damaged(format_args!("{more} bytes follow the last {name}")))
            }
        }
    }
}
