//! Turns a series' elements into the integers that its streams hold, and back.

use super::element::Element;
use super::series::Series;
use crate::coding::integer::{Integer, trailing_zeros};
use crate::kernels::Kernel;

#[derive(Clone, Copy)]
pub(super) struct Preprocessor {
    element: Element,
    /// Low bits that a negative float keeps as they are, so that constant ones stay constant.
    pub(super) kept_bits: u32,
    /// The row length, if the row above is subtracted. With delta, that is the Lorenzo predictor.
    pub(super) above: Option<usize>,
}

impl Preprocessor {
    pub(super) fn new(series: Series, kept_bits: u32, vertical: bool) -> Self {
        Self { element: series.element, kept_bits, above: vertical.then_some(series.row) }
    }

    pub(super) fn flat(self) -> Self {
        Self { above: None, ..self }
    }

    #[inline(never)]
    pub(super) fn choose<T: Integer>(series: Series, block: &[u8], kernel: Kernel) -> Self {
        let mut flat = Self::new(series, 0, false);
        if series.element.is_float() {
            // `constant_bits` cannot be used here,
            // because the block's bytes may not be aligned for `T`.
            let first: T = bytemuck::pod_read_unaligned(&block[..size_of::<T>()]);
            let changed = kernel.vectorise(
                #[inline(always)]
                || elements::<T>(block).fold(T::default(), |changed, raw| changed | (raw ^ first)),
            );
            flat.kept_bits = trailing_zeros(flat.swap(changed)).min(T::BITS - 1);
        }
        Self::new(series, flat.kept_bits, flat.lorenzo_wins::<T>(block, series.row, kernel))
    }

    /// Whether subtracting the row above gives smaller residuals,
    /// judged at places spread over the block.
    fn lorenzo_wins<T: Integer>(self, block: &[u8], row: usize, kernel: Kernel) -> bool {
        const RUN: usize = 9;
        let places = (block.len() / size_of::<T>()).saturating_sub(row + RUN - 1);
        let mut delta = 0;
        let mut lorenzo = 0;
        let bits = |residual: T| u64::BITS - residual.zigzag().unsigned().leading_zeros();
        for run in 0..(places / 256).clamp(8, 64).min(places) {
            let start =
                (((run as u32).wrapping_mul(0x9E37_79B9) as u64 * places as u64) >> 32) as usize;
            let mut above = [T::default(); RUN];
            let mut here = [T::default(); RUN];
            self.load(block, start, &mut above, kernel);
            self.load(block, start + row, &mut here, kernel);
            for at in 1..RUN {
                let difference = here[at].minus(here[at - 1]);
                delta += bits(difference);
                lorenzo += bits(difference.minus(above[at].minus(above[at - 1])));
            }
        }
        lorenzo + lorenzo / 16 < delta
    }

    fn changes_elements(self) -> bool {
        self.element.is_float() || self.element.is_swapped()
    }

    #[inline(always)]
    fn swap<T: Integer>(self, value: T) -> T {
        if self.element.is_swapped() { value.swapped() } else { value }
    }

    /// Maps a float's bits to an integer that sorts in the same order.
    /// The mapping is its own inverse.
    #[inline(always)]
    fn order<T: Integer>(self, value: T) -> T {
        let magnitude = T::saturate(i64::MAX) >> self.kept_bits << self.kept_bits;
        let flips = self.element.is_float() && value < T::default();
        if flips { value ^ magnitude } else { value }
    }

    /// Fills `values` with the series' integers from index `start` on.
    #[inline(always)]
    pub(super) fn load<T: Integer>(
        self,
        block: &[u8],
        start: usize,
        values: &mut [T],
        kernel: Kernel,
    ) {
        let bytes = &block[start * size_of::<T>()..][..size_of_val(values)];
        bytemuck::cast_slice_mut(values).copy_from_slice(bytes);
        if self.changes_elements() || self.above.is_some() {
            self.apply(block, start, values, kernel);
        }
    }

    /// Like [`Preprocessor::load`] into `buffer`,
    /// but borrows the block's own bytes if they need no change.
    pub(super) fn integers<'a, T: Integer>(
        self,
        block: &'a [u8],
        start: usize,
        buffer: &'a mut [T],
        kernel: Kernel,
    ) -> &'a [T] {
        match bytemuck::try_cast_slice(block) {
            Ok(values) if !self.changes_elements() && self.above.is_none() => {
                &values[start..][..buffer.len()]
            }
            _ => {
                self.load(block, start, buffer, kernel);
                buffer
            }
        }
    }

    /// Turns the elements from index `start` on into integers.
    /// It is compiled once, for all callers.
    #[inline(never)]
    fn apply<T: Integer>(self, block: &[u8], start: usize, values: &mut [T], kernel: Kernel) {
        kernel.vectorise(
            #[inline(always)]
            || self.apply_inline(block, start, values),
        );
    }

    #[inline(always)]
    fn apply_inline<T: Integer>(self, block: &[u8], start: usize, values: &mut [T]) {
        let from = |index: usize| elements::<T>(&block[index * size_of::<T>()..]);
        if self.changes_elements() {
            for value in &mut *values {
                *value = self.order(self.swap(*value));
            }
        }
        let Some(row) = self.above else { return };
        // Adding the first element keeps constant low bits the same in every row.
        let first = self.order(self.swap(from(0).next().unwrap_or_default()));
        let below_first_row = values.iter_mut().skip(row.saturating_sub(start));
        for (value, raw) in below_first_row.zip(from(start.saturating_sub(row))) {
            *value = value.minus(self.order(self.swap(raw))).plus(first);
        }
    }

    /// Turns a series' integers into its elements, in place.
    #[inline(always)]
    pub(super) fn undo<T: Integer>(self, values: &mut [T]) {
        if let Some(row) = self.above {
            let first = values[0];
            let mut rows = values.chunks_mut(row);
            let mut above = rows.next().unwrap_or_default();
            for here in rows {
                for (value, above) in here.iter_mut().zip(above) {
                    *value = value.plus(*above).minus(first);
                }
                above = here;
            }
        }
        if self.changes_elements() {
            for value in values {
                *value = self.swap(self.order(*value));
            }
        }
    }
}

#[inline(always)]
fn elements<T: Integer>(bytes: &[u8]) -> impl Iterator<Item = T> {
    bytes.chunks_exact(size_of::<T>()).map(bytemuck::pod_read_unaligned)
}
