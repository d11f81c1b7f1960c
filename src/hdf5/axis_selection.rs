//! The coordinates that are selected along one axis.

use std::ops::Range;

use crate::base::error::Result;
use crate::base::memory::reserve;

/// Ascending coordinates, at least one. A coordinate's index among them is called its position.
#[derive(Clone)]
pub(crate) enum AxisSelection {
    /// `count` runs of `block` coordinates, which start `stride` apart and do not touch.
    Regular { start: usize, stride: usize, block: usize, count: usize },
    /// Runs that do not touch, each with the position of its first coordinate.
    Runs(Vec<(Range<usize>, usize)>),
}

impl AxisSelection {
    /// Every coordinate along each axis of `shape`.
    pub(crate) fn whole(shape: &[usize]) -> Vec<Self> {
        shape.iter().map(|&length| Self::run(0, length)).collect()
    }

    pub(crate) fn run(start: usize, len: usize) -> Self {
        Self::Regular { start, stride: len, block: len, count: 1 }
    }

    /// One axis of a hyperslab. `None` if it is empty, overlaps itself or overflows.
    pub(crate) fn regular(start: usize, stride: usize, block: usize, count: usize) -> Option<Self> {
        let last = count.checked_sub(1)?.checked_mul(stride)?.checked_add(start)?;
        last.checked_add(block).filter(|_| block > 0)?;
        if count == 1 || stride == block {
            return Some(Self::run(start, count * block));
        }
        (stride > block).then_some(Self::Regular { start, stride, block, count })
    }

    /// The union of some runs, at least one, which are in order of their starts.
    pub(crate) fn union(sorted: impl Iterator<Item = Range<usize>>) -> Result<Self> {
        let mut runs: Vec<(Range<usize>, usize)> = Vec::new();
        for run in sorted {
            match runs.last_mut() {
                Some((last, _)) if run.start <= last.end => last.end = last.end.max(run.end),
                last => {
                    let position = last.map_or(0, |(last, position)| *position + last.len());
                    reserve(&mut runs, 1)?;
                    runs.push((run, position));
                }
            }
        }
        Ok(if let [(only, _)] = &runs[..] {
            Self::run(only.start, only.len())
        } else {
            Self::Runs(runs)
        })
    }

    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Regular { block, count, .. } => block * count,
            Self::Runs(runs) => runs.last().map_or(0, |(run, position)| position + run.len()),
        }
    }

    /// From the first coordinate to just past the last.
    pub(crate) fn bounds(&self) -> Range<usize> {
        self.run_from(0).start..self.run_from(self.len() - 1).end
    }

    /// The coordinates, if they are one run.
    pub(crate) fn as_run(&self) -> Option<Range<usize>> {
        matches!(self, Self::Regular { count: 1, .. }).then(|| self.run_from(0))
    }

    pub(crate) fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        self.runs_at(0..self.len())
    }

    /// The runs of the coordinates at these positions.
    pub(crate) fn runs_at(
        &self,
        mut positions: Range<usize>,
    ) -> impl Iterator<Item = Range<usize>> {
        std::iter::from_fn(move || {
            let run = (!positions.is_empty()).then(|| self.run_from(positions.start))?;
            let len = run.len().min(positions.len());
            positions.start += len;
            Some(run.start..run.start + len)
        })
    }

    /// The coordinates as regular patterns, each a start, a stride, a count and a block.
    pub(super) fn patterns(&self) -> Vec<[usize; 4]> {
        let mut patterns: Vec<[usize; 4]> = Vec::new();
        for run in self.runs() {
            match patterns.last_mut() {
                Some([start, stride, count, block])
                    if *block == run.len()
                        && (*count == 1 || run.start == *start + *count * *stride) =>
                {
                    *stride = (run.start - *start) / *count;
                    *count += 1;
                }
                _ => patterns.push([run.start, 1, 1, run.len()]),
            }
        }
        patterns
    }

    /// The coordinate at `position`, and those that follow it with no gap.
    #[inline(always)]
    pub(crate) fn run_from(&self, position: usize) -> Range<usize> {
        match *self {
            // These two cases are the usual ones, and need no division.
            Self::Regular { start, block, count: 1, .. } => start + position..start + block,
            Self::Regular { start, stride, block: 1, .. } => {
                start + position * stride..start + position * stride + 1
            }
            Self::Regular { start, stride, block, .. } => {
                let first = start + position / block * stride;
                first + position % block..first + block
            }
            Self::Runs(ref runs) => {
                let (run, first) = &runs[runs.partition_point(|run| run.1 <= position) - 1];
                run.start + (position - first)..run.end
            }
        }
    }

    /// How many coordinates are less than `coordinate`.
    #[inline]
    pub(crate) fn before(&self, coordinate: usize) -> usize {
        match *self {
            Self::Regular { start, block, count: 1, .. } => {
                coordinate.saturating_sub(start).min(block)
            }
            Self::Regular { start, stride, block, count } => {
                let offset = coordinate.saturating_sub(start);
                (offset / stride * block + (offset % stride).min(block)).min(block * count)
            }
            Self::Runs(ref runs) => runs[..runs.partition_point(|run| run.0.start < coordinate)]
                .last()
                .map_or(0, |(run, position)| position + run.end.min(coordinate) - run.start),
        }
    }
}
