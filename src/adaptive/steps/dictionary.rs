//! Few distinct values, or a coarse grid: each value becomes its rank in a sorted table.
//!
//! There is one table, or one for each row, since channels often have grids of their own.

use super::nesting::{Decoder, Encoder};
use super::probe::{self, Probe, starts};
use crate::adaptive::bytes::{Checked, require};
use crate::adaptive::series::mode;
use crate::error::{Result, with_capacity, zeroed};
use crate::integer::Integer;
use crate::scratch::with_values;

/// The most entries that a table may have, and that the encoder gives one.
const MAX_ENTRIES: usize = 1 << 15;
const MOST_ENTRIES: usize = 1 << 14;
const SHORTEST_SPAN: usize = 256;
/// About the bits of this step's own fields and frames.
const OVERHEAD_BITS: f64 = 500.0;

/// Finds the distinct values of a span by hashing.
struct Ranker<T> {
    /// One more than a value's number, or 0.
    slots: Vec<u16>,
    /// The distinct values with their numbers, in the order in which they first came.
    found: Vec<(T, u16)>,
    ranks: Vec<i16>,
    is_float: bool,
}

impl<T: Integer> Ranker<T> {
    fn new(span: usize, is_float: bool) -> Result<Self> {
        let most = (span / 3).min(MOST_ENTRIES);
        Ok(Self {
            slots: zeroed((4 * most).next_power_of_two())?,
            found: with_capacity(most)?,
            ranks: zeroed(most)?,
            is_float,
        })
    }

    /// Numbers the values, or gives up if too many are distinct.
    fn number(&mut self, values: &[T], numbers: &mut [i16]) -> Option<()> {
        self.slots.fill(0);
        self.found.clear();
        let (shift, mask) = (64 - self.slots.len().ilog2(), self.slots.len() - 1);
        for (&value, number) in values.iter().zip(numbers) {
            let mut slot = (value.unsigned().wrapping_mul(0x9E37_79B9_7F4A_7C15) >> shift) as usize;
            let mut tries = 0;
            *number = loop {
                let index = usize::from(self.slots[slot]).wrapping_sub(1);
                match self.found.get(index) {
                    Some(&(known, _)) if known == value => break index as i16,
                    // A limit, so that no values can make the hashing slow.
                    Some(_) if tries < 64 => (slot, tries) = ((slot + 1) & mask, tries + 1),
                    None if self.found.len() < self.ranks.len() => {
                        self.found.push((value, self.found.len() as u16));
                        self.slots[slot] = self.found.len() as u16;
                    }
                    _ => return None,
                }
            };
        }
        Some(())
    }

    /// Writes each value's rank, and returns the table.
    fn rank(
        &mut self,
        values: &[T],
        ranks: &mut [i16],
    ) -> Option<impl ExactSizeIterator<Item = T>> {
        self.number(values, ranks)?;
        let flips = if self.is_float { T::saturate(i64::MAX) } else { T::default() };
        // Signedness is not known. The order that wraps at the widest gap suits either.
        self.found.sort_unstable_by_key(
            |&(value, _)| if value < T::default() { value ^ flips } else { value },
        );
        let (len, gap) = (self.found.len(), |a: (T, u16), b: (T, u16)| b.0.minus(a.0).unsigned());
        let negative = self.found.partition_point(|&(value, _)| value < T::default());
        if !self.is_float
            && (1..len).contains(&negative)
            && gap(self.found[negative - 1], self.found[negative])
                > gap(self.found[len - 1], self.found[0])
        {
            self.found.rotate_left(negative);
        }
        for (rank, &(_, number)) in self.found.iter().enumerate() {
            self.ranks[usize::from(number)] = rank as i16;
        }
        ranks.iter_mut().for_each(|number| *number = self.ranks[*number as usize]);
        Some(self.found.iter().map(|&(value, _)| value))
    }
}

/// Whether neighbours are often equal and yet seldom one apart, or a wide type often repeats.
fn looks_coarse<T: Integer>(probe: &Probe<'_, T>) -> Result<bool> {
    if probe.still >= 3 && 2 * probe.least < probe.still {
        return Ok(true);
    }
    if T::BITS <= 8 || probe.least > probe.steps / 512 {
        return Ok(false);
    }
    // Noise that is wide beside the grid makes neighbours differ, but the values still recur.
    let mut sample = with_capacity(probe.steps)?;
    probe.windows().take(16).for_each(|window| sample.extend(&window[1..]));
    sample.sort_unstable();
    let steps = |size| {
        sample.windows(2).filter(|pair: &&[T]| pair[1].minus(pair[0]) == T::wrap(size)).count()
    };
    Ok(steps(0) > sample.len() / 32 && 2 * steps(1) < steps(0))
}

/// `to_beat` is the bits for each value of another step that would serve.
pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
    to_beat: Option<f64>,
) -> Result<bool> {
    let (total, row) = (probe.values.len(), probe.hints.row);
    if !probe.hints.allows(mode::DICTIONARY) || !looks_coarse(probe)? {
        return Ok(false);
    }
    let to_beat = to_beat.map_or_else(|| probe.rate().map(|rate| 0.96 * rate), Ok)?;
    let has_rows = (SHORTEST_SPAN..total).contains(&row) && total.is_multiple_of(row);
    Ok(encode_spans(encoder, probe, total, to_beat)?
        || (has_rows && rows_look_promising(probe)? && encode_spans(encoder, probe, row, to_beat)?))
}

fn rows_look_promising<T: Integer>(probe: &Probe<'_, T>) -> Result<bool> {
    let row = probe.hints.row;
    let mut ranker = Ranker::new(row, false)?;
    with_values(row, |numbers| {
        starts(probe.values.len() / row, 1, 2)
            .all(|at| ranker.number(&probe.values[at * row..][..row], numbers).is_some())
    })
}

fn encode_spans<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
    span: usize,
    to_beat: f64,
) -> Result<bool> {
    let Probe { values, hints, kernel, .. } = *probe;
    let mut ranker = Ranker::new(span, hints.element.is_float())?;
    let (mut sizes, mut tables) = (with_capacity::<i32>(values.len() / span)?, Vec::new());
    with_values(values.len(), |ranks: &mut [i16]| {
        for (values, ranks) in values.chunks(span).zip(ranks.chunks_mut(span)) {
            let start = tables.len();
            if let Some(table) = ranker.rank(values, ranks) {
                tables.try_reserve(table.len()).map_err(|_| crate::error::Error::memory())?;
                tables.extend(table);
            } else if span < probe.values.len() && span <= MAX_ENTRIES {
                // One row without a grid is its own table, and need not spoil the others.
                tables.try_reserve(span).map_err(|_| crate::error::Error::memory())?;
                tables.extend(values);
                ranks.iter_mut().zip(0..=i16::MAX).for_each(|(rank, place)| *rank = place);
            } else {
                return Ok(false);
            }
            sizes.push((tables.len() - start) as i32);
        }
        let table_bits =
            probe::rate(&tables, hints.flat(), kernel)? * tables.len() as f64 + OVERHEAD_BITS;
        if probe.rate_of(ranks)? + table_bits / values.len() as f64 >= to_beat {
            return Ok(false);
        }
        let inner = hints.without(&[mode::DICTIONARY, mode::SCALE, mode::MULTIPLES]);
        encoder.sink.put(&[mode::DICTIONARY])?;
        encoder.sink.count(span)?;
        encoder.series(&sizes, inner.flat().of::<i32>())?;
        encoder.series(&tables, hints.flat().without(&[mode::DICTIONARY]))?;
        encoder.series(ranks, inner.of::<i16>()).map(|()| true)
    })?
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let span = decoder.fields.count(1..=values.len())?;
    with_values(values.len().div_ceil(span), |sizes: &mut [i32]| {
        decoder.integers(sizes)?;
        let most = span.min(MAX_ENTRIES) as i32;
        require(
            sizes.iter().all(|size| (1..=most).contains(size)),
            "has a table of an invalid size",
        )?;
        with_values(sizes.iter().map(|&size| size as usize).sum(), |tables: &mut [T]| {
            decoder.elements(tables)?;
            with_values(values.len(), |ranks: &mut [i16]| {
                decoder.integers(ranks)?;
                let mut rest = &tables[..];
                for ((values, ranks), &size) in
                    values.chunks_mut(span).zip(ranks.chunks(span)).zip(&*sizes)
                {
                    let table;
                    (table, rest) = rest.split_at(size as usize);
                    look_up(table, ranks, values)?;
                }
                Ok(())
            })?
        })?
    })?
}

fn look_up<T: Integer>(table: &[T], ranks: &[i16], values: &mut [T]) -> Checked<()> {
    for (value, &rank) in values.iter_mut().zip(ranks) {
        let Some(&entry) = table.get(usize::from(rank as u16)) else {
            return require(false, "has a rank past the end of its table");
        };
        *value = entry;
    }
    Ok(())
}
