//! The appender for Python: the C functions, with the GIL released while they use the file.
//!
//! # Safety
//! Each function needs what its C function needs. The thread must also hold the GIL and h5py's lock.

use std::ffi::{c_int, c_uint, c_void};
use std::mem::MaybeUninit;

use super::interpreter::Interpreter;
use crate::api::appender::Handle;
use crate::api::c::appender as c;
use crate::api::foreign::{Out, slice};
use crate::hdf5::{Hid, Library};

pub(super) unsafe extern "C" fn open(
    python: &Interpreter,
    dataset: Hid,
    datatype: Hid,
    appender: Out<'_, *mut Handle>,
) -> c_int {
    // SAFETY: h5py's lock keeps other threads out of HDF5.
    unsafe { c::open_in(|| Library::containing(python.hdf5), true, dataset, datatype, appender) }
}

/// An append that only copies keeps the GIL, since taking the GIL back can cost more than many
/// appends.
pub(super) unsafe extern "C" fn append(
    python: &Interpreter,
    appender: &mut Handle,
    rows: *const c_void,
    bytes: usize,
) -> c_int {
    // SAFETY: `rows` has `bytes`.
    if unsafe { slice(rows.cast(), bytes) }.is_ok_and(|rows| appender.try_to_copy(rows)) {
        return 0;
    }
    // SAFETY: the thread holds the GIL, and the arguments suit the C function.
    unsafe { python.without_gil(|| c::deltarice_appender_append(Some(appender), rows, bytes)) }
}

pub(super) unsafe extern "C" fn flush_all(
    python: &Interpreter,
    appenders: *const *mut Handle,
    count: usize,
    flags: c_uint,
    rows: *mut MaybeUninit<u64>,
) -> c_int {
    // SAFETY: the thread holds the GIL, and the arguments suit the C function.
    unsafe { python.without_gil(|| c::deltarice_appender_flush_all(appenders, count, flags, rows)) }
}

/// Sets the pointers in `appenders` to null once the appenders are freed.
pub(super) unsafe extern "C" fn close_all(
    python: &Interpreter,
    appenders: *mut *mut Handle,
    count: usize,
    flags: c_uint,
) -> c_int {
    // SAFETY: the thread holds the GIL, and the arguments suit the C function.
    let status =
        unsafe { python.without_gil(|| c::deltarice_appender_close_all(appenders, count, flags)) };
    if status == 0 {
        // SAFETY: the array has `count` pointers, and zero bytes are a null pointer.
        unsafe { appenders.write_bytes(0, count) };
    }
    status
}

/// Frees an appender that could not be closed, with its waiting rows.
pub(super) unsafe extern "C" fn release(_: &Interpreter, appender: Box<Handle>) {
    appender.release();
}
