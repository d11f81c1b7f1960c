//! All that differs between operating systems.

#[cfg_attr(unix, path = "unix.rs")]
#[cfg_attr(windows, path = "windows.rs")]
#[cfg_attr(target_family = "wasm", path = "wasm.rs")]
mod this;

pub(crate) use this::*;

/// Prevents this library from being unloaded. `H5close` unloads plugins, and the pool's threads
/// outlive that call.
pub(crate) fn stay_loaded() {
    if let Some(module) = Module::containing(stay_loaded as *const _) {
        module.pin();
    }
}

#[cfg(not(target_family = "wasm"))]
impl std::ops::Deref for BorrowedFile {
    type Target = std::fs::File;

    fn deref(&self) -> &std::fs::File {
        &self.0
    }
}

#[cfg(not(target_family = "wasm"))]
unsafe extern "C" {
    /// Has `handler` called in each child of `fork`. It returns 0, or an error number.
    #[link_name = "deltarice_shim_in_forked_child"]
    pub(crate) safe fn in_forked_child(handler: extern "C" fn()) -> std::ffi::c_int;

    /// C's `atexit`. It is in shim.c, like the other functions here.
    #[link_name = "deltarice_shim_at_exit"]
    pub(crate) safe fn at_exit(handler: extern "C" fn());

    /// Sets the one function that is called at exit after the program's own handlers.
    #[link_name = "deltarice_shim_after_exit_handlers"]
    pub(crate) safe fn after_exit_handlers(handler: extern "C" fn());
}
