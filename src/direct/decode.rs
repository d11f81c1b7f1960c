//! Decodes what a read selects of some chunks into the caller's array.

use std::fs::File;
use std::ops::Range;

use super::Transfer;
use super::chunk_selection::ChunkSelection;
use super::convert::{Conversion, copy_run};
use super::locate::{Batch, LocatedChunk, read_neighbours};
use super::storage::Filters;
use crate::base::error::{Error, Result};
use crate::base::memory::with_capacity;
use crate::base::scratch::Scratch;
use crate::base::shared_array::SharedArray;
use crate::base::write_only::WriteOnly;
use crate::chunk::codec::{Codec, expect_size};
use crate::chunk::partial::{PartialDecoder, Remaining, Wanted};
use crate::chunk::reader::ChunkReader;
use crate::chunk::source::Source;

/// A chunk that is stored in no more than this is read with one call, since it fits the L2 cache.
const ONE_READ_BYTES: usize = 512 << 10;

/// An index takes 12 bytes for each part,
/// so an index of more parts would fill a tenth of the cache.
const MOST_INDEXED_PARTS: usize = 1 << 18;

pub(super) struct Decoder<'a> {
    pub(super) transfer: &'a Transfer<'a>,
    pub(super) array: &'a SharedArray<'a>,
    pub(super) file: Option<&'a File>,
}

/// A chunk whose head has been read. Several threads can work on it.
pub(super) struct OpenChunk<'a> {
    chunk: &'a LocatedChunk,
    decoder: PartialDecoder<'a, Selected<'a>>,
}

impl<'a> Decoder<'a> {
    /// Decodes a batch on this thread alone, `group` chunks at a time if that can be done.
    /// It fails if a chunk is one that only HDF5 may read.
    pub(super) fn decode_batch(&self, batch: &Batch, group: usize) -> Result<()> {
        let Some(&number) = self.decode_regular(batch, group)?.first() else { return Ok(()) };
        let error = Error::damaged("it decodes to another size than a chunk has");
        Err(error.within(self.transfer.selection.chunk_offset(number)))
    }

    /// Like [`Decoder::decode_batch`], but returns the numbers of the chunks that HDF5 must read.
    pub(super) fn decode_regular(&self, batch: &Batch, group: usize) -> Result<Vec<usize>> {
        match &self.transfer.storage.filters {
            Filters::Ours(codec) => {
                let decode = |chunks| self.decode_group(codec, chunks, &batch.fetched);
                batch.chunks.chunks(group).try_for_each(decode).map(|()| Vec::new())
            }
            Filters::Gzip(pipeline) => self.inflate_batch(pipeline, batch, group),
        }
    }

    /// `fetched` holds the chunks' bytes, if HDF5 fetched them.
    fn decode_group(&self, codec: &Codec, chunks: &[LocatedChunk], fetched: &[u8]) -> Result<()> {
        if chunks.len() > 1 && self.together(codec, chunks, fetched)? {
            return Ok(());
        }
        chunks.iter().try_for_each(|chunk| self.alone(codec, chunk, fetched))
    }

    /// Decodes the chunks together. Returns false if they must be decoded one by one.
    fn together(&self, codec: &Codec, chunks: &[LocatedChunk], fetched: &[u8]) -> Result<bool> {
        let transfer = self.transfer;
        let Transfer { storage, selection, engine, .. } = *transfer;
        let mut buffer = Scratch::default();
        let mut spans = with_capacity(chunks.len())?;
        let stored = read_neighbours(chunks, self.file, fetched, &mut buffer, &mut spans)?;
        let chunk_bytes = storage.chunk_bytes();
        let bytes = chunks.len() * chunk_bytes;
        let decode =
            |out: WriteOnly<'_, u8>| codec.decode_together(stored, &spans, out, engine.kernel());

        // No chunk holds more than `chunk_bytes` of the selection. So if the first and the last
        // chunk are selected whole, and lie as far apart in the array as is possible, all those
        // between them are selected whole too.
        let packed = |chunk: &LocatedChunk| {
            selection.in_chunk(chunk.number).as_one_run(std::iter::once(0..chunk_bytes))
        };
        if transfer.conversion.is_none()
            && let Some(first) = packed(&chunks[0])
            && packed(&chunks[chunks.len() - 1]).is_some_and(|last| last.end == first.start + bytes)
            && let run = transfer.layout.first_run(first.start..first.start + bytes)
            && run.len() == bytes
        {
            // SAFETY: the run holds just these chunks' bytes, and only this thread has the chunks.
            return Ok(decode(unsafe { self.array.span(run) }));
        }
        let mut decoded = Scratch::new(bytes)?;
        if !decode((&mut decoded[..]).into()) {
            return Ok(false);
        }
        for (chunk, bytes) in chunks.iter().zip(decoded.chunks(chunk_bytes)) {
            let wanted = Selected { in_chunk: selection.in_chunk(chunk.number), transfer };
            // SAFETY: only this thread has the chunk.
            unsafe { wanted.scatter(0, bytes, self.array) };
        }
        Ok(true)
    }

    fn alone(&self, codec: &Codec, chunk: &LocatedChunk, fetched: &[u8]) -> Result<()> {
        let source = chunk.source(self.file, fetched);
        if matches!(source, Source::File { len: ..=ONE_READ_BYTES, .. }) && chunk.index().is_none()
        {
            let mut stored = Scratch::new(source.len())?;
            source.read(0, &mut stored)?;
            return self.open(codec, chunk, Source::Memory(&stored), 1)?.drain();
        }
        self.open(codec, chunk, source, 1)?.drain()
    }

    /// Reads a chunk's header, and prepares to decode it on about `threads` threads.
    pub(super) fn open<'c>(
        &self,
        codec: &Codec,
        chunk: &'c LocatedChunk,
        source: Source<'c>,
        threads: usize,
    ) -> Result<OpenChunk<'c>>
    where
        'a: 'c,
    {
        let transfer = self.transfer;
        let Transfer { storage, selection, engine, .. } = *transfer;
        let wanted = Selected { in_chunk: selection.in_chunk(chunk.number), transfer };
        let start_reading = || {
            let mut reader = ChunkReader::new(codec, source, engine.kernel())?;
            expect_size(reader.parts.decoded_bytes(), storage.chunk_bytes())?;
            let is_worth_an_index = wanted.in_chunk.bytes < storage.chunk_bytes()
                && (2..=MOST_INDEXED_PARTS).contains(&reader.parts.framing.parts());
            if is_worth_an_index && chunk.can_cache_index() {
                reader.start_index()?;
            }
            Ok((reader.parts.clone(), Remaining::Unread(reader)))
        };
        let (parts, remaining) = match chunk.index() {
            Some(index) => (index.parts.clone(), Remaining::indexed(index, source, &wanted)),
            None => start_reading()
                .map_err(|error: Error| error.within(&wanted.in_chunk.chunk_offset))?,
        };
        // SAFETY: a read locates each chunk once, and opens it once. No other thread has it yet.
        let decoder = unsafe {
            PartialDecoder::new(parts, remaining, wanted, self.array, engine.kernel(), threads)
        };
        Ok(OpenChunk { chunk, decoder })
    }
}

impl OpenChunk<'_> {
    /// Decodes pieces of the chunk until none is left for any thread to take.
    pub(super) fn drain(&self) -> Result<()> {
        let Selected { in_chunk, transfer } = &self.decoder.wanted;
        self.decoder.drain().map_err(|error| error.within(&in_chunk.chunk_offset))?;
        if let Some(index) = self.decoder.take_index() {
            self.chunk.cache_index(transfer.storage, index);
        }
        Ok(())
    }
}

/// Maps a chunk's selected bytes to the caller's array.
pub(super) struct Selected<'a> {
    pub(super) in_chunk: ChunkSelection<'a>,
    pub(super) transfer: &'a Transfer<'a>,
}

// SAFETY: each selected byte lies in one chunk, and has a packed offset of its own. `ArrayLayout`
// maps different packed offsets to different bytes of the array.
unsafe impl Wanted for Selected<'_> {
    fn bounds(&self) -> Range<usize> {
        self.in_chunk.bounds.clone()
    }

    fn touches(&self, span: Range<usize>) -> bool {
        self.in_chunk.touches(span)
    }

    fn as_one_run(&self, spans: impl Iterator<Item = Range<usize>>) -> Option<Range<usize>> {
        self.transfer.run_in_array(&self.in_chunk, spans)
    }

    #[inline(always)]
    fn for_each_run(&self, span: Range<usize>, mut visit: impl FnMut(Range<usize>, Range<usize>)) {
        let growth = Conversion::growth(self.transfer.conversion);
        self.in_chunk.for_each_run(span, |run| {
            self.transfer.layout.for_each_run(run.packed..run.packed + run.len, |done, to| {
                let from = run.in_chunk + done;
                visit(from..from + to.len(), to.start * growth..to.end * growth);
            });
        });
    }

    #[inline(always)]
    fn copy(&self, from: &[u8], to: WriteOnly<'_, u8>) {
        copy_run(self.transfer.conversion, from, to, self.transfer.engine.kernel());
    }
}
