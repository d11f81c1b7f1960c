//! The appender's C functions. Python calls them too.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use crate::api::appender::Handle;
use crate::api::foreign::{Out, result_slot, slice, status};
use crate::base::error::{Error, Result};
use crate::hdf5::{Hid, Library, SymbolEntry};

/// Opens an appender on the HDF5 library that `find` gives.
///
/// # Safety
/// As for [`Handle::open`]. The header asks that of C programs, as HDF5 does for its own functions.
pub(crate) unsafe fn open_in(
    find: impl FnOnce() -> Result<&'static Library>,
    dataset: Hid,
    datatype: Hid,
    appender: Out<'_, *mut Handle>,
) -> c_int {
    status(|| {
        let appender = result_slot(appender)?.write(null_mut());
        // SAFETY: the caller keeps other threads out of HDF5, where that is needed.
        *appender = Box::into_raw(Box::new(unsafe { Handle::open(find()?, dataset, datatype) }?));
        Ok(())
    })
}

fn given<T>(appender: Option<T>) -> Result<T> {
    appender.ok_or(Error::input("the appender is NULL"))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_appender_open(
    dataset: Hid,
    datatype: Hid,
    appender: Out<'_, *mut Handle>,
) -> c_int {
    // SAFETY: a program keeps other threads out of an HDF5 that is not thread-safe.
    unsafe { open_in(|| Library::owner_of(dataset), dataset, datatype, appender) }
}

/// # Safety
/// There must be `count` entries, each an HDF5 symbol's name and address.
#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_appender_open_in_(
    symbols: *const SymbolEntry,
    count: usize,
    dataset: Hid,
    datatype: Hid,
    appender: Out<'_, *mut Handle>,
) -> c_int {
    // SAFETY: the entries are as required, and so is the use of threads.
    unsafe { open_in(|| Library::listed(slice(symbols, count)?), dataset, datatype, appender) }
}

/// # Safety
/// `rows` must have `bytes`.
#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn deltarice_appender_append(
    appender: Option<&mut Handle>,
    rows: *const c_void,
    bytes: usize,
) -> c_int {
    // SAFETY: `rows` has `bytes`.
    status(|| given(appender)?.append(unsafe { slice(rows.cast(), bytes) }?))
}

#[unsafe(no_mangle)]
pub(crate) extern "C" fn deltarice_appender_flush(
    appender: Option<&mut Handle>,
    safe_rows: Out<'_, u64>,
) -> c_int {
    status(|| {
        let rows = given(appender)?.flush()?;
        safe_rows.map(|slot| slot.write(rows as u64));
        Ok(())
    })
}

/// # Safety
/// `appender` must be null or open. It is freed if this succeeds.
#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn deltarice_appender_close(appender: *mut Handle) -> c_int {
    status(|| {
        // SAFETY: an open appender is null or a leaked box, which nothing else uses meanwhile.
        let Some(open) = (unsafe { appender.as_mut() }) else { return Ok(()) };
        open.finish()?;
        // SAFETY: the same, and the caller gives it up.
        unsafe { Box::from_raw(appender) }.release();
        Ok(())
    })
}
