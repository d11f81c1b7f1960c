//! Makes the route's many calls to HDF5 look like one to the host: they run under one lock, and
//! report at most one error.

use std::ffi::{CStr, c_int, c_uint, c_void};
use std::ptr::null_mut;

use super::api::{Api, DEFAULT, ErrorEntry, ErrorHandler, query};
use super::copies::Hdf5;
use crate::api::hdf5::Hid;
use crate::api::hdf5::type_class::OPAQUE;
use crate::base::error::{Error, ErrorKind, Result};

/// What HDF5 calls after a failure on this thread.
pub(super) struct HostHandler {
    function: Option<ErrorHandler>,
    argument: *mut c_void,
}

impl HostHandler {
    /// Reports the error stack as a function of HDF5 does when it fails, and returns that status.
    pub(super) fn report_failure(self) -> c_int {
        if let Some(function) = self.function {
            // SAFETY: the host set this function to be called with this argument.
            unsafe { function(DEFAULT, self.argument) };
        }
        -1
    }
}

impl Api {
    /// Gives `visit` the innermost entry of the error stack, which the next call to HDF5 clears.
    pub(super) fn innermost_cause(&self, mut visit: &mut dyn FnMut(&CStr)) {
        /// # Safety
        /// `visit` must point to a `&mut dyn FnMut(&CStr)`.
        unsafe extern "C" fn each(depth: c_uint, entry: &ErrorEntry, visit: *mut c_void) -> c_int {
            if depth == 0 && !entry.description.is_null() {
                // SAFETY: `visit` is as required, and HDF5's description is a C string.
                unsafe {
                    (*visit.cast::<&mut dyn FnMut(&CStr)>())(CStr::from_ptr(entry.description))
                };
            }
            0
        }

        const UPWARD: c_int = 0;
        if let Some(walk) = self.H5Ewalk2 {
            // SAFETY: `each` gets the argument that it expects, which outlives the walk.
            unsafe { walk(DEFAULT, UPWARD, each, (&raw mut visit).cast()) };
        }
    }

    /// The error for a call to HDF5 that has just failed, with HDF5's cause.
    pub(super) fn failure(&self, what: &'static str) -> Error {
        let mut error = Error::new(ErrorKind::Internal, what);
        self.innermost_cause(&mut |cause| {
            error = Error::new(ErrorKind::Internal, format!("{what}: {}", cause.to_string_lossy()));
        });
        error
    }

    pub(super) fn check(&self, status: c_int, what: &'static str) -> Result<()> {
        if status >= 0 { Ok(()) } else { Err(self.failure(what)) }
    }
}

impl Hdf5 {
    /// `None` if it was set through the interface of HDF5 1.6. Asking may clear the error stack.
    pub(super) fn error_handler(&self) -> Option<HostHandler> {
        query(|is_v2| (self.api.H5Eauto_is_v2)(DEFAULT, is_v2)).filter(|&is_v2| is_v2 != 0)?;
        let mut handler = HostHandler { function: None, argument: null_mut() };
        let status = (self.api.H5Eget_auto2)(DEFAULT, &mut handler.function, &mut handler.argument);
        (status >= 0).then_some(handler)
    }

    /// Runs `body` without HDF5 reporting its failures, which the route reports itself.
    /// `body` must not panic. `None` if the host's handler cannot be set aside.
    pub(super) fn quietly<R>(&self, body: impl FnOnce() -> R) -> Option<R> {
        let HostHandler { function, argument } = self.error_handler()?;
        if function.is_none() {
            return Some(body());
        }
        // SAFETY: no handler needs no argument.
        unsafe { (self.api.H5Eset_auto2)(DEFAULT, None, null_mut()) };
        let outcome = body();
        // SAFETY: the handler and its argument are those that the host had set.
        unsafe { (self.api.H5Eset_auto2)(DEFAULT, function, argument) };
        Some(outcome)
    }

    /// Fails as a function of HDF5 would: with `error` on the stack, and a call to the handler.
    pub(super) fn fail(&self, function: &CStr, error: &Error) -> c_int {
        let handler = self.error_handler();
        (self.api.H5Eclear2)(DEFAULT);
        self.host.push_error(function, error);
        handler.map_or(-1, HostHandler::report_failure)
    }

    /// Runs `body`, and then puts the error stack back as it was.
    pub(super) fn keeping_error_stack<R>(&self, body: impl FnOnce() -> R) -> Option<R> {
        let restore = self.api.H5Eset_current_stack?;
        let saved = Some(self.api.H5Eget_current_stack?()).filter(|&stack| stack > 0)?;
        let result = body();
        restore(saved);
        Some(result)
    }

    /// Like [`Hdf5::exclusively`], for a caller with no datatype that is sure to be valid.
    pub(super) fn exclusively_without_type(&self, body: &mut dyn FnMut()) {
        if !self.is_thread_safe {
            return body();
        }
        if let Some(byte) = self.api.H5Tcreate.and_then(|create| self.api.own(create(OPAQUE, 1))) {
            self.exclusively(byte.id, body);
        }
    }

    /// Runs `body` while no other thread can enter HDF5, unless `datatype` is invalid.
    ///
    /// A thread-safe HDF5 does not export its lock. But it holds it during a callback, and lets
    /// that call it again. So `body` runs as the visit to an array of one element.
    pub(super) fn exclusively(&self, datatype: Hid, mut body: &mut dyn FnMut()) {
        /// # Safety
        /// `body` must point to a `&mut dyn FnMut()`.
        unsafe extern "C" fn visit(
            _: *mut c_void,
            _: Hid,
            _: c_uint,
            _: *const u64,
            body: *mut c_void,
        ) -> c_int {
            // SAFETY: `exclusively` passed the address of its `body`, which outlives this call.
            (unsafe { &mut *body.cast::<&mut dyn FnMut()>() })();
            0
        }

        if !self.is_thread_safe {
            return body();
        }
        if let Some(one_element) = self.api.new_space(&[1]) {
            let body = (&raw mut body).cast();
            // SAFETY: `visit` gets the argument that it expects, and HDF5 never follows the
            // address of the element, for which `body` stands in.
            unsafe { (self.api.H5Diterate)(body, datatype, one_element.id, visit, body) };
        }
    }
}
