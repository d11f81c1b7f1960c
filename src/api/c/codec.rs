//! The C functions that encode and decode buffers.

use std::ffi::{c_int, c_uint, c_void};
use std::mem::MaybeUninit;

use crate::adaptive::Element;
use crate::api::foreign::{Out, result_slot, slice, slice_mut, status, write_only};
use crate::base::error::{Error, Result};
use crate::base::write_only::WriteOnly;
use crate::chunk::filter::Filter;
use crate::chunk::stored::{ChunkShape, MAX_STORED_VALUES, stored_options};
use crate::kernels::engine::Engine;

/// Runs `body` with the options, and stores the size that it returns.
///
/// # Safety
/// `options` must suit [`slice`].
unsafe fn sized(
    options: *const c_uint,
    n_options: usize,
    size: Out<'_, usize>,
    body: impl FnOnce(&[u32]) -> Result<usize>,
) -> c_int {
    status(|| {
        let size = result_slot(size)?.write(0);
        // SAFETY: `options` is null, or has `n_options` values.
        let options = unsafe { slice(options, n_options) }?;
        *size = body(options)?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_encode_bound(
    options: *const c_uint,
    n_options: usize,
    data_bytes: usize,
    bound: Out<'_, usize>,
) -> c_int {
    // SAFETY: the header asks for `n_options` values.
    unsafe {
        sized(options, n_options, bound, |options| {
            Filter::from_cd_values(options)?.encoded_bound(data_bytes)
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_encode(
    options: *const c_uint,
    n_options: usize,
    data: *const c_void,
    data_bytes: usize,
    chunk: *mut c_void,
    capacity: usize,
    written: Out<'_, usize>,
) -> c_int {
    // SAFETY: `options`, `data` and `chunk` have the sizes given, and `chunk` overlaps neither.
    unsafe {
        sized(options, n_options, written, |options| {
            Filter::from_cd_values(options)?.encode(
                slice(data.cast(), data_bytes)?,
                write_only(chunk, capacity)?,
                Engine::default(),
            )
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_decoded_size(
    options: *const c_uint,
    n_options: usize,
    chunk: *const c_void,
    chunk_bytes: usize,
    data_bytes: Out<'_, usize>,
) -> c_int {
    // SAFETY: `options` has `n_options` values, and `chunk` has `chunk_bytes`.
    unsafe {
        sized(options, n_options, data_bytes, |options| {
            Filter::for_decoding(options)?.decoded_bytes(slice(chunk.cast(), chunk_bytes)?)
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
    written: Out<'_, usize>,
) -> c_int {
    // SAFETY: `options`, `chunk` and `data` have the sizes given, and `data` overlaps neither.
    unsafe {
        sized(options, n_options, written, |options| {
            Filter::for_decoding(options)?.decode(
                slice(chunk.cast(), chunk_bytes)?,
                write_only(data, capacity)?,
                Engine::default(),
            )
        })
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_stored_options(
    options: *const c_uint,
    n_options: usize,
    element: c_uint,
    dims: *const usize,
    rank: usize,
    stored: *mut MaybeUninit<c_uint>,
    n_stored: Out<'_, usize>,
) -> c_int {
    // SAFETY: `options` has `n_options` values, `dims` has `rank`, and `stored` has space for 16.
    unsafe {
        sized(options, n_options, n_stored, |options| {
            let element = Element::from_code(element).ok_or_else(|| {
                Error::options(format!("{element} is not one of the element codes in deltarice.h"))
            })?;
            let shape = ChunkShape::new(element.into(), slice(dims, rank)?);
            let values = stored_options(options, &shape, Some(&[]))?;
            WriteOnly::uninitialised(slice_mut(stored, MAX_STORED_VALUES)?).write(0, &values);
            Ok(values.len())
        })
    }
}
