//! What the foreign boundaries share: status codes, and pointers made into slices.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};

use crate::error::{Error, ErrorKind, Result, without_panic};

thread_local!(static LAST_ERROR: RefCell<CString> = RefCell::default());

/// Runs the body of a C function, keeps its error for `deltarice_last_error`, and gives its code.
pub(crate) fn status(body: impl FnOnce() -> Result<()>) -> c_int {
    let Err(error) = without_panic(body) else {
        return 0;
    };
    let text = CString::new(error.to_string()).unwrap_or_default();
    let _ = LAST_ERROR.try_with(|last| last.replace(text));
    match error.kind() {
        ErrorKind::Options => -1,
        ErrorKind::Input => -2,
        ErrorKind::Damaged => -3,
        ErrorKind::Capacity => -4,
        ErrorKind::Memory => -5,
        ErrorKind::Internal => -6,
    }
}

fn check_array<T>(start: *const T, len: usize) -> Result<()> {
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
    // SAFETY: the caller vouches for it.
    Ok(unsafe { std::slice::from_raw_parts(start, len) })
}

/// # Safety
/// As for [`slice`], and nothing else may use the values during `'a`.
pub(crate) unsafe fn slice_mut<'a, T>(start: *mut T, len: usize) -> Result<&'a mut [T]> {
    if len == 0 {
        return Ok(&mut []);
    }
    check_array(start, len)?;
    // SAFETY: the caller vouches for it.
    Ok(unsafe { std::slice::from_raw_parts_mut(start, len) })
}

pub(crate) fn result_slot<T>(slot: Option<&mut T>) -> Result<&mut T> {
    slot.ok_or_else(|| Error::input("the pointer for the result is NULL"))
}

/// The message of this thread's last error.
pub(crate) fn last_error() -> *const c_char {
    let text = LAST_ERROR.try_with(|last| last.borrow().as_ptr());
    text.unwrap_or(c"".as_ptr())
}
