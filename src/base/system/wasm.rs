//! WebAssembly, as a side module of h5wasm. It has one thread, one heap and one HDF5 library instance.
//!
//! There is no `dlsym`. The loader binds imports when the plugin is opened, and fails on one that
//! h5wasm lacks. So this file imports only what h5wasm 0.8 and 0.10 both export.

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicPtr, Ordering};

pub(crate) const HAS_ONE_C_LIBRARY: bool = true;

// An import's type must be exact, even if only its address is taken. Naming the module `env` with
// `#[link]` would mangle such imports.
unsafe extern "C" {
    fn posix_memalign(block: &mut *mut c_void, alignment: usize, bytes: usize) -> c_int;
    fn free(block: *mut c_void);
    fn H5Pget_chunk(_: i64, _: c_int, _: usize) -> c_int;
    fn H5Pget_filter_by_id2(
        _: i64,
        _: c_int,
        _: usize,
        _: usize,
        _: usize,
        _: usize,
        _: usize,
        _: usize,
    ) -> c_int;
    fn H5Pmodify_filter(_: i64, _: c_int, _: c_uint, _: usize, _: usize) -> c_int;
    fn H5Tget_size(_: i64) -> usize;
    fn H5Tget_class(_: i64) -> c_int;
    fn H5Tget_order(_: i64) -> c_int;
    fn H5Epush2(
        _: i64,
        _: usize,
        _: usize,
        _: c_uint,
        _: i64,
        _: i64,
        _: i64,
        _: *const c_char,
        ...
    ) -> c_int;
    static H5E_ERR_CLS_g: i64;
    static H5E_PLINE_g: i64;
    static H5E_BADVALUE_g: i64;
}

/// h5wasm does not export this. Every version of it has HDF5 1.12 or later.
extern "C" fn library_version(major: &mut c_uint, minor: &mut c_uint, _: &mut c_uint) -> c_int {
    *major = 1;
    *minor = 12;
    0
}

/// The address of one of HDF5's symbols, or null.
pub(crate) fn global_symbol(name: &CStr) -> *const c_void {
    match name.to_bytes() {
        b"H5get_libversion" => library_version as _,
        b"H5Pget_chunk" => H5Pget_chunk as _,
        b"H5Pget_filter_by_id2" => H5Pget_filter_by_id2 as _,
        b"H5Pmodify_filter" => H5Pmodify_filter as _,
        b"H5Tget_size" => H5Tget_size as _,
        b"H5Tget_class" => H5Tget_class as _,
        b"H5Tget_order" => H5Tget_order as _,
        b"H5Epush2" => H5Epush2 as _,
        b"H5E_ERR_CLS_g" => (&raw const H5E_ERR_CLS_g).cast(),
        b"H5E_PLINE_g" => (&raw const H5E_PLINE_g).cast(),
        b"H5E_BADVALUE_g" => (&raw const H5E_BADVALUE_g).cast(),
        _ => null(),
    }
}

/// The host's heap. Rust's own allocator would grow the shared memory behind the host's back.
struct HostHeap;

#[global_allocator]
static HEAP: HostHeap = HostHeap;

// SAFETY: `posix_memalign` gives a block of this size and alignment or nothing, and `free` takes it.
unsafe impl GlobalAlloc for HostHeap {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut block = null_mut();
        let alignment = layout.align().max(size_of::<usize>());
        // SAFETY: the alignment is a power of two, and a multiple of a pointer's size.
        let status = unsafe { posix_memalign(&mut block, alignment, layout.size()) };
        if status == 0 { block.cast() } else { null_mut() }
    }

    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: `alloc` got the block from `posix_memalign`.
        unsafe { free(block.cast()) };
    }
}

/// The whole program, in which every address lies.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Module;

impl Module {
    pub(crate) fn containing(_: *const c_void) -> Option<Self> {
        Some(Self)
    }

    pub(crate) fn with_symbols<R>(
        self,
        body: impl FnOnce(&dyn Fn(&CStr) -> *const c_void) -> Option<R>,
    ) -> Option<R> {
        body(&global_symbol)
    }

    /// Nothing is ever unloaded.
    pub(crate) fn pin(self) {}
}

/// A pointer for the one thread.
pub(crate) struct ThreadPointer(AtomicPtr<c_void>);

impl ThreadPointer {
    pub(crate) const fn new() -> Self {
        Self(AtomicPtr::new(null_mut()))
    }

    pub(crate) fn get(&self) -> *const c_void {
        self.0.load(Ordering::Relaxed)
    }

    pub(crate) fn set(&self, pointer: *const c_void) {
        self.0.store(pointer.cast_mut(), Ordering::Relaxed);
    }
}

// A side module has no access to the host's files, page settings, stderr or signals.

pub(crate) fn read_at(_: &std::fs::File, _: &mut [u8], _: u64) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}

pub(crate) fn prefer_huge_pages(_: *mut c_void, _: usize) {}

pub(crate) fn write_to_stderr(_: &[u8]) {}

pub(crate) fn with_signals_blocked<R>(body: impl FnOnce() -> R) -> R {
    body()
}
