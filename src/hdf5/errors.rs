//! HDF5's error stack, and the handler that the host has set for it.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::ptr::null_mut;

use super::lock::Hdf5;
use super::table::{ErrorEntry, ErrorHandler};
use super::{DEFAULT, Hid, query};
use crate::base::error::{Error, ErrorKind, Result, Text};

/// What HDF5 calls after a failure on this thread.
pub(crate) struct HostHandler {
    function: Option<ErrorHandler>,
    argument: *mut c_void,
}

impl HostHandler {
    /// Reports the error stack, as a function of HDF5 does when it fails.
    pub(crate) fn report(self) {
        if let Some(function) = self.function {
            // SAFETY: the host set this function to be called with this argument.
            unsafe { function(DEFAULT, self.argument) };
        }
    }
}

impl Hdf5<'_> {
    /// Visits the error stack from the innermost entry outwards. Most calls to HDF5 clear that stack.
    pub(super) fn walk_errors(self, mut visit: &mut dyn FnMut(&ErrorEntry)) {
        /// # Safety
        /// `visit` must point to a `&mut dyn FnMut(&ErrorEntry)`.
        unsafe extern "C" fn each(_: c_uint, entry: &ErrorEntry, visit: *mut c_void) -> c_int {
            // SAFETY: `visit` is as required.
            unsafe { (*visit.cast::<&mut dyn FnMut(&ErrorEntry)>())(entry) };
            0
        }

        const UPWARD: c_int = 0;
        // SAFETY: `each` gets the argument that it expects, which outlives the walk.
        unsafe { (self.H5Ewalk2)(DEFAULT, UPWARD, each, (&raw mut visit).cast()) };
    }

    /// The error for a call to HDF5 that has just failed, with HDF5's innermost cause.
    pub(crate) fn failure(self, what: &'static str) -> Error {
        let mut message = None;
        self.walk_errors(&mut |entry| {
            if message.is_none() && !entry.description.is_null() {
                // SAFETY: HDF5's description is a C string.
                let cause = unsafe { CStr::from_ptr(entry.description) };
                message = Some(format!("{what}: {}", cause.to_string_lossy()));
            }
        });
        let message = message.unwrap_or_else(|| what.into());
        // HDF5 gives a failed system call's number only in its text, from which h5py takes it too.
        let number = message.rsplit_once("errno = ").and_then(|(_, rest)| rest.split(',').next());
        let errno = number.and_then(|number| number.parse().ok()).unwrap_or(0);
        let mut error = Error::new(ErrorKind::Internal, message);
        error.errno = errno;
        error
    }

    pub(crate) fn check(self, status: c_int, what: &'static str) -> Result<()> {
        if status >= 0 { Ok(()) } else { Err(self.failure(what)) }
    }

    /// `None` if the handler was set through the interface of HDF5 1.6. It may clear the error stack.
    pub(crate) fn error_handler(self) -> Option<HostHandler> {
        query(|is_v2| (self.H5Eauto_is_v2)(DEFAULT, is_v2)).filter(|&is_v2| is_v2 != 0)?;
        let mut handler = HostHandler { function: None, argument: null_mut() };
        let status = (self.H5Eget_auto2)(DEFAULT, &mut handler.function, &mut handler.argument);
        (status >= 0).then_some(handler)
    }

    /// Runs `body`, which must not panic, with the host's error handler switched off. `None` if that
    /// cannot be done.
    pub(crate) fn quietly<R>(self, body: impl FnOnce() -> R) -> Option<R> {
        let HostHandler { function, argument } = self.error_handler()?;
        if function.is_none() {
            return Some(body());
        }
        // SAFETY: without a handler, the argument is not used.
        unsafe { (self.H5Eset_auto2)(DEFAULT, None, null_mut()) };
        let outcome = body();
        // SAFETY: the handler and its argument are those that the host had set.
        unsafe { (self.H5Eset_auto2)(DEFAULT, function, argument) };
        Some(outcome)
    }

    /// Runs `body`, and then puts the error stack back as it was.
    pub(crate) fn keeping_error_stack<R>(self, body: impl FnOnce() -> R) -> Option<R> {
        let saved = Some((self.H5Eget_current_stack)()).filter(|&stack| stack > 0)?;
        let result = body();
        (self.H5Eset_current_stack)(saved);
        Some(result)
    }

    /// Puts `error` on HDF5's stack. This must be the last call to HDF5, since others clear the stack.
    pub(crate) fn push_error(self, function: &CStr, error: &Error) {
        type Chars = *const c_char;
        type Push =
            unsafe extern "C" fn(Hid, Chars, Chars, c_uint, Hid, Hid, Hid, Chars, ...) -> c_int;
        let text = Text::new(error);
        let [file, format, text] = [c"deltarice", c"%s", text.as_c_str()].map(CStr::as_ptr);
        let codes = [self.H5E_ERR_CLS_g, self.H5E_PLINE_g, self.H5E_BADVALUE_g];
        // SAFETY: the function and the variables have these types, and the text is never the format.
        unsafe {
            let [class, major, minor] = codes.map(|variable| *variable.cast::<Hid>());
            let push = std::mem::transmute::<*const c_void, Push>(self.H5Epush2);
            push(DEFAULT, file, function.as_ptr(), 0, class, major, minor, format, text);
        }
    }
}
