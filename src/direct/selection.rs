//! Which elements of a dataset are meant, and which chunks hold them.
//!
//! The selected elements in C order, end to end, are called *packed*. [`super::array`] says where
//! packed bytes lie in the caller's array.

use std::fmt;

use super::storage::Chunking;
use crate::hdf5::{AxisSelection, MAX_RANK};

pub(super) struct Axis {
    pub(super) selected: AxisSelection,
    /// The length of the dataset.
    length: usize,
    /// The length of a chunk.
    pub(super) chunk: usize,
    /// Packed bytes from one selected coordinate to the next.
    pub(super) packed_stride: usize,
    /// Bytes of a chunk from one coordinate to the next.
    pub(super) chunk_stride: usize,
}

impl Axis {
    fn chunks(&self) -> usize {
        self.length.div_ceil(self.chunk)
    }

    /// Counted along this axis, the first chunk from `from` on that holds a selected coordinate.
    fn next_chunk(&self, from: usize) -> Option<usize> {
        let position = self.selected.before(from.saturating_mul(self.chunk));
        (position < self.selected.len())
            .then(|| self.selected.run_from(position).start / self.chunk)
    }

    fn touched_chunks(&self) -> usize {
        match self.selected.as_run() {
            Some(run) => run.end.div_ceil(self.chunk) - run.start / self.chunk,
            None => {
                std::iter::successors(self.next_chunk(0), |last| self.next_chunk(last + 1)).count()
            }
        }
    }
}

/// Every combination of the coordinates that are selected along each axis. Chunks are numbered in C order.
pub(crate) struct Selection {
    pub(super) axes: Vec<Axis>,
    pub(super) element_bytes: usize,
    /// How many chunks the whole dataset has, written or not.
    pub(super) all_chunks: usize,
    /// How many hold some of the selection.
    pub(super) touched_chunks: usize,
}

impl Selection {
    /// `None` if the coordinates do not suit a dataset of this `shape`, or if the sizes overflow.
    pub(super) fn new(
        chunking: &Chunking,
        shape: &[usize],
        per_axis: Vec<AxisSelection>,
    ) -> Option<Self> {
        (per_axis.len() == shape.len() && shape.len() == chunking.chunk.len()).then_some(())?;
        let mut axes = Vec::with_capacity(shape.len());
        let mut all_chunks = 1_usize;
        let mut packed_stride = chunking.element_bytes;
        let mut chunk_stride = chunking.element_bytes;
        for ((selected, &length), &chunk) in
            per_axis.into_iter().zip(shape).zip(&chunking.chunk).rev()
        {
            (selected.bounds().end <= length && length <= isize::MAX as usize).then_some(())?;
            let axis = Axis { selected, length, chunk, packed_stride, chunk_stride };
            packed_stride = packed_stride.checked_mul(axis.selected.len())?;
            chunk_stride *= chunk;
            all_chunks = all_chunks.checked_mul(axis.chunks())?;
            axes.insert(0, axis);
        }
        let touched_chunks = axes.iter().map(Axis::touched_chunks).product();
        Some(Self { axes, element_bytes: chunking.element_bytes, all_chunks, touched_chunks })
    }

    /// The packed size of the selected elements.
    pub(crate) fn bytes(&self) -> usize {
        self.axes[0].packed_stride * self.axes[0].selected.len()
    }

    /// What is selected along each axis, and the dataset's length along it.
    pub(super) fn axes(&self) -> impl Iterator<Item = (&AxisSelection, usize)> {
        self.axes.iter().map(|axis| (&axis.selected, axis.length))
    }

    /// The bytes of all the dataset's elements in the chunks that hold some of the selection.
    pub(super) fn bytes_in_chunks(&self) -> usize {
        let along = |axis: &Axis| {
            let end = axis.selected.bounds().end.next_multiple_of(axis.chunk);
            axis.touched_chunks() * axis.chunk - end.saturating_sub(axis.length)
        };
        self.axes.iter().map(along).fold(self.element_bytes, usize::saturating_mul)
    }

    /// The numbers of the chunks that hold some of the selection, in ascending order.
    pub(super) fn chunks(&self) -> impl Iterator<Item = usize> {
        let first = |axis: &Axis| axis.next_chunk(0).unwrap_or(0);
        let start = self.axes.iter().fold(0, |number, axis| number * axis.chunks() + first(axis));
        std::iter::successors(Some(start), move |&number| {
            // Like an odometer: an axis that has no next chunk starts again, and the one before it moves.
            let mut outer = number;
            let mut inner = 0;
            let mut weight = 1;
            for axis in self.axes.iter().rev() {
                let place = outer % axis.chunks();
                if let Some(next) = axis.next_chunk(place + 1) {
                    return Some((outer - place + next) * weight + inner);
                }
                outer /= axis.chunks();
                inner += first(axis) * weight;
                weight *= axis.chunks();
            }
            None
        })
    }

    pub(super) fn last_chunk(&self) -> usize {
        let last = |axis: &Axis| (axis.selected.bounds().end - 1) / axis.chunk;
        self.axes.iter().fold(0, |number, axis| number * axis.chunks() + last(axis))
    }

    /// The number of the chunk with this chunk offset, if the dataset has one.
    pub(super) fn chunk_at(&self, chunk_offset: &[usize]) -> Option<usize> {
        self.axes.iter().zip(chunk_offset).try_fold(0, |number, (axis, &at)| {
            (at < axis.length && at % axis.chunk == 0)
                .then(|| number * axis.chunks() + at / axis.chunk)
        })
    }

    /// The offset of a chunk outside the dataset that HDF5 can safely look up, if there is one.
    pub(super) fn chunk_past_edge(&self, chunking: &Chunking) -> Option<Coordinates> {
        let edge = |at: usize| self.axes[at].chunks() * self.axes[at].chunk;
        let last = self.axes.len() - 1;
        // The index of a dataset that cannot grow may be an array, which HDF5 reads with no bounds
        // check. An offset past the end of the last axis wraps to the next row of chunks, so that
        // row must exist.
        let wrapping = (self.all_chunks > self.axes[last].chunks()).then_some(last);
        let at = (0..=last).find(|&at| edge(at) < chunking.limits[at]).or(wrapping)?;
        let mut offset = self.chunk_offset(0);
        offset.values[at] = edge(at);
        Some(offset)
    }

    pub(super) fn chunk_offset(&self, mut number: usize) -> Coordinates {
        let mut chunk_offset = Coordinates { values: [0; MAX_RANK], rank: self.axes.len() };
        for (at, axis) in self.axes.iter().enumerate().rev() {
            chunk_offset.values[at] = number % axis.chunks() * axis.chunk;
            number /= axis.chunks();
        }
        chunk_offset
    }
}

/// A number for each axis.
pub(super) struct Coordinates {
    pub(super) values: [usize; MAX_RANK],
    pub(super) rank: usize,
}

impl FromIterator<usize> for Coordinates {
    fn from_iter<I: IntoIterator<Item = usize>>(values: I) -> Self {
        let mut coordinates = Self { values: [0; MAX_RANK], rank: 0 };
        for value in values {
            coordinates.values[coordinates.rank] = value;
            coordinates.rank += 1;
        }
        coordinates
    }
}

impl std::ops::Deref for Coordinates {
    type Target = [usize];

    fn deref(&self) -> &[usize] {
        &self.values[..self.rank]
    }
}

/// Formats a chunk offset as a Python tuple, the form that h5py's functions take.
impl fmt::Display for Coordinates {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let chunk_offset: Vec<_> = self.iter().map(usize::to_string).collect();
        write!(
            f,
            "chunk at ({}{})",
            chunk_offset.join(", "),
            if chunk_offset.len() == 1 { "," } else { "" }
        )
    }
}
