//! The part of a selection that one chunk holds, as runs of bytes.

use std::ops::{ControlFlow, Range};

use super::selection::{Axis, Coordinates, Selection};

impl Selection {
    /// What is selected in chunk `number`, which must be one of [`Selection::chunks`].
    pub(super) fn in_chunk(&self, number: usize) -> ChunkSelection<'_> {
        let mut selected = ChunkSelection {
            axes: &self.axes,
            chunk_offset: self.chunk_offset(number),
            inner: self.axes.len() - 1,
            inner_offset: 0,
            bounds: 0..self.element_bytes,
            bytes: self.element_bytes,
        };
        for (at, axis) in self.axes.iter().enumerate().rev() {
            let chunk_offset = selected.chunk_offset[at];
            let positions = selected.positions(at);
            let offset = |position| {
                (axis.selected.run_from(position).start - chunk_offset) * axis.chunk_stride
            };
            selected.bounds.start += offset(positions.start);
            selected.bounds.end += offset(positions.end - 1);
            selected.bytes *= positions.len();
            let has_same_stride = positions.len() == axis.chunk
                && (axis.chunk == 1 || axis.packed_stride == axis.chunk_stride);
            if has_same_stride && selected.inner == at && at > 0 {
                selected.inner -= 1;
                selected.inner_offset += positions.start * axis.packed_stride;
            }
        }
        selected
    }
}

/// Bytes that are contiguous both in a chunk and in the packed selection.
pub(super) struct Run {
    pub(super) in_chunk: usize,
    pub(super) packed: usize,
    pub(super) len: usize,
}

/// The part of a selection that one chunk holds.
pub(super) struct ChunkSelection<'a> {
    axes: &'a [Axis],
    pub(super) chunk_offset: Coordinates,
    /// The axis along which runs are found. Those after it are selected whole, and have the same
    /// strides in the chunk as when packed, so they never break a run.
    inner: usize,
    /// The packed offset that those later axes add.
    inner_offset: usize,
    /// From the first selected byte of the chunk to just past the last.
    pub(super) bounds: Range<usize>,
    pub(super) bytes: usize,
}

impl ChunkSelection<'_> {
    /// The positions, among the selected coordinates of axis `at`, of those that lie in this chunk.
    fn positions(&self, at: usize) -> Range<usize> {
        let Axis { selected, chunk, .. } = &self.axes[at];
        selected.before(self.chunk_offset[at])..selected.before(self.chunk_offset[at] + chunk)
    }

    /// The first element and the lengths of a box. Each axis's selection must have no gap.
    pub(super) fn as_box(&self) -> [Coordinates; 2] {
        let mut first = Coordinates { ..self.chunk_offset };
        let mut lengths = Coordinates { ..self.chunk_offset };
        for (at, axis) in self.axes.iter().enumerate() {
            let positions = self.positions(at);
            first.values[at] = axis.selected.run_from(positions.start).start;
            lengths.values[at] = positions.len();
        }
        [first, lengths]
    }

    /// Visits, in order, what is selected of a span of the chunk's bytes.
    #[inline(always)]
    pub(super) fn for_each_run(&self, span: Range<usize>, mut visit: impl FnMut(Run)) {
        let _ = self.runs(0, 0, self.inner_offset, &span, &mut |run| {
            visit(run);
            ControlFlow::Continue(())
        });
    }

    /// Whether any of a span of the chunk's bytes is selected.
    pub(super) fn touches(&self, span: Range<usize>) -> bool {
        let is_near = span.start < self.bounds.end && self.bounds.start < span.end;
        is_near
            && (self.bytes == self.bounds.len()
                || self.runs(0, 0, 0, &span, &mut |_| ControlFlow::Break(())).is_break())
    }

    /// Where these spans lie when packed, if they are selected whole and lie there end to end.
    pub(super) fn as_one_run(
        &self,
        spans: impl Iterator<Item = Range<usize>>,
    ) -> Option<Range<usize>> {
        let mut found = None::<Range<usize>>;
        let mut bytes = 0;
        for span in spans {
            let mut extend = |run: Run| {
                let found = found.get_or_insert(run.packed..run.packed);
                if found.end != run.packed {
                    return ControlFlow::Break(());
                }
                found.end += run.len;
                ControlFlow::Continue(())
            };
            self.runs(0, 0, self.inner_offset, &span, &mut extend).continue_value()?;
            bytes += span.len();
        }
        found.filter(|found| found.len() == bytes)
    }

    /// Visits the runs within `span`, along axis `at` and those after it. The earlier axes have
    /// led to the offsets `in_chunk` and `packed`.
    fn runs(
        &self,
        at: usize,
        in_chunk: usize,
        packed: usize,
        span: &Range<usize>,
        visit: &mut impl FnMut(Run) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let axis = &self.axes[at];
        let chunk_offset = self.chunk_offset[at];
        let stride = axis.chunk_stride;
        // Most calls are for a row that lies wholly within the span, and those need no division.
        let first = if span.start <= in_chunk { 0 } else { (span.start - in_chunk) / stride };
        let reach = span.end - in_chunk;
        let end = if reach >= axis.chunk * stride { axis.chunk } else { reach.div_ceil(stride) };
        let mut position = axis.selected.before(chunk_offset + first);
        let stop = axis.selected.before(chunk_offset + end);
        let joins_neighbours = at == self.inner && axis.packed_stride == stride;
        while position < stop {
            let run = axis.selected.run_from(position);
            let count = if joins_neighbours { run.len().min(stop - position) } else { 1 };
            let in_chunk = in_chunk + (run.start - chunk_offset) * stride;
            let packed = packed + position * axis.packed_stride;
            if at < self.inner {
                self.runs(at + 1, in_chunk, packed, span, visit)?;
            } else {
                let start = in_chunk.max(span.start);
                let end = span.end.min(in_chunk + count * stride);
                visit(Run {
                    in_chunk: start,
                    packed: packed + start - in_chunk,
                    len: end - start,
                })?;
            }
            position += count;
        }
        ControlFlow::Continue(())
    }
}
