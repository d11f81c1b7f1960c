//! Accounts for each row of a dataset, and decides where a growing one ends.

use std::ops::Range;

use super::object::{Loss, Object, element_grid};
use super::ranges::Ranges;
use super::read::chunks::PAST_THE_END;
use super::read::dataset::{Chunks, Dataset, Storage};
use super::read::grid::Region;
use super::read::image::{Cause, NOWHERE};

const LOST_ENTRY: &str = "its part of the chunk index is lost";
const NEVER_STORED: &str = "its chunk was never stored, or its entry in the chunk index is lost";
const UNKNOWN_FILL: &str = "it is not stored, and the header has lost what stands in its place";

/// What becomes of a growing dataset with a bad row, in a file that has crashed or is truncated.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ending {
    Unchanged,
    BeforeFirstBadRow,
    AfterLastGoodChunk,
}

/// Rows are counted along the growing axis, or else along the first.
#[derive(Default)]
pub(crate) struct Account {
    pub(crate) axis: usize,
    /// In the output.
    pub(crate) length: u64,
    /// The first three add up to `length`. A row is lost if any of it is.
    pub(crate) kept: u64,
    pub(crate) lost: u64,
    pub(crate) never_written: u64,
    pub(crate) dropped: u64,
    /// The good rows that follow the first bad one.
    pub(crate) behind: u64,
    /// Why the first bad row is bad.
    pub(crate) cause: Option<Cause>,
    pub(crate) losses: Vec<Loss>,
}

/// Adds a loss, and joins it with those before it as far as they form a box.
pub(crate) fn join(losses: &mut Vec<Loss>, mut new: Loss) {
    while let Some(last) = losses.last().filter(|last| last.cause == new.cause) {
        let mut differing =
            (0..new.region.len()).filter(|&axis| last.region[axis] != new.region[axis]);
        match (differing.next(), differing.next()) {
            (Some(axis), None) if last.region[axis].end == new.region[axis].start => {
                new.region[axis].start = last.region[axis].start;
                losses.pop();
            }
            _ => break,
        }
    }
    losses.push(new);
}

fn add(losses: &mut Vec<Loss>, regions: Vec<Region>, cause: impl Into<Cause>) {
    let cause = cause.into();
    regions.into_iter().for_each(|region| join(losses, Loss { region, cause: cause.clone() }));
}

fn whole(shape: &[u64]) -> Region {
    shape.iter().map(|&length| 0..length).collect()
}

/// Adds the chunks that are bad or unknown. With `counts_missing`, it also adds each missing chunk
/// whose neighbour in the row before is there, and each row that has no chunk at all.
fn add_chunks(
    losses: &mut Vec<Loss>,
    chunks: &Chunks,
    axis: usize,
    counts_missing: bool,
    has_unknown_fill: bool,
) -> Ranges {
    let grid = &chunks.grid;
    let one = |number: u64| number..number + 1;
    let mut listed: Ranges = chunks.entries.iter().map(|entry| one(entry.number)).collect();
    for (&number, cause) in &chunks.faults {
        add(losses, grid.regions(one(number)), cause.clone());
        listed.add(one(number));
    }
    for numbers in Ranges::from_iter(chunks.unknown.iter().cloned()).without(&listed).iter() {
        add(losses, grid.regions(numbers), LOST_ENTRY);
    }
    listed.extend(chunks.unknown.iter().cloned());
    let (each, length) = (grid.chunk[axis], grid.shape[axis]);
    let rows_of = |number| {
        Some(grid.place_on(axis, number) * each)
            .map(|first| first..first.saturating_add(each).min(length))
    };
    let stored: Ranges = chunks.entries.iter().filter_map(|entry| rows_of(entry.number)).collect();
    if has_unknown_fill {
        listed
            .gaps(0..grid.total)
            .into_iter()
            .for_each(|numbers| add(losses, grid.regions(numbers), UNKNOWN_FILL));
    } else if counts_missing {
        let mut touched = stored.clone();
        touched.extend(losses.iter().map(|loss| loss.region[axis].clone()));
        // Each listed chunk, as the number that its place has in the first row, and its own row.
        let (step, numbers) = (grid.step(axis), chunks.entries.iter().map(|entry| entry.number));
        let place_and_row = |number: u64| {
            let row = grid.place_on(axis, number);
            (number - row * step, row)
        };
        let mut places: Vec<_> =
            numbers.chain(chunks.faults.keys().copied()).map(place_and_row).collect();
        places.sort_unstable();
        for (at, &(place, row)) in places.iter().enumerate() {
            let (first, number) = ((row + 1).saturating_mul(each), place + (row + 1) * step);
            let next = places
                .get(at + 1)
                .filter(|next| next.0 == place)
                .map_or(length, |next| next.1 * each);
            // In a damaged index, the chunks after a missing one may be lost as well.
            let end = if chunks.is_damaged { next } else { next.min(first.saturating_add(each)) };
            if touched.overlaps(&(first..end.min(length))) && !listed.contains(number) {
                let mut regions = grid.regions(one(number));
                regions.iter_mut().for_each(|region| region[axis].end = end.min(length));
                add(losses, regions, NEVER_STORED);
            }
        }
        for rows in touched.gaps(0..length) {
            let mut region = whole(&grid.shape);
            region[axis] = rows;
            add(losses, vec![region], NEVER_STORED);
        }
    }
    stored
}

impl Account {
    /// `more` has losses that the object itself does not know of.
    pub(crate) fn of(object: &Object, dataset: &Dataset, ending: Ending, more: Vec<Loss>) -> Self {
        let growing = dataset.growing_axis().filter(|_| ending != Ending::Unchanged);
        let axis = dataset.growing_axis().unwrap_or(0);
        let (stated, mut losses) = (dataset.shape[axis], more);
        if dataset.shape.contains(&0) {
            return Self { axis, length: stated, kept: stated, ..Self::default() };
        }
        let all: Ranges = std::iter::once(0..stated).collect();
        let stored = match &dataset.storage {
            Storage::Chunked(chunks) => {
                add_chunks(&mut losses, chunks, axis, growing.is_some(), object.has_unknown_fill)
            }
            Storage::Contiguous if dataset.address == NOWHERE => {
                add(
                    &mut losses,
                    object.has_unknown_fill.then(|| whole(&dataset.shape)).into_iter().collect(),
                    UNKNOWN_FILL,
                );
                Ranges::default()
            }
            _ => all,
        };
        if let Some(count) = object.whole_elements {
            let cut = element_grid(&dataset.shape).map(|grid| grid.regions(count..NOWHERE));
            add(&mut losses, cut.unwrap_or_else(|| vec![whole(&dataset.shape)]), PAST_THE_END);
        }
        losses.extend(object.erased.iter().cloned());
        losses.sort_by_key(|loss| loss.region[axis].start);

        let bad: Ranges = losses.iter().map(|loss| loss.region[axis].clone()).collect();
        let (good, first_bad) =
            (stored.without(&bad), losses.first().map_or(stated, |loss| loss.region[axis].start));
        let length = match ending {
            _ if growing.is_none() || object.is_source => stated,
            Ending::AfterLastGoodChunk => {
                first_bad.max(stored.iter().next_back().map_or(0, |run| run.end))
            }
            _ => first_bad,
        };
        let cause = losses.first().map(|loss| loss.cause.clone());
        losses.retain_mut(|loss| {
            let rows: &mut Range<u64> = &mut loss.region[axis];
            rows.end = rows.end.min(length);
            rows.start < rows.end
        });
        let (kept, lost) = (good.count(0..length), bad.count(0..length));
        let dropped = stated.max(object.claimed_length) - length;
        Self {
            axis,
            length,
            kept,
            lost,
            never_written: length - kept - lost,
            dropped,
            behind: good.count(first_bad..stated),
            cause: cause.or((dropped > 0).then(|| "its length was torn".into())),
            losses,
        }
    }
}
