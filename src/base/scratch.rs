//! Working memory that a thread keeps between chunks, so that it stays in cache and need not be
//! cleared for each.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

use super::error::{Error, Result};
use super::memory::zeroed;
use super::system;

/// The limits on what a thread keeps: the number of buffers, the size of each,
/// and their total size.
const KEPT_BUFFERS: usize = 16;
const KEPT_BYTES_EACH: usize = 8 << 20;
const KEPT_BYTES: usize = 32 << 20;

const ALIGNMENT: usize = 64;

// A stack of free buffers. Buffers are returned in reverse order of borrowing, so each caller tends
// to get the buffer that it had last time.
thread_local!(static KEPT: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) });

/// Borrowed bytes, aligned for any type. They hold whatever their last user left in them.
#[derive(Default)]
pub(crate) struct Scratch {
    buffer: Vec<u8>,
    start: usize,
    len: usize,
}

impl Scratch {
    #[inline(never)]
    pub(crate) fn new(len: usize) -> Result<Self> {
        let capacity = len.checked_add(ALIGNMENT).ok_or(Error::memory())?;
        // `try_with`, because HDF5 flushes from `atexit`, after thread-local storage is gone.
        let kept = KEPT.try_with(|kept| kept.borrow_mut().pop()).unwrap_or_default();
        let mut buffer = match kept.filter(|buffer| buffer.len() >= capacity) {
            Some(buffer) => buffer,
            // A little extra capacity, since the next chunk is seldom exactly the same size.
            None => zeroed(capacity.saturating_add(capacity.min(KEPT_BYTES_EACH) / 8))?,
        };
        if buffer.len() > KEPT_BYTES_EACH {
            system::prefer_huge_pages(buffer.as_mut_ptr().cast(), buffer.len());
        }
        let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
        if cfg!(debug_assertions) {
            buffer[start..][..len].fill(0xA5); // So that tests notice a use of what it held before.
        }
        Ok(Self { buffer, start, len })
    }

    /// Grows the buffer to at least `len` bytes. Only the first `kept` bytes are preserved.
    pub(crate) fn grow(&mut self, len: usize, kept: usize) -> Result<()> {
        if self.start + len <= self.buffer.len() {
            self.len = self.len.max(len);
            return Ok(());
        }
        let mut larger = Self::new(len)?;
        larger[..kept].copy_from_slice(&self[..kept]);
        // The old buffer is freed. If it were kept,
        // it would be borrowed next and have to grow again.
        self.buffer = Vec::new();
        *self = larger;
        Ok(())
    }
}

impl Deref for Scratch {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buffer[self.start..][..self.len]
    }
}

impl DerefMut for Scratch {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[self.start..][..self.len]
    }
}

impl Drop for Scratch {
    #[inline(never)]
    fn drop(&mut self) {
        if !(1..=KEPT_BYTES_EACH).contains(&self.buffer.len()) {
            return;
        }
        let _ = KEPT.try_with(|kept| {
            let kept = &mut *kept.borrow_mut();
            let bytes = self.buffer.len() + kept.iter().map(Vec::len).sum::<usize>();
            if kept.len() < KEPT_BUFFERS && bytes <= KEPT_BYTES && kept.try_reserve(1).is_ok() {
                kept.push(std::mem::take(&mut self.buffer));
            }
        });
    }
}

/// Calls `body` with `bytes` bytes of [`Scratch`].
pub(crate) fn with_scratch<R>(bytes: usize, body: impl FnOnce(&mut [u8]) -> R) -> Result<R> {
    Ok(body(&mut Scratch::new(bytes)?))
}

/// Like [`with_scratch`], for `count` values.
pub(crate) fn with_values<T: bytemuck::Pod, R>(
    count: usize,
    body: impl FnOnce(&mut [T]) -> R,
) -> Result<R> {
    let mut scratch = Scratch::new(count.saturating_mul(size_of::<T>()))?;
    Ok(body(bytemuck::cast_slice_mut(&mut scratch)))
}
