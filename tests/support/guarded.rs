//! Buffers that end at a page which cannot be touched, so that any overrun is a crash.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

/// A multiple of the page size on every platform.
const GUARD: usize = 1 << 16;

thread_local! {
    /// Unused mappings with `GUARD` usable bytes. Mapping takes far longer than decoding a small
    /// chunk, and the tests decode millions.
    static FREE: RefCell<Vec<*mut u8>> = const { RefCell::new(Vec::new()) };
}

pub struct Guarded {
    map: *mut u8,
    usable: usize,
    len: usize,
}

impl Guarded {
    pub fn zeroed(len: usize) -> Self {
        let usable = len.next_multiple_of(GUARD);
        if let Some(map) = FREE.with_borrow_mut(|free| free.pop_if(|_| usable == GUARD)) {
            let mut reused = Self { map, usable, len };
            reused.fill(0);
            return reused;
        }
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANON;
        // SAFETY: a new anonymous mapping, whose last part is then closed.
        unsafe {
            let map = libc::mmap(std::ptr::null_mut(), usable + GUARD, access, flags, -1, 0);
            assert_ne!(map, libc::MAP_FAILED);
            assert_eq!(libc::mprotect(map.byte_add(usable), GUARD, libc::PROT_NONE), 0);
            Self { map: map.cast(), usable, len }
        }
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut guarded = Self::zeroed(bytes.len());
        guarded.copy_from_slice(bytes);
        guarded
    }
}

impl Deref for Guarded {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        // SAFETY: the last `len` usable bytes of the mapping.
        unsafe { std::slice::from_raw_parts(self.map.add(self.usable - self.len), self.len) }
    }
}

impl DerefMut for Guarded {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: these bytes lie within the mapping, and `self` is borrowed uniquely.
        unsafe { std::slice::from_raw_parts_mut(self.map.add(self.usable - self.len), self.len) }
    }
}

impl Drop for Guarded {
    fn drop(&mut self) {
        if self.usable == GUARD {
            return FREE.with_borrow_mut(|free| free.push(self.map));
        }
        // SAFETY: the mapping made in `zeroed`.
        unsafe { libc::munmap(self.map.cast(), self.usable + GUARD) };
    }
}
