//! An output slice that may be uninitialised.

use std::mem::MaybeUninit;
use std::ops::Range;

use bytemuck::Pod;

/// Like `&mut [T]`, but it cannot be read, so it can refer to memory fresh from `malloc`.
#[derive(Default)]
pub(crate) struct WriteOnly<'a, T> {
    /// Only initialised values are ever written here, so memory that was initialised stays so.
    slots: &'a mut [MaybeUninit<T>],
    holds_values: bool,
    /// Whether the whole output is larger than the caches, so that non-temporal stores are faster.
    is_non_temporal: bool,
}

impl<'a, T: Pod> From<&'a mut [T]> for WriteOnly<'a, T> {
    #[inline(always)]
    fn from(values: &'a mut [T]) -> Self {
        // SAFETY: the layouts are the same, and nothing uninitialised is written through `slots`.
        let slots = unsafe { &mut *(std::ptr::from_mut(values) as *mut [MaybeUninit<T>]) };
        Self { slots, holds_values: true, is_non_temporal: false }
    }
}

impl<'a, T: Pod> WriteOnly<'a, T> {
    pub(crate) fn uninitialised(slots: &'a mut [MaybeUninit<T>]) -> Self {
        Self { slots, holds_values: false, is_non_temporal: false }
    }

    /// Marks this slice as part of an output of `bytes`,
    /// which will not be read until it is complete.
    pub(crate) fn within_output_of(self, bytes: usize) -> Self {
        const LARGEST_CACHE: usize = 32 << 20;
        Self { is_non_temporal: bytes > LARGEST_CACHE, ..self }
    }

    pub(crate) fn is_non_temporal(&self) -> bool {
        self.is_non_temporal
    }

    #[inline(always)]
    pub(crate) fn as_mut_ptr(&mut self) -> *mut T {
        self.slots.as_mut_ptr().cast()
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline(always)]
    pub(crate) fn as_ptr(&self) -> *const T {
        self.slots.as_ptr().cast()
    }

    #[inline(always)]
    pub(crate) fn part(&mut self, range: Range<usize>) -> WriteOnly<'_, T> {
        WriteOnly {
            slots: &mut self.slots[range],
            holds_values: self.holds_values,
            is_non_temporal: self.is_non_temporal,
        }
    }

    /// Takes the first `len` slots, or returns `None` if there are fewer.
    #[inline(always)]
    pub(crate) fn split_off(&mut self, len: usize) -> Option<Self> {
        Some(Self {
            slots: self.slots.split_off_mut(..len)?,
            holds_values: self.holds_values,
            is_non_temporal: self.is_non_temporal,
        })
    }

    #[inline(always)]
    pub(crate) fn chunks(self, len: usize) -> impl ExactSizeIterator<Item = Self> {
        self.slots.chunks_mut(len).map(move |slots| Self {
            slots,
            holds_values: self.holds_values,
            is_non_temporal: self.is_non_temporal,
        })
    }

    #[inline(always)]
    pub(crate) fn write(&mut self, at: usize, values: &[T]) {
        let slots = &mut self.slots[at..][..values.len()];
        // SAFETY: the lengths are equal, and a unique borrow overlaps no other.
        unsafe { values.as_ptr().copy_to_nonoverlapping(slots.as_mut_ptr().cast(), values.len()) };
    }

    /// Writes from the start, until the slots or the values run out.
    #[inline(always)]
    pub(crate) fn write_each(&mut self, values: impl Iterator<Item = T>) {
        for (slot, value) in self.slots.iter_mut().zip(values) {
            slot.write(value);
        }
    }

    /// The same memory as another type, if its alignment and size allow.
    #[inline(always)]
    pub(crate) fn cast<U: Pod>(&mut self) -> Option<WriteOnly<'_, U>> {
        let start = self.slots.as_mut_ptr().cast::<MaybeUninit<U>>();
        let bytes = size_of_val(self.slots);
        (start.is_aligned() && bytes.is_multiple_of(size_of::<U>())).then(|| WriteOnly {
            // SAFETY: the same bytes, aligned, and any bits are a value of either type.
            slots: unsafe { std::slice::from_raw_parts_mut(start, bytes / size_of::<U>()) },
            holds_values: self.holds_values,
            is_non_temporal: self.is_non_temporal,
        })
    }

    /// Returns the memory as an ordinary slice, after zeroing it if it may be uninitialised.
    #[inline(always)]
    pub(crate) fn cleared(self) -> &'a mut [T] {
        if !self.holds_values {
            self.slots.fill(MaybeUninit::zeroed());
        }
        // SAFETY: every slot holds a value now.
        unsafe { self.assume_written() }
    }

    /// # Safety
    /// Every slot must have been written.
    #[inline(always)]
    pub(crate) unsafe fn assume_written(self) -> &'a mut [T] {
        // SAFETY: the layouts are the same, and every slot has been written.
        unsafe { &mut *(std::ptr::from_mut(self.slots) as *mut [T]) }
    }
}
