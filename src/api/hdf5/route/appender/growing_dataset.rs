//! A dataset that grows along its first axis, a layer of chunks at a time.

use std::ffi::c_int;
use std::sync::Arc;

use super::layer::Layer;
use crate::api::hdf5::Hid;
use crate::api::hdf5::route::api::{DEFAULT, OwnedId, dims};
use crate::api::hdf5::route::copies::Hdf5;
use crate::api::hdf5::route::dataset::present;
use crate::api::hdf5::route::dataset_info::{Access, DatasetInfo};
use crate::api::hdf5::route::describe::UNDESCRIBED;
use crate::api::hdf5::route::open_datasets::Sentinel;
use crate::base::error::{Error, Result};
use crate::base::scratch::Scratch;
use crate::direct::{ChunkStatus, Unhandled};
use crate::kernels::engine::Engine;

/// What makes a chunk's stored bytes.
enum Coder {
    Ours(Arc<DatasetInfo>),
    /// There is no filter. Through HDF5's cache, a new chunk that meets a full disk is never indexed.
    Raw,
    /// For all that the direct route would decline.
    Pipeline,
}

pub(super) struct GrowingDataset {
    hdf5: &'static Hdf5,
    /// The dataset, opened a second time so that the caller may close its own identifier.
    pub(super) id: OwnedId,
    pub(super) datatype: OwnedId,
    pub(super) sentinel: Sentinel,
    pub(super) layer: Layer,
    /// The rows that have been written.
    pub(super) rows: usize,
    pub(super) most_rows: usize,
    /// The dataset's length, which is more than `rows` during a write. `None` after HDF5 has failed
    /// to change it.
    length: Option<usize>,
    pub(super) has_filters: bool,
    coder: Coder,
    padding: Vec<u8>,
}

impl GrowingDataset {
    pub(super) fn open(hdf5: &'static Hdf5, dataset: Hid) -> Result<Self> {
        let api = &hdf5.api;
        let undescribed = || api.failure(UNDESCRIBED);
        let file = hdf5.file_of(dataset).ok_or_else(undescribed)?;
        let shape = hdf5.shape_of(dataset).ok_or_else(undescribed)?;
        let limits = hdf5.limits_of(dataset).ok_or_else(undescribed)?;
        let dcpl = api.own((api.H5Dget_create_plist)(dataset)).ok_or_else(undescribed)?;
        let stored_type = api.own((api.H5Dget_type)(dataset)).ok_or_else(undescribed)?;
        let refuse = |reason| Err(Error::input(reason));
        if !file.is_writable {
            return refuse("the file is read-only");
        } else if hdf5.is_mpi(&file) {
            return refuse("the file is open through MPI, where all ranks must extend a dataset");
        } else if !hdf5.is_plain_bytes(stored_type.id) {
            return refuse("the dataset's type has variable lengths or references");
        }
        let Some(chunk) = hdf5.chunk_of(dcpl.id).filter(|_| limits.first() > shape.first()) else {
            return refuse("its first axis cannot grow: create it in chunks, with no limit there");
        };

        let element_bytes = (hdf5.host.H5Tget_size)(stored_type.id);
        let has_filters = (api.H5Pget_nfilters)(dcpl.id) != 0;
        let coder = match hdf5.dataset_state(dataset) {
            Err(Unhandled::Failed(error)) => return Err(error),
            // Recovering from a failed store takes a second layer.
            _ if limits[0] <= chunk[0] => Coder::Pipeline,
            Ok(state) if matches!(state.info.access, Access::Writable { obstacle: None }) => {
                Coder::Ours(state.info.clone())
            }
            _ if !has_filters && hdf5.require_tested_version().is_ok() => Coder::Raw,
            _ => Coder::Pipeline,
        };
        // SAFETY: the name is a C string.
        let reopened = unsafe { present(api.H5Oopen)?(dataset, c".".as_ptr(), DEFAULT) };
        Ok(Self {
            hdf5,
            id: api.own(reopened).ok_or_else(undescribed)?,
            // A named type that stayed open would keep the file from starting SWMR.
            datatype: api.own(present(api.H5Tcopy)?(stored_type.id)).ok_or_else(undescribed)?,
            sentinel: Sentinel::new(api).ok_or_else(undescribed)?,
            layer: Layer::new(&shape, chunk, element_bytes)?,
            rows: shape[0],
            most_rows: limits[0],
            length: Some(shape[0]),
            has_filters,
            coder,
            padding: hdf5
                .padding(dcpl.id, stored_type.id, element_bytes)
                .ok_or_else(undescribed)?,
        })
    }

    /// h5py closes every identifier of a file with the file, and `H5close` all that there are.
    pub(super) fn is_open(&self) -> bool {
        (self.hdf5.api.H5Iis_valid)(self.id.id) > 0 && self.sentinel.is_alive(&self.hdf5.api)
    }

    /// Fails if something else has resized the dataset, whose rows a write would replace.
    pub(super) fn check_shape(&self) -> Result<()> {
        let expected = self.length.map(|rows| self.layer.shape_with(rows));
        if expected.is_some() && expected != self.hdf5.shape_of(self.id.id) {
            return Err(Error::input("something else has resized the dataset under its appender"));
        }
        Ok(())
    }

    /// Fills `buffer`, which has the capacity, with the rows from `first` on.
    pub(super) fn read_last_rows(&self, first: usize, buffer: &mut Vec<u8>) -> Result<()> {
        buffer.resize((self.rows - first) * self.layer.row_bytes, 0);
        if buffer.is_empty() {
            return Ok(());
        }
        let api = &self.hdf5.api;
        let [in_memory, in_file] = self.spaces(first, buffer)?;
        let start = buffer.as_mut_ptr().cast();
        // SAFETY: the dataspaces select the rows that `buffer` has room for, in the dataset's type.
        let status = unsafe {
            (api.H5Dread)(self.id.id, self.datatype.id, in_memory.id, in_file.id, DEFAULT, start)
        };
        api.check(status, "cannot read the last rows")
    }

    /// Makes `rows` the dataset's last ones, from the start of a layer on. After a failure, the caller
    /// must set `self.rows` and trim.
    pub(super) fn write(&mut self, first: usize, rows: &[u8]) -> Result<()> {
        // Rows that an earlier run left in a partly filled layer are stored again, as new chunks.
        let replaces = self.has_filters && first < self.rows;
        if replaces {
            self.try_for_room(first + self.layer.rows(), rows)?;
            self.rows = first;
        }
        self.trim()?;
        self.extend_with(first, rows)?;
        self.rows = first + rows.len() / self.layer.row_bytes;
        // The file's index still points to the old chunks, whose room is free to be used again.
        if replaces { self.flush() } else { Ok(()) }
    }

    /// Stores a layer of `rows` at row `at` for a moment, so that a full disk is met while the chunks
    /// that it will replace are still whole.
    fn try_for_room(&mut self, at: usize, rows: &[u8]) -> Result<()> {
        let count = self.most_rows.saturating_sub(at).min(self.layer.rows());
        self.extend_with(at, &rows[..rows.len().min(count * self.layer.row_bytes)])
    }

    /// Takes back any length past the rows that have been written.
    pub(super) fn trim(&mut self) -> Result<()> {
        self.resize(self.rows)
    }

    pub(super) fn flush(&mut self) -> Result<()> {
        const THIS_FILE_ALONE: c_int = 0;
        self.trim()?;
        let api = &self.hdf5.api;
        api.check(present(api.H5Fflush)?(self.id.id, THIS_FILE_ALONE), "cannot flush the file")
    }

    fn resize(&mut self, rows: usize) -> Result<()> {
        if self.length.take() != Some(rows) {
            let api = &self.hdf5.api;
            let shape = dims(&self.layer.shape_with(rows));
            api.check(present(api.H5Dset_extent)?(self.id.id, &shape), "cannot resize it")?;
        }
        self.length = Some(rows);
        Ok(())
    }

    fn extend_with(&mut self, first: usize, rows: &[u8]) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        self.resize(first + rows.len() / self.layer.row_bytes)?;
        let goes_through_hdf5 = match self.coder {
            // A killed run, or early allocation, can leave chunks past the dataset's end.
            Coder::Ours(_) => matches!(self.status(&self.start_of(first))?, ChunkStatus::Stored(_)),
            Coder::Raw => false,
            Coder::Pipeline => true,
        };
        let starts = (first..).step_by(self.layer.rows());
        starts.zip(rows.chunks(self.layer.bytes())).try_for_each(|(row, rows)| {
            if goes_through_hdf5 {
                return self.write_through_hdf5(row, rows);
            }
            self.layer
                .for_each_chunk_offset(row, |chunk_offset| self.store_chunk(chunk_offset, rows))
        })
    }

    fn store_chunk(&self, chunk_offset: &[usize], rows: &[u8]) -> Result<()> {
        let mut gathered;
        let mut chunk = rows;
        if !self.layer.is_one_chunk(rows) {
            gathered = Scratch::new(self.layer.chunk_bytes())?;
            self.layer.gather(rows, chunk_offset, &self.padding, &mut gathered);
            chunk = &gathered;
        }
        let mut encoded;
        if let Coder::Ours(info) = &self.coder {
            let codec = &info.storage.codec;
            encoded = Scratch::new(codec.encoded_bound(chunk.len())?)?;
            let engine = Engine::default().with_threads(1);
            let size = codec.encode(chunk, (&mut encoded[..]).into(), engine)?;
            chunk = &encoded[..size];
        }
        self.hdf5.api.store_chunk(self.id.id, chunk_offset, chunk).inspect_err(|_| {
            // HDF5 must forget this chunk's address, as direct/store.rs explains.
            let _ = self.status(&self.start_of(if chunk_offset[0] == 0 {
                self.layer.rows()
            } else {
                0
            }));
        })
    }

    fn write_through_hdf5(&self, row: usize, rows: &[u8]) -> Result<()> {
        let api = &self.hdf5.api;
        let [in_memory, in_file] = self.spaces(row, rows)?;
        let start = rows.as_ptr().cast();
        // SAFETY: the dataspaces select the rows that `rows` holds, in the dataset's type.
        let status = unsafe {
            (api.H5Dwrite)(self.id.id, self.datatype.id, in_memory.id, in_file.id, DEFAULT, start)
        };
        api.check(status, "cannot write rows")?;
        if api.H5Dget_chunk_storage_size.is_none() {
            return Ok(());
        }
        // Asking makes HDF5 write a chunk out now, while a failure can still be taken back.
        self.layer.for_each_chunk_offset(row, |chunk_offset| self.status(chunk_offset).map(drop))
    }

    fn status(&self, chunk_offset: &[usize]) -> Result<ChunkStatus> {
        self.hdf5.api.chunk_status(self.id.id, chunk_offset)
    }

    /// The coordinates of a row's first element.
    fn start_of(&self, row: usize) -> Vec<usize> {
        let mut chunk_offset = vec![0; self.layer.shape.len()];
        chunk_offset[0] = row;
        chunk_offset
    }

    fn spaces(&self, first: usize, rows: &[u8]) -> Result<[OwnedId; 2]> {
        let lengths = self.layer.shape_with(rows.len() / self.layer.row_bytes);
        self.hdf5.api.box_spaces(self.id.id, &self.start_of(first), &lengths)
    }
}
