//! Numbers a dataset's chunks, or its elements.

use std::ops::Range;

/// Elements of a dataset: a range on each axis.
pub(crate) type Region = Vec<Range<u64>>;

#[derive(Clone)]
pub(crate) struct Grid {
    pub(crate) shape: Vec<u64>,
    pub(crate) chunk: Vec<u64>,
    /// From the slowest axis to the fastest: the axis, how many chunks it has, and the difference
    /// between the numbers of two neighbours along it.
    axes: Vec<(usize, u64, u64)>,
    /// All chunks within the shape have a lower number.
    pub(crate) total: u64,
}

impl Grid {
    /// In C order of `extent`, but with the axis `slowest` first. `None` if there are too many.
    pub(crate) fn new(
        shape: &[u64],
        chunk: &[u64],
        extent: &[u64],
        slowest: usize,
    ) -> Option<Self> {
        let order = (0..shape.len()).rev().filter(|&axis| axis != slowest).chain([slowest]);
        let (mut axes, mut total) = (Vec::new(), 1_u64);
        for axis in order {
            let count = extent[axis].div_ceil(chunk[axis]).max(1);
            axes.insert(0, (axis, count, total));
            total = total.checked_mul(count).filter(|&total| total < 1 << 62)?;
        }
        Some(Self { shape: shape.into(), chunk: chunk.into(), axes, total })
    }

    /// The same numbers for a larger shape, unless the chunks that it adds have none.
    pub(crate) fn lengthened(&self, shape: &[u64]) -> Option<Self> {
        let mut extent = shape.to_vec();
        self.axes.iter().for_each(|&(axis, count, _)| {
            extent[axis] = extent[axis].max(count.saturating_mul(self.chunk[axis]))
        });
        let grid = Self::new(shape, &self.chunk, &extent, self.axes[0].0)?;
        (grid.axes[1..] == self.axes[1..]).then_some(grid)
    }

    /// The number of the chunk at `place`, which counts in chunks. It may lie past the end of the
    /// slowest axis, but of no other.
    pub(crate) fn number(&self, place: &[u64]) -> Option<u64> {
        self.axes.iter().enumerate().try_fold(0_u64, |sum, (at, &(axis, count, step))| {
            let part = place[axis].checked_mul(step).filter(|_| at == 0 || place[axis] < count)?;
            sum.checked_add(part).filter(|&sum| sum < 1 << 62)
        })
    }

    /// The place of a chunk along one axis.
    pub(crate) fn place_on(&self, axis: usize, number: u64) -> u64 {
        match self.axes.iter().position(|each| each.0 == axis) {
            Some(0) | None => number / self.axes[0].2,
            Some(at) => number / self.axes[at].2 % self.axes[at].1,
        }
    }

    pub(crate) fn place(&self, number: u64) -> Vec<u64> {
        (0..self.shape.len()).map(|axis| self.place_on(axis, number)).collect()
    }

    /// The difference between the numbers of two neighbours along an axis.
    pub(crate) fn step(&self, axis: usize) -> u64 {
        self.axes.iter().find(|each| each.0 == axis).map_or(1, |each| each.2)
    }

    /// Whether a chunk has an element within `shape`.
    pub(crate) fn is_within(&self, number: u64, shape: &[u64]) -> bool {
        (0..shape.len())
            .all(|axis| self.place_on(axis, number) < shape[axis].div_ceil(self.chunk[axis]))
    }

    /// The few regions that these chunks cover.
    pub(crate) fn regions(&self, numbers: Range<u64>) -> Vec<Region> {
        let (mut regions, mut next, end) = (Vec::new(), numbers.start, numbers.end.min(self.total));
        while next < end {
            let (mut region, mut taken) = (vec![0..0; self.shape.len()], None);
            for &(axis, count, step) in &self.axes {
                let first = next / step % count;
                let mut length = if taken.is_some() { count } else { 1 };
                if taken.is_none() && next % step == 0 && step <= end - next {
                    length = ((end - next) / step).min(count - first);
                    taken = Some(length * step);
                }
                let edge =
                    |place: u64| place.saturating_mul(self.chunk[axis]).min(self.shape[axis]);
                region[axis] = edge(first)..edge(first + length);
            }
            next += taken.unwrap_or(1);
            regions.extend(Some(region).filter(|region| !region.iter().any(Range::is_empty)));
        }
        regions
    }
}

#[test]
fn regions_cover_each_chunk_of_a_range_once() {
    let grid = Grid::new(&[5, 7, 3], &[2, 2, 1], &[8, 7, 3], 1).unwrap();
    for (start, end) in
        (0..grid.total).flat_map(|start| (start..=grid.total).map(move |end| (start, end)))
    {
        let regions = grid.regions(start..end);
        for number in (0..grid.total).filter(|&number| grid.is_within(number, &grid.shape)) {
            let place = grid.place(number);
            assert_eq!(grid.number(&place), Some(number));
            let covers = |region: &&Region| {
                (0..3).all(|axis| region[axis].contains(&(place[axis] * grid.chunk[axis])))
            };
            assert_eq!(
                regions.iter().filter(covers).count(),
                usize::from((start..end).contains(&number))
            );
        }
    }
}
