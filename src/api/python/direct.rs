//! The direct route for Python, which holds h5py's lock and passes h5py's identifiers.
//!
//! A selection comes as coordinates along each axis, and not as a dataspace, because HDF5's time to build one from a list
//! of rows grows with the square of its length.

use std::ffi::{CStr, c_char, c_int, c_void};

use super::interpreter::Interpreter;
use crate::api::foreign::{keep_error, slice, status};
use crate::api::transfer::{Buffer, selections, try_direct};
use crate::base::memory::guarded;
use crate::direct::{Backoff, Host, OrFallBack, Outcome, Request, Selections, Unhandled};
use crate::hdf5::{AxisSelection, DEFAULT, Hid, SpaceSelection};

/// The arguments of a transfer, packed into one struct because ctypes is slow to convert each.
///
/// In memory it is followed by an [`Axis`] for each axis of the dataset, and then of the array. If
/// there are none, the dataspaces say what is selected.
#[repr(C)]
pub(super) struct Call {
    dataset: Hid,
    datatype: Hid,
    array: u64,
    /// One of the constants below.
    action: u64,
    /// The address of a `Backoff` to update. With 0, the transfer bypasses HDF5's cache.
    backoff: u64,
    array_bytes: u64,
    array_space: Hid,
    dataset_space: Hid,
    dataset_rank: u64,
    /// The array's number of axes, or 0 if the whole array is selected.
    array_rank: u64,
}

const WRITE: u64 = 1;
/// The action to take after h5py has failed a read: find the damaged chunk,
/// and name it in an error.
const FIND_DAMAGE: u64 = 2;
/// A read into an uninitialised array. Any other action is a plain read.
const READ_NEW: u64 = 3;

/// An axis's length, and its `count` selected coordinates. They are an ascending list at the
/// address `list` or, if that is 0, a slice with `start` and `step`.
#[repr(C)]
struct Axis {
    length: u64,
    list: u64,
    start: u64,
    step: u64,
    count: u64,
}

/// # Safety
/// Each axis's `list` must be 0, or the address of `count` ascending `usize`.
unsafe fn space_selection(axes: &[Axis]) -> Option<SpaceSelection> {
    let selected = |axis: &Axis| {
        if axis.list == 0 {
            return AxisSelection::regular(
                axis.start as usize,
                axis.step as usize,
                1,
                axis.count as usize,
            );
        }
        // SAFETY: `list` is the address of `count` values.
        let list = unsafe { slice(axis.list as *const usize, axis.count as usize) }.ok()?;
        AxisSelection::union(list.iter().map(|&at| at..at + 1)).ok().filter(|_| !list.is_empty())
    };
    let shape = axes.iter().map(|axis| axis.length as usize).collect();
    Some(SpaceSelection { shape, per_axis: axes.iter().map(selected).collect::<Option<_>>()? })
}

/// 1 if the route handled the transfer, 0 if it fell back, or an error's code.
fn answer(outcome: Outcome) -> c_int {
    match outcome {
        Ok(()) => 1,
        Err(Unhandled::Fallback(_)) => 0,
        Err(Unhandled::Failed(error)) => keep_error(&error),
    }
}

/// 2 for a virtual dataset. For another, whether the route can handle any of its transfers.
///
/// # Safety
///
/// The thread must hold h5py's lock.
pub(super) unsafe extern "C" fn classify(python: &Interpreter, dataset: Hid) -> c_int {
    // SAFETY: the thread holds h5py's lock.
    match guarded(|| unsafe { python.host(&|| true) }?.is_virtual(dataset)) {
        Ok(true) => 2,
        outcome => answer(outcome.map(drop)),
    }
}

pub(super) extern "C" fn check_descriptors() -> c_int {
    crate::direct::check_descriptors().map_or_else(|error| keep_error(&error), |()| 0)
}

/// How many elements a dataset has, or -1. It takes a fraction of the time that h5py does.
///
/// # Safety
/// The thread must hold h5py's lock.
pub(super) unsafe extern "C" fn count_elements(python: &Interpreter, dataset: Hid) -> i64 {
    // SAFETY: the thread holds h5py's lock.
    let Ok(Host { hdf5, .. }) = (unsafe { python.host(&|| true) }) else { return -1 };
    let count = || Some((hdf5.H5Sget_select_npoints)(hdf5.space_of(dataset)?.id));
    hdf5.quietly(count).flatten().unwrap_or(-1)
}

const OPENED: c_int = 0;
const WRITING: c_int = 1;
/// The package reports the two events above from now on. Any other event ends that.
const WATCHING: c_int = 2;

/// Tells the route what `accelerate` has seen of h5py's calls.
///
/// # Safety
/// The thread must hold h5py's lock.
pub(super) unsafe extern "C" fn report(python: &Interpreter, event: c_int, object: Hid) -> c_int {
    status(|| {
        // SAFETY: the thread holds h5py's lock.
        let host = unsafe { python.host(&|| true) }?;
        host.hdf5.quietly(|| match event {
            OPENED => host.note_opened(object),
            WRITING => host.note_write(object),
            _ => host.watch_writes(event == WATCHING),
        });
        Ok(())
    })
}

/// Explains a transfer that the package itself leaves to h5py.
///
/// # Safety
/// The thread must hold h5py's lock, and `reason` must be a C string.
pub(super) unsafe extern "C" fn explain(
    python: &Interpreter,
    dataset: Hid,
    reason: *const c_char,
) -> c_int {
    // SAFETY: `reason` is a C string.
    let reason = unsafe { CStr::from_ptr(reason) }.to_string_lossy();
    // SAFETY: the thread holds h5py's lock.
    let host = || unsafe { python.host(&|| true) };
    status(|| host().map(|host| crate::direct::explain(*host.hdf5, dataset, &reason)))
}

/// Makes a transfer, or leaves it to h5py. If a signal handler raises an exception, it stops, and
/// leaves that exception set.
///
/// # Safety
/// The thread must hold the GIL and h5py's lock. `call` must be followed by its axes, whose lists
/// suit [`space_selection`], and its array must have space for the elements that they select.
pub(super) unsafe extern "C" fn transfer(python: &Interpreter, call: *const Call) -> c_int {
    // SAFETY: the thread holds the GIL.
    let released = unsafe { python.release() };
    let pause = || released.pause();
    let outcome = guarded(|| {
        // SAFETY: `call` is valid, and is followed by as many axes as its two ranks.
        let (call, axes) = unsafe {
            (
                &*call,
                slice(
                    call.add(1).cast::<Axis>(),
                    ((*call).dataset_rank + (*call).array_rank) as usize,
                )?,
            )
        };
        let (in_file, in_array) = axes.split_at(call.dataset_rank as usize);
        // SAFETY: the lists have their counts.
        let select = |axes| unsafe { space_selection(axes) }.or_fall_back("the selection is empty");
        let array = call.array as *mut c_void;
        // SAFETY: the thread holds h5py's lock.
        let host = unsafe { python.host(&pause) }?;
        let request = Request {
            most_elements: usize::MAX,
            dataset: call.dataset,
            datatype: call.datatype,
            selections: &|| {
                if axes.is_empty() {
                    let Call { dataset, datatype, array_space, dataset_space, .. } = *call;
                    let arguments = [dataset, datatype, array_space, dataset_space, DEFAULT];
                    return selections(*host.hdf5, arguments);
                }
                let in_array = if in_array.is_empty() { None } else { Some(select(in_array)?) };
                Ok(Selections { in_file: select(in_file)?, in_array })
            },
            bypasses_cache: call.backoff == 0,
            is_new: call.action == READ_NEW,
        };
        if call.action == FIND_DAMAGE {
            return Err(host.find_damage(&request).or_fall_back("no chunk is damaged")?.into());
        }
        let buffer = if call.action == WRITE { Buffer::Write(array) } else { Buffer::Read(array) };
        // SAFETY: the array suits the request. As with h5py's own calls, it is for the program to keep
        // its other threads away from the selected elements.
        let outcome = unsafe { try_direct(host, &request, buffer) };
        // SAFETY: the address is 0, or that of a `Backoff` that the caller keeps alive.
        if let Some(backoff) = unsafe { (call.backoff as *const Backoff).as_ref() } {
            backoff.record(outcome.is_ok(), call.array_bytes as usize);
        }
        outcome
    });
    answer(outcome)
}
