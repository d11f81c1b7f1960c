//! The functions that HDF5 calls. Each passes on its return address, which tells the callbacks
//! which HDF5 library instance that was. Rust cannot read that address, so shim.c does.
//! It also has the library's destructor.

pub(super) use this::*;

#[cfg(not(target_family = "wasm"))]
mod this {
    use std::ffi::{c_int, c_uint, c_void};

    use crate::api::plugin::callbacks;
    use crate::hdf5::Hid;

    unsafe extern "C" {
        fn deltarice_shim_connect(set_local: *const c_void, filter: *const c_void);
        #[link_name = "deltarice_shim_set_local"]
        pub(crate) fn set_local(dcpl: Hid, datatype: Hid, space: Hid) -> c_int;
        #[link_name = "deltarice_shim_filter"]
        pub(crate) fn filter(
            flags: c_uint,
            n_options: usize,
            options: *const c_uint,
            nbytes: usize,
            capacity: *mut usize,
            buffer: *mut *mut c_void,
        ) -> usize;
    }

    /// Call this once, before HDF5 can call the others.
    pub(crate) fn connect() {
        // SAFETY: the callbacks have the types that shim.c declares.
        unsafe { deltarice_shim_connect(callbacks::set_local as _, callbacks::filter as _) };
    }
}

/// WebAssembly has no return addresses, and only one HDF5 library instance.
#[cfg(target_family = "wasm")]
mod this {
    use std::ffi::{c_int, c_uint, c_void};
    use std::ptr::null;

    use crate::api::plugin::callbacks;
    use crate::hdf5::Hid;

    /// # Safety
    /// HDF5 must be the caller.
    pub(crate) unsafe extern "C" fn set_local(dcpl: Hid, datatype: Hid, _space: Hid) -> c_int {
        // SAFETY: HDF5 is the caller.
        unsafe { callbacks::set_local(null(), dcpl, datatype) }
    }

    /// # Safety
    /// The arguments must be those of an `H5Z_func_t`.
    pub(crate) unsafe extern "C" fn filter(
        flags: c_uint,
        n_options: usize,
        options: *const c_uint,
        nbytes: usize,
        capacity: *mut usize,
        buffer: *mut *mut c_void,
    ) -> usize {
        // SAFETY: they are those of an `H5Z_func_t`.
        unsafe { callbacks::filter(null(), flags, n_options, options, nbytes, capacity, buffer) }
    }

    pub(crate) fn connect() {}
}
