//! Memory that HDF5 can free.

use std::ffi::c_void;

use crate::error::{Error, Result};
use crate::kernels::Blank;

/// A block from `malloc`.
pub(super) struct Buffer {
    start: *mut c_void,
    capacity: usize,
}

impl Buffer {
    /// glibc reuses freed blocks up to this size. A larger one is mapped afresh every time.
    pub(super) const REUSED_BYTES: usize = 32 << 20;

    pub(super) fn new(capacity: usize) -> Result<Self> {
        // SAFETY: `malloc` takes any size.
        let start = unsafe { libc::malloc(capacity.max(1)) };
        if start.is_null() {
            return Err(Error::memory());
        }
        let buffer = Self { start, capacity };
        #[cfg(target_os = "linux")]
        buffer.prefer_huge_pages();
        Ok(buffer)
    }

    /// Faulting in a large block 4 KiB at a time takes longer than decoding into it.
    #[cfg(target_os = "linux")]
    fn prefer_huge_pages(&self) {
        const HUGE_PAGE: usize = 2 << 20;
        if self.capacity >= 2 * HUGE_PAGE {
            let skip = self.start.addr().next_multiple_of(HUGE_PAGE) - self.start.addr();
            let bytes = (self.capacity - skip) / HUGE_PAGE * HUGE_PAGE;
            // SAFETY: the range lies within the block, and the advice changes no contents.
            unsafe { libc::madvise(self.start.byte_add(skip), bytes, libc::MADV_HUGEPAGE) };
        }
    }

    pub(super) fn bytes(&mut self) -> Blank<'_, u8> {
        // SAFETY: this value owns `capacity` bytes, and the slice is of `MaybeUninit`.
        Blank::uninitialised(unsafe {
            std::slice::from_raw_parts_mut(self.start.cast(), self.capacity)
        })
    }

    /// Gives this block to HDF5 and frees the one that HDF5 passed in.
    ///
    /// # Safety
    /// `*start` must come from `malloc`, and nothing may refer to it afterwards.
    pub(super) unsafe fn replace(mut self, start: &mut *mut c_void, capacity: &mut usize) {
        std::mem::swap(&mut self.start, start);
        *capacity = self.capacity;
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: this value owns the block, which came from `malloc`.
        unsafe { libc::free(self.start) };
    }
}
