//! The route's view of a dataset, on the functions of the host's HDF5.

use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;

use super::api::{Api, DEFAULT, OwnedId, dims};
use crate::api::hdf5::Hid;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::scratch::Scratch;
use crate::direct::{
    ChunkStatus, Dataset, FileExtent, MAX_RANK, NOT_CODED, Outcome, Storage, require,
};

pub(super) struct OpenDataset<'a> {
    pub(super) api: &'a Api,
    pub(super) id: Hid,
    pub(super) datatype: Hid,
    pub(super) storage: &'a Storage,
    pub(super) file: Option<&'a File>,
    /// Runs the host's signal handlers, and returns whether to go on.
    pub(super) pause: &'a dyn Fn() -> bool,
}

/// A function that every version has which the route serves.
pub(super) fn present<F>(function: Option<F>) -> Result<F> {
    function.ok_or(Error::new(
        ErrorKind::Internal,
        "this HDF5 lacks a function, or was listed by an earlier deltarice.h",
    ))
}

impl Api {
    pub(super) fn chunk_status(&self, dataset: Hid, chunk_offset: &[usize]) -> Result<ChunkStatus> {
        /// HDF5 fails for an unwritten chunk, and only its words tell that from a real failure.
        const UNWRITTEN: [&[u8]; 2] =
            [b"chunk storage is not allocated", b"chunk address isn't defined"];
        let mut size = 0;
        if present(self.H5Dget_chunk_storage_size)?(dataset, &dims(chunk_offset), &mut size) >= 0 {
            let size = size as usize;
            return Ok(if size == 0 {
                ChunkStatus::AllUnwritten
            } else {
                ChunkStatus::Stored(size)
            });
        }
        let mut is_unwritten = false;
        self.innermost_cause(&mut |cause| is_unwritten = UNWRITTEN.contains(&cause.to_bytes()));
        if is_unwritten {
            return Ok(ChunkStatus::Unwritten);
        }
        Err(self.failure("cannot look up a chunk"))
    }

    pub(super) fn store_chunk(
        &self,
        dataset: Hid,
        chunk_offset: &[usize],
        chunk: &[u8],
    ) -> Result<()> {
        let write = present(self.H5Dwrite_chunk)?;
        // SAFETY: the size and the address are those of a slice.
        let status =
            unsafe { write(dataset, DEFAULT, 0, &dims(chunk_offset), chunk.len(), chunk.as_ptr()) };
        self.check(status, "cannot store a chunk")
    }

    /// The dataspaces, in memory and in the file, for a box of a dataset's elements.
    pub(super) fn box_spaces(
        &self,
        dataset: Hid,
        chunk_offset: &[usize],
        lengths: &[usize],
    ) -> Result<[OwnedId; 2]> {
        const REPLACE_SELECTION: c_int = 0;
        let failure = || self.failure("cannot select elements");
        let in_memory = self.new_space(lengths).ok_or_else(failure)?;
        let in_file = self.own((self.H5Dget_space)(dataset)).ok_or_else(failure)?;
        let select = self.H5Sselect_hyperslab;
        let status =
            select(in_file.id, REPLACE_SELECTION, &dims(chunk_offset), None, &dims(lengths), None);
        self.check(status, "cannot select elements").map(|()| [in_memory, in_file])
    }
}

impl OpenDataset<'_> {
    fn assert_holds_box(&self, elements: &[u8], lengths: &[usize]) {
        assert_eq!(elements.len(), lengths.iter().product::<usize>() * self.storage.element_bytes);
    }
}

impl Dataset for OpenDataset<'_> {
    fn file(&self) -> Option<&File> {
        self.file
    }

    fn list(&self, visit: &mut dyn FnMut(&[usize], FileExtent) -> bool) -> Result<bool> {
        struct Listing<'a> {
            rank: usize,
            visit: &'a mut dyn FnMut(&[usize], FileExtent) -> bool,
            has_stopped: bool,
        }

        /// # Safety
        /// `listing` must point to a `Listing`, and `chunk_offset` to as many numbers as its rank.
        unsafe extern "C" fn each(
            chunk_offset: *const u64,
            skipped_filters: c_uint,
            start: u64,
            len: u64,
            listing: *mut c_void,
        ) -> c_int {
            // SAFETY: `list` passed the address of a `Listing`, which nothing else uses meanwhile.
            let Listing { rank, visit, has_stopped } =
                unsafe { &mut *listing.cast::<Listing<'_>>() };
            let mut coordinates = [0; MAX_RANK];
            for (at, coordinate) in coordinates[..*rank].iter_mut().enumerate() {
                // SAFETY: HDF5 passes a coordinate for each axis.
                *coordinate = unsafe { *chunk_offset.add(at) } as usize;
            }
            let extent = FileExtent { start, len: len as usize };
            *has_stopped |= skipped_filters == 0 && !visit(&coordinates[..*rank], extent);
            c_int::from(*has_stopped)
        }

        let Some(iterate) = self.api.H5Dchunk_iter else { return Ok(false) };
        let mut listing = Listing { rank: self.storage.chunk.len(), visit, has_stopped: false };
        // SAFETY: `each` gets the `Listing` that it expects, which outlives the call.
        let status = unsafe { iterate(self.id, DEFAULT, each, (&raw mut listing).cast()) };
        // A damaged index may still hold the chunks that this read wants. They are then looked up
        // one at a time, and a lookup that meets the damage reports it.
        Ok(status >= 0 && !listing.has_stopped)
    }

    fn locate(&self, chunk_offset: &[usize]) -> Result<Option<FileExtent>> {
        let find = present(self.api.H5Dget_chunk_info_by_coord)?;
        let mut skipped_filters = 0;
        let mut start = 0;
        let mut len = 0;
        let status = find(self.id, &dims(chunk_offset), &mut skipped_filters, &mut start, &mut len);
        self.api.check(status, "cannot look up a chunk")?;
        Ok((skipped_filters == 0 && len > 0).then_some(FileExtent { start, len: len as usize }))
    }

    fn status(&self, chunk_offset: &[usize]) -> Result<ChunkStatus> {
        self.api.chunk_status(self.id, chunk_offset)
    }

    fn fetch(&self, chunk_offset: &[usize], buffer: &mut Scratch, at: usize) -> Outcome<usize> {
        // HDF5 1.x takes no size, so the room is made here, from the size that it has just given.
        let size =
            if let ChunkStatus::Stored(size) = self.status(chunk_offset)? { size } else { 0 };
        require((1..=self.storage.most_stored_bytes()).contains(&size), NOT_CODED)?;
        if at + size > buffer.len() {
            buffer.grow(2 * at + size, at)?;
        }
        let room = buffer[at..at + size].as_mut_ptr();
        let chunk_offset = dims(chunk_offset);
        let mut skipped_filters = 0;
        let mut read = size;
        let status = match self.api.H5Dread_chunk2 {
            // SAFETY: `room` has the `read` bytes that it is said to have.
            Some(fetch) => unsafe {
                fetch(self.id, DEFAULT, &chunk_offset, &mut skipped_filters, room, &mut read)
            },
            // SAFETY: `room` has the size that HDF5 has just given, and no other thread has been in
            // HDF5 since.
            None => unsafe {
                present(self.api.H5Dread_chunk)?(
                    self.id,
                    DEFAULT,
                    &chunk_offset,
                    &mut skipped_filters,
                    room,
                )
            },
        };
        self.api.check(status, "cannot read a chunk")?;
        require(skipped_filters == 0 && read == size, NOT_CODED).map(|()| size)
    }

    fn store(&self, chunk_offset: &[usize], chunk: &[u8]) -> Result<()> {
        self.api.store_chunk(self.id, chunk_offset, chunk)
    }

    fn read_box(
        &self,
        chunk_offset: &[usize],
        lengths: &[usize],
        elements: &mut [u8],
    ) -> Result<()> {
        self.assert_holds_box(elements, lengths);
        let [in_memory, in_file] = self.api.box_spaces(self.id, chunk_offset, lengths)?;
        let start = elements.as_mut_ptr().cast();
        // SAFETY: `elements` has room for a value of the dataset's type for each element of the box.
        let status = unsafe {
            (self.api.H5Dread)(self.id, self.datatype, in_memory.id, in_file.id, DEFAULT, start)
        };
        self.api.check(status, "cannot read elements")
    }

    fn write_box(&self, chunk_offset: &[usize], lengths: &[usize], elements: &[u8]) -> Result<()> {
        self.assert_holds_box(elements, lengths);
        let [in_memory, in_file] = self.api.box_spaces(self.id, chunk_offset, lengths)?;
        let start = elements.as_ptr().cast();
        // SAFETY: `elements` has a value of the dataset's type for each element of the box.
        let status = unsafe {
            (self.api.H5Dwrite)(self.id, self.datatype, in_memory.id, in_file.id, DEFAULT, start)
        };
        self.api.check(status, "cannot write elements")
    }

    fn pause(&self) -> Result<()> {
        // A handler may have closed the file, and its descriptor may then be another file's.
        if (self.pause)() && (self.api.H5Iis_valid)(self.id) > 0 {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Internal,
            "a signal handler stopped the transfer, or closed the file",
        ))
    }
}
