//! Linux and macOS.

use std::ffi::{CStr, c_char, c_int, c_void};

/// A loaded program or library.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Module {
    base: *const c_void,
    name: *const c_char,
}

impl Module {
    pub(crate) fn containing(address: *const c_void) -> Option<Self> {
        let mut info = std::mem::MaybeUninit::uninit();
        // SAFETY: `dladdr` takes any address, and fills `info` when it succeeds.
        let info =
            unsafe { (libc::dladdr(address, info.as_mut_ptr()) != 0).then(|| info.assume_init()) };
        info.map(|info| Self { base: info.dli_fbase, name: info.dli_fname })
    }

    fn open(self, flags: c_int) -> *mut c_void {
        // SAFETY: `dladdr` gave the name, and `RTLD_NOLOAD` loads nothing new.
        unsafe { libc::dlopen(self.name, libc::RTLD_LAZY | libc::RTLD_NOLOAD | flags) }
    }

    /// The address of what it exports under `name`, or null.
    pub(crate) fn symbol(self, name: &CStr) -> *const c_void {
        let handle = self.open(0);
        if handle.is_null() {
            return std::ptr::null();
        }
        // SAFETY: the handle is open. Closing it drops only the reference that `open` added.
        unsafe {
            let address = libc::dlsym(handle, name.as_ptr());
            libc::dlclose(handle);
            address
        }
    }

    pub(super) fn pin(self) {
        self.open(libc::RTLD_NODELETE);
    }
}

/// The address that ordinary dynamic linking would give `name`, or null.
pub(crate) fn global_symbol(name: &CStr) -> *const c_void {
    // SAFETY: `dlsym` takes any name.
    unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }
}
