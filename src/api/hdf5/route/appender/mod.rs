//! Appends rows to a dataset, so that each compressed chunk is stored once.
//!
//! Rows wait in a buffer that starts at a chunk's edge. A *layer* is the chunks that hold the same
//! rows. Whole layers are stored when the buffer is full, and at a flush. A call that fails leaves the
//! dataset with the rows that it had, and the buffer too.

pub(crate) mod exports;
mod growing_dataset;
mod layer;
mod row_type;
mod unstored;

use super::copies::Hdf5;
use crate::api::foreign::guarded;
use crate::api::hdf5::Hid;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::with_capacity;
use growing_dataset::GrowingDataset;
use row_type::RowType;

/// The buffer holds this much, or one layer if that is more. The limits keep the slowest `append`
/// short, while a few layers still share the cost of extending the dataset.
const BUFFER_BYTES: usize = 128 << 10;
const BUFFER_LAYERS: usize = 16;

pub(crate) struct Appender {
    hdf5: &'static Hdf5,
    dataset: GrowingDataset,
    row_type: RowType,
    /// The rows from `first_row` on, in the dataset's type. The dataset may have some of them too.
    buffer: Vec<u8>,
    first_row: usize,
    /// In rows. It is a whole number of layers.
    capacity: usize,
    /// The process that opened it. A forked child must not store the same rows again.
    process: u32,
    name: String,
}

impl Appender {
    /// `datatype` is that of the rows that will be given.
    pub(crate) fn open(hdf5: &'static Hdf5, dataset: Hid, datatype: Hid) -> Result<Self> {
        alone_in(hdf5, || {
            if !hdf5.has_dataset(dataset) {
                return Err(Error::input("the identifier is not that of an open dataset"));
            }
            Self::new(hdf5, dataset, datatype).map_err(|error| error.within(hdf5.name_of(dataset)))
        })
    }

    fn new(hdf5: &'static Hdf5, id: Hid, datatype: Hid) -> Result<Self> {
        let dataset = GrowingDataset::open(hdf5, id)?;
        let row_type = RowType::new(hdf5, datatype, dataset.datatype.id)?;
        let layer = &dataset.layer;
        let layers = (BUFFER_BYTES / layer.bytes()).clamp(1, BUFFER_LAYERS);
        let mut buffer = with_capacity(layers * layer.bytes())?;
        let first_row = dataset.rows - dataset.rows % layer.rows();
        dataset.read_last_rows(first_row, &mut buffer)?;
        let capacity = layers * layer.rows();
        let process = unstored::watch_this_process();
        let name = hdf5.name_of(id);
        Ok(Self { hdf5, dataset, row_type, buffer, first_row, capacity, process, name })
    }

    /// Takes all of the rows in `input`, or if it fails, none.
    pub(crate) fn append(&mut self, input: &[u8]) -> Result<()> {
        // Most calls only copy, and locking HDF5 would take longer than that.
        if self.row_type.is_the_datasets()
            && self.process == std::process::id()
            && (self.hdf5.api.H5Iis_valid)(self.dataset.id.id) > 0
            && let Ok(count) = self.count_rows(input)
            && self.buffered() + count <= self.capacity
        {
            let before = self.unstored();
            self.buffer.extend_from_slice(input);
            unstored::record(before, self.unstored());
            return Ok(());
        }
        self.run(|this| {
            let count = this.count_rows(input)?;
            if this.buffered() + count > this.capacity {
                this.store(this.buffered_in_whole_layers())?;
            }
            if this.buffered() + count > this.capacity {
                return this.store_through(input);
            }
            this.row_type.convert(input, &mut this.buffer)
        })
    }

    /// Returns how many of the dataset's rows are safe in the file.
    pub(crate) fn flush(&mut self) -> Result<usize> {
        self.run(|this| {
            let is_complete = this.first_row + this.buffered() == this.dataset.most_rows;
            let takes_all = is_complete || !this.dataset.has_filters;
            this.store(if takes_all { this.buffered() } else { this.buffered_in_whole_layers() })?;
            this.dataset.flush().map(|()| this.dataset.rows)
        })
    }

    /// Stores every row and flushes. Once this has succeeded, the appender must be dropped.
    pub(crate) fn finish(&mut self) -> Result<()> {
        // A forked child leaves the rows, and the identifiers, to its parent.
        if self.process != std::process::id() {
            self.disown_identifiers();
            return Ok(());
        }
        let is_open = alone_in(self.hdf5, || Ok(self.dataset.is_open()))?;
        if is_open || self.unstored() > 0 {
            return self
                .run(|this| this.store(this.buffered()).and_then(|()| this.dataset.flush()));
        }
        self.dataset.id.disown();
        // After `H5close`, the other identifiers can mean other objects.
        if !alone_in(self.hdf5, || Ok(self.dataset.sentinel.is_alive(&self.hdf5.api)))? {
            self.disown_identifiers();
        }
        Ok(())
    }

    fn disown_identifiers(&mut self) {
        self.dataset.id.disown();
        self.dataset.datatype.disown();
        self.dataset.sentinel.space.disown();
        self.row_type.disown();
    }

    fn buffered(&self) -> usize {
        self.buffer.len() / self.dataset.layer.row_bytes
    }

    fn buffered_in_whole_layers(&self) -> usize {
        self.buffered() - self.buffered() % self.dataset.layer.rows()
    }

    fn unstored(&self) -> usize {
        (self.first_row + self.buffered()).saturating_sub(self.dataset.rows)
    }

    /// Runs one of the caller's calls, if the dataset can still be written.
    fn run<R>(&mut self, body: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        if self.process != std::process::id() {
            return Err(Error::input("the appender belongs to the process that opened it"));
        }
        let before = self.unstored();
        let outcome = alone_in(self.hdf5, || {
            if self.dataset.is_open() {
                return body(self);
            }
            self.buffer.clear();
            self.first_row = 0;
            let loss =
                format!("the file was closed before its appender, and {before} rows were lost");
            Err(Error::new(ErrorKind::Internal, loss))
        });
        unstored::record(before, self.unstored());
        outcome.map_err(|error| error.within(&self.name))
    }

    fn count_rows(&self, input: &[u8]) -> Result<usize> {
        let row_bytes = self.row_type.given_bytes(self.dataset.layer.row_bytes);
        if !input.len().is_multiple_of(row_bytes) {
            let bytes = input.len();
            return Err(Error::input(format!("{bytes} bytes are not whole rows of {row_bytes}")));
        }
        let count = input.len() / row_bytes;
        let most = self.dataset.most_rows;
        if count > most - self.first_row - self.buffered() {
            return Err(Error::input(format!("the dataset cannot grow past {most} rows")));
        }
        Ok(count)
    }

    /// Stores the buffer's first `count` rows, and drops the whole layers among them.
    fn store(&mut self, count: usize) -> Result<()> {
        let Self { first_row, .. } = *self;
        let row_bytes = self.dataset.layer.row_bytes;
        if first_row + count > self.dataset.rows {
            self.all_or_nothing(|this| {
                this.dataset.write(first_row, &this.buffer[..count * row_bytes])
            })?;
        }
        let done = count - count % self.dataset.layer.rows();
        self.buffer.drain(..done * row_bytes);
        self.first_row += done;
        Ok(())
    }

    /// Appends more rows than the buffer has room for. It changes only once all have been stored.
    fn store_through(&mut self, mut input: &[u8]) -> Result<()> {
        let full = self.capacity * self.dataset.layer.row_bytes;
        let mut piece = with_capacity(full)?;
        piece.extend_from_slice(&self.buffer);
        let mut first_row = self.first_row;
        self.all_or_nothing(|this| {
            loop {
                let room = this.row_type.given_bytes(full - piece.len());
                let taken;
                (taken, input) = input.split_at(room.min(input.len()));
                this.row_type.convert(taken, &mut piece)?;
                if input.is_empty() {
                    return Ok(());
                }
                this.dataset.write(first_row, &piece)?;
                first_row += this.capacity;
                piece.clear();
            }
        })?;
        self.buffer = piece;
        self.first_row = first_row;
        Ok(())
    }

    /// Runs some writes. If they fail, it takes the dataset back to the rows that it had.
    fn all_or_nothing(&mut self, writes: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        self.dataset.check_shape()?;
        let before = self.dataset.rows;
        let outcome = guarded(|| writes(self));
        // The caller gets the first error. Whatever fails below, the buffer still has the rows, and
        // the next flush takes back the dataset's length before it publishes that.
        if outcome.is_err() {
            if self.dataset.has_filters && self.dataset.rows != before {
                // The dataset's last chunks were partly filled, and may have been replaced.
                let earlier =
                    &self.buffer[..(before - self.first_row) * self.dataset.layer.row_bytes];
                self.dataset.rows = self.first_row;
                let _ =
                    self.dataset.trim().and_then(|()| self.dataset.write(self.first_row, earlier));
            } else {
                self.dataset.rows = before;
            }
            let _ = self.dataset.trim();
        }
        outcome
    }
}

/// Runs `body` while no other thread is in HDF5, since one that flushed could publish rows that are
/// not written yet. HDF5 reports no failure meanwhile.
fn alone_in<R>(hdf5: &Hdf5, body: impl FnOnce() -> Result<R>) -> Result<R> {
    let mut body = Some(body);
    let mut outcome = None;
    let mut run = || outcome = body.take().map(guarded);
    hdf5.quietly(|| hdf5.exclusively_without_type(&mut run))
        .ok_or(Error::input("an appender cannot work under a handler set with H5Eset_auto1"))?;
    outcome.unwrap_or(Err(Error::new(ErrorKind::Internal, "HDF5 could not be locked")))
}
