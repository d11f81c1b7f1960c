//! Decodes the wanted parts of one chunk, straight into the array where it can.

use std::fs::File;
use std::ops::Range;
use std::sync::Mutex;

use super::Transfer;
use super::array::SharedArray;
use super::chunk_selection::ChunkSelection;
use super::convert::{Conversion, copy_run};
use super::locate::LocatedChunk;
use crate::base::error::{Error, Result};
use crate::base::memory::reserve;
use crate::base::pool::lock;
use crate::base::scratch::Scratch;
use crate::chunk::codec::expect_size;
use crate::chunk::index::Index;
use crate::chunk::parts::Parts;
use crate::chunk::reader::ChunkReader;
use crate::chunk::source::Source;
use crate::coding::framing::PartSpan;

/// A thread takes parts that decode to about this much at a time, so that they stay in its cache.
const PIECE_BYTES: usize = 512 << 10;
const PIECE_PARTS: usize = 4096;

/// A chunk that is stored in no more than this is read with one call.
const ONE_READ_BYTES: usize = 512 << 10;

/// An index takes memory for each part, so none is kept for a chunk with more.
const MOST_INDEXED_PARTS: usize = 1 << 18;

pub(super) struct Decoder<'a> {
    pub(super) transfer: &'a Transfer<'a>,
    pub(super) array: &'a SharedArray<'a>,
    pub(super) file: Option<&'a File>,
}

/// What no thread has taken yet of a chunk.
#[expect(clippy::large_enum_variant, reason = "a box would cost an allocation for each chunk")]
enum Remaining<'a> {
    /// On a first visit, all of the chunk is read and checked.
    Unread(ChunkReader<'a>),
    /// On a later one, only the wanted parts among these are.
    Indexed(&'a Index, Range<usize>),
    Nothing,
}

/// A chunk whose head has been read. Several threads can work on it.
pub(super) struct OpenChunk<'a> {
    chunk: &'a LocatedChunk,
    source: Source<'a>,
    selected: ChunkSelection<'a>,
    parts: Parts,
    /// How many parts are decoded side by side, and how many a thread takes at a time.
    group: usize,
    piece: usize,
    rest: Mutex<Remaining<'a>>,
}

impl<'a> Decoder<'a> {
    /// Decodes a chunk on this thread alone. `fetched` holds its bytes, if HDF5 fetched them.
    pub(super) fn alone(&self, chunk: &LocatedChunk, fetched: &[u8]) -> Result<()> {
        let source = chunk.source(self.file, fetched);
        if matches!(source, Source::File { len: ..=ONE_READ_BYTES, .. }) && chunk.index().is_none()
        {
            let mut stored = Scratch::new(source.len())?;
            source.read(0, &mut stored)?;
            return self.drain(&self.open(chunk, Source::Memory(&stored), 1)?);
        }
        self.drain(&self.open(chunk, source, 1)?)
    }

    /// Readies a chunk for about `sharing` threads.
    pub(super) fn open<'c>(
        &self,
        chunk: &'c LocatedChunk,
        source: Source<'c>,
        sharing: usize,
    ) -> Result<OpenChunk<'c>>
    where
        'a: 'c,
    {
        let Transfer { storage, selection, engine, .. } = *self.transfer;
        let selected = selection.in_chunk(chunk.number);
        let start_reading = || {
            let mut reader = ChunkReader::new(&storage.codec, source, engine.kernel())?;
            expect_size(reader.parts.decoded_bytes(), storage.chunk_bytes())?;
            let is_worth_an_index = selected.bytes < storage.chunk_bytes()
                && (2..=MOST_INDEXED_PARTS).contains(&reader.parts.framing.parts());
            if is_worth_an_index && chunk.can_cache_index() {
                reader.remember(true)?;
            }
            Ok((reader.parts.clone(), Remaining::Unread(reader)))
        };
        let (parts, rest) = match chunk.index() {
            Some(index) => (
                index.parts.clone(),
                Remaining::Indexed(index, index.parts.framing.holding(selected.bounds.clone())),
            ),
            None => start_reading().map_err(|error: Error| error.within(&selected.corner))?,
        };
        self.scatter(&selected, parts.framing.bytes, parts.tail());

        let wanted = parts.framing.holding(selected.bounds.clone()).len();
        let group = parts.group_size(wanted, sharing, engine.kernel());
        let bytes = PIECE_BYTES.min(storage.chunk_bytes() / sharing);
        let piece =
            group * (bytes / (group * parts.framing.part_bytes)).clamp(1, PIECE_PARTS / group);
        Ok(OpenChunk { chunk, source, selected, parts, group, piece, rest: Mutex::new(rest) })
    }

    /// Decodes pieces of a chunk until no thread has any left to take.
    pub(super) fn drain(&self, chunk: &OpenChunk<'_>) -> Result<()> {
        let (mut buffer, mut wanted) = (Scratch::default(), Vec::new());
        let mut decode_all = || {
            while let Some(stored) = self.take_piece(chunk, &mut buffer, &mut wanted)? {
                wanted
                    .chunks(chunk.group)
                    .try_for_each(|group| self.decode(chunk, stored, group))?;
            }
            Ok(())
        };
        decode_all().map_err(|error: Error| error.within(&chunk.selected.corner))
    }

    /// Reads the next piece, and lists in `wanted` those of its parts that hold some of the selection.
    fn take_piece<'b, 'c: 'b>(
        &self,
        chunk: &OpenChunk<'c>,
        buffer: &'b mut Scratch,
        wanted: &mut Vec<PartSpan>,
    ) -> Result<Option<&'b [u8]>> {
        let is_wanted = |part| chunk.selected.touches(chunk.parts.framing.decoded_span(part));
        let mut rest = lock(&chunk.rest);
        match &mut *rest {
            Remaining::Nothing => Ok(None),
            Remaining::Unread(reader) => {
                let stored = reader.next_piece(chunk.piece, buffer, wanted)?;
                if reader.is_at_end() {
                    if let Some(index) = reader.finish()? {
                        chunk.chunk.cache_index(self.transfer.storage, index);
                    }
                    *rest = Remaining::Nothing;
                }
                drop(rest);
                wanted.retain(|entry| is_wanted(entry.part));
                Ok(Some(stored))
            }
            &mut Remaining::Indexed(index, ref mut parts) => {
                wanted.clear();
                reserve(wanted, chunk.piece.min(parts.len()))?;
                wanted.extend(
                    parts
                        .filter(|&part| is_wanted(part))
                        .take(chunk.piece)
                        .map(|part| index.place(part)),
                );
                drop(rest);
                if wanted.is_empty() {
                    return Ok(None);
                }
                index.gather(chunk.source, wanted, buffer)?;
                Ok(Some(buffer))
            }
        }
    }

    fn decode(&self, chunk: &OpenChunk<'_>, stored: &[u8], group: &[PartSpan]) -> Result<()> {
        let Transfer { layout, conversion, engine, .. } = *self.transfer;
        let (framing, kernel) = (&chunk.parts.framing, engine.kernel());
        let spans = || group.iter().map(|entry| framing.decoded_span(entry.part));
        if conversion.is_none()
            && let Some(packed) = chunk.selected.as_one_run(spans())
            && let run = layout.first_run(packed.clone())
            && run.len() == packed.len()
        {
            // SAFETY: only this thread took these parts, and each selected byte of a part has a
            // place of its own in the array.
            return chunk.parts.decode(stored, group, unsafe { self.array.span(run) }, kernel);
        }
        let mut decoded = Scratch::new(spans().map(|span| span.len()).sum())?;
        chunk.parts.decode(stored, group, (&mut decoded[..]).into(), kernel)?;
        for (span, bytes) in spans().zip(decoded.chunks(framing.part_bytes)) {
            self.scatter(&chunk.selected, span.start, bytes);
        }
        Ok(())
    }

    /// Copies what is selected of `bytes`, which the chunk holds from `start` on, to the array.
    fn scatter(&self, selected: &ChunkSelection<'_>, start: usize, bytes: &[u8]) {
        let Transfer { layout, conversion, engine, .. } = *self.transfer;
        let growth = Conversion::growth(conversion);
        if bytes.is_empty() {
            return;
        }
        selected.for_each_run(start..start + bytes.len(), |run| {
            layout.for_each_run(run.packed..run.packed + run.len, |done, span| {
                let from = &bytes[run.in_chunk - start + done..][..span.len()];
                let span = span.start * growth..span.end * growth;
                // SAFETY: only this thread has these bytes of the chunk, and each selected byte
                // has a place of its own in the array.
                copy_run(conversion, from, unsafe { self.array.span(span) }, engine.kernel());
            });
        });
    }
}
