//! The one list of the HDF5 symbols that this crate uses. `make header` copies it into deltarice.h.
//!
//! A function is declared safe if it takes no raw pointer or length: HDF5 checks identifiers itself.

use std::ffi::{c_char, c_int, c_uint, c_void};

use super::symbols::{Failure, Symbols, symbol_table};
use super::{Dims, Hid};

/// Large enough for every version of `H5O_info_t`. Each starts with the file's number and the
/// object's address.
pub(super) type ObjectInfo = [u64; 64];

pub(crate) type Allocate = unsafe extern "C" fn(usize, bool) -> *mut c_void;
pub(crate) type Free = unsafe extern "C" fn(*mut c_void) -> c_int;
pub(super) type ErrorHandler = unsafe extern "C" fn(Hid, *mut c_void) -> c_int;
pub(super) type GetText = unsafe extern "C" fn(Hid, usize, *mut u8, usize) -> isize;
type VisitElement =
    unsafe extern "C" fn(*mut c_void, Hid, c_uint, *const u64, *mut c_void) -> c_int;
type VisitChunk = unsafe extern "C" fn(*const u64, c_uint, u64, u64, *mut c_void) -> c_int;
type VisitError = unsafe extern "C" fn(c_uint, &ErrorEntry, *mut c_void) -> c_int;

/// `H5AC_cache_config_t`, in version 1.
#[repr(C)]
pub(crate) struct CacheConfig {
    version: c_int,
    /// Five flags and a file's name.
    flags: [u8; 1030],
    initial_size: usize,
    min_clean_fraction: f64,
    pub(super) max_size: usize,
    pub(super) min_size: usize,
    /// More than the other fields take.
    rest: [u64; 32],
}

impl CacheConfig {
    pub(super) const EMPTY: Self = Self {
        version: 1,
        flags: [0; _],
        initial_size: 0,
        min_clean_fraction: 0.0,
        max_size: 0,
        min_size: 0,
        rest: [0; _],
    };
}

/// `H5E_error2_t`.
#[repr(C)]
pub(crate) struct ErrorEntry {
    class: Hid,
    /// The major and the minor error code.
    pub(super) codes: [Hid; 2],
    line: c_uint,
    function: *const c_char,
    file: *const c_char,
    pub(super) description: *const c_char,
}

symbol_table! {
    // A variadic function, and variables of type `hid_t`.
    [addresses] H5Epush2, H5E_ERR_CLS_g, H5E_PLINE_g, H5E_BADVALUE_g,
    [functions]
    H5Zregister: #[unsafe] fn(*const c_void) -> c_int,
    H5Pget_chunk: #[unsafe] fn(Hid, c_int, &mut Dims) -> c_int,
    H5Pget_filter_by_id2: #[unsafe] fn(Hid, c_int, *mut c_uint, *mut usize, *mut c_uint, usize, *mut c_char, *mut c_uint) -> c_int,
    H5Pmodify_filter: #[unsafe] fn(Hid, c_int, c_uint, usize, *const c_uint) -> c_int,
    H5Tget_size: fn(Hid) -> usize,
    H5Tget_class: fn(Hid) -> c_int,
    H5Tget_order: fn(Hid) -> c_int,
    H5allocate_memory: #[unsafe] fn(usize, bool) -> *mut c_void,
    H5free_memory: #[unsafe] fn(*mut c_void) -> c_int,
    H5Tget_nmembers: fn(Hid) -> c_int,
    H5Tget_member_offset: fn(Hid, c_uint) -> usize,
    H5Tget_member_type: fn(Hid, c_uint) -> Hid,
    H5Tclose: fn(Hid) -> c_int,
    H5Tget_super: fn(Hid) -> Hid,
    H5Tget_array_dims2: fn(Hid, &mut Dims) -> c_int,
    H5Pget_filter2: #[unsafe] fn(Hid, c_uint, *mut c_uint, *mut usize, *mut c_uint, usize, *mut c_char, *mut c_uint) -> c_int,
    H5get_libversion: fn(&mut c_uint, &mut c_uint, &mut c_uint) -> c_int,
    H5Dread: #[unsafe] fn(Hid, Hid, Hid, Hid, Hid, *mut c_void) -> c_int,
    H5Dwrite: #[unsafe] fn(Hid, Hid, Hid, Hid, Hid, *const c_void) -> c_int,
    H5is_library_threadsafe: fn(&mut c_uint) -> c_int,
    H5Dget_create_plist: fn(Hid) -> Hid,
    H5Dget_access_plist: fn(Hid) -> Hid,
    H5Dget_space: fn(Hid) -> Hid,
    H5Dget_type: fn(Hid) -> Hid,
    H5Diterate: #[unsafe] fn(*mut c_void, Hid, Hid, VisitElement, *mut c_void) -> c_int,
    H5Eauto_is_v2: fn(Hid, &mut c_uint) -> c_int,
    H5Eget_auto2: fn(Hid, &mut Option<ErrorHandler>, &mut *mut c_void) -> c_int,
    H5Eset_auto2: #[unsafe] fn(Hid, Option<ErrorHandler>, *mut c_void) -> c_int,
    H5Eclear2: fn(Hid) -> c_int,
    H5Fget_access_plist: fn(Hid) -> Hid,
    H5Fget_create_plist: fn(Hid) -> Hid,
    H5Fget_intent: fn(Hid, &mut c_uint) -> c_int,
    H5Fget_vfd_handle: fn(Hid, Hid, &mut *const c_int) -> c_int,
    H5Idec_ref: fn(Hid) -> c_int,
    H5Iget_file_id: fn(Hid) -> Hid,
    H5Iget_name: #[unsafe] fn(Hid, *mut u8, usize) -> isize,
    H5Iget_type: fn(Hid) -> c_int,
    H5Iis_valid: fn(Hid) -> c_int,
    H5Pcreate: fn(Hid) -> Hid,
    H5Pequal: fn(Hid, Hid) -> c_int,
    H5Pfill_value_defined: fn(Hid, &mut c_int) -> c_int,
    H5Pget_chunk_cache: fn(Hid, &mut usize, &mut usize, &mut f64) -> c_int,
    H5Pget_chunk_opts: fn(Hid, &mut c_uint) -> c_int,
    H5Pget_class: fn(Hid) -> Hid,
    H5Pget_driver: fn(Hid) -> Hid,
    H5Pget_edc_check: fn(Hid) -> c_int,
    H5Pget_fill_time: fn(Hid, &mut c_int) -> c_int,
    H5Pget_fill_value: #[unsafe] fn(Hid, Hid, *mut u8) -> c_int,
    H5Pget_nfilters: fn(Hid) -> c_int,
    H5Pget_userblock: fn(Hid, &mut u64) -> c_int,
    H5Pset_fapl_sec2: fn(Hid) -> c_int,
    H5Screate_simple: #[unsafe] fn(c_int, *const u64, *const u64) -> Hid,
    H5Sget_regular_hyperslab: fn(Hid, &mut Dims, &mut Dims, &mut Dims, &mut Dims) -> c_int,
    H5Sget_select_bounds: fn(Hid, &mut Dims, &mut Dims) -> c_int,
    H5Sget_select_hyper_blocklist: #[unsafe] fn(Hid, u64, u64, *mut u64) -> c_int,
    H5Sget_select_hyper_nblocks: fn(Hid) -> i64,
    H5Sget_select_npoints: fn(Hid) -> i64,
    H5Sget_select_type: fn(Hid) -> c_int,
    H5Sget_simple_extent_dims: fn(Hid, &mut Dims, Option<&mut Dims>) -> c_int,
    H5Sis_regular_hyperslab: fn(Hid) -> c_int,
    H5Sselect_hyperslab: fn(Hid, c_int, &Dims, Option<&Dims>, &Dims, Option<&Dims>) -> c_int,
    H5Tequal: fn(Hid, Hid) -> c_int,
    H5Tget_ebias: fn(Hid) -> usize,
    H5Tget_fields: fn(Hid, &mut usize, &mut usize, &mut usize, &mut usize, &mut usize) -> c_int,
    H5Tget_norm: fn(Hid) -> c_int,
    H5Tget_precision: fn(Hid) -> usize,
    H5Tget_sign: fn(Hid) -> c_int,
    H5Tis_variable_str: fn(Hid) -> c_int,
    H5Ewalk2: #[unsafe] fn(Hid, c_int, VisitError, *mut c_void) -> c_int,
    H5Eget_current_stack: fn() -> Hid,
    H5Eset_current_stack: fn(Hid) -> c_int,
    H5Fget_name: #[unsafe] fn(Hid, *mut u8, usize) -> isize,
    H5Dset_extent: fn(Hid, &Dims) -> c_int,
    H5Fflush: fn(Hid, c_int) -> c_int,
    H5Oopen: #[unsafe] fn(Hid, *const c_char, Hid) -> Hid,
    H5Tconvert: #[unsafe] fn(Hid, Hid, usize, *mut c_void, *mut c_void, Hid) -> c_int,
    H5Tcopy: fn(Hid) -> Hid,
    H5Tcreate: fn(c_int, usize) -> Hid,
    H5Fopen: #[unsafe] fn(*const c_char, c_uint, Hid) -> Hid,
    H5Dfill: #[unsafe] fn(*const c_void, Hid, *mut c_void, Hid, Hid) -> c_int,
    H5Pget_layout: fn(Hid) -> c_int,
    H5Pget_virtual_count: fn(Hid, &mut usize) -> c_int,
    H5Pget_virtual_dsetname: #[unsafe] fn(Hid, usize, *mut u8, usize) -> isize,
    H5Pget_virtual_filename: #[unsafe] fn(Hid, usize, *mut u8, usize) -> isize,
    H5Pget_virtual_srcspace: fn(Hid, usize) -> Hid,
    H5Pget_virtual_vspace: fn(Hid, usize) -> Hid,
    H5Pset_fclose_degree: fn(Hid, c_int) -> c_int,
    H5Fcreate: #[unsafe] fn(*const c_char, c_uint, Hid, Hid) -> Hid,
    H5Pset_fapl_core: fn(Hid, usize, c_uint) -> c_int,
    H5Dcreate_anon: fn(Hid, Hid, Hid, Hid, Hid) -> Hid,
    H5Zfilter_avail: fn(c_int) -> c_int,
    H5Pset_chunk: #[unsafe] fn(Hid, c_int, &Dims) -> c_int,
    H5Pset_filter: #[unsafe] fn(Hid, c_int, c_uint, usize, *const c_uint) -> c_int,
    H5Odisable_mdc_flushes: fn(Hid) -> c_int,
    H5Oenable_mdc_flushes: fn(Hid) -> c_int,
    H5Oare_mdc_flushes_disabled: fn(Hid, &mut c_uint) -> c_int,
    H5Fget_mdc_size: fn(Hid, &mut usize, Option<&mut usize>, &mut usize, Option<&mut c_int>) -> c_int,
    H5Fget_mdc_config: fn(Hid, &mut CacheConfig) -> c_int,
    H5Fset_mdc_config: fn(Hid, &CacheConfig) -> c_int,
    H5Fget_obj_ids: #[unsafe] fn(Hid, c_uint, usize, *mut Hid) -> isize,
    H5Pget_virtual_prefix if (hdf5_1_10_5): #[unsafe] fn(Hid, *mut u8, usize) -> isize,
    H5Dget_chunk_storage_size if (hdf5_1_10_5): fn(Hid, &Dims, &mut u64) -> c_int,
    H5Dwrite_chunk if (hdf5_1_10_5): #[unsafe] fn(Hid, Hid, u32, &Dims, usize, *const u8) -> c_int,
    H5Dread_chunk if (hdf5_1_10_5, not(hdf5_2_0_0)): #[unsafe] fn(Hid, Hid, &Dims, &mut u32, *mut u8) -> c_int,
    H5Dread_chunk2 if (hdf5_2_0_0): #[unsafe] fn(Hid, Hid, &Dims, &mut u32, *mut u8, &mut usize) -> c_int,
    H5Dget_chunk_info_by_coord if (hdf5_1_10_5): fn(Hid, &Dims, &mut c_uint, &mut u64, &mut u64) -> c_int,
    H5Dchunk_iter if (hdf5_1_14_0): #[unsafe] fn(Hid, Hid, VisitChunk, *mut c_void) -> c_int,
    H5atclose if (hdf5_1_14_0): #[unsafe] fn(unsafe extern "C" fn(*mut c_void), *mut c_void) -> c_int,
    H5Oget_info2 if (hdf5_1_10_5, not(hdf5_1_12_0)): fn(Hid, &mut ObjectInfo, c_uint) -> c_int,
    H5Oget_info3 if (hdf5_1_12_0): fn(Hid, &mut ObjectInfo, c_uint) -> c_int,
    H5Fget_mpi_atomicity if (hdf5_parallel): fn(Hid, &mut c_uint) -> c_int,
}

// SAFETY: the pointers are to HDF5's own functions and variables, which belong to no thread.
unsafe impl Send for Table {}
// SAFETY: nothing is ever written through those pointers.
unsafe impl Sync for Table {}
