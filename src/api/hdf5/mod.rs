//! The HDF5 plugin: its entry points and its filter class. It is not linked to HDF5.
//!
//! `route/` is the other way in: the direct route, behind the signatures of `H5Dread` and `H5Dwrite`.

mod buffer;
mod callbacks;
mod describe;
#[cfg(test)]
mod header_table;
mod host;
#[cfg(feature = "hdf5-sys")]
mod linked;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod register;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod route;
mod shim;
mod symbols;

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::sync::Once;

#[cfg(feature = "hdf5-sys")]
pub use linked::{read_hdf5, register_hdf5, write_hdf5};

/// `hid_t` from HDF5 1.10 on.
pub(crate) type Hid = i64;

/// Values of `H5T_class_t`, and of `H5T_order_t`.
mod type_class {
    use std::ffi::c_int;

    pub(super) const INTEGER: c_int = 0;
    pub(super) const FLOAT: c_int = 1;
    pub(super) const STRING: c_int = 3;
    pub(super) const BITFIELD: c_int = 4;
    pub(super) const OPAQUE: c_int = 5;
    pub(super) const COMPOUND: c_int = 6;
    pub(super) const ENUM: c_int = 8;
    pub(super) const ARRAY: c_int = 10;
    pub(super) const COMPLEX: c_int = 11;

    pub(super) const LITTLE_ENDIAN: c_int = 0;
    pub(super) const BIG_ENDIAN: c_int = 1;
}

type SetLocal = unsafe extern "C" fn(Hid, Hid, Hid) -> c_int;
type FilterFunction = unsafe extern "C" fn(
    c_uint,
    usize,
    *const c_uint,
    usize,
    *mut usize,
    *mut *mut c_void,
) -> usize;

/// `H5Z_class2_t`.
#[repr(C)]
struct FilterClass {
    version: c_int,
    id: c_int,
    encoder_present: c_uint,
    decoder_present: c_uint,
    name: *const c_char,
    can_apply: Option<SetLocal>,
    set_local: SetLocal,
    filter: FilterFunction,
}

// SAFETY: `name` points to a constant.
unsafe impl Sync for FilterClass {}

const FILTER_ID: c_int = crate::FILTER_ID as c_int;

static CLASS: FilterClass = FilterClass {
    version: 1,
    id: FILTER_ID,
    encoder_present: 1,
    decoder_present: 1,
    name: c"deltarice".as_ptr(),
    // It also runs when an old file is appended to, and must not refuse that.
    can_apply: None,
    set_local: shim::set_local,
    filter: shim::filter,
};

#[cfg_attr(feature = "exports", unsafe(no_mangle))]
extern "C" fn H5PLget_plugin_type() -> c_int {
    const H5PL_TYPE_FILTER: c_int = 0;
    H5PL_TYPE_FILTER
}

#[cfg_attr(feature = "exports", unsafe(no_mangle))]
extern "C" fn H5PLget_plugin_info() -> *const c_void {
    std::ptr::from_ref(class()).cast()
}

/// The filter, ready to be called for as long as the process lives.
fn class() -> &'static FilterClass {
    static READY: Once = Once::new();
    READY.call_once(|| {
        crate::base::system::stay_loaded();
        shim::connect();
    });
    &CLASS
}
