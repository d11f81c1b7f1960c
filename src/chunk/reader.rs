//! Reads a stored chunk once, front to back, in pieces of whole parts.
//!
//! One pass reads a file's bytes, finds the parts in them, and feeds the checksum. So a piece is
//! still in cache when it is decoded, and no byte is read twice.

use super::codec::Codec;
use super::fletcher::{self, Fletcher};
use super::index::Index;
use super::parts::Parts;
use super::source::Source;
use crate::base::error::Result;
use crate::base::memory::reserve;
use crate::base::scratch::Scratch;
use crate::coding::framing::{COUNT_BYTES, PartCursor, PartSpan};
use crate::kernels::Kernel;

pub(crate) struct ChunkReader<'a> {
    source: Source<'a>,
    pub(crate) parts: Parts,
    kernel: Kernel,
    cursor: PartCursor,
    /// The bytes after the cursor that have already been read from a file.
    ahead: Vec<u8>,
    /// The checksum of the bytes before the cursor, if the chunk ends with one.
    checksum: Option<Fletcher>,
    /// Where the parts so far lie, if an index was asked for.
    index: Option<Index>,
}

impl<'a> ChunkReader<'a> {
    /// Reads the chunk's head.
    pub(crate) fn new(codec: &Codec, source: Source<'a>, kernel: Kernel) -> Result<Self> {
        let end = source.len().saturating_sub(codec.checksum_bytes());
        let mut first = [0; Parts::HEAD_BYTES];
        let head = match source {
            Source::Memory(chunk) => &chunk[..end],
            Source::File { .. } => {
                let head = &mut first[..end.min(Parts::HEAD_BYTES)];
                source.read(0, head).map(|()| &*head)?
            }
        };
        let parts = Parts::from_head(&codec.filter, head, end)?;
        let at = parts.framing.start;
        let ahead = if let Source::File { .. } = source { head[at..].to_vec() } else { Vec::new() };
        let checksum = codec.has_fletcher32.then(|| Fletcher::of(&head[..at], kernel));
        let cursor = parts.framing.cursor();
        Ok(Self { source, parts, kernel, cursor, ahead, checksum, index: None })
    }

    /// Makes [`ChunkReader::finish`] return an index. If the chunk has `fletcher32`, the index
    /// holds a digest of each part, so that a part that is read again is still checked.
    pub(crate) fn start_index(&mut self) -> Result<()> {
        Index::new(self.parts.clone(), self.checksum.is_some())
            .map(|index| self.index = Some(index))
    }

    pub(crate) fn is_at_end(&self) -> bool {
        self.cursor.parts_left() == 0
    }

    /// Advances over up to `count` parts. Returns bytes that hold them, and lists them in `spans`.
    pub(crate) fn next_piece<'b>(
        &mut self,
        count: usize,
        buffer: &'b mut Scratch,
        spans: &mut Vec<PartSpan>,
    ) -> Result<&'b [u8]>
    where
        'a: 'b,
    {
        let start = self.cursor.offset();
        let left = self.cursor.parts_left();
        let remaining = self.parts.framing.end - start;
        let count = count.min(left);
        spans.clear();
        reserve(spans, count)?;

        let mut piece = Piece::new(self.source, start, &self.ahead, buffer)?;
        // A part's size is guessed a little over the average, so that one read is usually enough.
        let average = remaining / left.max(1);
        let guess = average + average / 64 + 1;
        let mut size = 0;
        for later_parts in (0..count).rev() {
            let later_bytes = guess.saturating_mul(later_parts);
            piece.hold(remaining.min(size + COUNT_BYTES), later_bytes + guess)?;
            let PartSpan { part, span } = self.cursor.pass(&piece.bytes()[size..])?;
            piece.hold(span.end - start, later_bytes)?;
            spans.push(PartSpan { part, span: size..span.end - start });
            size = span.end - start;
        }

        let stored = piece.into_bytes();
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&stored[..size], self.kernel);
        }
        if let Some(index) = &mut self.index {
            spans.iter().for_each(|each| index.push(&stored[each.span.clone()]));
        }
        if let Source::File { .. } = self.source {
            self.ahead.clear();
            reserve(&mut self.ahead, stored.len() - size)?;
            self.ahead.extend_from_slice(&stored[size..]);
        }
        Ok(stored)
    }

    /// After the last part: checks that the chunk ends there, and that it passes its checksum.
    pub(crate) fn finish(&mut self) -> Result<Option<Index>> {
        self.cursor.clone().finish(&[])?;
        if let Some(checksum) = &self.checksum {
            let mut stored = [0; fletcher::BYTES];
            if self.ahead.len() == stored.len() {
                stored.copy_from_slice(&self.ahead);
            } else {
                self.source.read(self.cursor.offset(), &mut stored)?;
            }
            checksum.check(&stored)?;
        }
        Ok(self.index.take())
    }
}

/// A chunk's bytes from `start` on, as far as they have been read.
struct Piece<'b> {
    source: Source<'b>,
    start: usize,
    buffer: &'b mut Scratch,
    held: usize,
}

impl<'b> Piece<'b> {
    /// `ahead` is what has already been read from `start` on.
    fn new(
        source: Source<'b>,
        start: usize,
        ahead: &[u8],
        buffer: &'b mut Scratch,
    ) -> Result<Self> {
        buffer.grow(ahead.len(), 0)?;
        buffer[..ahead.len()].copy_from_slice(ahead);
        let held =
            if let Source::Memory(chunk) = source { chunk.len() - start } else { ahead.len() };
        Ok(Self { source, start, buffer, held })
    }

    /// Ensures that the first `needed` bytes are in memory. If that takes a read, it reads `more`
    /// bytes ahead.
    #[inline]
    fn hold(&mut self, needed: usize, more: usize) -> Result<()> {
        if self.held < needed {
            let end = needed.saturating_add(more).min(self.source.len() - self.start);
            self.buffer.grow(end, self.held)?;
            self.source.read(self.start + self.held, &mut self.buffer[self.held..end])?;
            self.held = end;
        }
        Ok(())
    }

    #[inline]
    fn bytes(&self) -> &[u8] {
        match self.source {
            Source::Memory(chunk) => &chunk[self.start..],
            Source::File { .. } => &self.buffer[..self.held],
        }
    }

    fn into_bytes(self) -> &'b [u8] {
        match self.source {
            Source::Memory(chunk) => &chunk[self.start..],
            Source::File { .. } => &self.buffer[..self.held],
        }
    }
}
