//! The functions of HDF5 that the route calls, beside those that the plugin does.

use std::ffi::{c_char, c_int, c_uint, c_void};

use crate::api::hdf5::Hid;
use crate::api::hdf5::symbols::{Symbols, symbol_table};
use crate::direct::MAX_RANK;

/// `H5P_DEFAULT`, `H5E_DEFAULT` and `H5S_ALL`.
pub(super) const DEFAULT: Hid = 0;

/// A number for each axis, with room for any rank.
pub(super) type Dims = [u64; MAX_RANK];

/// Room for every version of `H5O_info_t`. Each starts with the file's number and the object's address.
pub(super) type ObjectInfo = [u64; 64];

/// `H5Dread` or `H5Dwrite`.
pub(super) type Move<Buffer> = unsafe extern "C" fn(Hid, Hid, Hid, Hid, Hid, Buffer) -> c_int;
pub(super) type ErrorHandler = unsafe extern "C" fn(Hid, *mut c_void) -> c_int;
type VisitElement =
    unsafe extern "C" fn(*mut c_void, Hid, c_uint, *const u64, *mut c_void) -> c_int;
type VisitChunk = unsafe extern "C" fn(*const u64, c_uint, u64, u64, *mut c_void) -> c_int;
type VisitError = unsafe extern "C" fn(c_uint, &ErrorEntry, *mut c_void) -> c_int;

/// `H5E_error2_t`.
#[repr(C)]
pub(in crate::api::hdf5) struct ErrorEntry {
    class: Hid,
    major: Hid,
    minor: Hid,
    line: c_uint,
    function: *const c_char,
    file: *const c_char,
    pub(super) description: *const c_char,
}

symbol_table! {
    /// The optional functions are missing from some versions, from serial builds, or from the
    /// header of an earlier release.
    Api:
    H5get_libversion: extern "C" fn(&mut c_uint, &mut c_uint, &mut c_uint) -> c_int,
    H5Dread: Move<*mut c_void>,
    H5Dwrite: Move<*const c_void>,
    H5is_library_threadsafe: extern "C" fn(&mut c_uint) -> c_int,
    H5Dget_create_plist: extern "C" fn(Hid) -> Hid,
    H5Dget_access_plist: extern "C" fn(Hid) -> Hid,
    H5Dget_space: extern "C" fn(Hid) -> Hid,
    H5Dget_type: extern "C" fn(Hid) -> Hid,
    H5Diterate: unsafe extern "C" fn(*mut c_void, Hid, Hid, VisitElement, *mut c_void) -> c_int,
    H5Eauto_is_v2: extern "C" fn(Hid, &mut c_uint) -> c_int,
    H5Eget_auto2: extern "C" fn(Hid, &mut Option<ErrorHandler>, &mut *mut c_void) -> c_int,
    H5Eset_auto2: unsafe extern "C" fn(Hid, Option<ErrorHandler>, *mut c_void) -> c_int,
    H5Eclear2: extern "C" fn(Hid) -> c_int,
    H5Fget_access_plist: extern "C" fn(Hid) -> Hid,
    H5Fget_create_plist: extern "C" fn(Hid) -> Hid,
    H5Fget_intent: extern "C" fn(Hid, &mut c_uint) -> c_int,
    H5Fget_vfd_handle: extern "C" fn(Hid, Hid, &mut *const c_int) -> c_int,
    H5Idec_ref: extern "C" fn(Hid) -> c_int,
    H5Iget_file_id: extern "C" fn(Hid) -> Hid,
    H5Iget_name: unsafe extern "C" fn(Hid, *mut u8, usize) -> isize,
    H5Iget_type: extern "C" fn(Hid) -> c_int,
    H5Iis_valid: extern "C" fn(Hid) -> c_int,
    H5Pcreate: extern "C" fn(Hid) -> Hid,
    H5Pequal: extern "C" fn(Hid, Hid) -> c_int,
    H5Pfill_value_defined: extern "C" fn(Hid, &mut c_int) -> c_int,
    H5Pget_chunk_cache: extern "C" fn(Hid, &mut usize, &mut usize, &mut f64) -> c_int,
    H5Pget_chunk_opts: extern "C" fn(Hid, &mut c_uint) -> c_int,
    H5Pget_class: extern "C" fn(Hid) -> Hid,
    H5Pget_driver: extern "C" fn(Hid) -> Hid,
    H5Pget_edc_check: extern "C" fn(Hid) -> c_int,
    H5Pget_fill_time: extern "C" fn(Hid, &mut c_int) -> c_int,
    H5Pget_fill_value: unsafe extern "C" fn(Hid, Hid, *mut u8) -> c_int,
    H5Pget_nfilters: extern "C" fn(Hid) -> c_int,
    H5Pget_userblock: extern "C" fn(Hid, &mut u64) -> c_int,
    H5Pset_fapl_sec2: extern "C" fn(Hid) -> c_int,
    H5Screate_simple: unsafe extern "C" fn(c_int, *const u64, *const u64) -> Hid,
    H5Sget_regular_hyperslab: extern "C" fn(Hid, &mut Dims, &mut Dims, &mut Dims, &mut Dims) -> c_int,
    H5Sget_select_bounds: extern "C" fn(Hid, &mut Dims, &mut Dims) -> c_int,
    H5Sget_select_hyper_blocklist: unsafe extern "C" fn(Hid, u64, u64, *mut u64) -> c_int,
    H5Sget_select_hyper_nblocks: extern "C" fn(Hid) -> i64,
    H5Sget_select_npoints: extern "C" fn(Hid) -> i64,
    H5Sget_select_type: extern "C" fn(Hid) -> c_int,
    H5Sget_simple_extent_dims: extern "C" fn(Hid, &mut Dims, Option<&mut Dims>) -> c_int,
    H5Sis_regular_hyperslab: extern "C" fn(Hid) -> c_int,
    H5Sselect_hyperslab: extern "C" fn(Hid, c_int, &Dims, Option<&Dims>, &Dims, Option<&Dims>) -> c_int,
    H5Tequal: extern "C" fn(Hid, Hid) -> c_int,
    H5Tget_ebias: extern "C" fn(Hid) -> usize,
    H5Tget_fields: extern "C" fn(Hid, &mut usize, &mut usize, &mut usize, &mut usize, &mut usize) -> c_int,
    H5Tget_norm: extern "C" fn(Hid) -> c_int,
    H5Tget_precision: extern "C" fn(Hid) -> usize,
    H5Tget_sign: extern "C" fn(Hid) -> c_int,
    H5Tis_variable_str: extern "C" fn(Hid) -> c_int,
    [variables]
    [optional]
    H5Ewalk2: unsafe extern "C" fn(Hid, c_int, VisitError, *mut c_void) -> c_int,
    H5Eget_current_stack: extern "C" fn() -> Hid,
    H5Eset_current_stack: extern "C" fn(Hid) -> c_int,
    H5Fget_name: unsafe extern "C" fn(Hid, *mut u8, usize) -> isize,
    H5Dset_extent: extern "C" fn(Hid, &Dims) -> c_int,
    H5Fflush: extern "C" fn(Hid, c_int) -> c_int,
    H5Oopen: unsafe extern "C" fn(Hid, *const c_char, Hid) -> Hid,
    H5Tconvert: unsafe extern "C" fn(Hid, Hid, usize, *mut c_void, *mut c_void, Hid) -> c_int,
    H5Tcopy: extern "C" fn(Hid) -> Hid,
    H5Tcreate: extern "C" fn(c_int, usize) -> Hid,
    H5Dget_chunk_storage_size if (hdf5_1_10_5): extern "C" fn(Hid, &Dims, &mut u64) -> c_int,
    H5Dwrite_chunk if (hdf5_1_10_5): unsafe extern "C" fn(Hid, Hid, u32, &Dims, usize, *const u8) -> c_int,
    H5Dread_chunk if (hdf5_1_10_5, not(hdf5_2_0_0)): unsafe extern "C" fn(Hid, Hid, &Dims, &mut u32, *mut u8) -> c_int,
    H5Dread_chunk2 if (hdf5_2_0_0): unsafe extern "C" fn(Hid, Hid, &Dims, &mut u32, *mut u8, &mut usize) -> c_int,
    H5Dget_chunk_info_by_coord if (hdf5_1_10_5): extern "C" fn(Hid, &Dims, &mut c_uint, &mut u64, &mut u64) -> c_int,
    H5Dchunk_iter if (hdf5_1_14_0): unsafe extern "C" fn(Hid, Hid, VisitChunk, *mut c_void) -> c_int,
    H5Oget_info2 if (hdf5_1_10_5, not(hdf5_1_12_0)): extern "C" fn(Hid, &mut ObjectInfo, c_uint) -> c_int,
    H5Oget_info3 if (hdf5_1_12_0): extern "C" fn(Hid, &mut ObjectInfo, c_uint) -> c_int,
    H5Fget_mpi_atomicity if (hdf5_parallel): extern "C" fn(Hid, &mut c_uint) -> c_int,
}

/// An identifier that is ours, and is closed when this is dropped.
pub(super) struct OwnedId {
    pub(super) id: Hid,
    release: extern "C" fn(Hid) -> c_int,
}

impl OwnedId {
    /// Leaves it unclosed, for when HDF5 has closed it already.
    pub(super) fn disown(&mut self) {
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

impl Api {
    /// Takes over what a function of HDF5 has just opened. `None` if that failed.
    pub(super) fn own(&self, id: Hid) -> Option<OwnedId> {
        (id > 0).then(|| OwnedId { id, release: self.H5Idec_ref })
    }

    /// A new dataspace, with all of it selected.
    pub(super) fn new_space(&self, shape: &[usize]) -> Option<OwnedId> {
        let rank = shape.len().min(MAX_RANK) as c_int;
        // SAFETY: there are at least `rank` lengths, and the maximal ones are optional.
        self.own(unsafe { (self.H5Screate_simple)(rank, dims(shape).as_ptr(), std::ptr::null()) })
    }

    /// A property list of the same class as `list`, with the default values.
    pub(super) fn defaults_like(&self, list: Hid) -> Option<OwnedId> {
        self.own((self.H5Pcreate)(self.own((self.H5Pget_class)(list))?.id))
    }

    /// A dataspace's length along each axis.
    pub(super) fn shape(&self, space: Hid) -> Option<Vec<usize>> {
        let mut lengths = dims(&[]);
        let rank =
            usize::try_from((self.H5Sget_simple_extent_dims)(space, &mut lengths, None)).ok()?;
        lengths[..rank].iter().map(|&length| length.try_into().ok()).collect()
    }
}

pub(super) fn dims(values: &[usize]) -> Dims {
    std::array::from_fn(|at| values.get(at).map_or(0, |&value| value as u64))
}

/// The value that `get` writes, if it succeeds.
pub(super) fn query<T: Default>(get: impl FnOnce(&mut T) -> c_int) -> Option<T> {
    let mut value = T::default();
    (get(&mut value) >= 0).then_some(value)
}
