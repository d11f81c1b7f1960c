//! Decodes a range of a chunk's bytes.

use std::ops::Range;

use super::codec::Codec;
use super::partial::{PartialDecoder, Remaining, Wanted};
use super::reader::ChunkReader;
use super::source::Source;
use crate::base::error::{Error, Result};
use crate::base::pool;
use crate::base::write_only::WriteOnly;
use crate::kernels::engine::Engine;

impl Codec {
    /// Fills `data` with a chunk's decoded bytes from `offset` on.
    ///
    /// It decodes only the segments or blocks that hold them, but checks `fletcher32` in full.
    pub fn decode_range(
        &self,
        chunk: &[u8],
        offset: usize,
        data: &mut [u8],
        engine: Engine,
    ) -> Result<()> {
        self.decode_range_to(chunk, offset, data.into(), engine)
    }

    pub(crate) fn decode_range_to(
        &self,
        chunk: &[u8],
        offset: usize,
        data: WriteOnly<'_, u8>,
        engine: Engine,
    ) -> Result<()> {
        let reader = ChunkReader::new(self, Source::Memory(chunk), engine.kernel())?;
        let parts = reader.parts.clone();
        let range = offset..offset.saturating_add(data.len());
        let total = parts.decoded_bytes();
        // If the range is out of bounds, the chunk is still checked: damage may be why.
        let wanted = ByteRange(if range.end <= total { range.clone() } else { 0..0 });
        let threads = engine.threads_for(wanted.0.len());
        let output = data.into();
        let remaining = Remaining::Unread(reader);
        // SAFETY: `output` is borrowed uniquely, and this is its only decoder.
        let decoder = unsafe {
            PartialDecoder::new(parts, remaining, wanted, &output, engine.kernel(), threads)
        };
        pool::for_each(threads, 0..threads, |_| decoder.drain())?;
        if range.end > total {
            return Err(Error::input(format!(
                "bytes {range:?} are not within the {total} that the chunk holds"
            )));
        }
        Ok(())
    }
}

/// The wanted bytes, which fill the output.
struct ByteRange(Range<usize>);

impl ByteRange {
    fn overlap(&self, span: Range<usize>) -> Range<usize> {
        self.0.start.max(span.start)..self.0.end.min(span.end)
    }

    fn in_output(&self, span: &Range<usize>) -> Range<usize> {
        span.start - self.0.start..span.end - self.0.start
    }
}

// SAFETY: each byte goes to its own offset from the start of the range.
unsafe impl Wanted for ByteRange {
    fn bounds(&self) -> Range<usize> {
        self.0.clone()
    }

    fn touches(&self, span: Range<usize>) -> bool {
        !self.overlap(span).is_empty()
    }

    fn as_one_run(&self, mut spans: impl Iterator<Item = Range<usize>>) -> Option<Range<usize>> {
        let first = spans.next()?;
        let all = spans
            .try_fold(first, |all, next| (all.end == next.start).then_some(all.start..next.end))?;
        (self.overlap(all.clone()) == all).then(|| self.in_output(&all))
    }

    fn for_each_run(&self, span: Range<usize>, mut visit: impl FnMut(Range<usize>, Range<usize>)) {
        let common = self.overlap(span);
        if !common.is_empty() {
            visit(common.clone(), self.in_output(&common));
        }
    }
}
