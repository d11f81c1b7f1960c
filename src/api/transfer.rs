//! A transfer with the arguments of `H5Dread` or `H5Dwrite`, by the direct route or else by HDF5.

use std::ffi::c_void;

use super::foreign::check_array;
use super::plugin::host;
use crate::base::error::Result;
use crate::base::shared_array::{InputArray, SharedArray};
use crate::direct::{
    Host, OLD_ERROR_HANDLER, OrFallBack, Outcome, Request, Selections, Unhandled, check_fallback,
    explain, require,
};
use crate::hdf5::{DEFAULT, Hdf5, Hid, Lock};

/// The identifiers that `H5Dread` and `H5Dwrite` take: the dataset, the array's type, the array's
/// dataspace, the dataset's dataspace, and the transfer property list.
pub(super) type Arguments = [Hid; 5];

/// The caller's array, and with it the direction.
#[derive(Clone, Copy)]
pub(super) enum Buffer {
    Read(*mut c_void),
    Write(*const c_void),
}

/// Tries the direct route.
///
/// # Safety
/// The buffer must be an array of the shape and type that the request describes. During the call,
/// nothing else may write to its selected elements, or use them if this is a read. Before a write,
/// they must be initialised. The other elements are not touched.
pub(super) unsafe fn try_direct(host: Host<'_>, request: &Request<'_>, buffer: Buffer) -> Outcome {
    match buffer {
        Buffer::Read(start) => host.read(request, |bytes| {
            check_array(start.cast::<u8>(), bytes).ok()?;
            // SAFETY: `bytes` ends within the array, and the route writes only selected elements.
            Some(unsafe { SharedArray::from_raw(start.cast(), bytes) })
        }),
        Buffer::Write(start) => host.write(request, |bytes| {
            check_array(start.cast::<u8>(), bytes).ok()?;
            // SAFETY: `bytes` ends within the array, and the route reads only selected elements.
            Some(unsafe { InputArray::from_raw(start.cast(), bytes) })
        }),
    }
}

/// Does what `H5Dread` or `H5Dwrite` does. A failure is also left on HDF5's error stack, and is
/// reported to the host's error handler once.
///
/// # Safety
/// The buffer must suit [`try_direct`], for the array that the arguments describe.
pub(super) unsafe fn read_or_write(
    hdf5: Hdf5<'_>,
    arguments: Arguments,
    buffer: Buffer,
) -> Result<()> {
    let [dataset, datatype, in_array, in_file, list] = arguments;
    let selections = &|| selections(hdf5, arguments);
    let is_read = matches!(buffer, Buffer::Read(_));
    // SAFETY: these are the caller's own arguments for HDF5's function.
    let by_hdf5 = || unsafe {
        match buffer {
            Buffer::Read(to) => {
                let status = (hdf5.H5Dread)(dataset, datatype, in_array, in_file, list, to);
                hdf5.check(status, "cannot read the dataset")
            }
            Buffer::Write(from) => {
                let status = (hdf5.H5Dwrite)(dataset, datatype, in_array, in_file, list, from);
                hdf5.check(status, "cannot write to the dataset")
            }
        }
    };
    let Some(handler) = hdf5.error_handler() else {
        explain(hdf5, dataset, OLD_ERROR_HANDLER);
        return by_hdf5();
    };

    // The host's error handler is off during the attempt, so that the message can name a damaged
    // chunk before the handler reports it.
    let attempt = || {
        let is_counted = !is_read && in_file != DEFAULT;
        let count = if is_counted { (hdf5.H5Sget_select_npoints)(in_file) } else { -1 };
        let most_elements = usize::try_from(count).unwrap_or(usize::MAX);
        let request = &Request {
            dataset,
            datatype,
            selections,
            most_elements,
            bypasses_cache: false,
            is_new: false,
        };
        // SAFETY: the buffer suits the request.
        let direct = |lock: Lock<'_>| unsafe { try_direct(host(lock), request, buffer) };
        let error = match hdf5.locked(Some(datatype), direct) {
            Some(Ok(())) => return Ok(()),
            Some(Err(Unhandled::Failed(error))) => error,
            // The lock cannot be taken with an invalid datatype. HDF5's own function then reports
            // that error.
            Some(Err(Unhandled::Fallback(_))) | None => {
                if let Err(error) = by_hdf5() {
                    let search =
                        || hdf5.locked(Some(datatype), |lock| host(lock).find_damage(request));
                    let damage = is_read.then(|| hdf5.keeping_error_stack(search)??);
                    damage.flatten().ok_or(error)?
                } else if is_read && let Err(error) = check_fallback(hdf5, dataset) {
                    error
                } else {
                    return Ok(());
                }
            }
        };
        (hdf5.H5Eclear2)(DEFAULT);
        hdf5.push_error(if is_read { c"deltarice_H5Dread" } else { c"deltarice_H5Dwrite" }, &error);
        Err(error)
    };
    let outcome = hdf5.quietly(attempt).unwrap_or_else(by_hdf5);
    outcome.inspect_err(|_| handler.report())
}

pub(super) fn selections(
    hdf5: Hdf5<'_>,
    [dataset, _, in_array, in_file, list]: Arguments,
) -> Outcome<Selections> {
    // A transfer list can ask for a data transform, a callback or collective I/O,
    // or turn checksums off.
    let is_default = || {
        (hdf5.H5Pget_edc_check)(list) > 0
            && hdf5.defaults_like(list).is_some_and(|plain| (hdf5.H5Pequal)(list, plain.id) > 0)
    };
    require(list == DEFAULT || is_default(), "the transfer property list is not the default one")?;
    let select = |space| {
        let selection = hdf5.space_selection(space);
        selection.or_fall_back("the selection is empty, or is points or an irregular union")
    };
    let whole = if in_file == DEFAULT { hdf5.space_of(dataset) } else { None };
    let in_file = select(whole.as_ref().map_or(in_file, |whole| whole.id))?;
    let in_array = if in_array == DEFAULT { in_file.clone() } else { select(in_array)? };
    Ok(Selections { in_file, in_array: Some(in_array) })
}
