//! `deltarice_H5Dread` and `deltarice_H5Dwrite`: the direct route behind HDF5's own signatures.

use std::ffi::{c_int, c_void};

use crate::api::foreign::{keep_error, slice};
use crate::api::transfer::{Arguments, Buffer, read_or_write};
use crate::base::error::{Result, warn};
use crate::base::memory::guarded;
use crate::hdf5::{Hid, Library, SymbolEntry};

/// # Safety
/// The buffer must suit [`read_or_write`], and the library that `find` gives [`Library::enter`].
unsafe fn call(
    find: impl FnOnce() -> Result<&'static Library>,
    arguments: Arguments,
    buffer: Buffer,
) -> c_int {
    // Without an HDF5 library there is no error stack to report on.
    let library = guarded(find).inspect_err(|error| warn(error));
    // SAFETY: the buffer and the use of threads are as required.
    let outcome =
        library.and_then(|each| unsafe { read_or_write(each.enter(), arguments, buffer) });
    outcome.map_or_else(|error| keep_error(&error).signum(), |()| 0)
}

/// Defines a function for callers that cannot name their HDF5, and one for those that can.
macro_rules! drop_in {
    ($name:ident, $name_in:ident, $direction:path, $buffer:ty) => {
        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name(
            dataset: Hid,
            datatype: Hid,
            in_array: Hid,
            in_file: Hid,
            transfer: Hid,
            buffer: $buffer,
        ) -> c_int {
            let arguments = [dataset, datatype, in_array, in_file, transfer];
            // SAFETY: the header asks for what HDF5's own function does, a buffer that holds the array.
            unsafe { call(|| Library::owner_of(dataset), arguments, $direction(buffer)) }
        }

        #[unsafe(no_mangle)]
        unsafe extern "C" fn $name_in(
            symbols: *const SymbolEntry,
            count: usize,
            dataset: Hid,
            datatype: Hid,
            in_array: Hid,
            in_file: Hid,
            transfer: Hid,
            buffer: $buffer,
        ) -> c_int {
            let arguments = [dataset, datatype, in_array, in_file, transfer];
            // SAFETY: the header asks for `count` entries, each an HDF5 symbol's name and address.
            let find = || unsafe { Library::listed(slice(symbols, count)?) };
            // SAFETY: it also asks for what HDF5's own function does, a buffer that holds the array.
            unsafe { call(find, arguments, $direction(buffer)) }
        }
    };
}

drop_in!(deltarice_H5Dread, deltarice_H5Dread_in, Buffer::Read, *mut c_void);
drop_in!(deltarice_H5Dwrite, deltarice_H5Dwrite_in, Buffer::Write, *const c_void);
