//! The transforms of versions 2 and 3. Each turns a series into others that code smaller, and back.
//!
//! Each transform's file has its decoder, which is part of the format, and the encoder's
//! heuristics, which are not. This file decides the order in which they are tried. The heuristics
//! use integers and basic float arithmetic in a fixed order,
//! so that every CPU writes the same bytes.

mod bins;
mod coders;
mod columns;
mod dictionary;
mod entropy;
mod fields;
mod gaps;
mod interleaving;
mod mix;
mod multiples;
mod nesting;
mod planes;
mod probe;
mod sample;
mod scale;

use super::bytes::{Checked, Sink, require};
use super::layout::Layout;
use super::rice_body;
use super::series::{Series, mode};
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::integer::{Integer, with_integer};
use crate::coding::rounding::Rounding;
use crate::kernels::Kernel;
use nesting::{Decoder, Encoder, Hints};
use probe::Probe;
use scale::has_a_line_for_each_frame;

/// With fewer values than this, no transform saves as much as its own fields cost.
const FEWEST_VALUES: usize = 256;

/// If the chunk is one row of interleaved channels, returns the layout as a time × channel table.
pub(super) fn refine(layout: Layout, data: &[u8], kernel: Kernel) -> Result<Layout> {
    let element = layout.element;
    if !layout.record.is_empty() || layout.row < data.len() / element.bytes() {
        return Ok(layout);
    }
    let channels = with_integer!(element.bytes(), interleaving::channels(element, data, kernel))?;
    Ok(channels.map_or(layout, |channels| layout.with_row(channels)))
}

/// The stream length, and so the size of the blocks, for a chunk's whole elements.
pub(super) fn stream_length(layout: Layout, data: &[u8], kernel: Kernel) -> Result<usize> {
    let total = data.len() / layout.element.bytes();
    let usual = layout.stream_length(total);
    let element = layout.element;
    if layout.record.is_empty()
        && total > 32 * usual
        && with_integer!(element.bytes(), has_a_line_for_each_frame(element, layout.outer, data))?
        && let Some(length) = layout.stream_of_frames(total)
    {
        return Ok(length);
    }
    let needs_rows = !layout.record.is_empty()
        || (total > 32 * usual
            && with_integer!(
                layout.element.bytes(),
                gains_from_long_blocks(layout, data, kernel)
            )?);
    let may_have_rows = layout.row <= u16::MAX.into();
    Ok(if needs_rows && may_have_rows { layout.stream_of_rows(total) } else { usual })
}

fn gains_from_long_blocks<T: Integer>(layout: Layout, data: &[u8], kernel: Kernel) -> Result<bool> {
    // A transform that predicts from the previous frame gains nothing in a block's first frame.
    let has_large_frames =
        (data.len() / 16..data.len() / 2).contains(&(layout.outer * size_of::<T>()));
    Ok(columns::wins::<T>(layout.element, layout.row, data, kernel)
        || (has_large_frames
            && columns::is_nearer::<T>(layout.element, layout.outer, data, 0.25, kernel))
        || scale::has_a_gain_for_each_column::<T>(layout.element, layout.row, data)?)
}

/// Writes a block's body, and returns the format version that it needs. `None` means that the
/// caller should write Rice codes, which it can do with one copy fewer.
pub(super) fn encode_block(
    layout: Layout,
    series: Series,
    data: &[u8],
    sink: &mut Sink<'_>,
    kernel: Kernel,
) -> Result<Option<u8>> {
    if rice_body::is_constant(data, series.element.bytes()) {
        return Ok(None);
    }
    let mut encoder = Encoder::new(sink, kernel);
    let is_written = if layout.record.is_empty() {
        let hints = Hints { frame: layout.outer, ..Hints::new(series.element, series.row) };
        with_integer!(series.element.bytes(), encode_bytes(&mut encoder, data, hints))
    } else {
        fields::encode(&mut encoder, layout, data)
    }?;
    let version = encoder.version;
    Ok(match *sink.written() {
        _ if !is_written => None,
        [..=mode::CONSTANT, ..] => Some(1),
        // The result is discarded if it is larger than the uncompressed block.
        ref body => (body.len() <= data.len()).then_some(version),
    })
}

fn encode_bytes<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    data: &[u8],
    hints: Hints,
) -> Result<bool> {
    let native = Hints { element: hints.element.native(), ..hints };
    match bytemuck::try_cast_slice::<u8, T>(data) {
        Ok(values) if !hints.element.is_swapped() => encode_transform(encoder, values, native),
        _ => with_values(data.len() / size_of::<T>(), |values: &mut [T]| {
            bytemuck::cast_slice_mut(values).copy_from_slice(data);
            swap_if(hints.element.is_swapped(), values, encoder.kernel);
            encode_transform(encoder, values, native)
        })?,
    }
}

fn swap_if<T: Integer>(is_swapped: bool, values: &mut [T], kernel: Kernel) {
    if is_swapped {
        kernel.vectorise_lightly(
            #[inline(always)]
            || values.iter_mut().for_each(|value| *value = value.swapped()),
        );
    }
}

/// Chooses and writes a transform. The transforms are tried in order, those that find the most
/// structure first, and then the coders. The first whose estimate beats Rice codes is written.
/// Returns false if none did, and the caller must write Rice codes.
fn encode_transform<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    values: &[T],
    hints: Hints,
) -> Result<bool> {
    if values.len() < FEWEST_VALUES || !encoder.may_nest() {
        return Ok(false);
    }
    let probe = &Probe::new(values, hints, encoder.kernel);
    if gaps::encode(encoder, probe, true)?
        || scale::encode(encoder, probe)?
        || split_unlike_columns(encoder, probe)?
        || multiples::encode(encoder, probe)?
    {
        return Ok(true);
    }
    let mut coder = None;
    if dictionary::looks_promising(probe)? {
        // For wide values, a dictionary also makes the type narrower. For 16-bit values it only
        // closes gaps in the range, which bins do too.
        let mut to_beat = 0.96 * probe.rate()?;
        if T::BITS == 16
            && let Some(choice) = coder.insert(coders::choose(probe)?)
        {
            to_beat = to_beat.min(1.1 * choice.rate);
        }
        if dictionary::encode(encoder, probe, to_beat)? {
            return Ok(true);
        }
    }
    if columns::encode(encoder, probe)? || gaps::encode(encoder, probe, false)? {
        return Ok(true);
    }
    let coder = coder.map_or_else(|| coders::choose(probe), Ok)?;
    let is_packed = match &coder {
        Some(choice) => choice.is_for_packed_words(probe.rate()?),
        None => false,
    };
    if !is_packed && mix::encode(encoder, probe)? {
        return Ok(true);
    }
    coder.map_or(Ok(false), |coder| coder.write(encoder, probe))
}

/// Codes each column separately, if the columns are different quantities or have different gains.
fn split_unlike_columns<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
) -> Result<bool> {
    let Probe { values, hints, kernel, .. } = *probe;
    let Hints { element, row, .. } = hints;
    let data = bytemuck::cast_slice(values);
    if T::BITS <= 16 || !hints.allows(mode::COLUMNS) || !values.len().is_multiple_of(row) {
        return Ok(false);
    }
    if row <= 4
        && !hints.is_within_transform
        && hints.allows(mode::FIELDS)
        && columns::wins::<T>(element, row, data, kernel)
        && (element.is_float() || !columns::are_alike(values, row))
    {
        let mut fields = std::iter::repeat_n((element, 1), row);
        let inner = Hints::new(element, 0).without(&[mode::FIELDS]);
        return fields::write(encoder, data, row * size_of::<T>(), &mut fields, inner);
    }
    Ok(scale::has_a_gain_for_each_column::<T>(element, row, data)?
        && columns::write(encoder, values, hints)?)
}

pub(super) fn decode_block(
    series: Series,
    version: u8,
    rounding: Rounding,
    body: &[u8],
    data: &mut [u8],
    kernel: Kernel,
) -> Checked<()> {
    let decoder = Decoder::new(body, series, data.len(), version, rounding, kernel);
    with_integer!(series.element.bytes(), decode_bytes(decoder, data))
}

fn decode_bytes<T: Integer>(decoder: Decoder<'_>, data: &mut [u8]) -> Checked<()> {
    if let Ok(values) = bytemuck::try_cast_slice_mut::<u8, T>(data) {
        return decode(decoder, values);
    }
    with_values(data.len() / size_of::<T>(), |values: &mut [T]| {
        decode(decoder, values).map(|()| data.copy_from_slice(bytemuck::cast_slice(values)))
    })?
}

/// Decodes a body into elements, in their own byte order.
fn decode<T: Integer>(mut decoder: Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let series = decoder.series;
    let mode = decoder.fields.u8()?;
    require(mode <= mode::last_in(decoder.version), "has an invalid mode")?;
    let transform = match mode {
        ..=mode::CONSTANT => {
            return rice_body::decode(series, mode, decoder.fields, values, decoder.kernel);
        }
        mode::FIELDS => fields::decode,
        mode::COLUMNS => columns::decode,
        mode::GAPS => gaps::decode,
        mode::DICTIONARY => dictionary::decode,
        mode::SCALE => scale::decode,
        mode::MULTIPLES => multiples::decode,
        mode::MIX => mix::decode,
        mode::ENTROPY => entropy::decode,
        _ => bins::decode,
    };
    transform(&mut decoder, values)?;
    // The fields transform decodes to little-endian bytes, and the others to native numbers.
    swap_if(
        series.element.is_swapped() != (mode == mode::FIELDS && cfg!(target_endian = "big")),
        values,
        decoder.kernel,
    );
    require(decoder.fields.0.is_empty(), "has bytes left over after a transform")
}
