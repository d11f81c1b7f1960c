//! Lets a run of calls to HDF5 look like one call: under one lock, and with one error at most.

use std::ffi::{CStr, c_int, c_uint, c_void};
use std::ptr::null_mut;

use super::api::{DEFAULT, ErrorHandler, query};
use super::copies::Hdf5;
use crate::base::error::Error;
use crate::ffi::hdf5::Hid;

impl Hdf5 {
    /// What HDF5 calls after a failure on this thread, with its argument. `None` if that was set
    /// through the interface of HDF5 1.6.
    fn error_handler(&self) -> Option<(Option<ErrorHandler>, *mut c_void)> {
        query(|is_v2| (self.api.H5Eauto_is_v2)(DEFAULT, is_v2)).filter(|&is_v2| is_v2 != 0)?;
        let (mut handler, mut argument) = (None, null_mut());
        ((self.api.H5Eget_auto2)(DEFAULT, &mut handler, &mut argument) >= 0)
            .then_some((handler, argument))
    }

    /// Runs `body` without HDF5 reporting its failures, which for the route are only answers.
    /// `body` must not panic.
    pub(super) fn quietly<R>(&self, body: impl FnOnce() -> R) -> Option<R> {
        let (handler, argument) = self.error_handler()?;
        if handler.is_none() {
            return Some(body());
        }
        // SAFETY: no handler needs no argument.
        unsafe { (self.api.H5Eset_auto2)(DEFAULT, None, null_mut()) };
        let outcome = body();
        // SAFETY: the handler and its argument are those that the host had set.
        unsafe { (self.api.H5Eset_auto2)(DEFAULT, handler, argument) };
        Some(outcome)
    }

    /// Fails as a function of HDF5 would: with `error` on the stack, and a call to the handler.
    pub(super) fn fail(&self, function: &CStr, error: &Error) -> c_int {
        let handler = self.error_handler();
        (self.api.H5Eclear2)(DEFAULT);
        self.host.push_error(function, error);
        if let Some((Some(handler), argument)) = handler {
            // SAFETY: the host set this handler to be called with this argument.
            unsafe { handler(DEFAULT, argument) };
        }
        -1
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
