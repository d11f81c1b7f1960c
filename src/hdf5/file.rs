//! The file that a dataset is in, and HDF5's descriptor for that file.

use std::ffi::{c_int, c_uint};
use std::path::Path;

use super::identifier::OwnedId;
use super::lock::{Hdf5, Lock};
use super::table::{CacheConfig, ObjectInfo};
use super::{Hid, query, text};
use crate::base::error::Result;
use crate::base::memory::zeroed;
use crate::base::system::{BorrowedFile, path_of_descriptor, sync_descriptor, sync_folder};

pub(crate) struct OpenFile {
    pub(crate) handle: OwnedId,
    pub(crate) is_writable: bool,
    pub(crate) is_swmr_reader: bool,
}

/// Names an object until `H5close`. Each opening of a file gets a new number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ObjectAddress {
    pub(crate) file_number: u64,
    pub(crate) token: [u64; 2],
}

/// HDF5's own descriptor of a file. It is valid while any object of that file is open.
#[derive(Clone, Copy)]
pub(crate) struct Descriptor(c_int);

impl Descriptor {
    /// Borrows the file for reading. The lock keeps other threads from closing it meanwhile.
    pub(crate) fn borrow(self, lock: Lock<'_>, object_in_file: Hid) -> Option<BorrowedFile> {
        // SAFETY: an object of the file is open, so the descriptor is.
        ((lock.H5Iis_valid)(object_in_file) > 0).then(|| unsafe { BorrowedFile::new(self.0) })?
    }

    /// Calls `fsync`. An object of the file must be open, and the lock keeps it so.
    pub(super) fn sync(self, _: Lock<'_>) -> std::io::Result<()> {
        // SAFETY: an object of the file is open, so the descriptor is.
        unsafe { sync_descriptor(self.0) }
    }

    /// Syncs the folder that holds the file, which was opened by `name`.
    pub(super) fn sync_folder(self, name: &Path) -> std::io::Result<()> {
        // The name may be relative to an earlier working folder, so the system is asked first.
        let path = path_of_descriptor(self.0).or_else(|_| name.canonicalize())?;
        sync_folder(path.parent().unwrap_or(&path))
    }
}

impl Hdf5<'_> {
    pub(crate) fn file_of(self, object: Hid) -> Option<OpenFile> {
        const READ_WRITE: c_uint = 0x01;
        const SWMR_READ: c_uint = 0x40;
        let handle = self.own((self.H5Iget_file_id)(object))?;
        let intent = query(|intent| (self.H5Fget_intent)(handle.id, intent))?;
        let is_writable = intent & READ_WRITE != 0;
        Some(OpenFile { handle, is_writable, is_swmr_reader: intent & SWMR_READ != 0 })
    }

    /// Every identifier of a dataset, in any file. `None` if there are more than `most`.
    pub(crate) fn open_datasets(self, most: usize) -> Option<Vec<Hid>> {
        const ALL_FILES: Hid = 0x1f;
        const DATASETS: c_uint = 0x02;
        let mut ids = zeroed(most + 1).ok()?;
        // SAFETY: the length is that of `ids`.
        let count =
            unsafe { (self.H5Fget_obj_ids)(ALL_FILES, DATASETS, ids.len(), ids.as_mut_ptr()) };
        ids.truncate(usize::try_from(count).ok().filter(|&count| count <= most)?);
        Some(ids)
    }

    /// The name by which the file was opened.
    pub(crate) fn path_of(self, file: &OpenFile) -> Option<Vec<u8>> {
        // SAFETY: `text` passes a buffer with its size.
        text(|buffer, size| unsafe { (self.H5Fget_name)(file.handle.id, buffer, size) })
    }

    pub(crate) fn is_mpi(self, file: &OpenFile) -> bool {
        query(|flag| (self.H5Fget_mpi_atomicity)(file.handle.id, flag)).is_some()
    }

    /// `None` unless the file uses HDF5's default driver, sec2.
    pub(crate) fn descriptor(self, file: &OpenFile) -> Option<Descriptor> {
        let access = self.own((self.H5Fget_access_plist)(file.handle.id))?;
        let sec2 =
            self.defaults_like(access.id).filter(|list| (self.H5Pset_fapl_sec2)(list.id) >= 0)?;
        ((self.H5Pget_driver)(access.id) == (self.H5Pget_driver)(sec2.id)).then_some(())?;
        let handle = query(|handle| (self.H5Fget_vfd_handle)(file.handle.id, access.id, handle))?;
        // SAFETY: sec2 gives the address of its descriptor, which lasts while the file is open.
        unsafe { handle.as_ref() }.copied().map(Descriptor)
    }

    /// Doubles the file's metadata cache if entries that it may not write have overfilled it. HDF5
    /// would search through all of those for each new entry. It enlarges the cache only after misses.
    pub(crate) fn enlarge_overfull_cache(self, file: &OpenFile) -> Result<()> {
        /// HDF5 allows no more.
        const LARGEST: usize = 128 << 20;
        /// Any cache can be a little too full, just after an entry has grown.
        const SLACK: usize = 64 << 10;
        let (id, mut size, mut used) = (file.handle.id, 0, 0);
        let has_cache = (self.H5Fget_mdc_size)(id, &mut size, None, &mut used, None) >= 0;
        if !has_cache || used <= size + SLACK || size >= LARGEST {
            return Ok(());
        }
        let (mut config, failure) = (CacheConfig::EMPTY, "cannot enlarge the metadata cache");
        self.check((self.H5Fget_mdc_config)(id, &mut config), failure)?;
        config.min_size = LARGEST.min(2 * used);
        config.max_size = config.max_size.max(config.min_size);
        self.check((self.H5Fset_mdc_config)(id, &config), failure)
    }

    pub(crate) fn user_block_bytes(self, file: &OpenFile) -> Option<u64> {
        let creation = self.own((self.H5Fget_create_plist)(file.handle.id))?;
        query(|size| (self.H5Pget_userblock)(creation.id, size))
    }

    pub(crate) fn address_of(self, object: Hid) -> Option<ObjectAddress> {
        const BASIC_FIELDS: c_uint = 1;
        let mut info: ObjectInfo = [0; _];
        let get = if self.has.H5Oget_info3 { self.H5Oget_info3 } else { self.H5Oget_info2 };
        (get(object, &mut info, BASIC_FIELDS) >= 0).then_some(())?;
        let [file_number, low, high, ..] = info;
        Some(ObjectAddress { file_number, token: [low, high] })
    }
}
