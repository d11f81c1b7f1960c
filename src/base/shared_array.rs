//! A caller's array, of which a transfer uses only some spans.
//!
//! No reference to the whole array is ever made. The bytes between the spans may be uninitialised,
//! or in use by another thread.

use std::marker::PhantomData;
use std::ops::Range;

use super::write_only::WriteOnly;

/// An output that several threads write to at once.
pub(crate) struct SharedArray<'a> {
    start: *mut u8,
    bytes: usize,
    borrow: PhantomData<&'a mut [u8]>,
}

// SAFETY: the only way to the bytes is `span`, whose callers keep their spans apart.
unsafe impl Sync for SharedArray<'_> {}

impl<'a> From<WriteOnly<'a, u8>> for SharedArray<'a> {
    fn from(mut array: WriteOnly<'a, u8>) -> Self {
        Self { start: array.as_mut_ptr(), bytes: array.len(), borrow: PhantomData }
    }
}

impl SharedArray<'_> {
    /// # Safety
    /// `start` must have `bytes`. Nothing else may use a span while [`Self::span`] has lent it.
    pub(crate) unsafe fn from_raw(start: *mut u8, bytes: usize) -> Self {
        Self { start, bytes, borrow: PhantomData }
    }

    /// The array without its first `bytes`.
    pub(crate) fn skip(self, bytes: usize) -> Self {
        assert!(bytes <= self.bytes);
        Self { start: self.start.wrapping_add(bytes), bytes: self.bytes - bytes, ..self }
    }

    /// The address for foreign code that writes within the first `bytes`.
    pub(crate) fn as_mut_ptr(&mut self, bytes: usize) -> *mut u8 {
        assert!(bytes <= self.bytes);
        self.start
    }

    /// # Safety
    /// While the result is alive, no other span that overlaps it may be.
    #[inline(always)]
    pub(crate) unsafe fn span(&self, span: Range<usize>) -> WriteOnly<'_, u8> {
        assert!(span.start <= span.end && span.end <= self.bytes);
        // SAFETY: the span is within the array, which is borrowed uniquely, and overlaps no other.
        let slots = unsafe {
            std::slice::from_raw_parts_mut(self.start.add(span.start).cast(), span.len())
        };
        WriteOnly::uninitialised(slots).within_output_of(self.bytes)
    }
}

/// An input that several threads read at once.
#[derive(Clone, Copy)]
pub(crate) struct InputArray<'a> {
    start: *const u8,
    bytes: usize,
    borrow: PhantomData<&'a [u8]>,
}

// SAFETY: it is only read.
unsafe impl Sync for InputArray<'_> {}

impl<'a> From<&'a [u8]> for InputArray<'a> {
    fn from(array: &'a [u8]) -> Self {
        Self { start: array.as_ptr(), bytes: array.len(), borrow: PhantomData }
    }
}

impl<'a> InputArray<'a> {
    /// # Safety
    /// `start` must have `bytes`. Each span that is asked for must be initialised, and must not
    /// change during `'a`.
    pub(crate) unsafe fn from_raw(start: *const u8, bytes: usize) -> Self {
        Self { start, bytes, borrow: PhantomData }
    }

    #[inline(always)]
    pub(crate) fn span(self, span: Range<usize>) -> &'a [u8] {
        assert!(span.start <= span.end && span.end <= self.bytes);
        // SAFETY: the span is within the array, and the constructor's caller vouched for its bytes.
        unsafe { std::slice::from_raw_parts(self.start.add(span.start), span.len()) }
    }
}
