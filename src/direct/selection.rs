//! Which elements of a dataset are meant, and where each lies in its chunk and in the array.

use std::fmt;
use std::ops::{ControlFlow, Range};

pub(crate) const MAX_RANK: usize = 32;

/// Rising coordinates along one axis. A coordinate's place among them is its position.
#[derive(Clone, Copy)]
pub(crate) enum Pick<'a> {
    Steps { start: usize, step: usize, count: usize },
    List(&'a [usize]),
}

impl Pick<'_> {
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Steps { count, .. } => count,
            Self::List(list) => list.len(),
        }
    }

    #[inline(always)]
    fn at(self, position: usize) -> usize {
        match self {
            Self::Steps { start, step, .. } => start + position * step,
            Self::List(list) => list[position],
        }
    }

    /// How many are less than `coordinate`.
    fn before(self, coordinate: usize) -> usize {
        match self {
            Self::Steps { start, step, count } => {
                coordinate.saturating_sub(start).div_ceil(step).min(count)
            }
            Self::List(list) => list.partition_point(|&picked| picked < coordinate),
        }
    }
}

pub(crate) struct Axis<'a> {
    pub(crate) pick: Pick<'a>,
    /// The length of a chunk, and the number of chunks, along it.
    pub(crate) chunk: usize,
    pub(crate) chunks: usize,
    /// Bytes in the array from one position to the next.
    pub(crate) stride: usize,
}

impl Axis<'_> {
    /// Counted along this axis, the first chunk from `from` on that holds a pick.
    fn next_chunk(&self, from: usize) -> Option<usize> {
        let position = self.pick.before(from * self.chunk);
        (position < self.pick.len()).then(|| self.pick.at(position) / self.chunk)
    }
}

/// At least one axis, each with at least one pick. Chunks are numbered in C order.
pub(crate) struct Selection<'a> {
    pub(crate) axes: Vec<Axis<'a>>,
    pub(crate) element_bytes: usize,
}

impl Selection<'_> {
    pub(super) fn chunk_bytes(&self) -> usize {
        self.axes.iter().map(|axis| axis.chunk).product::<usize>() * self.element_bytes
    }

    pub(super) fn bytes(&self) -> usize {
        self.axes.iter().map(|axis| axis.pick.len()).product::<usize>() * self.element_bytes
    }

    /// The bytes of the array up to the end of its last element.
    pub(crate) fn array_bytes(&self) -> usize {
        self.axes.iter().map(|axis| (axis.pick.len() - 1) * axis.stride).sum::<usize>()
            + self.element_bytes
    }

    /// The chunks that hold some of it.
    pub(crate) fn chunks(&self) -> impl Iterator<Item = usize> {
        let first = |axis: &Axis<'_>| axis.pick.at(0) / axis.chunk;
        let start: [usize; MAX_RANK] = std::array::from_fn(|at| self.axes.get(at).map_or(0, first));
        let places = std::iter::successors(Some(start), move |&place| {
            let mut place = place;
            for (at, axis) in self.axes.iter().enumerate().rev() {
                let next = axis.next_chunk(place[at] + 1);
                place[at] = next.unwrap_or(start[at]);
                if next.is_some() {
                    return Some(place);
                }
            }
            None
        });
        places.map(|place| {
            self.axes.iter().zip(place).fold(0, |number, (axis, at)| number * axis.chunks + at)
        })
    }

    /// Its share of one of [`Selection::chunks`].
    pub(super) fn share(&self, mut number: usize) -> Share<'_> {
        let mut share = Share {
            axes: &self.axes,
            corner: [0; MAX_RANK],
            strides: [0; MAX_RANK],
            inner: self.axes.len() - 1,
            inner_offset: 0,
            hull: 0..self.element_bytes,
            bytes: self.element_bytes,
        };
        let mut stride = self.element_bytes;
        for (at, axis) in self.axes.iter().enumerate().rev() {
            let corner = number % axis.chunks * axis.chunk;
            let positions = axis.pick.before(corner)..axis.pick.before(corner + axis.chunk);
            (share.corner[at], share.strides[at]) = (corner, stride);
            share.hull.start += (axis.pick.at(positions.start) - corner) * stride;
            share.hull.end += (axis.pick.at(positions.end - 1) - corner) * stride;
            share.bytes *= positions.len();
            let lies_alike =
                positions.len() == axis.chunk && (axis.chunk == 1 || axis.stride == stride);
            if lies_alike && share.inner == at && at > 0 {
                share.inner -= 1;
                share.inner_offset += positions.start * axis.stride;
            }
            (number, stride) = (number / axis.chunks, stride * axis.chunk);
        }
        share
    }
}

/// Bytes that lie together both in a chunk and in the array.
pub(super) struct Run {
    pub(super) in_chunk: usize,
    pub(super) in_array: usize,
    pub(super) len: usize,
}

/// The part of a selection that one chunk holds.
pub(super) struct Share<'a> {
    axes: &'a [Axis<'a>],
    corner: [usize; MAX_RANK],
    /// Bytes in the chunk from one coordinate to the next.
    strides: [usize; MAX_RANK],
    /// The axes after this one are selected whole, and lie alike in chunk and array.
    inner: usize,
    inner_offset: usize,
    /// From its first byte in the chunk to its last.
    pub(super) hull: Range<usize>,
    pub(super) bytes: usize,
}

impl Share<'_> {
    pub(super) fn corner(&self) -> &[usize] {
        &self.corner[..self.axes.len()]
    }

    /// Visits, in order, what is selected of a span of the chunk's bytes.
    #[inline(always)]
    pub(super) fn for_each_run(&self, span: Range<usize>, mut visit: impl FnMut(Run)) {
        let _ = self.runs(0, 0, self.inner_offset, &span, &mut |run| {
            visit(run);
            ControlFlow::Continue(())
        });
    }

    pub(super) fn touches(&self, span: Range<usize>) -> bool {
        self.runs(0, 0, 0, &span, &mut |_| ControlFlow::Break(())).is_break()
    }

    /// Where in the array these spans lie, if they are selected whole and lie there end to end.
    pub(super) fn as_one_run(
        &self,
        spans: impl Iterator<Item = Range<usize>>,
    ) -> Option<Range<usize>> {
        let (mut found, mut bytes) = (None::<Range<usize>>, 0);
        for span in spans {
            let mut extend = |run: Run| {
                let found = found.get_or_insert(run.in_array..run.in_array);
                if found.end != run.in_array {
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

    fn runs(
        &self,
        at: usize,
        in_chunk: usize,
        in_array: usize,
        span: &Range<usize>,
        visit: &mut impl FnMut(Run) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let (axis, corner, stride) = (&self.axes[at], self.corner[at], self.strides[at]);
        let first = span.start.saturating_sub(in_chunk) / stride;
        let end = (span.end - in_chunk).div_ceil(stride).min(axis.chunk);
        let mut positions = axis.pick.before(corner + first)..axis.pick.before(corner + end);
        let mut len = stride;
        if at == self.inner
            && axis.stride == stride
            && matches!(axis.pick, Pick::Steps { step: 1, .. })
        {
            len *= positions.len();
            positions.end = positions.end.min(positions.start + 1);
        }
        for position in positions {
            let in_chunk = in_chunk + (axis.pick.at(position) - corner) * stride;
            let in_array = in_array + position * axis.stride;
            if at < self.inner {
                self.runs(at + 1, in_chunk, in_array, span, visit)?;
            } else {
                let (start, end) = (in_chunk.max(span.start), span.end.min(in_chunk + len));
                visit(Run {
                    in_chunk: start,
                    in_array: in_array + start - in_chunk,
                    len: end - start,
                })?;
            }
        }
        ControlFlow::Continue(())
    }
}

/// Names the chunk as h5py would write its corner.
impl fmt::Display for Share<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let corner: Vec<_> = self.corner().iter().map(usize::to_string).collect();
        write!(f, "chunk at ({}{})", corner.join(", "), if corner.len() == 1 { "," } else { "" })
    }
}
