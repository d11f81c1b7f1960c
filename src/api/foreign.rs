//! What the foreign boundaries share: status codes, and pointers made into slices.

use std::cell::{Cell, RefCell};
use std::ffi::{c_char, c_int, c_uint, c_void};
use std::mem::MaybeUninit;

use crate::base::error::{Error, ErrorKind, Result, Text};
use crate::base::memory::{guarded, require_headroom};
use crate::base::system::ThreadPointer;
use crate::base::write_only::WriteOnly;
use crate::chunk::codec::Codec;
use crate::chunk::filter::Filter;

/// The message of each thread's last error.
static LAST_ERROR: ThreadPointer = ThreadPointer::new();

thread_local!(static LAST_ERRNO: Cell<c_int> = const { Cell::new(0) });

/// Runs the body of a C function, keeps its error for `deltarice_last_error`, and gives its code.
pub(crate) fn status(body: impl FnOnce() -> Result<()>) -> c_int {
    guarded(body).map_or_else(|error| keep_error(&error), |()| 0)
}

/// Keeps `error` for `deltarice_last_error`, and gives its code.
pub(crate) fn keep_error(error: &Error) -> c_int {
    let has_memory = error.kind() != ErrorKind::Memory && require_headroom().is_ok();
    let message = if has_memory { thread_text(error) } else { Error::MEMORY_MESSAGE.as_ptr() };
    LAST_ERROR.set(message.cast());
    code_of(error)
}

/// Not inlined, so that thread-local storage is touched only once there is memory for it.
#[inline(never)]
fn thread_text(error: &Error) -> *const c_char {
    thread_local!(static TEXT: RefCell<Text> = const { RefCell::new(Text::EMPTY) });
    TEXT.replace(Text::new(error));
    LAST_ERRNO.set(error.errno);
    TEXT.with_borrow(|text| text.as_c_str().as_ptr())
}

pub(crate) fn code_of(error: &Error) -> c_int {
    match error.kind() {
        ErrorKind::Options => -1,
        ErrorKind::Input => -2,
        ErrorKind::Damaged => -3,
        ErrorKind::Capacity => -4,
        ErrorKind::Memory => -5,
        ErrorKind::Internal => -6,
    }
}

pub(super) fn check_array<T>(start: *const T, len: usize) -> Result<()> {
    if start.is_null() || !start.is_aligned() {
        return Err(Error::input("a pointer is NULL, or not aligned for its type"));
    }
    if len > isize::MAX as usize / size_of::<T>() {
        return Err(Error::input(format!("no buffer has a length of {len}")));
    }
    Ok(())
}

/// # Safety
/// Unless it is null or `len` is 0, `start` must point to `len` values that last for `'a`.
pub(crate) unsafe fn slice<'a, T>(start: *const T, len: usize) -> Result<&'a [T]> {
    if len == 0 {
        return Ok(&[]);
    }
    check_array(start, len)?;
    // SAFETY: `start` is aligned and not null, and points to `len` values that last for `'a`.
    Ok(unsafe { std::slice::from_raw_parts(start, len) })
}

/// # Safety
/// As for [`slice`], and nothing else may use the values during `'a`.
pub(crate) unsafe fn slice_mut<'a, T>(start: *mut T, len: usize) -> Result<&'a mut [T]> {
    if len == 0 {
        return Ok(&mut []);
    }
    check_array(start, len)?;
    // SAFETY: `start` is aligned and not null, and its `len` values are ours alone for `'a`.
    Ok(unsafe { std::slice::from_raw_parts_mut(start, len) })
}

/// An output buffer, which need not be initialised.
///
/// # Safety
/// As for [`slice_mut`].
pub(crate) unsafe fn write_only<'a>(start: *mut c_void, bytes: usize) -> Result<WriteOnly<'a, u8>> {
    // SAFETY: `start` has space for `bytes`, which are ours alone for `'a`.
    unsafe { slice_mut(start.cast(), bytes) }.map(WriteOnly::uninitialised)
}

/// The codec for `cd_values`, read by `parse`, and the header's flags.
///
/// # Safety
/// `options` must suit [`slice`].
pub(crate) unsafe fn codec(
    parse: fn(&[u32]) -> Result<Filter>,
    options: *const c_uint,
    n_options: usize,
    flags: c_uint,
) -> Result<Codec> {
    const FLETCHER32: c_uint = 1;
    if flags & !FLETCHER32 != 0 {
        return Err(Error::options(format!(
            "the flags {flags} are not allowed: they must be 0 or DELTARICE_FLETCHER32"
        )));
    }
    // SAFETY: `options` is null, or has `n_options` values.
    let filter = parse(unsafe { slice(options, n_options) }?)?;
    Ok(Codec { filter, has_fletcher32: flags != 0 })
}

/// Where a C function puts a result.
pub(crate) type Out<'a, T> = Option<&'a mut MaybeUninit<T>>;

pub(crate) fn result_slot<T>(slot: Out<'_, T>) -> Result<&mut MaybeUninit<T>> {
    slot.ok_or_else(|| Error::input("the pointer for the result is NULL"))
}

/// The message of this thread's last error.
pub(crate) fn last_error() -> *const c_char {
    let message = LAST_ERROR.get();
    if message.is_null() { c"".as_ptr() } else { message.cast() }
}

/// The system's number for this thread's last error, or 0. It is stale after a lack of memory.
pub(crate) extern "C" fn last_errno() -> c_int {
    LAST_ERRNO.get()
}
