//! The copy of HDF5 that called us.
//!
//! One process can hold several copies, none with global symbols, so each callback looks up the
//! one that contains its return address. That happens only when a dataset is created or a chunk
//! fails, so nothing is cached and nothing goes stale when a copy is unloaded.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::ptr::null_mut;
use std::sync::{PoisonError, RwLock};

use super::symbols::{Symbols, symbol_table, with_exports};
use super::{FILTER_ID, FilterClass, Hid};
use crate::base::error::{Error, ErrorKind, Result, Text};
use crate::base::system::Module;

pub(super) type Allocate = unsafe extern "C" fn(usize, bool) -> *mut c_void;
pub(super) type Free = unsafe extern "C" fn(*mut c_void) -> c_int;

symbol_table! {
    /// The parts of one copy of HDF5, 1.10 or later, that the plugin uses. The optional ones are
    /// those that the header of release 0.1.0 does not pass on.
    Host:
    H5Zregister: unsafe extern "C" fn(*const c_void) -> c_int,
    H5Pget_chunk: unsafe extern "C" fn(Hid, c_int, *mut u64) -> c_int,
    H5Pget_filter_by_id2: unsafe extern "C" fn(
        Hid, c_int, *mut c_uint, *mut usize, *mut c_uint, usize, *mut c_char, *mut c_uint,
    ) -> c_int,
    H5Pmodify_filter: unsafe extern "C" fn(Hid, c_int, c_uint, usize, *const c_uint) -> c_int,
    H5Tget_size: extern "C" fn(Hid) -> usize,
    H5Tget_class: extern "C" fn(Hid) -> c_int,
    H5Tget_order: extern "C" fn(Hid) -> c_int,
    H5Epush2: unsafe extern "C" fn(
        Hid, *const c_char, *const c_char, c_uint, Hid, Hid, Hid, *const c_char, ...
    ) -> c_int,
    [variables]
    H5E_ERR_CLS_g,
    H5E_PLINE_g,
    H5E_BADVALUE_g,
    [optional]
    H5allocate_memory: Allocate,
    H5free_memory: Free,
    H5Tget_nmembers: extern "C" fn(Hid) -> c_int,
    H5Tget_member_offset: extern "C" fn(Hid, c_uint) -> usize,
    H5Tget_member_type: extern "C" fn(Hid, c_uint) -> Hid,
    H5Tget_super: extern "C" fn(Hid) -> Hid,
    H5Tget_array_dims2: unsafe extern "C" fn(Hid, *mut u64) -> c_int,
    H5Tclose: extern "C" fn(Hid) -> c_int,
    H5Pget_filter2: unsafe extern "C" fn(
        Hid, c_uint, *mut c_uint, *mut usize, *mut c_uint, usize, *mut c_char, *mut c_uint,
    ) -> c_int,
}

// SAFETY: the pointers are to HDF5's own functions and variables, which belong to no thread.
unsafe impl Send for Host {}
// SAFETY: nothing is ever written through those pointers.
unsafe impl Sync for Host {}

/// The copies that the filter was registered with by name. A static copy can be found in no other way.
static REGISTERED: RwLock<Vec<Host>> = RwLock::new(Vec::new());

/// The error for a negative `status` from this function of HDF5.
pub(super) fn checked(function: &str, status: c_int) -> Result<usize> {
    usize::try_from(status)
        .map_err(|_| Error::new(ErrorKind::Internal, format!("{function} failed")))
}

impl Host {
    /// The copy that holds the code at `caller`, if it can be reached.
    pub(crate) fn containing(caller: *const c_void) -> Option<Self> {
        let module = Module::containing(caller)?;
        let is_caller = |host: &Self| host.module() == Some(module);
        with_exports(module, Self::new).filter(is_caller).or_else(|| {
            let registered = REGISTERED.read().unwrap_or_else(PoisonError::into_inner);
            registered.iter().copied().chain(Self::global()).find(is_caller)
        })
    }

    /// The copy that ordinary dynamic linking would have given us.
    pub(super) fn global() -> Option<Self> {
        Self::new(Symbols::global())
    }

    fn module(&self) -> Option<Module> {
        Module::containing(self.H5Epush2 as *const c_void)
    }

    pub(super) fn add_filter(&self, class: &'static FilterClass) -> Result<()> {
        // SAFETY: it is an `H5Z_class2_t` that lives for ever.
        checked("H5Zregister", unsafe { (self.H5Zregister)(std::ptr::from_ref(class).cast()) })
            .map(drop)
    }

    /// Adds the filter, and lets its callbacks find this copy.
    pub(super) fn register(self, class: &'static FilterClass) -> Result<()> {
        self.add_filter(class)?;
        let mut registered = REGISTERED.write().unwrap_or_else(PoisonError::into_inner);
        registered.retain(|host| host.module() != self.module());
        registered.push(self);
        Ok(())
    }

    /// The filter's flags and `cd_values` in a creation list.
    pub(super) fn options(&self, dcpl: Hid) -> Result<(c_uint, Vec<u32>)> {
        // HDF5 refuses to return more. Longer lists are past the limit on taps in any case.
        let mut values = vec![0; 256];
        let mut flags = 0;
        let mut count = values.len();
        let id = FILTER_ID;
        let out = values.as_mut_ptr();
        // SAFETY: `out` has room for `count` values, and the outputs that are null are optional.
        let status = unsafe {
            (self.H5Pget_filter_by_id2)(
                dcpl,
                id,
                &mut flags,
                &mut count,
                out,
                0,
                null_mut(),
                null_mut(),
            )
        };
        checked("H5Pget_filter_by_id2", status)?;
        values.truncate(count);
        Ok((flags, values))
    }

    pub(super) fn set_options(&self, dcpl: Hid, flags: c_uint, values: &[u32]) -> Result<()> {
        // SAFETY: the count is that of `values`.
        let status = unsafe {
            (self.H5Pmodify_filter)(dcpl, FILTER_ID, flags, values.len(), values.as_ptr())
        };
        checked("H5Pmodify_filter", status).map(drop)
    }

    /// Puts `error` on HDF5's stack. It must be the last call to HDF5, since others clear that.
    pub(super) fn push_error(&self, function: &CStr, error: &Error) {
        const DEFAULT_STACK: Hid = 0;
        let text = Text::new(error);
        // SAFETY: the variables are HDF5's, and the text is an argument, never the format.
        unsafe {
            (self.H5Epush2)(
                DEFAULT_STACK,
                c"deltarice".as_ptr(),
                function.as_ptr(),
                0,
                *self.H5E_ERR_CLS_g,
                *self.H5E_PLINE_g,
                *self.H5E_BADVALUE_g,
                c"%s".as_ptr(),
                text.as_c_str().as_ptr(),
            );
        }
    }
}
