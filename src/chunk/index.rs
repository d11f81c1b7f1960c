//! Where each part of a chunk lies, so that some can be read without the rest.

use super::parts::Parts;
use super::source::Source;
use crate::base::error::{Error, Result};
use crate::base::memory::with_capacity;
use crate::base::scratch::Scratch;
use crate::coding::framing::{COUNT_BYTES, PartSpan};

/// Extra bytes after the last part, so that a kernel's wide loads need no bounds handling.
const SLACK: usize = 64;

/// The parts of a chunk whose framing and checksum have been checked.
pub(crate) struct Index {
    pub(crate) parts: Parts,
    /// Where each part starts in the chunk, and where the last ends.
    offsets: Vec<usize>,
    /// The CRC-32 of each part's stored bytes.
    digests: Option<Vec<u32>>,
}

impl Index {
    /// An empty index, with capacity for every part.
    pub(super) fn new(parts: Parts, with_digests: bool) -> Result<Self> {
        // Each part takes at least the bytes of its count,
        // so a damaged header cannot ask for much memory.
        let most = parts.framing.parts().min(parts.framing.end / COUNT_BYTES);
        let mut offsets = with_capacity(most + 1)?;
        offsets.push(parts.framing.start);
        Ok(Self { parts, offsets, digests: with_digests.then(|| with_capacity(most)).transpose()? })
    }

    /// Adds the next part, given its stored bytes.
    pub(super) fn push(&mut self, framed: &[u8]) {
        self.offsets.push(self.offsets[self.offsets.len() - 1] + framed.len());
        if let Some(digests) = &mut self.digests {
            digests.push(crc32fast::hash(framed));
        }
    }

    /// The memory that this value takes.
    pub(crate) fn footprint(&self) -> usize {
        size_of::<Self>()
            + 8 * self.offsets.capacity()
            + 4 * self.digests.as_ref().map_or(0, Vec::capacity)
    }

    /// Where a part lies in the chunk.
    pub(crate) fn span_of(&self, part: usize) -> PartSpan {
        PartSpan { part, span: self.offsets[part]..self.offsets[part + 1] }
    }

    /// Reads some parts end to end into `buffer`, with one read for each run of neighbours.
    ///
    /// `spans` gives their spans in the chunk, and is left with their spans in `buffer`.
    pub(crate) fn gather(
        &self,
        source: Source<'_>,
        spans: &mut [PartSpan],
        buffer: &mut Scratch,
    ) -> Result<()> {
        buffer.grow(spans.iter().map(|each| each.span.len()).sum::<usize>() + SLACK, 0)?;
        let mut at = 0;
        for neighbours in spans.chunk_by_mut(|a, b| a.part + 1 == b.part) {
            let start = neighbours[0].span.start;
            let end = neighbours[neighbours.len() - 1].span.end;
            source.read(start, &mut buffer[at..at + end - start])?;
            for each in neighbours {
                let span = at..at + each.span.len();
                self.check_unchanged(each, &buffer[span.clone()])?;
                at = span.end;
                each.span = span;
            }
        }
        Ok(())
    }

    fn check_unchanged(
        &self,
        &PartSpan { part, ref span }: &PartSpan,
        framed: &[u8],
    ) -> Result<()> {
        let framing = &self.parts.framing;
        let has_digest = |digests: &Vec<u32>| digests[part] == crc32fast::hash(framed);
        if framing.stored_size(part, span.start, framed) == Ok(framed.len())
            && self.digests.as_ref().is_none_or(has_digest)
        {
            return Ok(());
        }
        let name = framing.name;
        Err(Error::damaged(format_args!("{name} {part} has changed since the chunk was checked")))
    }
}
