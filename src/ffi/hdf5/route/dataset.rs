//! The route's view of a dataset, on the functions of the host's HDF5.

use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;

use super::api::{Api, DEFAULT, dims, query};
use crate::base::error::Result;
use crate::base::scratch::Scratch;
use crate::direct::{Dataset, FileExtent, MAX_RANK, Storage, left_to_hdf5};
use crate::ffi::hdf5::Hid;

pub(super) struct OpenDataset<'a> {
    pub(super) api: &'a Api,
    pub(super) id: Hid,
    pub(super) datatype: Hid,
    pub(super) storage: &'a Storage,
    pub(super) file: Option<&'a File>,
    /// Runs the host's signal handlers, and returns whether to go on.
    pub(super) pause: &'a dyn Fn() -> bool,
}

/// Whatever went wrong, HDF5's own function will succeed all the same, or say what it was.
fn or_hdf5<T>(outcome: Option<T>) -> Result<T> {
    outcome.ok_or(left_to_hdf5("HDF5 lacks a function, or refused a call"))
}

fn require(has_succeeded: bool) -> Result<()> {
    or_hdf5(has_succeeded.then_some(()))
}

impl Dataset for OpenDataset<'_> {
    fn file(&self) -> Option<&File> {
        self.file
    }

    fn list(&self, visit: &mut dyn FnMut(&[usize], FileExtent) -> bool) -> Result<()> {
        struct Listing<'a> {
            rank: usize,
            visit: &'a mut dyn FnMut(&[usize], FileExtent) -> bool,
        }

        /// # Safety
        /// `listing` must point to a `Listing`, and `corner` to as many numbers as its rank.
        unsafe extern "C" fn each(
            corner: *const u64,
            skipped: c_uint,
            start: u64,
            len: u64,
            listing: *mut c_void,
        ) -> c_int {
            // SAFETY: `list` passed the address of a `Listing`, which nothing else uses meanwhile.
            let Listing { rank, visit } = unsafe { &mut *listing.cast::<Listing<'_>>() };
            let mut coordinates = [0; MAX_RANK];
            for (at, coordinate) in coordinates[..*rank].iter_mut().enumerate() {
                // SAFETY: HDF5 passes a coordinate for each axis.
                *coordinate = unsafe { *corner.add(at) } as usize;
            }
            let goes_on = skipped != 0
                || visit(&coordinates[..*rank], FileExtent { start, len: len as usize });
            if goes_on { 0 } else { -1 }
        }

        let (iterate, mut listing) =
            (or_hdf5(self.api.H5Dchunk_iter)?, Listing { rank: self.storage.chunk.len(), visit });
        // SAFETY: `each` gets the `Listing` that it expects, which outlives the call.
        require(unsafe { iterate(self.id, DEFAULT, each, (&raw mut listing).cast()) } == 0)
    }

    fn can_locate(&self) -> bool {
        self.api.H5Dget_chunk_info_by_coord.is_some()
    }

    fn locate(&self, corner: &[usize]) -> Result<FileExtent> {
        let (find, mut skipped, mut start, mut len) =
            (or_hdf5(self.api.H5Dget_chunk_info_by_coord)?, 0, 0, 0);
        require(
            find(self.id, &dims(corner), &mut skipped, &mut start, &mut len) >= 0 && skipped == 0,
        )?;
        Ok(FileExtent { start, len: len as usize })
    }

    fn stored_size(&self, corner: &[usize]) -> Result<usize> {
        let get = or_hdf5(self.api.H5Dget_chunk_storage_size)?;
        or_hdf5(
            query(|size| get(self.id, &dims(corner), size))
                .filter(|&size| size > 0)
                .map(|size| size as usize),
        )
    }

    fn fetch(&self, corner: &[usize], buffer: &mut Scratch, at: usize) -> Result<usize> {
        // HDF5 1.x takes no size, so the room is made here, from the size that it has just given.
        let size = self.stored_size(corner)?;
        require(size <= self.storage.most_stored_bytes())?;
        if at + size > buffer.len() {
            buffer.grow(2 * at + size, at)?;
        }
        let (room, corner, mut skipped, mut read) =
            (buffer[at..at + size].as_mut_ptr(), dims(corner), 0, size);
        let status = match (self.api.H5Dread_chunk2, self.api.H5Dread_chunk) {
            // SAFETY: `room` has the `read` bytes that it is said to have.
            (Some(fetch), _) => unsafe {
                fetch(self.id, DEFAULT, &corner, &mut skipped, room, &mut read)
            },
            // SAFETY: `room` has the chunk's stored size. The route flushed the dataset before it
            // asked for that, and no other thread has been in HDF5 since.
            (None, Some(fetch)) => unsafe { fetch(self.id, DEFAULT, &corner, &mut skipped, room) },
            (None, None) => -1,
        };
        require(status >= 0 && skipped == 0 && read == size).map(|()| size)
    }

    fn flush(&self) -> Result<()> {
        require((self.api.H5Dflush)(self.id) >= 0)
    }

    fn store(&self, corner: &[usize], chunk: &[u8]) -> Result<()> {
        let write = or_hdf5(self.api.H5Dwrite_chunk)?;
        // SAFETY: the size and the address are those of a slice.
        require(
            unsafe { write(self.id, DEFAULT, 0, &dims(corner), chunk.len(), chunk.as_ptr()) } >= 0,
        )
    }

    fn write_box(&self, corner: &[usize], lengths: &[usize], elements: &[u8]) -> Result<()> {
        const REPLACE_SELECTION: c_int = 0;
        let api = self.api;
        assert_eq!(elements.len(), lengths.iter().product::<usize>() * self.storage.element_bytes);
        let (in_memory, in_file) =
            (or_hdf5(api.new_space(lengths))?, or_hdf5(api.own((api.H5Dget_space)(self.id)))?);
        require(
            (api.H5Sselect_hyperslab)(
                in_file.id,
                REPLACE_SELECTION,
                &dims(corner),
                None,
                &dims(lengths),
                None,
            ) >= 0,
        )?;
        // SAFETY: `elements` has a value of the dataset's type for each element of `in_memory`.
        let status = unsafe {
            (api.H5Dwrite)(
                self.id,
                self.datatype,
                in_memory.id,
                in_file.id,
                DEFAULT,
                elements.as_ptr().cast(),
            )
        };
        require(status >= 0)
    }

    fn pause(&self) -> Result<()> {
        // A handler may have closed the file, and its descriptor may then be another file's.
        require((self.pause)() && (self.api.H5Iis_valid)(self.id) > 0)
    }
}
