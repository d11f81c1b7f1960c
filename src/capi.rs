//! The C functions on buffers. include/deltarice.h documents them and what their callers promise.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int, c_uint, c_void};

use crate::error::{Error, ErrorKind, Result, without_panic};
use crate::filter::Filter;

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
    if start.is_null() {
        return Err(Error::input("a pointer is NULL"));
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
unsafe fn slice_mut<'a, T>(start: *mut T, len: usize) -> Result<&'a mut [T]> {
    if len == 0 {
        return Ok(&mut []);
    }
    check_array(start, len)?;
    // SAFETY: the caller vouches for it.
    Ok(unsafe { std::slice::from_raw_parts_mut(start, len) })
}

/// Runs `body` with the filter that `options` describe, and stores the size that it returns.
///
/// # Safety
/// `options` must suit [`slice`].
unsafe fn sized(
    options: *const c_uint,
    n_options: usize,
    size: Option<&mut usize>,
    body: impl FnOnce(&Filter) -> Result<usize>,
) -> c_int {
    status(|| {
        let size = size.ok_or_else(|| Error::input("the pointer for the result is NULL"))?;
        *size = 0;
        // SAFETY: the caller vouches for it.
        let options = unsafe { slice(options, n_options) }?;
        *size = body(&Filter::from_cd_values(options)?)?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn deltarice_last_error() -> *const c_char {
    let text = LAST_ERROR.try_with(|last| last.borrow().as_ptr());
    text.unwrap_or(c"".as_ptr())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_encode_bound(
    options: *const c_uint,
    n_options: usize,
    data_bytes: usize,
    bound: Option<&mut usize>,
) -> c_int {
    // SAFETY: the header asks for `n_options` values.
    unsafe { sized(options, n_options, bound, |filter| filter.encoded_bound(data_bytes)) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_encode(
    options: *const c_uint,
    n_options: usize,
    data: *const c_void,
    data_bytes: usize,
    chunk: *mut c_void,
    capacity: usize,
    written: Option<&mut usize>,
) -> c_int {
    // SAFETY: the header asks for buffers of these sizes that do not overlap.
    unsafe {
        sized(options, n_options, written, |filter| {
            filter.encode(slice(data.cast(), data_bytes)?, slice_mut(chunk.cast(), capacity)?)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_decoded_size(
    options: *const c_uint,
    n_options: usize,
    chunk: *const c_void,
    chunk_bytes: usize,
    data_bytes: Option<&mut usize>,
) -> c_int {
    // SAFETY: the header asks for buffers of these sizes.
    unsafe {
        sized(options, n_options, data_bytes, |filter| {
            filter.decoded_bytes(slice(chunk.cast(), chunk_bytes)?)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_decode(
    options: *const c_uint,
    n_options: usize,
    chunk: *const c_void,
    chunk_bytes: usize,
    data: *mut c_void,
    capacity: usize,
    written: Option<&mut usize>,
) -> c_int {
    // SAFETY: the header asks for buffers of these sizes that do not overlap.
    unsafe {
        sized(options, n_options, written, |filter| {
            filter.decode(slice(chunk.cast(), chunk_bytes)?, slice_mut(data.cast(), capacity)?)
        })
    }
}
