//! Splits a selection of a virtual dataset over its mappings.

use std::ops::Range;

use crate::base::error::Result;
use crate::hdf5::{AxisSelection, Mapping};

/// Mappings are compared in pairs, and this many comparisons take some 50 ms.
const MOST_COMPARISONS: usize = 1 << 22;

/// The part of a read that one mapping supplies.
pub(in crate::direct) struct Share {
    /// Along each axis, the positions among the read's selected coordinates.
    pub(in crate::direct) in_read: Vec<AxisSelection>,
    /// The same elements, as positions among the coordinates of the mapping's target.
    in_target: Vec<AxisSelection>,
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
pub(super) fn are_disjoint(mappings: &[Mapping], rank: usize) -> bool {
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

/// The lengths of a selection, without the axes that have only one coordinate.
pub(in crate::direct) fn long_axes(per_axis: &[AxisSelection]) -> impl Iterator<Item = usize> {
    per_axis.iter().map(AxisSelection::len).filter(|&len| len > 1)
}

impl Share {
    /// `None` if the read selects nothing of the mapping's target.
    pub(in crate::direct) fn new(
        read: &[AxisSelection],
        target: &[AxisSelection],
    ) -> Result<Option<Self>> {
        if !overlap(read, target) {
            return Ok(None);
        }
        let positions = |side: usize| {
            let along = |(a, b)| AxisSelection::union(common(a, b).map(|runs| runs[side].clone()));
            read.iter().zip(target).map(along).collect::<Result<_>>()
        };
        Ok(Some(Self { in_read: positions(0)?, in_target: positions(1)? }))
    }

    pub(in crate::direct) fn count(&self) -> usize {
        self.in_read.iter().map(AxisSelection::len).product()
    }

    /// The coordinates of the first of these elements in the virtual dataset.
    pub(in crate::direct) fn first_in(&self, target: &[AxisSelection]) -> Vec<usize> {
        let axes = target.iter().zip(&self.in_target);
        axes.map(|(all, positions)| all.run_from(positions.bounds().start).start).collect()
    }

    /// The coordinates of these elements in the source. `target` and `source` are the two sides of
    /// the mapping, which must have the same [`long_axes`].
    pub(in crate::direct) fn in_source(
        &self,
        target: &[AxisSelection],
        source: &[AxisSelection],
    ) -> Result<Vec<AxisSelection>> {
        let mut wanted = self.in_target.iter().zip(target).filter(|(_, all)| all.len() > 1);
        let along = |mapped: &AxisSelection| {
            let Some((positions, _)) = (mapped.len() > 1).then(|| wanted.next()).flatten() else {
                return Ok(mapped.clone());
            };
            AxisSelection::union(positions.runs().flat_map(|run| mapped.runs_at(run)))
        };
        source.iter().map(along).collect()
    }
}
