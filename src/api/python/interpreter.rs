//! The Python interpreter that has called us.

use std::ffi::{c_int, c_void};

use crate::api::plugin::class;
use crate::base::error::Result;
use crate::direct::Host;
use crate::hdf5::Library;

/// Addresses that Python passes to each call, and that never change within a process.
#[repr(C)]
pub(super) struct Interpreter {
    /// An address within h5py's HDF5 library.
    pub(super) hdf5: *const c_void,
    /// `PyEval_SaveThread`, `PyEval_RestoreThread` and `PyErr_CheckSignals`. This library is not
    /// linked to Python.
    pub(super) release_gil: unsafe extern "C" fn() -> *mut c_void,
    pub(super) take_gil: unsafe extern "C" fn(*mut c_void),
    pub(super) run_signal_handlers: unsafe extern "C" fn() -> c_int,
}

impl Interpreter {
    /// HDF5's own lock is not taken. A signal handler needs the GIL, and another thread may hold the
    /// GIL while it waits for that lock.
    ///
    /// # Safety
    /// The thread must hold h5py's lock while the result is in use.
    pub(super) unsafe fn host<'a>(&self, pause: &'a dyn Fn() -> bool) -> Result<Host<'a>> {
        // SAFETY: h5py's lock keeps other threads out of HDF5.
        let hdf5 = unsafe { Library::containing(self.hdf5)?.assume_locked() };
        // Python and h5py's HDF5 use the same C runtime.
        Ok(Host { hdf5, filter: class(), shares_descriptors: true, pause })
    }

    /// Lets other Python threads run during `body`, which must not panic.
    ///
    /// # Safety
    /// The thread must hold the GIL.
    pub(super) unsafe fn without_gil(&self, body: impl FnOnce() -> c_int) -> c_int {
        // SAFETY: the thread holds the GIL.
        let thread = unsafe { (self.release_gil)() };
        let status = body();
        // SAFETY: this thread released the GIL with this state.
        unsafe { (self.take_gil)(thread) };
        status
    }
}
