//! `deltarice_H5Dread` and `deltarice_H5Dwrite`: the route behind HDF5's own signatures.

use std::ffi::{c_int, c_void};

use super::api::DEFAULT;
use super::copies::{self, Hdf5};
use super::serve::OLD_ERROR_HANDLER;
use super::{Buffer, Request, Selections};
use crate::api::foreign::{guarded, keep_error, slice};
use crate::api::hdf5::Hid;
use crate::api::hdf5::symbols::SymbolEntry;
use crate::base::error::{Result, warn};
use crate::base::system;
use crate::direct::{OrFallBack, Outcome, Unhandled, require};

/// The identifiers that `H5Dread` and `H5Dwrite` take: the dataset, the array's type, the array's
/// dataspace, the dataset's dataspace, and the transfer property list.
pub(in crate::api::hdf5) type Arguments = [Hid; 5];

impl Hdf5 {
    /// Does what `H5Dread` or `H5Dwrite` does, and returns what it would.
    ///
    /// # Safety
    /// The buffer must have room for the array that the arguments describe, and nothing else may
    /// write to it meanwhile. Unless this copy of HDF5 is thread-safe, no other thread may be using it.
    pub(in crate::api::hdf5) unsafe fn read_or_write(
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
        // This stands if `exclusively` cannot run the route at all.
        let mut outcome = Err(Unhandled::Fallback("the array's type is not valid"));
        // SAFETY: the buffer suits the request, and `exclusively` keeps other threads out of HDF5.
        let mut serve = || outcome = unsafe { self.serve(&request) };
        let handler = self.error_handler();
        if self.quietly(|| self.exclusively(datatype, &mut serve)).is_none() {
            self.explain(dataset, OLD_ERROR_HANDLER);
        }
        let by_hdf5 = || match buffer {
            // SAFETY: these are the caller's own arguments for `H5Dread`.
            Buffer::Read(start) => unsafe {
                (self.api.H5Dread)(dataset, datatype, in_array, in_file, transfer, start)
            },
            // SAFETY: these are the caller's own arguments for `H5Dwrite`.
            Buffer::Write(start) => unsafe {
                (self.api.H5Dwrite)(dataset, datatype, in_array, in_file, transfer, start)
            },
        };
        let error = match (outcome, buffer, handler) {
            (Ok(()), ..) => return 0,
            (Err(Unhandled::Failed(error)), ..) => error,
            // The handler must not see HDF5's error before we know whether a damaged chunk caused it.
            (Err(Unhandled::Fallback(_)), Buffer::Read(_), Some(handler)) => {
                if let Some(status @ 0..) = self.quietly(by_hdf5) {
                    return status;
                }
                let mut damage = None;
                let mut search = || damage = self.find_damage(&request);
                self.keeping_error_stack(|| {
                    self.quietly(|| self.exclusively(datatype, &mut search))
                });
                let Some(error) = damage else { return handler.report_failure() };
                error
            }
            (Err(Unhandled::Fallback(_)), ..) => return by_hdf5(),
        };
        keep_error(&error);
        let is_read = matches!(buffer, Buffer::Read(_));
        self.fail(if is_read { c"deltarice_H5Dread" } else { c"deltarice_H5Dwrite" }, &error)
    }

    fn selections(
        &self,
        [dataset, _, in_array, in_file, transfer]: Arguments,
    ) -> Outcome<Selections> {
        const IRREGULAR: &str = "the selection is empty, or is points or an irregular union";
        let api = &self.api;
        // A transfer list can hold a transform, a callback or collective I/O, or turn checksums off.
        let is_default =
            |list| api.defaults_like(list).is_some_and(|plain| (api.H5Pequal)(list, plain.id) > 0);
        require(
            transfer == DEFAULT || ((api.H5Pget_edc_check)(transfer) > 0 && is_default(transfer)),
            "the transfer property list is not the default one",
        )?;
        let in_file = match in_file {
            DEFAULT => {
                api.own((api.H5Dget_space)(dataset)).and_then(|all| api.space_selection(all.id))
            }
            space => api.space_selection(space),
        };
        let in_file = in_file.or_fall_back(IRREGULAR)?;
        let in_array = match in_array {
            DEFAULT => in_file.clone(),
            space => api.space_selection(space).or_fall_back(IRREGULAR)?,
        };
        Ok(Selections { in_file, in_array: Some(in_array) })
    }
}

/// # Safety
/// As for [`Hdf5::read_or_write`], on the copy that `find` gives.
unsafe fn call(
    find: impl FnOnce() -> Result<&'static Hdf5>,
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
