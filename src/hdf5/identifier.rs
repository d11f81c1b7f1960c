//! Identifiers that this crate owns, and the names of objects.

use std::ffi::c_int;
use std::sync::atomic::{AtomicU64, Ordering};

use super::lock::Hdf5;
use super::{DEFAULT, Hid, MAX_RANK, dims};

/// An identifier that is closed when this value is dropped.
pub(crate) struct OwnedId {
    pub(crate) id: Hid,
    release: extern "C" fn(Hid) -> c_int,
}

impl OwnedId {
    /// Gives up the identifier without closing it, for when HDF5 has closed it already.
    pub(crate) fn disown(&mut self) {
        self.id = DEFAULT;
    }
}

impl Drop for OwnedId {
    fn drop(&mut self) {
        if self.id != DEFAULT {
            (self.release)(self.id);
        }
    }
}

/// Detects `H5close`, after which every identifier is invalid or means another object.
///
/// It is a dataspace that stays open, with a shape that no other dataspace has.
pub(crate) struct Sentinel {
    pub(crate) space: OwnedId,
    shape: [usize; 3],
}

impl Sentinel {
    pub(crate) fn new(hdf5: Hdf5<'_>) -> Option<Self> {
        // The address tells this sentinel from those of another build of this crate in the process.
        let shape = [0, std::ptr::from_ref(hdf5.library).addr(), new_serial() as usize];
        Some(Self { space: hdf5.new_space(&shape)?, shape })
    }

    pub(crate) fn is_alive(&self, hdf5: Hdf5<'_>) -> bool {
        hdf5.shape(self.space.id).is_some_and(|shape| shape == self.shape)
    }
}

/// A number that this process has never used before.
pub(crate) fn new_serial() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Ordering::Relaxed) + 1
}

impl Hdf5<'_> {
    /// Takes over what a function of HDF5 has just opened. `None` if that function failed.
    pub(crate) fn own(self, id: Hid) -> Option<OwnedId> {
        (id > 0).then(|| OwnedId { id, release: self.H5Idec_ref })
    }

    /// A new dataspace, with all of it selected.
    pub(super) fn new_space(self, shape: &[usize]) -> Option<OwnedId> {
        let rank = shape.len().min(MAX_RANK) as c_int;
        // SAFETY: there are at least `rank` lengths, and the maximal lengths are optional.
        self.own(unsafe { (self.H5Screate_simple)(rank, dims(shape).as_ptr(), std::ptr::null()) })
    }

    /// A second identifier for an object, which stays open when the first is closed.
    pub(crate) fn reopen(self, object: Hid) -> Option<OwnedId> {
        // SAFETY: the name is a C string.
        self.own(unsafe { (self.H5Oopen)(object, c".".as_ptr(), DEFAULT) })
    }

    /// The dataset's name, for messages.
    pub(crate) fn name_of(self, dataset: Hid) -> String {
        self.name(self.H5Iget_name, dataset).unwrap_or_else(|| "a dataset".into())
    }

    /// The name of an object's file, for messages.
    pub(crate) fn file_name_of(self, object: Hid) -> String {
        self.name(self.H5Fget_name, object).unwrap_or_else(|| "a file".into())
    }

    /// Gets a name through `get`, and truncates it if it is long.
    fn name(
        self,
        get: unsafe extern "C" fn(Hid, *mut u8, usize) -> isize,
        object: Hid,
    ) -> Option<String> {
        let mut name = [0; 256];
        // SAFETY: the size is that of `name`.
        let len = self.quietly(|| unsafe { get(object, name.as_mut_ptr(), name.len()) })?;
        (len > 0).then(|| String::from_utf8_lossy(&name[..(len as usize).min(255)]).into())
    }
}
