//! Appends rows to a dataset, so that each compressed chunk is stored once.
//!
//! `rows/` decides what to store and when. This file ties that to an HDF5 dataset, which can be
//! closed under the appender.

mod flush;
mod row_type;
pub(super) mod rows;

use std::ops::Range;

use super::Host;
use super::describe::{Access, UNDESCRIBED, chunking, require_tested_version};
use super::open_datasets::{dataset_state, file_state};
use super::outcome::Unhandled;
use crate::base::error::{Error, ErrorKind, Result};
use crate::hdf5::{Hdf5, Hid, OpenFile, OwnedId, Sentinel};
pub(crate) use flush::{Flush, flush_all};
use row_type::RowType;
use rows::{Route, Rows};

pub(crate) struct Appender {
    /// The dataset, opened a second time so that the caller may close its own identifier.
    dataset: OwnedId,
    /// It keeps the program's `H5Fclose` from closing the dataset, as that would with the close degree
    /// "strong", which is Julia's default.
    file: OpenFile,
    sentinel: Sentinel,
    row_type: RowType,
    rows: Rows,
    /// Whether this appender has disabled the dataset's metadata flushes, and so must enable them.
    holds_metadata: bool,
    name: String,
}

impl Appender {
    /// `datatype` is that of the rows that will be given.
    pub(crate) fn open(host: Host<'_>, dataset: Hid, datatype: Hid) -> Result<Self> {
        if !host.hdf5.is_dataset(dataset) {
            return Err(Error::input("the identifier is not that of an open dataset"));
        }
        Self::new(host, dataset, datatype).map_err(|error| error.within(host.hdf5.name_of(dataset)))
    }

    fn new(host: Host<'_>, dataset: Hid, datatype: Hid) -> Result<Self> {
        let hdf5 = *host.hdf5;
        let undescribed = || hdf5.failure(UNDESCRIBED);
        let file = hdf5.file_of(dataset).ok_or_else(undescribed)?;
        let shape = hdf5.shape_of(dataset).ok_or_else(undescribed)?;
        let dcpl = hdf5.own((hdf5.H5Dget_create_plist)(dataset)).ok_or_else(undescribed)?;
        let stored_type = hdf5.type_of(dataset).ok_or_else(undescribed)?;
        let refuse = |reason| Err(Error::input(reason));
        if !file.is_writable {
            return refuse("the file is read-only");
        } else if hdf5.is_mpi(&file) {
            return refuse("the file is open through MPI, where all ranks must extend a dataset");
        } else if !hdf5.is_plain_bytes(stored_type.id) {
            return refuse("the dataset's type has variable lengths or references");
        }
        let chunking = chunking(hdf5, dataset, dcpl.id, stored_type.id);
        let Some(chunking) = chunking.filter(|chunking| chunking.limits[0] > shape[0]) else {
            return refuse("its first axis cannot grow: create it in chunks, with no limit there");
        };

        // The appender's own identifier then keeps the dataset from being trusted again.
        host.note_write(dataset);
        let has_filters = (hdf5.H5Pget_nfilters)(dcpl.id) != 0;
        let route = match dataset_state(host, dataset) {
            Err(Unhandled::Failed(error)) => return Err(error),
            Ok(state) if matches!(state.info.access, Access::Writable { obstacle: None }) => {
                Route::Direct(state.info.storage.filters.ours().cloned())
            }
            _ if require_tested_version(hdf5).is_err() => Route::Untested,
            _ if has_filters => Route::Pipeline,
            _ => Route::Direct(None),
        };
        // Early versions of HDF5 give us no file number. An identifier never equals one.
        let number = hdf5.address_of(dataset).map_or(file.handle.id as u64, |at| at.file_number);
        let file_state = file_state(host.hdf5, number).map_err(|unhandled| match unhandled {
            Unhandled::Failed(error) => error,
            Unhandled::Fallback(reason) => Error::new(ErrorKind::Internal, reason),
        })?;
        Ok(Self {
            rows: Rows::new(chunking, route, has_filters, shape, file_state)?,
            row_type: RowType::new(hdf5, datatype, stored_type.id)?,
            dataset: hdf5.reopen(dataset).ok_or_else(undescribed)?,
            sentinel: Sentinel::new(hdf5).ok_or_else(undescribed)?,
            holds_metadata: false,
            file,
            name: hdf5.name_of(dataset),
        })
    }

    /// Buffers the rows if there is space, without taking HDF5's lock, and returns whether it did.
    /// Most appends end here, and locking would take longer than the copy.
    pub(crate) fn try_to_copy(&mut self, hdf5: Hdf5<'_>, input: &[u8]) -> bool {
        let count = input.len() / self.rows.row_bytes;
        let copy = |_, buffer: &mut Vec<u8>| self.row_type.convert(hdf5, input, buffer);
        self.row_type.types.is_none()
            && input.len().is_multiple_of(self.rows.row_bytes)
            && (hdf5.H5Iis_valid)(self.dataset.id) > 0
            && self.rows.try_to_buffer(count, &copy) == Ok(true)
    }

    /// Takes all of the rows in `input`, or if it fails, none.
    pub(crate) fn append(&mut self, host: Host<'_>, input: &[u8]) -> Result<()> {
        self.run(host, |this| {
            this.hold_metadata(*host.hdf5)?;
            let Self { rows, row_type, dataset, file, .. } = this;
            let (bytes, each) = (input.len(), row_type.given_bytes(rows.row_bytes));
            if !bytes.is_multiple_of(each) {
                return Err(Error::input(format!("{bytes} bytes are not whole rows of {each}")));
            }
            let convert = |wanted: Range<usize>, buffer: &mut Vec<u8>| {
                // A long input is taken in pieces, and the cache can fill up between any two.
                host.hdf5.enlarge_overfull_cache(file)?;
                row_type.convert(*host.hdf5, &input[wanted.start * each..wanted.end * each], buffer)
            };
            rows.append(&host.dataset(dataset.id), bytes / each, &convert)
        })
    }

    /// Keeps the dataset's header and chunk index in HDF5's cache until the file is flushed. The cache
    /// would otherwise write out half of a split index node, and a kill would then lose flushed rows.
    ///
    /// It is checked before each store, because starting SWMR, or closing another appender of the
    /// dataset, undoes it.
    fn hold_metadata(&mut self, hdf5: Hdf5<'_>) -> Result<()> {
        let mut is_held = 0;
        if (hdf5.H5Oare_mdc_flushes_disabled)(self.dataset.id, &mut is_held) >= 0 && is_held == 0 {
            let status = (hdf5.H5Odisable_mdc_flushes)(self.dataset.id);
            hdf5.check(status, "cannot hold its metadata back")?;
            self.holds_metadata = true;
        }
        Ok(())
    }

    /// The rows in the dataset. Just after a flush that succeeded, they are all safe.
    pub(crate) fn stored_rows(&self) -> usize {
        self.rows.stored
    }

    pub(crate) fn waiting_rows(&self) -> usize {
        self.rows.waiting()
    }

    /// Whether the dataset is still open. A program can close all of a file's identifiers by force,
    /// and `H5close` closes every identifier.
    fn is_open(&self, hdf5: Hdf5<'_>) -> bool {
        (hdf5.H5Iis_valid)(self.dataset.id) > 0 && self.sentinel.is_alive(hdf5)
    }

    /// Closes the identifiers that are still ours. With `None`, it closes none.
    pub(crate) fn release(mut self, hdf5: Option<Hdf5<'_>>) {
        match hdf5.filter(|&hdf5| self.is_open(hdf5)) {
            // This fails only if the flushes are enabled already.
            Some(hdf5) if self.holds_metadata => _ = (hdf5.H5Oenable_mdc_flushes)(self.dataset.id),
            Some(_) => {}
            None => self.dataset.disown(),
        }
        if !hdf5.is_some_and(|hdf5| self.sentinel.is_alive(hdf5)) {
            self.file.handle.disown();
            self.sentinel.space.disown();
            self.row_type.types.iter_mut().flatten().for_each(OwnedId::disown);
        }
    }

    /// Runs `body` for a call from the user, or fails if the dataset has been closed.
    fn run<R>(&mut self, host: Host<'_>, body: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        let before = self.rows.waiting();
        let outcome = if self.is_open(*host.hdf5) {
            body(self)
        } else {
            self.rows.discard();
            let loss =
                format!("the file was closed before its appender, and {before} rows were lost");
            Err(Error::new(ErrorKind::Internal, loss))
        };
        outcome.map_err(|error| error.within(&self.name))
    }
}
