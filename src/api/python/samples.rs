//! The command's scan and copy, for python/deltarice/_tool/samples/.
//!
//! Each calls a Python function back with the address of a structure. If that raises an exception,
//! the work stops and the exception stays set.

use std::ffi::{CStr, c_char, c_int, c_void};

use super::interpreter::{Interpreter, Released};
use crate::api::foreign::{slice, slice_mut, status};
use crate::base::error::{Error, Result, Text};
use crate::base::memory::guarded;
use crate::chunk::pipeline::Damage;
use crate::direct::{self, Block, Blocks, Chunks, Done, Finding, Host, OLD_ERROR_HANDLER};
use crate::hdf5::{AxisSelection, Hid, MAX_RANK};

/// # Safety
/// The thread must hold the GIL and h5py's lock.
unsafe fn run(
    python: &Interpreter,
    body: impl FnOnce(Host<'_>, &Released<'_>) -> Result<()>,
) -> c_int {
    // SAFETY: the thread holds the GIL.
    let released = unsafe { python.release() };
    let pause = || released.pause();
    status(|| {
        // SAFETY: the thread holds h5py's lock.
        let host = unsafe { python.host(&pause) }?;
        let outcome = host.hdf5.quietly(|| guarded(|| body(host, &released)));
        outcome.ok_or_else(|| Error::input(OLD_ERROR_HANDLER))?
    })
}

/// Some chunks of a dataset.
#[repr(C)]
pub(super) struct Wanted {
    dataset: Hid,
    element_bytes: usize,
    /// A box's first element and its lengths, or else the chunks' offsets end to end.
    numbers: *const usize,
    count: usize,
    is_box: bool,
}

impl Wanted {
    /// # Safety
    /// The fields must be as they say. In a dataset with no filter, the index must give no chunk more
    /// than a chunk's size: HDF5 1.x reads what the index says, but reports the usual size.
    unsafe fn chunks(&self) -> Result<Chunks<'_>> {
        // SAFETY: the array has its count.
        let numbers = unsafe { slice(self.numbers, self.count) }?;
        let (first, lengths) = numbers.split_at(numbers.len() / 2);
        Ok(if self.is_box { Chunks::Within(first, lengths) } else { Chunks::Listed(numbers) })
    }
}

/// How many chunks have been judged since the last report and, unless `cause` is 0, a bad one.
#[repr(C)]
struct Report {
    chunks: usize,
    cause: c_int,
    offset: *const usize,
    message: *const c_char,
}

/// # Safety
/// The thread must hold the GIL and h5py's lock, `wanted` must suit [`Wanted::chunks`], and
/// `report` must be a Python object.
pub(super) unsafe extern "C" fn scan(
    python: &Interpreter,
    wanted: &Wanted,
    report: *mut c_void,
) -> c_int {
    let body = |host: Host<'_>, released: &Released<'_>| {
        let send = |chunks, cause, offset: &[usize], message: &CStr| {
            let (offset, message) = (offset.as_ptr(), message.as_ptr());
            // SAFETY: `report` is a Python object.
            unsafe { released.call(report, &mut Report { chunks, cause, offset, message }) }
        };
        let mut judged = 0;
        let mut note = |finding: Finding<'_>| match finding {
            Finding::Bad(offset, Damage { cause, error }) => {
                send(0, cause as c_int, offset, Text::new(error).as_c_str())
            }
            Finding::Progress(chunks) => {
                judged += chunks;
                if released.is_due() {
                    send(std::mem::take(&mut judged), 0, &[], c"")
                } else {
                    Ok(())
                }
            }
        };
        // SAFETY: `wanted` suits it.
        let chunks = unsafe { wanted.chunks() }?;
        host.scan(wanted.dataset, wanted.element_bytes, chunks, &mut note)?;
        send(judged, 0, &[], c"")
    };
    // SAFETY: the thread holds the GIL and h5py's lock.
    unsafe { run(python, body) }
}

/// # Safety
/// The thread must hold the GIL and h5py's lock, and `wanted` must suit [`Wanted::chunks`].
pub(super) unsafe extern "C" fn digest_stored(
    python: &Interpreter,
    wanted: &Wanted,
    out: &mut [u8; 16],
) -> c_int {
    let body = |host: Host<'_>, _: &Released<'_>| {
        // SAFETY: `wanted` suits it.
        let chunks = unsafe { wanted.chunks() }?;
        *out = host.digest_stored(wanted.dataset, wanted.element_bytes, chunks)?.to_le_bytes();
        Ok(())
    };
    // SAFETY: the thread holds the GIL and h5py's lock.
    unsafe { run(python, body) }
}

/// The next block, which Python fills in. `values` stays null if there is none.
#[repr(C)]
struct NextBlock {
    values: *mut u8,
    bytes: usize,
    is_read: bool,
    rank: usize,
    first: [usize; MAX_RANK],
    lengths: [usize; MAX_RANK],
}

#[repr(C)]
struct FinishedBlock {
    is_read: bool,
    is_stored: bool,
    digest: [u8; 16],
}

struct Callbacks<'a> {
    released: &'a Released<'a>,
    next: *mut c_void,
    finish: *mut c_void,
}

impl<'a> Blocks<'a> for Callbacks<'a> {
    fn next(&self) -> Result<Option<Block<'a>>> {
        let (values, first, lengths) = (std::ptr::null_mut(), [0; MAX_RANK], [0; MAX_RANK]);
        let mut next = NextBlock { values, bytes: 0, is_read: false, rank: 0, first, lengths };
        // SAFETY: `copy`'s caller has passed a Python object.
        unsafe { self.released.call(self.next, &mut next) }?;
        if next.values.is_null() {
            return Ok(None);
        }
        let axes = next.first.into_iter().zip(next.lengths).take(next.rank);
        Ok(Some(Block {
            per_axis: axes.map(|(first, length)| AxisSelection::run(first, length)).collect(),
            // SAFETY: `copy`'s caller lends these bytes until the block is finished.
            values: unsafe { slice_mut(next.values, next.bytes) }?,
            is_read: next.is_read,
        }))
    }

    fn finish(&self, Done { digest, is_stored }: Done) -> Result<()> {
        let (is_read, digest) = (digest.is_some(), digest.unwrap_or(0).to_le_bytes());
        // SAFETY: `copy`'s caller has passed a Python object.
        unsafe {
            self.released.call(self.finish, &mut FinishedBlock { is_read, is_stored, digest })
        }
    }
}

/// # Safety
/// The thread must hold the GIL and h5py's lock, and `next` and `finish` must be Python objects. The
/// values of each block must be this call's alone until the block is finished or the call returns.
pub(super) unsafe extern "C" fn copy(
    python: &Interpreter,
    source: Hid,
    target: Hid,
    block_bytes: usize,
    next: *mut c_void,
    finish: *mut c_void,
) -> c_int {
    let body = |host: Host<'_>, released: &Released<'_>| {
        host.copy(source, target, block_bytes, &Callbacks { released, next, finish })
    };
    // SAFETY: the thread holds the GIL and h5py's lock.
    unsafe { run(python, body) }
}

/// The hash that `copy` takes of a block.
///
/// # Safety
/// `values` must have `bytes`.
pub(super) unsafe extern "C" fn digest(
    values: *const u8,
    bytes: usize,
    out: &mut [u8; 16],
) -> c_int {
    // SAFETY: `values` has `bytes`.
    let values = unsafe { slice(values, bytes) };
    status(|| values.map(|values| *out = direct::digest(values).to_le_bytes()))
}
