//! The Python interpreter that has called us.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::time::{Duration, Instant};

use crate::api::plugin::class;
use crate::base::error::{Error, ErrorKind, Result};
use crate::direct::Host;
use crate::hdf5::Library;

/// Taking the GIL back can mean waiting for another thread, for Python's switch interval of 5 ms.
/// So signal handlers are given a chance to run only this often.
const PAUSE_EVERY: Duration = Duration::from_millis(10);

/// Addresses that Python passes to each call, and that never change within a process.
#[repr(C)]
pub(super) struct Interpreter {
    /// An address within h5py's HDF5 library.
    pub(super) hdf5: *const c_void,
    /// `PyEval_SaveThread`, `PyEval_RestoreThread`, `PyErr_CheckSignals`, `PyObject_CallFunction` and
    /// `Py_DecRef`. This library is not linked to Python.
    release_gil: unsafe extern "C" fn() -> *mut c_void,
    take_gil: unsafe extern "C" fn(*mut c_void),
    run_signal_handlers: unsafe extern "C" fn() -> c_int,
    call_function: unsafe extern "C" fn(*mut c_void, *const c_char, ...) -> *mut c_void,
    drop_reference: unsafe extern "C" fn(*mut c_void),
}

/// Other Python threads run until this is dropped.
pub(super) struct Released<'a> {
    python: &'a Interpreter,
    thread: *mut c_void,
    last_pause: Cell<Instant>,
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

    /// # Safety
    /// The thread must hold the GIL.
    pub(super) unsafe fn release(&self) -> Released<'_> {
        // SAFETY: the thread holds the GIL.
        let thread = unsafe { (self.release_gil)() };
        Released { python: self, thread, last_pause: Instant::now().into() }
    }

    /// Lets other Python threads run during `body`.
    ///
    /// # Safety
    /// The thread must hold the GIL.
    pub(super) unsafe fn without_gil(&self, body: impl FnOnce() -> c_int) -> c_int {
        // SAFETY: the thread holds the GIL.
        let _released = unsafe { self.release() };
        body()
    }
}

impl Released<'_> {
    fn with_gil<R>(&self, body: impl FnOnce() -> R) -> R {
        // SAFETY: this thread released the GIL with this state, as `Released` is not `Sync`.
        unsafe { (self.python.take_gil)(self.thread) };
        let result = body();
        // SAFETY: the thread holds the GIL.
        unsafe { (self.python.release_gil)() };
        self.last_pause.set(Instant::now());
        result
    }

    /// Whether it is time to let Python run.
    pub(super) fn is_due(&self) -> bool {
        self.last_pause.get().elapsed() >= PAUSE_EVERY
    }

    /// Runs the signal handlers if that is due. False if one has raised an exception, which stays set.
    pub(super) fn pause(&self) -> bool {
        // SAFETY: the thread holds the GIL meanwhile.
        !self.is_due() || self.with_gil(|| unsafe { (self.python.run_signal_handlers)() }) == 0
    }

    /// Calls `function` with the address of `argument`. An exception stays set, which a callback made
    /// by ctypes would print and ignore.
    ///
    /// # Safety
    /// `function` must be a Python object that leaves a valid `T` at that address.
    pub(super) unsafe fn call<T>(&self, function: *mut c_void, argument: &mut T) -> Result<()> {
        let address = std::ptr::from_mut(argument).expose_provenance() as u64;
        // SAFETY: the thread holds the GIL meanwhile, and "K" stands for one 64-bit integer.
        let has_raised = self.with_gil(|| unsafe {
            let result = (self.python.call_function)(function, c"K".as_ptr(), address);
            (self.python.drop_reference)(result);
            result.is_null()
        });
        if has_raised { Err(Error::new(ErrorKind::Internal, "Python has raised")) } else { Ok(()) }
    }
}

impl Drop for Released<'_> {
    fn drop(&mut self) {
        // SAFETY: this thread released the GIL with this state.
        unsafe { (self.python.take_gil)(self.thread) };
    }
}
