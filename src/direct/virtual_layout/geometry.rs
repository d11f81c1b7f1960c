//! Splits a selection of a virtual dataset over its mappings.

use std::ops::Range;

use crate::base::error::Result;
use crate::hdf5::{AxisSelection, Mapping};

/// Mappings are compared in pairs, and this many comparisons take some 50 ms.
const MOST_COMPARISONS: usize = 1 << 22;

/// The most runs of an irregular selection in one `H5Dread`, whose time is quadratic in them.
const BATCH_RUNS: usize = 256;

/// HDF5 takes a selection with gaps one element at a time, and this many cost more than opening a source.
const CUT_ELEMENTS: usize = 1000;

/// The part of a read that one mapping supplies.
pub(crate) struct Share<'a> {
    pub(crate) mapping: &'a Mapping,
    /// The number of the mapping's source.
    pub(crate) source: usize,
    /// Along each axis, the positions among the read's selected coordinates.
    pub(crate) in_read: Vec<AxisSelection>,
    /// The same elements, as positions among the coordinates of the mapping's target.
    pub(crate) in_target: Vec<AxisSelection>,
}

/// The runs of coordinates that both selections have, as positions in the first and in the second.
fn common(
    first: &AxisSelection,
    second: &AxisSelection,
) -> impl Iterator<Item = [Range<usize>; 2]> {
    let mut from = 0;
    std::iter::from_fn(move || {
        loop {
            let next = |selected: &AxisSelection| {
                let position = Some(selected.before(from)).filter(|&at| at < selected.len())?;
                Some((position, selected.run_from(position)))
            };
            let runs = [next(first)?, next(second)?];
            let start = runs[0].1.start.max(runs[1].1.start);
            let end = runs[0].1.end.min(runs[1].1.end);
            from = start.max(end);
            if start < end {
                return Some(runs.map(|(at, run)| at + start - run.start..at + end - run.start));
            }
        }
    })
}

fn overlap(first: &[AxisSelection], second: &[AxisSelection]) -> bool {
    first.iter().zip(second).all(|(first, second)| common(first, second).next().is_some())
}

/// Whether it can be shown quickly that no two targets have an element in common.
pub(crate) fn are_disjoint(mappings: &[Mapping], rank: usize) -> bool {
    // Sorted along the axis on which the files are stacked, each target meets only its neighbours.
    let sorted_along = |axis: usize| {
        let mut sorted: Vec<_> =
            mappings.iter().map(|each| (each.target[axis].bounds(), &each.target)).collect();
        sorted.sort_by_key(|(bounds, _)| bounds.start);
        sorted
    };
    let orders = (0..rank).map(sorted_along);
    let sorted = orders.max_by_key(|all| all.chunk_by(|a, b| a.0.start == b.0.start).count());
    let sorted = &sorted.unwrap_or_default();
    let pairs = sorted.iter().enumerate().flat_map(|(at, (bounds, target))| {
        let near = sorted[at + 1..].iter().take_while(|(other, _)| other.start < bounds.end);
        near.map(move |(_, other)| (target, other))
    });
    pairs.enumerate().all(|(count, (a, b))| count < MOST_COMPARISONS && !overlap(a, b))
}

/// Divides the positions of `rows` among calls of `H5Dread`.
pub(crate) fn batches(rows: &AxisSelection) -> Vec<Range<usize>> {
    let starts: Vec<_> = match rows {
        AxisSelection::Regular { .. } => vec![0],
        AxisSelection::Runs(runs) => runs.iter().step_by(BATCH_RUNS).map(|run| run.1).collect(),
    };
    let ends = starts[1..].iter().copied().chain([rows.len()]);
    starts.iter().zip(ends).map(|(&start, end)| start..end).collect()
}

/// Whether two selections have the same lengths, apart from axes that have only one coordinate.
pub(crate) fn are_congruent(first: &[AxisSelection], second: &[AxisSelection]) -> bool {
    let [first, second] =
        [first, second].map(|each| each.iter().map(AxisSelection::len).filter(|&len| len > 1));
    first.eq(second)
}

/// The coordinates in `to` of the elements that have `positions` in `from`, which is congruent.
pub(crate) fn project(
    positions: &[AxisSelection],
    from: &[AxisSelection],
    to: &[AxisSelection],
) -> Result<Vec<AxisSelection>> {
    let mut wanted = positions.iter().zip(from).filter(|(_, all)| all.len() > 1);
    let along = |mapped: &AxisSelection| {
        let Some((positions, _)) = (mapped.len() > 1).then(|| wanted.next()).flatten() else {
            return Ok(mapped.clone());
        };
        AxisSelection::union(positions.runs().flat_map(|run| mapped.runs_at(run)))
    };
    to.iter().map(along).collect()
}

impl<'a> Share<'a> {
    /// `None` if the read selects nothing of the mapping's target.
    pub(crate) fn new(
        read: &[AxisSelection],
        mapping: &'a Mapping,
        source: usize,
    ) -> Result<Option<Self>> {
        if !overlap(read, &mapping.target) {
            return Ok(None);
        }
        let positions = |side: usize| {
            let along = |(a, b)| AxisSelection::union(common(a, b).map(|runs| runs[side].clone()));
            read.iter().zip(&mapping.target).map(along).collect::<Result<_>>()
        };
        Ok(Some(Self { mapping, source, in_read: positions(0)?, in_target: positions(1)? }))
    }

    pub(crate) fn count(&self) -> usize {
        self.in_read.iter().map(AxisSelection::len).product()
    }

    /// Whether it has gaps, and enough elements for HDF5 to be many times slower than the route.
    pub(crate) fn is_cut(&self) -> bool {
        self.count() >= CUT_ELEMENTS && self.in_target.iter().any(|each| each.as_run().is_none())
    }

    /// The positions in the read of those elements that are in `batch` along its first axis, if any.
    pub(crate) fn within(&self, batch: &Range<usize>) -> Result<Option<Vec<AxisSelection>>> {
        let rows = &self.in_read[0];
        let inside = rows.before(batch.start)..rows.before(batch.end);
        if inside.is_empty() {
            return Ok(None);
        }
        let rows = AxisSelection::union(rows.runs_at(inside))?;
        Ok(Some([&[rows], &self.in_read[1..]].concat()))
    }

    /// The positions in the read of the first of these elements.
    pub(crate) fn first(&self) -> Vec<AxisSelection> {
        self.in_read.iter().map(|each| AxisSelection::run(each.bounds().start, 1)).collect()
    }
}
