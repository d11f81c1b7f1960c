//! Memory that HDF5 can free.

use std::ffi::c_void;

use crate::base::error::{Error, Result};
use crate::base::memory::require_headroom;
use crate::base::scratch::Scratch;
use crate::base::system;
use crate::base::write_only::WriteOnly;
use crate::hdf5::{Allocate, Free, Library};

unsafe extern "C" {
    fn malloc(bytes: usize) -> *mut c_void;
    fn free(block: *mut c_void);
}

/// The allocator for chunks: HDF5's own functions, or `None` for `malloc` and `free`.
#[derive(Clone, Copy)]
pub(super) struct Heap(Option<(Allocate, Free)>);

impl Heap {
    /// The allocator of the HDF5 library that contains the code at `caller`. If that library does
    /// not export its allocator, `malloc` is the best guess.
    pub(super) fn of(caller: *const c_void) -> Self {
        let find = || Library::with_caller(caller, Library::allocator).flatten();
        Self(if system::HAS_ONE_C_LIBRARY { None } else { find() })
    }
}

/// An allocation from a [`Heap`].
pub(super) struct Buffer {
    start: *mut c_void,
    capacity: usize,
    heap: Heap,
}

impl Buffer {
    /// glibc reuses freed blocks up to this size. A larger one is mapped afresh every time.
    pub(super) const REUSED_BYTES: usize = 32 << 20;

    pub(super) fn new(capacity: usize, heap: Heap) -> Result<Self> {
        let bytes = capacity.max(1);
        // SAFETY: both take any size.
        let start =
            unsafe { heap.0.map_or_else(|| malloc(bytes), |(allocate, _)| allocate(bytes, false)) };
        if start.is_null() {
            return Err(Error::memory());
        }
        system::prefer_huge_pages(start, capacity);
        let buffer = Self { start, capacity, heap };
        require_headroom().map(|()| buffer)
    }

    pub(super) fn bytes(&mut self) -> WriteOnly<'_, u8> {
        // SAFETY: this value owns `capacity` bytes, and the slice is of `MaybeUninit`.
        WriteOnly::uninitialised(unsafe {
            std::slice::from_raw_parts_mut(self.start.cast(), self.capacity)
        })
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: this value owns the block, which came from this heap.
        unsafe {
            match self.heap.0 {
                Some((_, give_back)) => _ = give_back(self.start),
                None => free(self.start),
            }
        }
    }
}

/// A filter's result, and the way in which it replaces the block that HDF5 passed in.
pub(super) enum Output {
    Swapped(Buffer),
    Copied(Scratch),
}

impl Output {
    /// # Safety
    /// Nothing may refer to `*start` afterwards. It must come from the heap of a swapped output, and
    /// have room for the `written` bytes of a copied one.
    pub(super) unsafe fn replace(
        self,
        start: &mut *mut c_void,
        capacity: &mut usize,
        written: usize,
    ) {
        match self {
            Self::Swapped(mut buffer) => {
                std::mem::swap(&mut buffer.start, start);
                *capacity = buffer.capacity;
            }
            // SAFETY: the block has room, and is not the scratch memory.
            Self::Copied(bytes) => unsafe {
                start.cast::<u8>().copy_from_nonoverlapping(bytes[..written].as_ptr(), written);
            },
        }
    }
}
