//! The [`Dataset`] trait on a real HDF5 library.

use std::ffi::{c_int, c_uint, c_void};
use std::fs::File;

use super::dataset::{ChunkStatus, Dataset, FileExtent};
use super::file::{Descriptor, OpenFile};
use super::identifier::OwnedId;
use super::lock::Lock;
use super::{DEFAULT, Hid, MAX_RANK, dims, query};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::zeroed;
use crate::base::scratch::Scratch;
use crate::base::system::path_from_bytes;

pub(crate) struct OpenDataset<'a> {
    pub(crate) hdf5: Lock<'a>,
    pub(crate) id: Hid,
    pub(crate) file: Option<&'a File>,
    /// Whether HDF5's file descriptors are valid in this library too.
    pub(crate) shares_descriptors: bool,
    /// Whether another program may be replacing chunks, under SWMR.
    pub(crate) is_live: bool,
    /// Runs the host's signal handlers, and returns whether to go on.
    pub(crate) pause: &'a dyn Fn() -> bool,
}

/// `bytes` of `buffer` from `at` on. If the buffer must grow, it keeps what lies before `at`.
fn room_in(buffer: &mut Scratch, at: usize, bytes: usize) -> Result<&mut [u8]> {
    if at + bytes > buffer.len() {
        buffer.grow(2 * at + bytes, at)?;
    }
    Ok(&mut buffer[at..at + bytes])
}

impl OpenDataset<'_> {
    /// The datatype, and the dataspaces in memory and in the file, for a box that takes `bytes`.
    fn box_of(&self, first: &[usize], lengths: &[usize], bytes: usize) -> Result<[OwnedId; 3]> {
        const REPLACE_SELECTION: c_int = 0;
        let hdf5 = self.hdf5;
        let failure = || hdf5.failure("cannot select elements");
        let datatype = hdf5.type_of(self.id).ok_or_else(failure)?;
        assert_eq!(bytes, lengths.iter().product::<usize>() * (hdf5.H5Tget_size)(datatype.id));
        let in_memory = hdf5.new_space(lengths).ok_or_else(failure)?;
        let in_file = hdf5.space_of(self.id).ok_or_else(failure)?;
        let select = hdf5.H5Sselect_hyperslab;
        let status =
            select(in_file.id, REPLACE_SELECTION, &dims(first), None, &dims(lengths), None);
        hdf5.check(status, "cannot select elements").map(|()| [datatype, in_memory, in_file])
    }

    /// Reads a chunk's stored bytes, and returns its filter mask.
    ///
    /// # Safety
    /// `out` must hold the chunk. Only under SWMR can that differ from the size that
    /// [`Dataset::status`] has given under the present lock.
    unsafe fn read_chunk(&self, offset: &[usize], out: &mut [u8]) -> Result<u32> {
        let (hdf5, offset) = (self.hdf5, &dims(offset));
        let (mut mask, mut size, to) = (0, out.len(), out.as_mut_ptr());
        // SAFETY: `out` has the chunk's size.
        let status = unsafe {
            if hdf5.has.H5Dread_chunk2 {
                (hdf5.H5Dread_chunk2)(self.id, DEFAULT, offset, &mut mask, to, &mut size)
            } else {
                (hdf5.H5Dread_chunk)(self.id, DEFAULT, offset, &mut mask, to)
            }
        };
        hdf5.check(if size == out.len() { status } else { -1 }, "cannot read a chunk")
            .map(|()| mask)
    }

    /// The size of a stored chunk, unless it is over `limit`.
    fn stored_size(&self, offset: &[usize], limit: usize) -> Result<Option<usize>> {
        Ok(match self.status(offset)? {
            ChunkStatus::Stored(size) if size <= limit => Some(size),
            _ => None,
        })
    }

    /// Like [`Dataset::fetch`], whatever filters the chunk skipped. It also gives the filter mask.
    pub(crate) fn fetch_with_mask(
        &self,
        offset: &[usize],
        limit: usize,
        buffer: &mut Scratch,
        at: usize,
    ) -> Result<Option<(usize, u32)>> {
        let Some(size) = self.stored_size(offset, limit)? else { return Ok(None) };
        let out = room_in(buffer, at, size)?;
        // SAFETY: HDF5 has just given that size.
        let mask = unsafe { self.read_chunk(offset, out) }?;
        Ok(Some((size, mask)))
    }

    /// [`Dataset::fetch`] for a SWMR reader. It also gives `None` if the chunk has been replaced.
    ///
    /// If the chunk is in HDF5's cache, `status` gives the size of that copy. Fetching it drops the
    /// copy and looks the chunk up again, perhaps in a newer index. Before version 2.0, HDF5 does not
    /// know the buffer's size, so there must be room for any chunk that a writer can store.
    fn fetch_live(
        &self,
        offset: &[usize],
        limit: usize,
        buffer: &mut Scratch,
        at: usize,
    ) -> Result<Option<usize>> {
        let Some(size) = self.stored_size(offset, limit)? else { return Ok(None) };
        let room = if self.hdf5.has.H5Dread_chunk2 { size } else { limit };
        let out = room_in(buffer, at, room)?;
        // SAFETY: either HDF5 checks the size, or no chunk is larger.
        let mask = unsafe { self.read_chunk(offset, out) };
        if self.status(offset)? != ChunkStatus::Stored(size) {
            return Ok(None);
        }
        Ok((mask? == 0).then_some(size))
    }

    fn sync(
        &self,
        what: &str,
        sync: impl FnOnce(&OpenFile, Descriptor) -> std::io::Result<()>,
    ) -> Result<()> {
        let file = self.hdf5.file_of(self.id).filter(|_| self.shares_descriptors);
        let outcome = file.and_then(|file| Some(sync(&file, self.hdf5.descriptor(&file)?)));
        outcome.unwrap_or(Ok(())).map_err(|error| Error::system(what, &error))
    }
}

impl Dataset for OpenDataset<'_> {
    fn file(&self) -> Option<&File> {
        self.file
    }

    fn list(&self, visit: &mut dyn FnMut(&[usize], FileExtent) -> bool) -> bool {
        struct Walk<'a> {
            rank: usize,
            visit: &'a mut dyn FnMut(&[usize], FileExtent) -> bool,
            has_stopped: bool,
        }

        /// # Safety
        /// `walk` must point to a `Walk`, and `offset` to as many numbers as its rank.
        unsafe extern "C" fn each(
            offset: *const u64,
            skipped_filters: c_uint,
            start: u64,
            len: u64,
            walk: *mut c_void,
        ) -> c_int {
            // SAFETY: `list` passed the address of a `Walk`, which nothing else uses meanwhile.
            let Walk { rank, visit, has_stopped } = unsafe { &mut *walk.cast::<Walk<'_>>() };
            let mut coordinates = [0; MAX_RANK];
            for (at, coordinate) in coordinates[..*rank].iter_mut().enumerate() {
                // SAFETY: HDF5 passes a coordinate for each axis.
                *coordinate = unsafe { *offset.add(at) } as usize;
            }
            let extent = FileExtent { start, len: len as usize };
            *has_stopped |= skipped_filters == 0 && !visit(&coordinates[..*rank], extent);
            c_int::from(*has_stopped)
        }

        let Ok(shape) = self.shape() else { return false };
        let mut walk = Walk { rank: shape.len(), visit, has_stopped: false };
        // SAFETY: `each` gets the `Walk` that it expects, which outlives the call.
        let status =
            unsafe { (self.hdf5.H5Dchunk_iter)(self.id, DEFAULT, each, (&raw mut walk).cast()) };
        // A damaged index may still hold the chunks that a read wants. They are then looked up one
        // at a time, and a lookup that meets the damage reports it.
        status >= 0 && !walk.has_stopped
    }

    fn locate(&self, offset: &[usize]) -> Result<Option<FileExtent>> {
        let find = self.hdf5.H5Dget_chunk_info_by_coord;
        let (mut skipped_filters, mut start, mut len) = (0, 0, 0);
        let status = find(self.id, &dims(offset), &mut skipped_filters, &mut start, &mut len);
        self.hdf5.check(status, "cannot look up a chunk")?;
        Ok((skipped_filters == 0 && len > 0).then_some(FileExtent { start, len: len as usize }))
    }

    fn status(&self, offset: &[usize]) -> Result<ChunkStatus> {
        match query(|size| (self.hdf5.H5Dget_chunk_storage_size)(self.id, &dims(offset), size)) {
            Some(0) => return Ok(ChunkStatus::AllUnwritten),
            Some(size) => return Ok(ChunkStatus::Stored(size as usize)),
            None => {}
        }
        // HDF5 fails for an unwritten chunk. The innermost error then has the codes of the API
        // call's own error, `H5E_DATASET` and `H5E_CANTGET`. A real failure starts in a lower layer.
        let (mut innermost, mut outermost) = (None, None);
        self.hdf5.walk_errors(&mut |entry| {
            outermost = innermost.map(|_| entry.codes);
            innermost.get_or_insert(entry.codes);
        });
        if outermost.is_some() && innermost == outermost {
            return Ok(ChunkStatus::Unwritten);
        }
        Err(self.hdf5.failure("cannot look up a chunk"))
    }

    fn fetch(
        &self,
        offset: &[usize],
        limit: usize,
        buffer: &mut Scratch,
        at: usize,
    ) -> Result<Option<usize>> {
        if self.is_live {
            return self.fetch_live(offset, limit, buffer, at);
        }
        let found = self.fetch_with_mask(offset, limit, buffer, at)?;
        Ok(found.and_then(|(size, mask)| (mask == 0).then_some(size)))
    }

    fn run_filters(&self, chunk: &[u8]) -> Result<Option<(Vec<u8>, u32)>> {
        let Some(replica) = self.hdf5.replica(self.id)? else { return Ok(None) };
        let replica = OpenDataset { id: replica.dataset.id, ..*self };
        let shape = replica.shape()?;
        let origin = vec![0; shape.len()];
        replica.write_box(&origin, &shape, chunk)?;
        replica.flush_file()?;
        let ChunkStatus::Stored(size) = replica.status(&origin)? else {
            return Err(Error::new(ErrorKind::Internal, "its filters have stored no chunk"));
        };
        let mut stored = zeroed(size)?;
        // SAFETY: HDF5 has just given that size.
        let mask = unsafe { replica.read_chunk(&origin, &mut stored) }?;
        Ok(Some((stored, mask)))
    }

    fn store(&self, offset: &[usize], chunk: &[u8], mask: u32) -> Result<()> {
        let write = self.hdf5.H5Dwrite_chunk;
        // SAFETY: the size and the address are those of a slice.
        let status =
            unsafe { write(self.id, DEFAULT, mask, &dims(offset), chunk.len(), chunk.as_ptr()) };
        self.hdf5.check(status, "cannot store a chunk")
    }

    fn read_box(&self, first: &[usize], lengths: &[usize], elements: &mut [u8]) -> Result<()> {
        let [datatype, in_memory, in_file] = self.box_of(first, lengths, elements.len())?;
        let (read, out) = (self.hdf5.H5Dread, elements.as_mut_ptr().cast());
        // SAFETY: `box_of` has checked that `elements` has the size of the box.
        let status = unsafe { read(self.id, datatype.id, in_memory.id, in_file.id, DEFAULT, out) };
        self.hdf5.check(status, "cannot read elements")
    }

    fn write_box(&self, first: &[usize], lengths: &[usize], elements: &[u8]) -> Result<()> {
        let [datatype, in_memory, in_file] = self.box_of(first, lengths, elements.len())?;
        let (write, from) = (self.hdf5.H5Dwrite, elements.as_ptr().cast());
        // SAFETY: `box_of` has checked that `elements` has the size of the box.
        let status =
            unsafe { write(self.id, datatype.id, in_memory.id, in_file.id, DEFAULT, from) };
        self.hdf5.check(status, "cannot write elements")
    }

    fn shape(&self) -> Result<Vec<usize>> {
        self.hdf5.shape_of(self.id).ok_or_else(|| self.hdf5.failure("cannot get its shape"))
    }

    fn resize(&self, shape: &[usize]) -> Result<()> {
        self.hdf5.check((self.hdf5.H5Dset_extent)(self.id, &dims(shape)), "cannot resize it")
    }

    fn is_swmr(&self) -> bool {
        const SWMR_WRITE: c_uint = 0x20;
        let file = self.hdf5.own((self.hdf5.H5Iget_file_id)(self.id));
        let intent =
            file.and_then(|file| query(|intent| (self.hdf5.H5Fget_intent)(file.id, intent)));
        intent.is_some_and(|intent| intent & SWMR_WRITE != 0)
    }

    fn flush_file(&self) -> Result<()> {
        const THIS_FILE_ALONE: c_int = 0;
        self.hdf5.check((self.hdf5.H5Fflush)(self.id, THIS_FILE_ALONE), "cannot flush the file")
    }

    fn sync_file(&self) -> Result<()> {
        self.sync("fsync failed", |_, descriptor| descriptor.sync(self.hdf5))
    }

    fn sync_folder(&self) -> Result<()> {
        self.sync("cannot sync the file's folder", |file, descriptor| {
            let name = path_from_bytes(&self.hdf5.path_of(file).unwrap_or_default());
            descriptor.sync_folder(&name)
        })
    }

    fn pause(&self) -> Result<()> {
        // A handler may have closed the file, and its descriptor may then be another file's.
        if (self.pause)() && (self.hdf5.H5Iis_valid)(self.id) > 0 {
            return Ok(());
        }
        let cause = "a signal handler stopped the transfer, or closed the file";
        Err(Error::new(ErrorKind::Internal, cause))
    }
}
