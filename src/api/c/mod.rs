//! The C API. include/deltarice.h documents the functions, and what their callers promise.

pub(super) mod appender;
mod chunks;
mod codec;
pub(super) mod register;
mod transfer;
mod tune;

use std::ffi::c_char;

#[unsafe(no_mangle)]
extern "C" fn deltarice_last_error() -> *const c_char {
    crate::api::foreign::last_error()
}
