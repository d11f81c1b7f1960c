//! Registration, for programs that link this library instead of using the plugin path.

use std::ffi::c_int;

use crate::api::foreign::{slice, status};
use crate::api::plugin::class;
use crate::base::error::{Error, ErrorKind, Result};
use crate::hdf5::{Library, SymbolEntry};

/// # Safety
/// As for [`Library::enter`].
unsafe fn register(library: Result<&Library>) -> Result<()> {
    // SAFETY: the caller keeps other threads out of HDF5, where that is needed.
    unsafe { library?.enter() }.register_filter(class())
}

/// Registers with every HDF5 library that is loaded, and is not older than 1.10.
///
/// # Safety
/// No other thread may be in one of them that is not thread-safe.
pub(crate) unsafe extern "C" fn register_with_all() -> c_int {
    // SAFETY: no other thread is in the library.
    status(|| Library::loaded().try_for_each(|library| unsafe { register(Ok(library)) }))
}

/// The original's entry point, for programs that were compiled without our header.
#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_register_h5filter() -> c_int {
    let missing = "cannot find HDF5 1.10 or later in this program: if it is linked statically, \
                   include deltarice.h where the filter is registered";
    let find = || Library::global().map_err(|_| Error::new(ErrorKind::Internal, missing));
    // SAFETY: a program keeps other threads out of an HDF5 that is not thread-safe.
    status(|| unsafe { register(find()) })
}

/// Registers with the HDF5 library whose symbols the header lists.
///
/// # Safety
/// `symbols` must point to `count` entries, each with the name and address of an HDF5 symbol.
#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_register_symbols(
    symbols: *const SymbolEntry,
    count: usize,
) -> c_int {
    // SAFETY: the entries are as required, and so is the use of threads.
    status(|| unsafe { register(Library::listed(slice(symbols, count)?)) })
}
