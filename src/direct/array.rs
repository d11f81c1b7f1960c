//! Where the selected elements lie in the caller's array, which may have a selection of its own.

use std::ops::Range;

use crate::hdf5::AxisSelection;

/// Maps offsets in the packed bytes (see [`super::selection`]) to offsets in the caller's array, as
/// if the array's elements had the dataset's element size.
pub(crate) struct ArrayLayout {
    /// The axes down to the last that is not selected whole, innermost first, with their strides.
    axes: Vec<(AxisSelection, usize)>,
    /// Where the array starts, if the packed bytes lie in it end to end.
    dense_from: Option<usize>,
    /// The packed size.
    pub(crate) bytes: usize,
    /// The bytes of the array up to the end of its last selected element.
    pub(crate) extent: usize,
}

impl ArrayLayout {
    /// For an array that is nothing but the packed bytes.
    pub(crate) fn dense(bytes: usize) -> Self {
        Self { axes: Vec::new(), dense_from: Some(0), bytes, extent: bytes }
    }

    /// For a selection of an array in C order. `None` if it does not lie within its `shape`.
    pub(crate) fn new(
        shape: &[usize],
        per_axis: Vec<AxisSelection>,
        element_bytes: usize,
    ) -> Option<Self> {
        let mut layout = Self::dense(element_bytes);
        let mut stride = element_bytes;
        let mut first = 0;
        for (selected, &length) in per_axis.into_iter().zip(shape).rev() {
            let bounds = Some(selected.bounds()).filter(|bounds| bounds.end <= length)?;
            let outer = stride.checked_mul(length)?;
            first += bounds.start * stride;
            layout.extent += (bounds.end - 1) * stride;
            layout.bytes *= selected.len();
            if !layout.axes.is_empty() || selected.len() < length {
                layout.axes.push((selected, stride));
            }
            stride = outer;
        }
        layout.dense_from = (layout.extent - first == layout.bytes).then_some(first);
        Some(layout)
    }

    /// The span of the array that holds the start of `packed`, up to the first gap in the array.
    #[inline]
    pub(super) fn first_run(&self, packed: Range<usize>) -> Range<usize> {
        if let Some(start) = self.dense_from {
            return start + packed.start..start + packed.end;
        }
        let unit = self.axes[0].1;
        let mut outer = packed.start / unit;
        let within = packed.start % unit;
        let mut start = within;
        let mut len = None;
        for (selected, stride) in &self.axes {
            let run = selected.run_from(outer % selected.len());
            start += run.start * stride;
            len.get_or_insert(run.len() * unit - within);
            outer /= selected.len();
        }
        start..start + packed.len().min(len.unwrap_or(0))
    }

    /// Visits the runs of the array that hold some packed bytes, each with its offset among those.
    #[inline(always)]
    pub(super) fn for_each_run(
        &self,
        packed: Range<usize>,
        mut visit: impl FnMut(usize, Range<usize>),
    ) {
        let mut done = 0;
        while done < packed.len() {
            let run = self.first_run(packed.start + done..packed.end);
            let len = run.len();
            visit(done, run);
            done += len;
        }
    }
}
