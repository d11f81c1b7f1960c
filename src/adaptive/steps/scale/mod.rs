//! Floats that are counts times a gain plus an offset: the counts, and corrections to the bits.

mod fit;
mod line;

use super::dictionary;
use super::nesting::{Decoder, Encoder};
use super::probe::{Probe, starts};
use crate::adaptive::bytes::{Checked, Flaw};
use crate::adaptive::element::Element;
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use crate::coding::rounding::Rounding;
use line::Line;

const SHORTEST_SPAN: usize = 64;

/// Whether columns of floats lie on lines of their own, as a spectrometer's calibrated pixels do.
pub(super) fn has_a_gain_for_each_column<T: Integer>(
    element: Element,
    row: usize,
    data: &[u8],
) -> Result<bool> {
    const SAMPLE: usize = 96;
    let rows = data.len() / size_of::<T>() / row;
    if const { T::BITS < 32 } || !element.is_float() || row < 2 || rows < SHORTEST_SPAN {
        return Ok(false);
    }
    let has_line = |column: &dyn Fn(usize) -> usize| {
        let sample: [T; SAMPLE] = std::array::from_fn(|at| {
            let start = (at * rows / SAMPLE * row + column(at)) * size_of::<T>();
            let value: T = bytemuck::pod_read_unaligned(&data[start..][..size_of::<T>()]);
            if element.is_swapped() { value.swapped() } else { value }
        });
        fit::line(&sample).map(|line| line.is_some())
    };
    let [left, right] = [row / 3, 2 * row / 3];
    Ok(has_line(&|_| left)? && has_line(&|_| right)? && !has_line(&|at| [left, right][at % 2])?)
}

/// One line for the whole series, or else one for each row.
fn lines<T: Integer>(probe: &Probe<'_, T>) -> Result<Option<(usize, Vec<Line>)>> {
    let values = probe.values;
    let row = probe.hints.row;
    if let Some(line) = fit::line(values)? {
        return Ok(Some((values.len(), vec![line])));
    }
    if !(SHORTEST_SPAN..values.len()).contains(&row) || !values.len().is_multiple_of(row) {
        return Ok(None);
    }
    let middle = starts(values.len() / row, 1, 1).sum::<usize>();
    if fit::line(&values[middle * row..][..row])?.is_none() {
        return Ok(None);
    }
    let mut lines = with_capacity(values.len() / row)?;
    for values in values.chunks(row) {
        lines.push(fit::line(values)?.unwrap_or(Line::NONE));
    }
    Ok(Some((row, lines)))
}

pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
) -> Result<bool> {
    let Probe { values, hints, kernel, .. } = *probe;
    if const { T::BITS < 32 } || !hints.element.is_float() || !hints.allows(mode::SCALE) {
        return Ok(false);
    }
    let Some((span, lines)) = lines(probe)? else { return Ok(false) };
    with_values(values.len(), |counts: &mut [i32]| {
        with_values(values.len(), |corrections: &mut [T]| {
            let (low, high, is_exact) = kernel.vectorise(
                #[inline(always)]
                || {
                    let spans = values
                        .chunks(span)
                        .zip(counts.chunks_mut(span))
                        .zip(corrections.chunks_mut(span));
                    for (((values, counts), corrections), line) in spans.zip(&lines) {
                        line.count(values, counts);
                        corrections.copy_from_slice(values);
                        line.apply(
                            counts,
                            0,
                            corrections,
                            #[inline(always)]
                            |value: T, predicted| value.minus(predicted),
                        );
                    }
                    let (low, high) =
                        counts.iter().fold((i32::MAX, i32::MIN), |(low, high), &count| {
                            (low.min(count), high.max(count))
                        });
                    (
                        low,
                        high,
                        corrections.iter().fold(T::default(), |any, &each| any | each)
                            == T::default(),
                    )
                },
            );
            let corrections_rate = if is_exact { 0.0 } else { probe.rate_of(corrections)? };
            let rate = probe.rate_of(counts)?
                + corrections_rate
                + (136 * lines.len() + 400) as f64 / values.len() as f64;
            // Where the corrections cost something, a table of the values may do better.
            if rate >= 0.98 * probe.rate()?
                || (corrections_rate > 0.05 && dictionary::encode(encoder, probe, Some(rate))?)
            {
                return Ok(rate < 0.98 * probe.rate()?);
            }

            // 16-bit counts are the quicker to code.
            let is_narrow = high.abs_diff(low) < 1 << 16;
            let base = if is_narrow { low.wrapping_add(1 << 15) } else { 0 };
            encoder.sink.put(&[mode::SCALE, is_narrow.into()])?;
            encoder.sink.value(base)?;
            encoder.sink.count(span)?;
            lines.iter().try_for_each(|line| line.write(encoder.sink))?;
            let inner = hints.without(&[mode::SCALE]);
            if is_narrow {
                with_values(values.len(), |narrow: &mut [i16]| {
                    kernel.vectorise(
                        #[inline(always)]
                        || {
                            narrow.iter_mut().zip(&*counts).for_each(|(narrow, count)| {
                                *narrow = count.wrapping_sub(base) as i16
                            })
                        },
                    );
                    encoder.series(narrow, inner.of::<i16>())
                })??;
            } else {
                encoder.series(counts, inner.of::<i32>())?;
            }
            encoder.series(corrections, inner.of::<T>()).map(|()| true)
        })?
    })?
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    if const { T::BITS < 32 } || !decoder.series.element.is_float() {
        return Err(Flaw::Invalid("scales what are not floats"));
    }
    if decoder.fields.flag()? {
        decode_counts::<T, i16>(decoder, values)
    } else {
        decode_counts::<T, i32>(decoder, values)
    }
}

fn decode_counts<T: Integer, C: Integer>(
    decoder: &mut Decoder<'_>,
    values: &mut [T],
) -> Checked<()> {
    let base = decoder.fields.value()?;
    let span = decoder.fields.count(1..=values.len())?;
    let mut lines = crate::adaptive::bytes::Fields(
        decoder.fields.take(Line::BYTES * values.len().div_ceil(span))?,
    );
    decoder.with_values(values.len(), |decoder, counts: &mut [C]| {
        decoder.integers(counts)?;
        decoder.integers(values)?;
        for (values, counts) in values.chunks_mut(span).zip(counts.chunks(span)) {
            let line = Line::read::<T>(&mut lines)?;
            if decoder.rounding != Rounding::Nearest {
                line.add_rounded(counts, base, values, decoder.rounding);
                continue;
            }
            decoder.kernel.vectorise(
                #[inline(always)]
                || {
                    line.apply(
                        counts,
                        base,
                        values,
                        #[inline(always)]
                        |correction: T, predicted| correction.plus(predicted),
                    )
                },
            );
        }
        Ok(())
    })
}
