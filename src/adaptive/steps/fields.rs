//! Records: a series for each field.

use super::nesting::{Decoder, Encoder, Hints};
use crate::adaptive::bytes::{Checked, Flaw, require};
use crate::adaptive::element::Element;
use crate::adaptive::layout::Layout;
use crate::adaptive::series::mode;
use crate::error::Result;
use crate::integer::{Integer, with_integer};
use crate::scratch::with_values;

/// A series costs about 30 bytes. With less than this in each, the fields stay together.
const FEWEST_BYTES: usize = 128;

/// Where a field lies in each record.
#[derive(Clone, Copy)]
struct Field {
    element: Element,
    count: usize,
    offset: usize,
    record: usize,
}

pub(super) fn encode(encoder: &mut Encoder<'_, '_>, layout: Layout, data: &[u8]) -> Result<bool> {
    let record = layout.row * layout.element.bytes();
    if !data.len().is_multiple_of(record)
        || data.len() < FEWEST_BYTES * layout.record.fields().count()
    {
        return Ok(false);
    }
    encoder.sink.put(&[mode::FIELDS])?;
    encoder.sink.count(record)?;
    let mut offset = 0;
    for (element, count) in layout.record.fields() {
        encoder.sink.put(&[element.code()])?;
        encoder.sink.count(count)?;
        let hints = Hints::new(element.native(), if count > 1 { count } else { layout.outer });
        let hints = if hints.row > 1 { hints } else { hints.flat() };
        with_integer!(
            element.bytes(),
            encode_field(encoder, data, Field { element, count, offset, record }, hints)
        )?;
        offset += count * element.bytes();
    }
    Ok(true)
}

fn encode_field<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    data: &[u8],
    field: Field,
    hints: Hints,
) -> Result<()> {
    with_values(data.len() / field.record * field.count, |values: &mut [T]| {
        let records = data.chunks_exact(field.record).map(|record| &record[field.offset..]);
        if field.count == 1 {
            for (value, record) in values.iter_mut().zip(records) {
                *value = bytemuck::pod_read_unaligned(&record[..size_of::<T>()]);
            }
        } else {
            for (array, record) in values.chunks_exact_mut(field.count).zip(records) {
                let bytes = size_of_val(array);
                bytemuck::cast_slice_mut(array).copy_from_slice(&record[..bytes]);
            }
        }
        super::swap_if(field.element.is_swapped(), values, encoder.kernel);
        encoder.series(values, hints)
    })?
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let data: &mut [u8] = bytemuck::cast_slice_mut(values);
    let record = decoder.fields.count(1..=data.len())?;
    require(
        decoder.is_band() && data.len().is_multiple_of(record),
        "has fields that do not fill it",
    )?;
    let mut offset = 0;
    while offset < record {
        let element = Element::from_code(decoder.fields.u8()?.into());
        let element = element.ok_or(Flaw::Invalid("has a field of an unknown type"))?;
        let count = decoder.fields.count(1..=(record - offset) / element.bytes())?;
        with_integer!(
            element.bytes(),
            decode_field(decoder, data, Field { element, count, offset, record })
        )?;
        offset += count * element.bytes();
    }
    Ok(())
}

fn decode_field<T: Integer>(
    decoder: &mut Decoder<'_>,
    data: &mut [u8],
    field: Field,
) -> Checked<()> {
    with_values(data.len() / field.record * field.count, |values: &mut [T]| {
        decoder.series(field.element, values)?;
        super::swap_if(field.element.is_swapped(), values, decoder.kernel);
        let records = data.chunks_exact_mut(field.record).map(|record| &mut record[field.offset..]);
        if field.count == 1 {
            for (value, record) in values.iter().zip(records) {
                record[..size_of::<T>()].copy_from_slice(bytemuck::bytes_of(value));
            }
        } else {
            for (array, record) in values.chunks_exact(field.count).zip(records) {
                record[..size_of_val(array)].copy_from_slice(bytemuck::cast_slice(array));
            }
        }
        Ok(())
    })?
}
