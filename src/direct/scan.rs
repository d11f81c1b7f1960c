//! Decodes a dataset's chunks on all threads, and names those that are bad.
//!
//! HDF5 looks up each chunk by its offset, as it does for a reader. So a chunk that the index holds
//! but no lookup finds, which would read as fill values, counts as bad.

use std::ops::Range;

use super::Host;
use super::copy::digest;
use super::selection::Coordinates;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::pool;
use crate::base::scratch::Scratch;
use crate::chunk::codec::Codec;
use crate::chunk::pipeline::{Cause, Damage, ForeignDecoder, Pipeline, Stage};
use crate::hdf5::{Dataset, ForeignFilter, Hid, OpenDataset};
use crate::kernels::engine::Engine;

/// The decoded size of the chunks that a thread takes at a time.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_CHUNKS: usize = 512;
/// Bounds the threads that each hold a large chunk.
const HELD_BYTES: usize = 32 << 20;

pub(crate) enum Chunks<'a> {
    /// Those that hold some of a box: its first element, and its lengths.
    Within(&'a [usize], &'a [usize]),
    /// Their offsets, end to end.
    Listed(&'a [usize]),
}

pub(crate) enum Finding<'a> {
    /// So many more chunks have been judged.
    Progress(usize),
    Bad(&'a [usize], Damage),
}

#[derive(Default)]
struct Batch {
    /// Each chunk's place among those to scan, and its filter mask.
    chunks: Vec<(usize, u32)>,
    /// Where each of those chunks lies in `stored`.
    spans: Vec<Range<usize>>,
    stored: Scratch,
    bad: Vec<(usize, Damage)>,
    count: usize,
}

struct Scan<'a> {
    chunks: Chunks<'a>,
    shape: Vec<usize>,
    chunk: Vec<usize>,
    element_bytes: usize,
    filters_edge_chunks: bool,
    /// Each one's number, flags and options.
    filters: Vec<(i32, u32, Vec<u32>)>,
    pipeline: Pipeline,
    /// The same filters, if chunks of theirs can be decoded together.
    codec: Option<Codec>,
}

impl Host<'_> {
    /// `element_bytes` is the size of an element in the file. Findings come in the chunks' order.
    /// A filter that cannot be run ends the decoding of its chunk, which then counts as good.
    pub(crate) fn scan(
        self,
        dataset: Hid,
        element_bytes: usize,
        chunks: Chunks<'_>,
        report: &mut dyn FnMut(Finding<'_>) -> Result<()>,
    ) -> Result<()> {
        let dataset = &self.dataset(dataset);
        let scan = Scan::new(dataset, element_bytes, chunks)?;
        let stages = scan.pipeline.stages.iter().zip(&scan.filters);
        let foreign = stages.map(|(stage, (number, _, options))| match stage {
            Stage::Foreign => ForeignFilter::new(dataset, *number, options),
            _ => Ok(None),
        });
        scan.run(dataset, &foreign.collect::<Result<Vec<_>>>()?, report)
    }

    /// A hash of the chunks as they are stored, with their filter masks. It fails if one is missing.
    pub(crate) fn digest_stored(
        self,
        dataset: Hid,
        element_bytes: usize,
        chunks: Chunks<'_>,
    ) -> Result<u128> {
        let dataset = &self.dataset(dataset);
        let (scan, mut stored) = (Scan::new(dataset, element_bytes, chunks)?, Scratch::default());
        (0..scan.count()).try_fold(0_u128, |all, place| {
            dataset.pause()?;
            let found = scan.fetch(dataset, place, &mut stored, 0);
            let (size, mask) = found.map_err(|error| error.within(scan.offset(place)))?;
            Ok(digest(bytemuck::cast_slice(&[all, mask.into(), digest(&stored[..size])])))
        })
    }
}

/// The error for a filter that cannot be run.
fn undecided() -> Error {
    Error::options("only HDF5 can decode it")
}

impl<'a> Scan<'a> {
    fn new(dataset: &OpenDataset<'_>, element_bytes: usize, chunks: Chunks<'a>) -> Result<Self> {
        let hdf5 = dataset.hdf5;
        let failure = || hdf5.failure("cannot describe it");
        let dcpl = hdf5.own((hdf5.H5Dget_create_plist)(dataset.id)).ok_or_else(failure)?;
        let (chunk, shape) = (hdf5.chunk_shape(dcpl.id).ok_or_else(failure)?, dataset.shape()?);
        let chunk_bytes = chunk.iter().fold(element_bytes, |bytes, &n| bytes.saturating_mul(n));
        if chunk_bytes == 0 || shape.len() != chunk.len() {
            return Err(Error::new(ErrorKind::Damaged, "its chunk shape is not valid"));
        }
        let filters = hdf5.all_options(dcpl.id)?;
        let stages =
            Vec::from_iter(filters.iter().map(|(id, _, options)| Stage::new(*id, options)));
        let codec = match &stages[..] {
            [Stage::Ours(filter), rest @ ..] if matches!(rest, [] | [Stage::Fletcher32]) => {
                Some(Codec { filter: filter.clone(), has_fletcher32: !rest.is_empty() })
            }
            _ => None,
        };
        let filters_edge_chunks = hdf5.filters_edge_chunks(dcpl.id);
        let pipeline = Pipeline { stages, chunk_bytes };
        Ok(Self {
            chunks,
            shape,
            chunk,
            element_bytes,
            filters_edge_chunks,
            filters,
            pipeline,
            codec,
        })
    }

    fn run(
        &self,
        dataset: &OpenDataset<'_>,
        foreign: &[Option<ForeignFilter<'_>>],
        report: &mut dyn FnMut(Finding<'_>) -> Result<()>,
    ) -> Result<()> {
        let (count, chunk_bytes, engine) =
            (self.count(), self.pipeline.chunk_bytes, Engine::default());
        // Another plugin runs inside HDF5, and so only on this thread.
        let needs_hdf5 = foreign.iter().any(Option::is_some);
        let through_hdf5 =
            |at: usize, data: &[u8]| foreign[at].as_ref().ok_or_else(undecided)?.decode(data);
        let threads = engine.threads_for(count.saturating_mul(chunk_bytes.max(1024)));
        let threads = if needs_hdf5 { 1 } else { threads.min((HELD_BYTES / chunk_bytes).max(2)) };
        let each = engine.with_threads(engine.threads() / threads.min(count.max(1)));
        let together = (BATCH_BYTES / chunk_bytes).clamp(1, BATCH_CHUNKS);
        let slots = if chunk_bytes > BATCH_BYTES { threads + 1 } else { 2 * threads };
        let mut places = 0..count;
        pool::pipeline(
            threads,
            &mut Vec::from_iter(std::iter::repeat_with(Batch::default).take(slots)),
            &mut |batch| {
                batch.count = together.min(places.len());
                places.by_ref().take(together).try_for_each(|at| self.add(dataset, at, batch))?;
                if needs_hdf5 {
                    self.judge(batch, each, &through_hdf5)?;
                }
                Ok(batch.count > 0)
            },
            &|batch| self.judge(batch, each, &|_, _| Err(undecided())),
            &mut |batch| {
                batch.bad.sort_by_key(|(at, _)| *at);
                for (at, damage) in batch.bad.drain(..) {
                    report(Finding::Bad(&self.offset(at), damage))?;
                }
                report(Finding::Progress(batch.count))
            },
        )
    }

    /// Along each axis of a box, the numbers of the chunks that it touches.
    fn touched<'b>(
        &'b self,
        first: &'b [usize],
        lengths: &'b [usize],
    ) -> impl DoubleEndedIterator<Item = Range<usize>> + ExactSizeIterator {
        let axes = first.iter().zip(lengths).zip(&self.chunk);
        axes.map(|((first, length), &chunk)| first / chunk..(first + length).div_ceil(chunk))
    }

    fn count(&self) -> usize {
        match self.chunks {
            Chunks::Within(first, lengths) => self
                .touched(first, lengths)
                .fold(1, |count, along| count.saturating_mul(along.len())),
            Chunks::Listed(offsets) => offsets.len() / self.chunk.len(),
        }
    }

    fn offset(&self, mut place: usize) -> Coordinates {
        let rank = self.chunk.len();
        match self.chunks {
            Chunks::Within(first, lengths) => {
                let mut offset: Coordinates = first.iter().copied().collect();
                for (axis, along) in self.touched(first, lengths).enumerate().rev() {
                    offset.values[axis] = (along.start + place % along.len()) * self.chunk[axis];
                    place /= along.len();
                }
                offset
            }
            Chunks::Listed(offsets) => offsets[place * rank..][..rank].iter().copied().collect(),
        }
    }

    /// Puts a chunk's stored bytes in `stored` from `start` on. Returns their number and its mask.
    fn fetch(
        &self,
        dataset: &OpenDataset<'_>,
        place: usize,
        stored: &mut Scratch,
        start: usize,
    ) -> Result<(usize, u32)> {
        let limit = self.pipeline.most_filtered_bytes();
        let missing = || Error::damaged("its entry in the chunk index is missing or impossible");
        dataset.fetch_with_mask(&self.offset(place), limit, stored, start)?.ok_or_else(missing)
    }

    /// Adds a chunk's stored bytes to `batch`, or the cause why they cannot be had.
    fn add(&self, dataset: &OpenDataset<'_>, place: usize, batch: &mut Batch) -> Result<()> {
        let start = batch.spans.last().map_or(0, |span| span.end);
        match self.fetch(dataset, place, &mut batch.stored, start) {
            Ok((size, mask)) => {
                // No filter mask marks an edge chunk that is stored unfiltered.
                let is_plain =
                    !self.filters_edge_chunks && *self.inside(&self.offset(place)) != *self.chunk;
                batch.chunks.push((place, if is_plain { u32::MAX } else { mask }));
                batch.spans.push(start..start + size);
            }
            Err(error) if error.kind() == ErrorKind::Memory => return Err(error),
            Err(error) => batch.bad.push((place, Damage { cause: Cause::Unreadable, error })),
        }
        Ok(())
    }

    /// The lengths of that part of a chunk which lies inside the dataset.
    fn inside(&self, offset: &[usize]) -> Coordinates {
        let axes = offset.iter().zip(&self.shape).zip(&self.chunk);
        axes.map(|((&at, length), &chunk)| length.saturating_sub(at).min(chunk)).collect()
    }

    /// Decodes the batch's chunks, and leaves only the list of the bad ones.
    fn judge(&self, batch: &mut Batch, engine: Engine, foreign: ForeignDecoder<'_>) -> Result<()> {
        let Batch { chunks, spans, stored, bad, .. } = batch;
        let chunk_bytes = self.pipeline.chunk_bytes;
        let group = self
            .codec
            .as_ref()
            .map_or(1, |codec| codec.chunks_together(chunk_bytes, engine.kernel()));
        for (chunks, spans) in chunks.chunks(group).zip(spans.chunks(group)) {
            if let Some(codec) = &self.codec
                && chunks.len() > 1
                && chunks.iter().all(|&(_, mask)| mask == 0)
                && let mut out = Scratch::new(chunks.len() * chunk_bytes)?
                && codec.decode_together(stored, spans, (&mut out[..]).into(), engine.kernel())
            {
                continue;
            }
            for (&(place, mask), span) in chunks.iter().zip(spans) {
                let size =
                    self.pipeline.decode(&stored[span.clone()], mask, engine, foreign, <[u8]>::len);
                match size {
                    Ok(size) if size == chunk_bytes || self.is_short_but_whole(place, size) => {}
                    Ok(size) => bad.push((place, Damage::wrong_size(size, chunk_bytes))),
                    Err(damage) if damage.error == undecided() => {}
                    Err(damage) if damage.error.kind() == ErrorKind::Memory => {
                        return Err(damage.error);
                    }
                    Err(damage) => bad.push((place, damage)),
                }
            }
        }
        chunks.clear();
        spans.clear();
        Ok(())
    }

    /// Some writers end an edge chunk at its last value. This filter never does.
    fn is_short_but_whole(&self, place: usize, size: usize) -> bool {
        let Pipeline { stages, chunk_bytes } = &self.pipeline;
        let inside = self.inside(&self.offset(place));
        let axes = inside.iter().zip(&self.chunk);
        let last = axes.fold(0, |at, (length, chunk)| at * chunk + length.saturating_sub(1));
        let is_ours = stages.iter().any(|stage| matches!(stage, Stage::Ours(_)));
        !(stages.is_empty() || is_ours || inside.contains(&0))
            && ((last + 1) * self.element_bytes..*chunk_bytes).contains(&size)
    }
}
