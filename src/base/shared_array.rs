//! An output that several threads write to at once.

use std::marker::PhantomData;
use std::ops::Range;

use super::write_only::WriteOnly;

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
