//! The C API. include/deltarice.h documents them and what their callers promise.

mod chunks;
mod codec;
mod tune;

use std::ffi::c_char;

#[unsafe(no_mangle)]
extern "C" fn deltarice_last_error() -> *const c_char {
    crate::api::foreign::last_error()
}
