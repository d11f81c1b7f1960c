//! The rows that wait to be appended to a dataset, and how they are stored.
//!
//! New chunks go through the chunk writer. A chunk that holds earlier rows is completed by HDF5's
//! ordinary write, with the new rows only, or under SWMR by `resume.rs`.

mod resume;

use std::ops::Range;
use std::sync::Arc;

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::{guarded, with_capacity};
use crate::chunk::codec::Codec;
use crate::direct::Transfer;
use crate::direct::array::ArrayLayout;
use crate::direct::file_state::FileState;
use crate::direct::outcome::Unhandled;
use crate::direct::selection::Selection;
use crate::direct::storage::Chunking;
use crate::direct::write::{Batch, ChunkWriter};
use crate::hdf5::{AxisSelection, ChunkStatus, Dataset};
use crate::kernels::engine::Engine;

/// The buffer holds this much, or one row of chunks if that is more. The limits keep the slowest
/// `append` short, while a few rows of chunks still share the cost of extending the dataset.
const BUFFER_BYTES: usize = 128 << 10;
const BUFFER_CHUNK_ROWS: usize = 16;

/// How new chunks get into the file.
pub(in crate::direct) enum Route {
    /// Through the chunk writer, with our filter or with none.
    Direct(Option<Codec>),
    /// Through HDF5's pipeline, after which HDF5 is made to write its cached chunks at once.
    Pipeline,
    /// Through the pipeline of an HDF5 version whose direct chunk functions are not known
    /// to be safe.
    Untested,
}

/// Appends a range of the caller's rows to a buffer, converted to the dataset's type.
pub(in crate::direct) type Input<'a> = &'a dyn Fn(Range<usize>, &mut Vec<u8>) -> Result<()>;

pub(in crate::direct) struct Rows {
    chunking: Chunking,
    route: Route,
    has_filters: bool,
    /// The dataset's shape as last seen.
    /// After a failure, the dataset may have more rows than `stored`.
    shape: Vec<usize>,
    pub(in crate::direct) stored: usize,
    pub(in crate::direct) row_bytes: usize,
    /// The rows that follow the stored ones.
    buffer: Vec<u8>,
    /// The buffer's capacity in rows, which is a multiple of a chunk's rows.
    capacity: usize,
    has_failed: bool,
    /// Whether HDF5 has moved a chunk with earlier rows since the file was last flushed.
    pub(in crate::direct) has_moved_chunks: bool,
    pub(super) file: Arc<FileState>,
}

/// Rows on their way to the file, whose new chunks are encoded.
pub(in crate::direct) struct Encoded {
    count: usize,
    batch: Option<Batch>,
}

impl Rows {
    pub(in crate::direct) fn new(
        chunking: Chunking,
        route: Route,
        has_filters: bool,
        shape: Vec<usize>,
        file: Arc<FileState>,
    ) -> Result<Self> {
        let mut lengths = chunking.chunk[..1].iter().chain(&shape[1..]);
        let bytes = match lengths.try_fold(chunking.element_bytes, |all, &n| all.checked_mul(n)) {
            None => return Err(Error::input("the dataset's rows are too long to hold in memory")),
            Some(0) => return Err(Error::input("the dataset's rows are empty")),
            Some(bytes) => bytes,
        };
        let chunk_rows = (BUFFER_BYTES / bytes).clamp(1, BUFFER_CHUNK_ROWS);
        Ok(Self {
            row_bytes: bytes / chunking.chunk[0],
            buffer: with_capacity(chunk_rows * bytes)?,
            capacity: chunk_rows * chunking.chunk[0],
            stored: shape[0],
            has_failed: false,
            has_moved_chunks: false,
            file,
            chunking,
            route,
            has_filters,
            shape,
        })
    }

    pub(in crate::direct) fn waiting(&self) -> usize {
        self.buffer.len() / self.row_bytes
    }

    pub(super) fn waiting_bytes(&self) -> usize {
        self.buffer.len()
    }

    pub(super) fn unlimited_axes(&self) -> usize {
        self.chunking.limits.iter().filter(|&&limit| limit == usize::MAX).count()
    }

    pub(in crate::direct) fn discard(&mut self) {
        self.buffer.clear();
    }

    /// How many rows may wait after `stored` rows, so that a full buffer ends at a chunk boundary.
    fn capacity_after(&self, stored: usize) -> usize {
        self.capacity - stored % self.chunking.chunk[0]
    }

    /// Takes `count` rows if the buffer can hold them, and returns whether it could.
    pub(in crate::direct) fn try_to_buffer(
        &mut self,
        count: usize,
        input: Input<'_>,
    ) -> Result<bool> {
        let limit = self.chunking.limits[0];
        if count > limit - self.stored - self.waiting() {
            return Err(Error::input(format!("the dataset cannot grow past {limit} rows")));
        }
        let fits = self.waiting() + count <= self.capacity_after(self.stored);
        if fits { input(0..count, &mut self.buffer).map(|()| true) } else { Ok(false) }
    }

    /// Takes all of `count` rows, or if it fails, none.
    pub(in crate::direct) fn append(
        &mut self,
        dataset: &dyn Dataset,
        count: usize,
        input: Input<'_>,
    ) -> Result<()> {
        if self.try_to_buffer(count, input)? {
            return Ok(());
        }
        if self.file.is_flush_due() {
            self.protect_moved_chunks(dataset)?;
            self.file.flush(dataset)?;
        }
        self.store(dataset, self.encode(self.in_whole_chunks())?, false)?;
        if self.try_to_buffer(count, input)? {
            return Ok(());
        }
        // The rows pass through a second buffer, so that the first is unchanged after a failure.
        let mut piece = with_capacity(self.capacity * self.row_bytes)?;
        piece.extend_from_slice(&self.buffer);
        self.all_or_nothing(dataset, |this| {
            let mut taken = 0;
            loop {
                let free = this.capacity_after(this.stored) - piece.len() / this.row_bytes;
                let next = taken..count.min(taken + free);
                taken = next.end;
                input(next, &mut piece)?;
                if taken == count {
                    return Ok(());
                }
                let batch = this.encode_rows(&piece)?;
                let (completing, new) = piece.split_at(this.completing_bytes(&piece));
                this.complete_chunks(dataset, completing)?;
                this.protect_moved_chunks(dataset)?;
                this.add_chunks(dataset, new, batch)?;
                piece.clear();
            }
        })?;
        self.buffer = piece;
        Ok(())
    }

    /// How many of the waiting rows lie before the last chunk boundary.
    fn in_whole_chunks(&self) -> usize {
        let end = self.stored + self.waiting();
        (end - end % self.chunking.chunk[0]).saturating_sub(self.stored)
    }

    /// Encodes the rows that a flush stores. HDF5 moves a filtered chunk each time that it is
    /// rewritten, which wastes space.
    /// So a partly filled chunk waits, unless no more rows will come.
    pub(in crate::direct) fn encode_for_flush(&self, is_last: bool) -> Result<Encoded> {
        self.encode(self.count_to_flush(is_last))
    }

    fn count_to_flush(&self, is_last: bool) -> usize {
        let is_complete = self.stored + self.waiting() == self.chunking.limits[0];
        let takes_all = is_last || is_complete || !self.has_filters;
        if takes_all { self.waiting() } else { self.in_whole_chunks() }
    }

    fn encode(&self, count: usize) -> Result<Encoded> {
        Ok(Encoded { count, batch: self.encode_rows(&self.buffer[..count * self.row_bytes])? })
    }

    fn encode_rows(&self, rows: &[u8]) -> Result<Option<Batch>> {
        let is_direct = matches!(self.route, Route::Direct(_));
        if is_direct { self.with_writer(rows, |writer| writer.encode_all()) } else { Ok(None) }
    }

    /// Stores encoded rows. `will_flush` says that the caller flushes the file next.
    pub(in crate::direct) fn store(
        &mut self,
        dataset: &dyn Dataset,
        Encoded { count, batch }: Encoded,
        will_flush: bool,
    ) -> Result<()> {
        let completing = self.completing_bytes(&self.buffer[..count * self.row_bytes]);
        if completing > 0 || self.has_failed {
            self.drain(dataset, completing, |this, rows| this.complete_chunks(dataset, rows))?;
        }
        if !will_flush {
            self.protect_moved_chunks(dataset)?;
        }
        match count * self.row_bytes - completing {
            0 => Ok(()),
            new => self.drain(dataset, new, |this, rows| this.add_chunks(dataset, rows, batch)),
        }
    }

    /// Gives the first `bytes` of the buffer to `write`, and removes them if that succeeds.
    fn drain(
        &mut self,
        dataset: &dyn Dataset,
        bytes: usize,
        write: impl FnOnce(&mut Self, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let buffer = std::mem::take(&mut self.buffer);
        let outcome = self.all_or_nothing(dataset, |this| write(this, &buffer[..bytes]));
        self.buffer = buffer;
        outcome.map(|()| _ = self.buffer.drain(..bytes))
    }

    /// Keeps a crash from losing the earlier rows of a chunk that HDF5 has moved.
    ///
    /// Without SWMR, HDF5 reuses the chunk's old space at once, while the index on disk still points
    /// there, so the file is flushed. Under SWMR the old space stays, but the new index entry could
    /// reach the disk before the new chunk, so the file is synced.
    pub(super) fn protect_moved_chunks(&mut self, dataset: &dyn Dataset) -> Result<()> {
        if self.has_moved_chunks {
            if dataset.is_swmr() { self.file.sync(dataset) } else { self.file.flush(dataset) }?;
        }
        self.has_moved_chunks = false;
        Ok(())
    }

    fn check_shape(&self, dataset: &dyn Dataset) -> Result<()> {
        let cause = "something else has resized the dataset: open a new appender";
        if dataset.shape()? == self.shape { Ok(()) } else { Err(Error::input(cause)) }
    }

    /// Runs some writes. If they fail,
    /// the dataset is resized to the length that it had before them.
    fn all_or_nothing(
        &mut self,
        dataset: &dyn Dataset,
        writes: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        self.check_shape(dataset)?;
        let before = self.stored;
        let outcome = guarded(|| {
            // When HDF5 fails to write a cached chunk, it remembers the chunk's new address and
            // size. If the retry has the same size, HDF5 never enters that address in the chunk
            // index. Writing the chunk without the new rows first makes the two sizes differ.
            if self.has_failed {
                self.resize(dataset, before)?;
                self.write_out_cache(dataset)?;
            }
            writes(self)
        });
        self.has_failed = outcome.is_err();
        if self.has_failed {
            self.stored = before;
            // The caller gets the first error. If this fails too, the next call tries again.
            let _ = self.resize(dataset, before);
        }
        outcome
    }

    fn resize(&mut self, dataset: &dyn Dataset, rows: usize) -> Result<()> {
        if std::mem::replace(&mut self.shape[0], rows) == rows {
            return Ok(());
        }
        // A resize that fails may or may not have changed the length.
        dataset.resize(&self.shape).inspect_err(|_| {
            self.shape[0] = dataset.shape().map_or(rows, |shape| shape[0]);
        })
    }

    /// Adds `rows` to the partly filled chunks that hold the last stored rows.
    fn complete_chunks(&mut self, dataset: &dyn Dataset, rows: &[u8]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        if self.try_to_move(dataset, rows)? {
            self.commit_moved_chunks(dataset)?;
            return self.extend(dataset, rows);
        }
        self.resize(dataset, self.stored + rows.len() / self.row_bytes)?;
        self.write_box(dataset, rows)?;
        self.has_moved_chunks |= self.has_filters;
        self.write_out_cache(dataset)?;
        if self.has_failed {
            self.check_index(dataset)?;
        }
        self.stored = self.shape[0];
        Ok(())
    }

    /// Adds `rows`, which start at a chunk boundary. `batch` has their encoded chunks.
    fn add_chunks(
        &mut self,
        dataset: &dyn Dataset,
        rows: &[u8],
        batch: Option<Batch>,
    ) -> Result<()> {
        self.resize(dataset, self.stored + rows.len() / self.row_bytes)?;
        self.with_writer(rows, |writer| {
            self.file.count_chunks(writer.transfer.selection.touched_chunks);
            match batch.map(|batch| (writer.plan(dataset), batch)) {
                Some((Ok(mut plan), batch)) => {
                    plan.all_are_new = true; // The first is unwritten, and the others follow it.
                    return writer.store(dataset, &plan, &batch);
                }
                Some((Err(Unhandled::Failed(error)), _)) => return Err(error),
                // A killed run, or early allocation, can leave chunks past the dataset's end.
                _ => self.write_box(dataset, rows)?,
            }
            // HDF5 must write the chunks out now, while a failed append can still be undone.
            if !self.has_filters || matches!(self.route, Route::Untested) {
                return self.write_out_cache(dataset);
            }
            let selection = writer.transfer.selection;
            let mut offsets = selection.chunks().map(|number| selection.chunk_offset(number));
            offsets.try_for_each(|offset| dataset.status(&offset).map(drop))
        })?;
        self.stored = self.shape[0];
        Ok(())
    }

    /// Fails if HDF5 has left a completed chunk out of its index after all. That happens when the
    /// chunk has the same size with the new rows as without, and its write has failed before.
    fn check_index(&self, dataset: &dyn Dataset) -> Result<()> {
        let mut per_axis: Vec<_> = self.shape.iter().map(|&n| AxisSelection::run(0, n)).collect();
        per_axis[0] = AxisSelection::run(self.stored, 1);
        let row = Selection::new(&self.chunking, &self.shape, per_axis);
        let Some(row) = row.filter(|_| !matches!(self.route, Route::Untested)) else {
            return Ok(());
        };
        for offset in row.chunks().map(|number| row.chunk_offset(number)) {
            let is_indexed = match dataset.locate(&offset)? {
                Some(extent) => dataset.status(&offset)? == ChunkStatus::Stored(extent.len),
                None => self.has_filters, // It may have skipped an optional filter.
            };
            if !is_indexed {
                let cause = "HDF5 lost track of it in an earlier failure: go on in a new file";
                return Err(Error::new(ErrorKind::Internal, cause).within(offset));
            }
        }
        Ok(())
    }

    /// How many bytes of `rows` go into chunks that already hold stored rows.
    fn completing_bytes(&self, rows: &[u8]) -> usize {
        let missing = self.stored.next_multiple_of(self.chunking.chunk[0]) - self.stored;
        rows.len().min(missing * self.row_bytes)
    }

    /// Calls `body` with a writer for the new chunks of `rows`, if there are any.
    fn with_writer<R>(
        &self,
        rows: &[u8],
        body: impl FnOnce(&ChunkWriter<'_>) -> Result<R>,
    ) -> Result<Option<R>> {
        let new = &rows[self.completing_bytes(rows)..];
        if new.is_empty() {
            return Ok(None);
        }
        let first = self.stored.next_multiple_of(self.chunking.chunk[0]);
        let codec = if let Route::Direct(codec) = &self.route { codec.as_ref() } else { None };
        self.write_chunks(first, new, codec, body).map(Some)
    }

    /// Calls `body` with a writer for `rows`, which start at the chunk boundary `first`.
    fn write_chunks<R>(
        &self,
        first: usize,
        rows: &[u8],
        codec: Option<&Codec>,
        body: impl FnOnce(&ChunkWriter<'_>) -> Result<R>,
    ) -> Result<R> {
        let shape = [&[first + rows.len() / self.row_bytes], &self.shape[1..]].concat();
        let mut whole: Vec<_> = shape.iter().map(|&length| 0..length).collect();
        whole[0].start = first;
        let per_axis = whole.iter().map(|run| AxisSelection::run(run.start, run.len())).collect();
        let selection = Selection::new(&self.chunking, &shape, per_axis)
            .ok_or_else(|| Error::input("the dataset has too many chunks"))?;
        let transfer = Transfer {
            storage: &self.chunking,
            selection: &selection,
            layout: &ArrayLayout::dense(rows.len()),
            conversion: None,
            engine: Engine::default().with_threads(1),
        };
        body(&ChunkWriter { transfer, codec, array: rows.into(), whole })
    }

    /// Writes `rows` after the stored ones, through HDF5's pipeline.
    fn write_box(&self, dataset: &dyn Dataset, rows: &[u8]) -> Result<()> {
        let [start, lengths] = self.box_of(self.stored, rows);
        dataset.write_box(&start, &lengths, rows)
    }

    /// The first coordinates and the lengths of `rows`, if they start at the row `first`.
    fn box_of(&self, first: usize, rows: &[u8]) -> [Vec<usize>; 2] {
        let mut start = vec![0; self.shape.len()];
        start[0] = first;
        [start, [&[rows.len() / self.row_bytes], &self.shape[1..]].concat()]
    }

    /// Makes HDF5 write its dirty chunks, as a side effect of looking up the first chunk, which is
    /// quick to find. Unlike an eviction, this keeps a chunk in the cache if its write fails.
    fn write_out_cache(&self, dataset: &dyn Dataset) -> Result<()> {
        if matches!(self.route, Route::Untested) || self.shape[0] == 0 {
            return Ok(());
        }
        dataset.locate(&vec![0; self.shape.len()]).map(drop)
    }
}
