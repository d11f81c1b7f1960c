//! The appender's C functions. Python calls them too.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use super::Appender;
use crate::api::foreign::{Out, result_slot, slice, status};
use crate::api::hdf5::Hid;
use crate::api::hdf5::route::copies::{self, Hdf5};
use crate::api::hdf5::symbols::SymbolEntry;
use crate::base::error::{Error, Result};

/// Opens an appender on the copy of HDF5 that `find` gives.
pub(crate) fn open_in(
    find: impl FnOnce() -> Result<&'static Hdf5>,
    dataset: Hid,
    datatype: Hid,
    appender: Out<'_, *mut Appender>,
) -> c_int {
    status(|| {
        let appender = result_slot(appender)?.write(null_mut());
        *appender = Box::into_raw(Box::new(Appender::open(find()?, dataset, datatype)?));
        Ok(())
    })
}

fn given<T>(appender: Option<T>) -> Result<T> {
    appender.ok_or(Error::input("the appender is NULL"))
}

#[cfg_attr(feature = "exports", unsafe(no_mangle))]
extern "C" fn deltarice_appender_open(
    dataset: Hid,
    datatype: Hid,
    appender: Out<'_, *mut Appender>,
) -> c_int {
    open_in(|| copies::owner_of(dataset), dataset, datatype, appender)
}

/// # Safety
/// There must be `count` entries, each an HDF5 symbol's name and address.
#[cfg_attr(feature = "exports", unsafe(no_mangle))]
unsafe extern "C" fn deltarice_appender_open_in_(
    symbols: *const SymbolEntry,
    count: usize,
    dataset: Hid,
    datatype: Hid,
    appender: Out<'_, *mut Appender>,
) -> c_int {
    // SAFETY: the entries are as required.
    open_in(|| unsafe { copies::listed(slice(symbols, count)?) }, dataset, datatype, appender)
}

/// # Safety
/// `rows` must have `bytes`.
#[cfg_attr(feature = "exports", unsafe(no_mangle))]
pub(crate) unsafe extern "C" fn deltarice_appender_append(
    appender: Option<&mut Appender>,
    rows: *const c_void,
    bytes: usize,
) -> c_int {
    // SAFETY: `rows` has `bytes`.
    status(|| given(appender)?.append(unsafe { slice(rows.cast(), bytes) }?))
}

#[cfg_attr(feature = "exports", unsafe(no_mangle))]
pub(crate) extern "C" fn deltarice_appender_flush(
    appender: Option<&mut Appender>,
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
#[cfg_attr(feature = "exports", unsafe(no_mangle))]
pub(crate) unsafe extern "C" fn deltarice_appender_close(appender: *mut Appender) -> c_int {
    status(|| {
        // SAFETY: an open appender is null or a leaked box, which nothing else uses meanwhile.
        let Some(open) = (unsafe { appender.as_mut() }) else { return Ok(()) };
        open.finish()?;
        // SAFETY: the same, and the caller gives it up.
        drop(unsafe { Box::from_raw(appender) });
        Ok(())
    })
}
