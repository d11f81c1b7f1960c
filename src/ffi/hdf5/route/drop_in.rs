//! `deltarice_H5Dread` and `deltarice_H5Dwrite`: the route behind HDF5's own signatures.

use std::ffi::{c_int, c_void};
use std::sync::Arc;

use super::api::DEFAULT;
use super::copies::{self, Hdf5};
use super::{Buffer, Request, SpaceSelection};
use crate::base::error::{ErrorKind, Result, warn};
use crate::base::system;
use crate::ffi::foreign::{guarded, keep_error, slice};
use crate::ffi::hdf5::Hid;
use crate::ffi::hdf5::symbols::SymbolEntry;

/// The identifiers that `H5Dread` and `H5Dwrite` take: the dataset, the array's type, the array's
/// dataspace, the dataset's dataspace, and the transfer property list.
pub(in crate::ffi::hdf5) type Arguments = [Hid; 5];

impl Hdf5 {
    /// Does what `H5Dread` or `H5Dwrite` does, and returns what it would.
    ///
    /// # Safety
    /// The buffer must have room for the array that the arguments describe, and nothing else may
    /// write to it meanwhile. Unless this copy of HDF5 is thread-safe, no other thread may be using it.
    pub(in crate::ffi::hdf5) unsafe fn read_or_write(
        &self,
        arguments: Arguments,
        buffer: Buffer,
    ) -> c_int {
        let [dataset, datatype, in_array, in_file, transfer] = arguments;
        let request = Request {
            dataset,
            datatype,
            buffer,
            selections: &|| self.selections(arguments),
            bypasses_cache: false,
            shares_descriptors: system::HAS_ONE_C_LIBRARY,
            pause: &|| true,
        };
        let mut outcome = Ok(false);
        // SAFETY: the buffer suits the request, and `exclusively` keeps other threads out of HDF5.
        let mut serve = || outcome = guarded(|| unsafe { self.serve(&request) });
        self.quietly(|| self.exclusively(datatype, &mut serve));
        match (outcome, buffer) {
            (Ok(true), _) => 0,
            (Err(error), _) if error.kind() == ErrorKind::Damaged => {
                keep_error(&error);
                self.fail(c"deltarice_H5Dread", &error)
            }
            // SAFETY: these are the caller's own arguments, for the function that they are meant for.
            (_, Buffer::Read(start)) => unsafe {
                (self.api.H5Dread)(dataset, datatype, in_array, in_file, transfer, start)
            },
            // SAFETY: these are the caller's own arguments for `H5Dwrite`.
            (_, Buffer::Write(start)) => unsafe {
                (self.api.H5Dwrite)(dataset, datatype, in_array, in_file, transfer, start)
            },
        }
    }

    fn selections(
        &self,
        [dataset, _, in_array, in_file, transfer]: Arguments,
    ) -> Option<(SpaceSelection, Option<SpaceSelection>)> {
        let api = &self.api;
        // A transfer list can hold a transform, a callback or collective I/O, or turn checksums off.
        let is_default =
            |list| api.defaults_like(list).is_some_and(|plain| (api.H5Pequal)(list, plain.id) > 0);
        (transfer == DEFAULT || ((api.H5Pget_edc_check)(transfer) > 0 && is_default(transfer)))
            .then_some(())?;
        let whole =
            if in_file == DEFAULT { Some(api.own((api.H5Dget_space)(dataset))?) } else { None };
        let in_file = api.space_selection(whole.as_ref().map_or(in_file, |whole| whole.id))?;
        let in_array =
            if in_array == DEFAULT { in_file.clone() } else { api.space_selection(in_array)? };
        Some((in_file, Some(in_array)))
    }
}

/// # Safety
/// As for [`Hdf5::read_or_write`], on the copy that `find` gives.
unsafe fn call(
    find: impl FnOnce() -> Result<Arc<Hdf5>>,
    arguments: Arguments,
    buffer: Buffer,
) -> c_int {
    match guarded(find) {
        // SAFETY: the buffer has room for the array, and the caller may use this copy of HDF5.
        Ok(hdf5) => unsafe { hdf5.read_or_write(arguments, buffer) },
        // With no HDF5 there is no error stack.
        Err(error) => {
            warn(&error);
            keep_error(&error);
            -1
        }
    }
}

/// Defines a function for callers that cannot name their HDF5, and one for those that can.
macro_rules! drop_in {
    ($name:ident, $name_in:ident, $direction:path, $buffer:ty) => {
        #[cfg_attr(feature = "exports", unsafe(no_mangle))]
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
            unsafe { call(|| copies::owner_of(dataset), arguments, $direction(buffer)) }
        }

        #[cfg_attr(feature = "exports", unsafe(no_mangle))]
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
            let find = || unsafe { copies::listed(slice(symbols, count)?) };
            // SAFETY: it also asks for what HDF5's own function does, a buffer that holds the array.
            unsafe { call(find, arguments, $direction(buffer)) }
        }
    };
}

drop_in!(deltarice_H5Dread, deltarice_H5Dread_in, Buffer::Read, *mut c_void);
drop_in!(deltarice_H5Dwrite, deltarice_H5Dwrite_in, Buffer::Write, *const c_void);
