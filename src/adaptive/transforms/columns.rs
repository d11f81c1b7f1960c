//! The columns transform, for time × channel arrays, I/Q samples and the like. The series is
//! transposed, so that streams run along time.

use super::nesting::{Decoder, Encoder, Hints};
use super::probe::{Probe, magnitude};
use crate::adaptive::bytes::{Checked, require};
use crate::adaptive::element::Element;
use crate::adaptive::preprocess::Preprocessor;
use crate::adaptive::sampling::starts;
use crate::adaptive::series::{Series, mode};
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use crate::kernels::Kernel;

pub(super) const FEWEST_ROWS: usize = 48;

pub(super) fn wins<T: Integer>(element: Element, row: usize, data: &[u8], kernel: Kernel) -> bool {
    let total = data.len() / size_of::<T>();
    // After transposing, each channel starts with a jump, which costs about 40 bits.
    let margin = 0.25 + 40.0 * row as f64 / total as f64;
    row >= 2 && total / row >= FEWEST_ROWS && is_nearer::<T>(element, row, data, margin, kernel)
}

/// Whether values differ less from those `row` earlier than from their neighbours, by at least
/// `margin` bits.
pub(super) fn is_nearer<T: Integer>(
    element: Element,
    row: usize,
    data: &[u8],
    margin: f64,
    kernel: Kernel,
) -> bool {
    const RUN: usize = 16;
    let total = data.len() / size_of::<T>();
    let flat = Preprocessor::new(Series { element, stream_length: RUN, row }, 0, false);
    let mut across = 0;
    let mut down = 0;
    let mut count = 0;
    kernel.vectorise_lightly(
        #[inline(always)]
        || {
            for start in starts(total - row, RUN + 1, (total / 512).clamp(16, 96)) {
                let mut above = [T::default(); RUN + 1];
                let mut here = [T::default(); RUN + 1];
                flat.load(data, start, &mut above, kernel);
                flat.load(data, start + row, &mut here, kernel);
                for at in 1..=RUN {
                    across += magnitude(here[at].minus(here[at - 1]));
                    down += magnitude(here[at].minus(above[at]));
                }
                count += RUN;
            }
        },
    );
    f64::from(down) + margin * (count as f64) < f64::from(across)
}

/// Whether a few columns change by similar amounts, as the channels of one instrument do.
pub(super) fn are_alike<T: Integer>(values: &[T], row: usize) -> bool {
    const TRIED: usize = FEWEST_ROWS - 1;
    let sizes = (0..row).map(|column| {
        let places = starts(values.len() / row, 2, TRIED).map(|start| start * row + column);
        places.map(|at| magnitude(values[at + row].minus(values[at]))).sum::<u32>()
    });
    sizes.clone().max() < sizes.min().map(|least| least + TRIED as u32)
}

pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
) -> Result<bool> {
    let Probe { values, hints, kernel, .. } = *probe;
    let columns = hints.row;
    if !hints.allows(mode::COLUMNS)
        || !values.len().is_multiple_of(columns)
        || !wins::<T>(hints.element, columns, bytemuck::cast_slice(values), kernel)
    {
        return Ok(false);
    }
    write(encoder, values, hints)
}

/// `values` must be whole rows.
pub(super) fn write<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    values: &[T],
    hints: Hints,
) -> Result<bool> {
    let columns = hints.row;
    let kernel = encoder.kernel;
    encoder.sink.put(&[mode::COLUMNS])?;
    encoder.sink.count(columns)?;
    with_values(values.len(), |transposed| {
        kernel.transpose(values, columns, transposed);
        encoder.series(
            transposed,
            Hints { row: values.len() / columns, frame: 0, ..hints.without(&[mode::COLUMNS]) },
        )
    })??;
    Ok(true)
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let columns = decoder.fields.count(1..=values.len())?;
    require(values.len().is_multiple_of(columns), "has columns that do not fill it")?;
    decoder.with_values(values.len(), |decoder, transposed| {
        decoder.elements(transposed)?;
        decoder.kernel.transpose(transposed, values.len() / columns, values);
        Ok(())
    })
}
