//! The HDF5 plugin: its entry points and its filter class.

mod buffer;
mod callbacks;
mod shim;

use std::ffi::{c_int, c_void};
use std::sync::Once;

use crate::hdf5::{FILTER_ID, FilterClass};

static CLASS: FilterClass = FilterClass {
    version: 1,
    id: FILTER_ID,
    encoder_present: 1,
    decoder_present: 1,
    name: c"deltarice".as_ptr(),
    // HDF5 also calls `can_apply` when an existing file is appended to, which must never be
    // refused. So all checks are in `set_local`.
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

/// The filter class. The library is pinned,
/// so that HDF5 can call it for as long as the process lives.
pub(super) fn class() -> &'static FilterClass {
    static READY: Once = Once::new();
    READY.call_once(|| {
        crate::base::system::stay_loaded();
        shim::connect();
    });
    &CLASS
}

/// The [`Host`](crate::direct::Host) for a C or Rust program.
#[cfg(not(target_family = "wasm"))]
pub(super) fn host(hdf5: crate::hdf5::Lock<'_>) -> crate::direct::Host<'_> {
    let shares_descriptors = crate::base::system::HAS_ONE_C_LIBRARY;
    crate::direct::Host { hdf5, filter: class(), shares_descriptors, pause: &|| true }
}
