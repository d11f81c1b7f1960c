//! The scale transform, for floats that are integer counts times a gain plus an offset. It stores
//! the counts, and corrections that restore the exact bits.

mod fit;
mod line;

use super::dictionary;
use super::nesting::{Decoder, Encoder, Hints};
use super::probe::{self, Probe, STRETCH};
use crate::adaptive::bytes::{Checked, Flaw};
use crate::adaptive::element::Element;
use crate::adaptive::sampling::starts;
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::base::scratch::{Scratch, with_values};
use crate::coding::integer::Integer;
use crate::coding::rounding::Rounding;
use crate::kernels::Kernel;
use line::Line;

/// The transform is chosen only below this fraction of the size of Rice codes.
const MARGIN: f64 = 0.98;
const SHORTEST_SPAN: usize = 64;
const SAMPLE: usize = 96;
/// Several frames are tried, because the fit fails on a frame whose grid is near the precision of
/// its floats.
const TRIED_FRAMES: usize = 3;

/// Whether the floats at [`SAMPLE`] positions fit one gain and offset.
fn lie_on_a_line<T: Integer>(
    element: Element,
    data: &[u8],
    place: &dyn Fn(usize) -> usize,
) -> Result<bool> {
    let sample: [T; SAMPLE] = std::array::from_fn(|at| {
        let value: T =
            bytemuck::pod_read_unaligned(&data[place(at) * size_of::<T>()..][..size_of::<T>()]);
        if element.is_swapped() { value.swapped() } else { value }
    });
    fit::line(&sample).map(|line| line.is_some())
}

/// Whether one of a few frames lies on a line, as a field that was unpacked from GRIB does.
pub(super) fn has_a_line_for_each_frame<T: Integer>(
    element: Element,
    frame: usize,
    data: &[u8],
) -> Result<bool> {
    let total = data.len() / size_of::<T>();
    if const { T::BITS < 32 } || !element.is_float() || !(2 * SAMPLE..=total / 2).contains(&frame) {
        return Ok(false);
    }
    for start in starts(total / frame, 1, TRIED_FRAMES).map(|index| index * frame + frame / 2) {
        if lie_on_a_line::<T>(element, data, &|at| start + at)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether columns of floats lie on lines of their own, as a spectrometer's calibrated pixels do.
pub(super) fn has_a_gain_for_each_column<T: Integer>(
    element: Element,
    row: usize,
    data: &[u8],
) -> Result<bool> {
    let rows = data.len() / size_of::<T>() / row;
    if const { T::BITS < 32 } || !element.is_float() || row < 2 || rows < SHORTEST_SPAN {
        return Ok(false);
    }
    let has_line = |column: &dyn Fn(usize) -> usize| {
        lie_on_a_line::<T>(element, data, &|at| at * rows / SAMPLE * row + column(at))
    };
    let [left, right] = [row / 3, 2 * row / 3];
    Ok(has_line(&|_| left)? && has_line(&|_| right)? && !has_line(&|at| [left, right][at % 2])?)
}

/// Lines for a series, each for `span` values.
struct Lines {
    span: usize,
    lines: Vec<Line>,
}

impl Lines {
    fn fit<T: Integer>(values: &[T], span: usize) -> Result<Self> {
        let mut lines = with_capacity(values.len() / span)?;
        for values in values.chunks(span) {
            lines.push(fit::line(values)?.unwrap_or(Line::NONE));
        }
        Ok(Self { span, lines })
    }

    /// Finds one line for the whole series, or else one for each frame, or else one for each row.
    fn find<T: Integer>(probe: &Probe<'_, T>) -> Result<Option<Self>> {
        let Probe { values, hints, kernel, .. } = *probe;
        let has_frames = (SHORTEST_SPAN..values.len()).contains(&hints.frame);
        // A line with a fine enough gain comes near every frame's values, but is exact for few.
        let whole = fit::line(values)?.map(|line| Self { span: values.len(), lines: vec![line] });
        if whole.as_ref().is_some_and(|whole| !has_frames || whole.is_mostly_exact(probe)) {
            return Ok(whole);
        }
        for span in [hints.frame, hints.row] {
            if !(SHORTEST_SPAN..values.len()).contains(&span) || !values.len().is_multiple_of(span)
            {
                continue;
            }
            // Fitting is slow compared with coding a short span,
            // so it is first tried on a few spans.
            let tried = (2 * STRETCH).div_ceil(span).min(values.len() / span);
            let places = if span == hints.frame { TRIED_FRAMES } else { 1 };
            for start in starts(values.len() / span, tried, places) {
                let some = &values[start * span..][..tried * span];
                let pays = |scaled: Scaled<'_, T>| {
                    Ok(scaled.rate < MARGIN * probe::rate(some, hints, kernel)?)
                };
                if fit::line(&some[..span])?.is_some()
                    && (tried == 1 || Self::fit(some, span)?.with_scaled(some, probe, pays)?)
                {
                    return Self::fit(values, span).map(Some);
                }
            }
        }
        Ok(whole)
    }

    fn is_mostly_exact<T: Integer>(&self, probe: &Probe<'_, T>) -> bool {
        let is_exact = |window: &&[T; _]| {
            self.scale(&window[..8], &mut [0; 8], &mut [T::default(); 8], probe.kernel)
        };
        4 * probe.windows().filter(is_exact).count() > 3 * probe.windows().count()
    }

    fn with_scaled<T: Integer>(
        &self,
        values: &[T],
        probe: &Probe<'_, T>,
        body: impl FnOnce(Scaled<'_, T>) -> Result<bool>,
    ) -> Result<bool> {
        let mut buffer = [Scratch::new(4 * values.len())?, Scratch::new(size_of_val(values))?];
        let [counts, corrections] = &mut buffer;
        let counts: &mut [i32] = bytemuck::cast_slice_mut(counts);
        let corrections: &mut [T] = bytemuck::cast_slice_mut(corrections);
        let is_exact = self.scale(values, counts, corrections, probe.kernel);
        let corrections_rate = if is_exact { 0.0 } else { probe.rate_of(corrections)? };
        let own_bits = (8 * Line::BYTES * self.lines.len()) as f64;
        let rate = probe.rate_of(counts)? + corrections_rate + own_bits / values.len() as f64;
        body(Scaled { counts, corrections, rate, corrections_rate })
    }

    /// Returns whether all the corrections are zero.
    fn scale<T: Integer>(
        &self,
        values: &[T],
        counts: &mut [i32],
        corrections: &mut [T],
        kernel: Kernel,
    ) -> bool {
        let outputs = counts.chunks_mut(self.span).zip(corrections.chunks_mut(self.span));
        let spans = values.chunks(self.span).zip(outputs).zip(&self.lines);
        kernel.vectorise(
            #[inline(always)]
            || {
                let mut any = T::default();
                for ((values, (counts, corrections)), line) in spans {
                    line.count(values, counts);
                    corrections.copy_from_slice(values);
                    line.apply(
                        counts,
                        0,
                        corrections,
                        #[inline(always)]
                        |value: T, predicted| value.minus(predicted),
                    );
                    any = corrections.iter().fold(any, |any, &each| any | each);
                }
                any == T::default()
            },
        )
    }
}

/// The result of applying lines to some floats. The rates are bits for each value.
struct Scaled<'a, T> {
    counts: &'a [i32],
    corrections: &'a [T],
    rate: f64,
    corrections_rate: f64,
}

pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
) -> Result<bool> {
    const OVERHEAD_BITS: f64 = 400.0;
    let Probe { values, hints, .. } = *probe;
    if const { T::BITS < 32 } || !hints.element.is_float() || !hints.allows(mode::SCALE) {
        return Ok(false);
    }
    let Some(lines) = Lines::find(probe)? else { return Ok(false) };
    lines.with_scaled(values, probe, |scaled| {
        let rate = scaled.rate + OVERHEAD_BITS / values.len() as f64;
        // A short trial of Rice codes gains from a frame's constant low bits. Real streams are
        // longer, and lose that gain wherever the grid changes between frames.
        let margin = if lines.span == hints.frame { 1.1 } else { MARGIN };
        if rate >= margin * probe.rate()? {
            return Ok(false);
        }
        // If the corrections are not free, a dictionary may do better. A dictionary for each span
        // is slow, so it is tried only if the corrections cost more.
        let least_cost = if lines.lines.len() == 1 { 0.05 } else { 0.05 * rate };
        if scaled.corrections_rate > least_cost
            && dictionary::looks_promising(probe)?
            && dictionary::encode(encoder, probe, rate)?
        {
            return Ok(true);
        }
        write(encoder, &lines, &scaled, hints.without(&[mode::SCALE])).map(|()| true)
    })
}

fn write<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    lines: &Lines,
    Scaled { counts, corrections, .. }: &Scaled<'_, T>,
    inner: Hints,
) -> Result<()> {
    let kernel = encoder.kernel;
    let (low, high) = kernel.vectorise(
        #[inline(always)]
        || {
            counts
                .iter()
                .fold((i32::MAX, i32::MIN), |(low, high), &count| (low.min(count), high.max(count)))
        },
    );
    // 16-bit counts are the quicker to code.
    let is_narrow = high.abs_diff(low) < 1 << 16;
    let base = if is_narrow { low.wrapping_add(1 << 15) } else { 0 };
    encoder.sink.put(&[mode::SCALE, is_narrow.into()])?;
    encoder.sink.value(base)?;
    encoder.sink.count(lines.span)?;
    lines.lines.iter().try_for_each(|line| line.write(encoder.sink))?;
    if is_narrow {
        with_values(counts.len(), |narrow: &mut [i16]| {
            let pairs = narrow.iter_mut().zip(*counts);
            kernel.vectorise(
                #[inline(always)]
                || pairs.for_each(|(narrow, count)| *narrow = count.wrapping_sub(base) as i16),
            );
            encoder.series(narrow, inner.of::<i16>())
        })??;
    } else {
        encoder.series(counts, inner.of::<i32>())?;
    }
    encoder.series(corrections, inner.of::<T>())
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
