//! The appender's C functions. Python calls them too.

use std::ffi::{c_int, c_uint, c_void};
use std::mem::MaybeUninit;
use std::ptr::null_mut;

use crate::api::appender::Handle;
use crate::api::foreign::{Out, result_slot, slice, slice_mut, status};
use crate::base::error::{Error, Result};
use crate::base::system::HAS_ONE_C_LIBRARY;
use crate::direct::Flush;
use crate::hdf5::{Hid, Library, SymbolEntry};

/// Opens an appender on the HDF5 library that `find` gives.
///
/// # Safety
/// As for [`Handle::open`]. The header asks that of C programs, as HDF5 does for its own functions.
pub(crate) unsafe fn open_in(
    find: impl FnOnce() -> Result<&'static Library>,
    shares_descriptors: bool,
    dataset: Hid,
    datatype: Hid,
    appender: Out<'_, *mut Handle>,
) -> c_int {
    status(|| {
        let appender = result_slot(appender)?.write(null_mut());
        // SAFETY: the caller keeps other threads out of HDF5, where that is needed.
        *appender = Box::into_raw(Box::new(unsafe {
            Handle::open(find()?, shares_descriptors, dataset, datatype)
        }?));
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
    unsafe {
        open_in(|| Library::owner_of(dataset), HAS_ONE_C_LIBRARY, dataset, datatype, appender)
    }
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
    unsafe {
        open_in(
            || Library::listed(slice(symbols, count)?),
            HAS_ONE_C_LIBRARY,
            dataset,
            datatype,
            appender,
        )
    }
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

/// # Safety
/// There must be `count` appenders, each null or open, that nothing else uses during `'a`.
unsafe fn borrow_all<'a>(
    appenders: *const *mut Handle,
    count: usize,
) -> Result<Vec<&'a mut Handle>> {
    // SAFETY: there are `count` pointers.
    let appenders = unsafe { slice(appenders, count) }?;
    let mut sorted = appenders.to_vec();
    sorted.sort_unstable();
    if sorted.windows(2).any(|pair| pair[0] == pair[1] && !pair[0].is_null()) {
        return Err(Error::input("an appender is in the list twice"));
    }
    // SAFETY: each is null or a leaked box that nothing else uses, and no two are the same.
    appenders.iter().map(|each| given(unsafe { each.as_mut() })).collect()
}

fn wants_sync(flags: c_uint) -> Result<bool> {
    const SYNC: c_uint = 1;
    match flags {
        0 | SYNC => Ok(flags == SYNC),
        _ => Err(Error::input(format!(
            "the flags {flags} are not allowed: they must be 0 or DELTARICE_SYNC"
        ))),
    }
}

/// # Safety
/// The appenders must suit [`borrow_all`]. `safe_rows` must be null, or hold `count` values.
#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn deltarice_appender_flush_all(
    appenders: *const *mut Handle,
    count: usize,
    flags: c_uint,
    safe_rows: *mut MaybeUninit<u64>,
) -> c_int {
    status(|| {
        let how = Flush { is_last: false, sync: wants_sync(flags)? };
        // SAFETY: `safe_rows` holds `count` values unless it is null.
        let slots = unsafe { slice_mut(safe_rows, if safe_rows.is_null() { 0 } else { count }) }?;
        // SAFETY: the appenders are as required.
        let rows = Handle::flush_all(&mut unsafe { borrow_all(appenders, count) }?, how)?;
        slots.iter_mut().zip(rows).for_each(|(slot, rows)| _ = slot.write(rows as u64));
        Ok(())
    })
}

/// # Safety
/// The appenders must suit [`borrow_all`]. They are freed if this succeeds.
#[unsafe(no_mangle)]
pub(crate) unsafe extern "C" fn deltarice_appender_close_all(
    appenders: *const *mut Handle,
    count: usize,
    flags: c_uint,
) -> c_int {
    status(|| {
        let how = Flush { is_last: true, sync: wants_sync(flags)? };
        // SAFETY: there are `count` pointers.
        let mut open = unsafe { slice(appenders, count) }?.to_vec();
        open.retain(|each| !each.is_null());
        // SAFETY: the appenders are as required.
        Handle::flush_all(&mut unsafe { borrow_all(open.as_ptr(), open.len()) }?, how)?;
        // SAFETY: each is a different leaked box, which the caller gives up.
        open.into_iter().for_each(|each| unsafe { Box::from_raw(each) }.release());
        Ok(())
    })
}

/// # Safety
/// As for [`deltarice_appender_flush_all`].
#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_appender_flush(
    appender: *mut Handle,
    safe_rows: *mut MaybeUninit<u64>,
) -> c_int {
    // SAFETY: it is a list of one appender.
    unsafe { deltarice_appender_flush_all(&appender, 1, 0, safe_rows) }
}

/// # Safety
/// As for [`deltarice_appender_close_all`].
#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_appender_close(appender: *mut Handle) -> c_int {
    // SAFETY: it is a list of one appender.
    unsafe { deltarice_appender_close_all(&appender, 1, 0) }
}
