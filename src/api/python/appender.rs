//! The appender for Python: the C functions, with the GIL released while they use the file.
//!
//! # Safety
//! Each function needs what its C function needs. The thread must also hold the GIL and h5py's lock.
//!
//! A signal handler can close an appender between any two steps of Python. So Python keeps each in a
//! cell, which is read only here, and is null once the appender is closed.

use std::ffi::{c_int, c_uint, c_void};
use std::mem::MaybeUninit;

use super::interpreter::Interpreter;
use crate::api::appender::Handle;
use crate::api::c::appender as c;
use crate::api::foreign::{Out, keep_error, slice};
use crate::base::error::Error;
use crate::hdf5::{Hid, Library};

type Cell = std::cell::Cell<*mut Handle>;

fn closed() -> c_int {
    keep_error(&Error::input("the appender is closed"))
}

pub(super) unsafe extern "C" fn open(
    python: &Interpreter,
    dataset: Hid,
    datatype: Hid,
    appender: Out<'_, *mut Handle>,
) -> c_int {
    // SAFETY: h5py's lock keeps other threads out of HDF5.
    unsafe { c::open_in(|| Library::containing(python.hdf5), true, dataset, datatype, appender) }
}

/// An append that only copies keeps the GIL,
/// since taking the GIL back can cost more than many appends.
pub(super) unsafe extern "C" fn append(
    python: &Interpreter,
    cell: &Cell,
    rows: *const c_void,
    bytes: usize,
) -> c_int {
    // SAFETY: a cell is null or has an open appender.
    let Some(appender) = (unsafe { cell.get().as_mut() }) else { return closed() };
    // SAFETY: `rows` has `bytes`.
    if unsafe { slice(rows.cast(), bytes) }.is_ok_and(|rows| appender.try_to_copy(rows)) {
        return 0;
    }
    // SAFETY: the thread holds the GIL, and the arguments suit the C function.
    unsafe { python.without_gil(|| c::deltarice_appender_append(Some(appender), rows, bytes)) }
}

pub(super) unsafe extern "C" fn flush_all(
    python: &Interpreter,
    cells: *const &Cell,
    count: usize,
    flags: c_uint,
    rows: *mut MaybeUninit<u64>,
) -> c_int {
    // SAFETY: there are `count` cells.
    let cells = unsafe { slice(cells, count) }.unwrap_or_default();
    let appenders = Vec::from_iter(cells.iter().map(|cell| cell.get()));
    if appenders.iter().any(|each| each.is_null()) {
        return closed();
    }
    let (list, count) = (appenders.as_ptr(), appenders.len());
    // SAFETY: the thread holds the GIL, and the arguments suit the C function.
    unsafe { python.without_gil(|| c::deltarice_appender_flush_all(list, count, flags, rows)) }
}

pub(super) unsafe extern "C" fn close_all(
    python: &Interpreter,
    cells: *const &Cell,
    count: usize,
    flags: c_uint,
) -> c_int {
    // SAFETY: there are `count` cells.
    let cells = unsafe { slice(cells, count) }.unwrap_or_default();
    let appenders = Vec::from_iter(cells.iter().map(|cell| cell.get()));
    // They are null meanwhile, because a file object's methods can run a signal handler.
    cells.iter().for_each(|cell| cell.set(std::ptr::null_mut()));
    let (list, count) = (appenders.as_ptr(), appenders.len());
    // SAFETY: the thread holds the GIL, and the arguments suit the C function.
    let status =
        unsafe { python.without_gil(|| c::deltarice_appender_close_all(list, count, flags)) };
    if status != 0 {
        cells.iter().zip(appenders).for_each(|(cell, appender)| cell.set(appender));
    }
    status
}

/// Frees an appender that could not be closed, with its waiting rows.
pub(super) unsafe extern "C" fn release(_: &Interpreter, cell: &Cell) {
    let appender = cell.replace(std::ptr::null_mut());
    if !appender.is_null() {
        // SAFETY: it is a leaked box, and the cell had the only pointer to it.
        unsafe { Box::from_raw(appender) }.release();
    }
}
