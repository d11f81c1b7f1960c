//! The mix transform, for correlated channels and frames. A weighted sum of earlier rows is
//! subtracted from each row.

mod fit;

use super::nesting::{Decoder, Encoder, Hints};
use super::probe::{self, Probe};
use crate::adaptive::bytes::{Checked, Fields, require};
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use fit::{MAX_WEIGHTS, WEIGHT_BITS};

const SHORTEST_ROW: usize = 64;
const TRIED_ROWS: usize = 32;

/// Combines each value of `row` with its prediction from `earlier`, the whole rows before it.
#[inline(always)]
fn apply<T: Integer>(
    earlier: &[T],
    length: usize,
    weights: &[i8],
    row: &mut [T],
    combine: impl Fn(T, T) -> T,
) {
    const WINDOW: usize = 256;
    for (start, values) in (0..).step_by(WINDOW).zip(row.chunks_mut(WINDOW)) {
        let mut sums = [T::Sum::wrap(1 << (WEIGHT_BITS - 1)); WINDOW];
        for (source, &weight) in
            earlier.rchunks_exact(length).zip(weights).filter(|(_, weight)| **weight != 0)
        {
            // Values are taken relative to the row's first, so that the result is the same for
            // signed and unsigned data.
            let first = source[0];
            let weight = T::Sum::wrap(weight.into());
            for (sum, value) in sums.iter_mut().zip(&source[start..]) {
                *sum = sum.plus(T::Sum::wrap(value.minus(first).into()).times(weight));
            }
        }
        for (value, &sum) in values.iter_mut().zip(&sums) {
            *value = combine(*value, T::wrap((sum >> WEIGHT_BITS).into()));
        }
    }
}

pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
) -> Result<bool> {
    let hints = probe.hints;
    let within_frames = Hints { frame: 0, ..hints };
    Ok(hints.allows(mode::MIX)
        && (encode_rows(encoder, probe, hints.frame, within_frames)?
            || encode_rows(encoder, probe, hints.row, within_frames.without(&[mode::MIX]))?))
}

fn encode_rows<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
    length: usize,
    inner: Hints,
) -> Result<bool> {
    let Probe { values, kernel, .. } = *probe;
    // Version 1 can subtract the row above, but not the frame before.
    let can_subtract = length == probe.hints.row;
    // This transform is much slower than Rice codes alone, so it must save a good share. The share
    // is higher for untransformed rows, which are mostly waveforms whose users want speed.
    let share = if can_subtract && probe.hints.spent == 0 { 0.10 } else { 0.04 };
    if !(SHORTEST_ROW..=values.len() * 2 / 3).contains(&length)
        || !fit::looks_promising(values, length, can_subtract, share, kernel)?
    {
        return Ok(false);
    }
    // The quick estimate ignores what the streams' own predictors would gain, so some rows are
    // coded as a trial.
    if values.len() >= 4 * TRIED_ROWS * length {
        let some = &values[values.len() / length / 2 * length..][..TRIED_ROWS * length];
        let before = probe::rate(some, probe.hints, kernel)?;
        if !with_mixed(some, length, probe, &mut |_, _, rate| Ok(rate < (1.0 - share) * before))? {
            return Ok(false);
        }
    }
    with_mixed(values, length, probe, &mut |mixed, weights, rate| {
        if rate >= (1.0 - share) * probe.rate()? {
            return Ok(false);
        }
        encoder.sink.put(&[mode::MIX])?;
        encoder.sink.count(length)?;
        for weights in weights[1..].iter().map(fit::Weights::as_slice) {
            encoder.sink.put(&[weights.len() as u8])?;
            encoder.sink.put(bytemuck::cast_slice(weights))?;
        }
        encoder
            .series(mixed, inner.of::<T>().without(&[mode::COLUMNS, mode::DICTIONARY]))
            .map(|()| true)
    })
}

type UseMixed<'a, T> = &'a mut dyn FnMut(&[T], &[fit::Weights], f64) -> Result<bool>;

/// Calls `body` with the mixed values, each row's weights,
/// and the bits for each value that both take.
fn with_mixed<T: Integer>(
    values: &[T],
    length: usize,
    probe: &Probe<'_, T>,
    body: UseMixed<'_, T>,
) -> Result<bool> {
    let weights = fit::weights(values, length, probe.kernel)?;
    with_values(values.len(), |mixed: &mut [T]| {
        mixed.copy_from_slice(values);
        probe.kernel.vectorise(
            #[inline(always)]
            || {
                for (index, (row, weights)) in mixed.chunks_mut(length).zip(&weights).enumerate() {
                    apply(&values[..index * length], length, weights.as_slice(), row, T::minus);
                }
            },
        );
        let weight_bits: usize =
            weights.iter().map(|weights| 8 + 8 * weights.as_slice().len()).sum();
        body(mixed, &weights, probe.rate_of(mixed)? + weight_bits as f64 / values.len() as f64)
    })?
}

fn read_weights<'a>(fields: &mut Fields<'a>, row: usize) -> Checked<&'a [i8]> {
    let count = fields.u8()?.into();
    require(count <= row.min(MAX_WEIGHTS), "has a row with too many weights")?;
    fields.take(count).map(bytemuck::cast_slice)
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let length = decoder.fields.count(1..=values.len())?;
    let mut listed = decoder.fields.clone();
    let rows = 1..values.len().div_ceil(length);
    rows.clone().try_for_each(|row| read_weights(&mut decoder.fields, row).map(drop))?;
    decoder.integers(values)?;
    decoder.kernel.vectorise(
        #[inline(always)]
        || {
            for row in rows {
                let (earlier, rest) = values.split_at_mut(row * length);
                let weights = read_weights(&mut listed, row)?;
                let len = length.min(rest.len());
                if !weights.is_empty() {
                    apply(earlier, length, weights, &mut rest[..len], T::plus);
                }
            }
            Ok(())
        },
    )
}
