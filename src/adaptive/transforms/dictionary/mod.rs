//! Few distinct values, or a coarse grid: each value becomes its rank in a sorted table.
//!
//! There is one table, or one for each row, since channels often have grids of their own.

mod ranker;

use super::nesting::{Decoder, Encoder};
use super::probe::{self, Probe};
use crate::adaptive::bytes::{Checked, require};
use crate::adaptive::sampling::starts;
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::memory::{reserve, with_capacity};
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use ranker::Ranker;

/// The most entries that a table may have.
const MAX_ENTRIES: usize = 1 << 15;
const SHORTEST_SPAN: usize = 256;
/// About the bits of this transform's own fields and frames.
const OVERHEAD_BITS: f64 = 500.0;

/// Whether neighbours are often equal and yet seldom one apart, or a wide type often repeats.
pub(super) fn looks_promising<T: Integer>(probe: &Probe<'_, T>) -> Result<bool> {
    if !probe.hints.allows(mode::DICTIONARY) {
        return Ok(false);
    }
    if probe.still >= 3 && 2 * probe.least < probe.still.min(probe.differences - probe.still) {
        return Ok(true);
    }
    if T::BITS <= 8 || probe.least > probe.differences / 512 {
        return Ok(false);
    }
    // Noise that is wide beside the grid makes neighbours differ, but the values still recur.
    let mut sample = with_capacity::<i64>(probe.differences)?;
    probe
        .windows()
        .take(16)
        .for_each(|window| sample.extend(window[1..].iter().map(|&value| value.into())));
    sample.sort_unstable();
    let differences =
        |size| sample.windows(2).filter(|pair| pair[1].wrapping_sub(pair[0]) == size).count();
    Ok(differences(0) > sample.len() / 32 && 2 * differences(1) < differences(0))
}

/// Whether nearly every value has the next one in use too, so that ranks would be no closer.
fn looks_dense<T: Integer>(probe: &Probe<'_, T>) -> bool {
    let sample =
        || probe.windows().flat_map(|window| &window[1..]).map(|value| value.unsigned() as usize);
    if T::BITS > 16 {
        return false;
    }
    let mut is_used = [0_u64; (1 << 16) / 64 + 1];
    sample().for_each(|value| is_used[value / 64] |= 1 << (value % 64));
    let followed =
        sample().filter(|value| is_used[(value + 1) / 64] >> ((value + 1) % 64) & 1 == 1);
    8 * followed.count() > 7 * probe.differences
}

/// Writes the transform if it pays. `to_beat` is the bits for each value of the best alternative.
pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
    to_beat: f64,
) -> Result<bool> {
    let total = probe.values.len();
    let row = probe.hints.row;
    let has_rows = (SHORTEST_SPAN..total).contains(&row) && total.is_multiple_of(row);
    let may_share_a_table = !(has_rows && looks_dense(probe));
    Ok((may_share_a_table && encode_spans(encoder, probe, total, to_beat)?)
        || (has_rows && rows_look_promising(probe)? && encode_spans(encoder, probe, row, to_beat)?))
}

fn rows_look_promising<T: Integer>(probe: &Probe<'_, T>) -> Result<bool> {
    let row = probe.hints.row;
    let mut ranker = Ranker::new(row, false, probe.kernel)?;
    with_values(row, |numbers| {
        starts(probe.values.len() / row, 1, 2)
            .all(|at| ranker.rank(&probe.values[at * row..][..row], numbers).is_some())
    })
}

fn encode_spans<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
    span: usize,
    to_beat: f64,
) -> Result<bool> {
    let Probe { values, hints, kernel, .. } = *probe;
    let mut ranker = Ranker::new(span, hints.element.is_float(), kernel)?;
    let mut sizes = with_capacity::<i32>(values.len() / span)?;
    let mut tables = Vec::new();
    with_values(values.len(), |ranks: &mut [i16]| {
        for (values, ranks) in values.chunks(span).zip(ranks.chunks_mut(span)) {
            let start = tables.len();
            if let Some(table) = ranker.rank(values, ranks) {
                reserve(&mut tables, table.len())?;
                tables.extend(table);
            } else if span < probe.values.len() && span <= MAX_ENTRIES {
                // A row with too many distinct values uses itself as its table, so that the other
                // rows still gain.
                reserve(&mut tables, span)?;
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
        // After ranking with one table,
        // each row's ranks may still lie on a coarser grid of their own.
        let again = if span == values.len() { hints.without(&[mode::SCALE]) } else { inner };
        encoder.series(ranks, again.of::<i16>()).map(|()| true)
    })?
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let span = decoder.fields.count(1..=values.len())?;
    decoder.with_values(values.len().div_ceil(span), |decoder, sizes: &mut [i32]| {
        decoder.integers(sizes)?;
        let most = span.min(MAX_ENTRIES) as i32;
        require(
            sizes.iter().all(|size| (1..=most).contains(size)),
            "has a table of an invalid size",
        )?;
        decoder.with_values(
            sizes.iter().map(|&size| size as usize).sum(),
            |decoder, tables: &mut [T]| {
                decoder.elements(tables)?;
                decoder.with_values(values.len(), |decoder, ranks: &mut [i16]| {
                    decoder.integers(ranks)?;
                    let mut rest = &tables[..];
                    for ((values, ranks), &size) in
                        values.chunks_mut(span).zip(ranks.chunks(span)).zip(&*sizes)
                    {
                        let table;
                        (table, rest) = rest.split_at(size as usize);
                        decoder.kernel.vectorise_lightly(
                            #[inline(always)]
                            || look_up(table, ranks, values),
                        )?;
                    }
                    Ok(())
                })
            },
        )
    })
}

#[inline(always)]
fn look_up<T: Integer>(table: &[T], ranks: &[i16], values: &mut [T]) -> Checked<()> {
    let largest = ranks.iter().fold(0, |most, &rank| most.max(rank as u16));
    require(usize::from(largest) < table.len(), "has a rank past the end of its table")?;
    if largest < 256 {
        // With a table of 256 entries, indexing by a byte needs no bounds check.
        let mut whole = [T::default(); 256];
        whole[..=largest.into()].copy_from_slice(&table[..=largest.into()]);
        values
            .iter_mut()
            .zip(ranks)
            .for_each(|(value, &rank)| *value = whole[usize::from(rank as u8)]);
    } else {
        values
            .iter_mut()
            .zip(ranks)
            .for_each(|(value, &rank)| *value = table[usize::from(rank as u16)]);
    }
    Ok(())
}
