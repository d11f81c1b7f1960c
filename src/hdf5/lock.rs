//! Values that prove that this thread may call HDF5, and that it has HDF5 to itself.

use std::ffi::{c_int, c_uint, c_void};
use std::marker::PhantomData;
use std::ops::Deref;

use super::Hid;
use super::library::Library;
use super::table::Table;

/// Permission for this thread to call an HDF5 library. Other threads may make calls in between.
#[derive(Clone, Copy)]
pub(crate) struct Hdf5<'a> {
    pub(crate) library: &'a Library,
    not_send: PhantomData<*const ()>,
}

/// Proof that HDF5's lock is held, so that a series of calls looks like one to other threads.
#[derive(Clone, Copy)]
pub(crate) struct Lock<'a>(Hdf5<'a>);

impl Deref for Hdf5<'_> {
    type Target = Table;

    fn deref(&self) -> &Table {
        &self.library.table
    }
}

impl<'a> Deref for Lock<'a> {
    type Target = Hdf5<'a>;

    fn deref(&self) -> &Hdf5<'a> {
        &self.0
    }
}

impl Library {
    /// # Safety
    /// Unless this library is thread-safe, no other thread may call it while the result is in use.
    pub(crate) unsafe fn enter(&self) -> Hdf5<'_> {
        Hdf5 { library: self, not_send: PhantomData }
    }

    /// For a callback from HDF5, or for a caller that holds its host's own lock, such as h5py's.
    ///
    /// # Safety
    /// No other thread may call this library while the result is in use.
    pub(crate) unsafe fn assume_locked(&self) -> Lock<'_> {
        Lock(Hdf5 { library: self, not_send: PhantomData })
    }
}

impl Hdf5<'_> {
    /// Runs `body`, which must not panic, while no other thread can enter HDF5. `None` if the lock
    /// could not be taken.
    ///
    /// A thread-safe HDF5 does not export its lock. But it holds the lock during a callback, and
    /// lets the callback call HDF5 again. So `body` runs as the callback of `H5Diterate` over an
    /// array of one element. That array needs some valid `datatype`,
    /// and with `None` a datatype is created.
    pub(crate) fn locked<R>(
        self,
        datatype: Option<Hid>,
        body: impl FnOnce(Lock<'_>) -> R,
    ) -> Option<R> {
        /// # Safety
        /// `run` must point to a `&mut dyn FnMut()`.
        unsafe extern "C" fn visit(
            _: *mut c_void,
            _: Hid,
            _: c_uint,
            _: *const u64,
            run: *mut c_void,
        ) -> c_int {
            // SAFETY: `locked` passed the address of its `run`, which outlives this call.
            (unsafe { &mut *run.cast::<&mut dyn FnMut()>() })();
            0
        }

        if !self.library.is_thread_safe {
            return Some(body(Lock(self)));
        }
        const OPAQUE: c_int = 5;
        let create = || self.own((self.H5Tcreate)(OPAQUE, 1));
        let created = if datatype.is_none() { create() } else { None };
        let datatype = datatype.or(created.as_ref().map(|created| created.id))?;
        let one_element = self.new_space(&[1])?;
        let (mut body, mut result) = (Some(body), None);
        let mut run: &mut dyn FnMut() = &mut || result = body.take().map(|body| body(Lock(self)));
        let run = (&raw mut run).cast();
        // SAFETY: `visit` gets the argument that it expects, and HDF5 never follows the address of
        // the element, for which `run` stands in.
        unsafe { (self.H5Diterate)(run, datatype, one_element.id, visit, run) };
        result
    }
}
