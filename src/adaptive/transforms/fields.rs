//! The fields transform, for records and for the parts of a float: each field becomes a series.

use super::interleaving;
use super::nesting::{Decoder, Encoder, Hints};
use crate::adaptive::bytes::{Checked, Flaw, require};
use crate::adaptive::element::Element;
use crate::adaptive::layout::Layout;
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::base::scratch::with_values;
use crate::coding::integer::{Integer, with_integer};
use crate::kernels::Kernel;

/// Each series has about 30 bytes of overhead.
/// Fields that would have fewer bytes than this are not split.
const FEWEST_BYTES: usize = 128;

const WINDOW_BYTES: usize = 16 << 10;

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
    write(
        encoder,
        data,
        record,
        &mut layout.record.fields(),
        Hints::new(layout.element, layout.outer),
    )
}

/// `hints` give the records in a row, or 0, and the transforms that are not to be tried.
pub(super) fn write(
    encoder: &mut Encoder<'_, '_>,
    data: &[u8],
    record: usize,
    fields: &mut dyn Iterator<Item = (Element, usize)>,
    hints: Hints,
) -> Result<bool> {
    if cfg!(target_endian = "big") {
        return Ok(false); // There, these are not the bytes that the format means.
    }
    encoder.sink.put(&[mode::FIELDS])?;
    encoder.sink.count(record)?;
    let mut offset = 0;
    for (element, count) in fields {
        encoder.sink.put(&[element.code()])?;
        encoder.sink.count(count)?;
        let row = if count > 1 { count } else { hints.row };
        let hints = Hints { element: element.native(), row, ..hints };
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
        // Successive records may cycle through channels or antennas,
        // so a field can itself be interleaved.
        let is_flat = hints.row >= values.len() && T::BITS > 8;
        let data = bytemuck::cast_slice(values);
        let find = || interleaving::channels::<T>(hints.element, data, encoder.kernel);
        let row = is_flat.then(find).transpose()?.flatten().unwrap_or(hints.row);
        encoder.series(values, Hints { row, ..hints })
    })?
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let data: &mut [u8] = bytemuck::cast_slice_mut(values);
    let record = decoder.fields.count(1..=data.len())?;
    require(data.len().is_multiple_of(record), "has fields that do not fill it")?;
    // A field takes at least 16 bytes of the body, so a damaged size cannot ask for much memory.
    let records = data.len() / record;
    let most = record.min(decoder.fields.0.len() / 16 + 1);
    decoder.with_values(data.len() + 8 * most, |decoder, mut rest: &mut [u8]| {
        decoder.charge(most * size_of::<(usize, usize, &[u8])>())?;
        let mut fields = with_capacity(most)?;
        let mut offset = 0;
        while offset < record {
            let element = Element::from_code(decoder.fields.u8()?.into());
            let element = element.ok_or(Flaw::Invalid("has a field of an unknown type"))?;
            let size =
                element.bytes() * decoder.fields.count(1..=(record - offset) / element.bytes())?;
            let buffer = rest
                .split_off_mut(..(size * records).next_multiple_of(8))
                .ok_or(Flaw::Invalid("is cut short"))?;
            let column = &mut buffer[..size * records];
            with_integer!(element.bytes(), decode_field(decoder, element, column))?;
            fields.push((offset, size, &*column));
            offset += size;
        }
        interleave(&fields, data, record, decoder.kernel);
        Ok(())
    })
}

fn decode_field<T: Integer>(
    decoder: &mut Decoder<'_>,
    element: Element,
    column: &mut [u8],
) -> Checked<()> {
    let values = bytemuck::cast_slice_mut::<u8, T>(column);
    decoder.series(element, values)?;
    super::swap_if(element.is_swapped(), values, decoder.kernel);
    Ok(())
}

/// Puts fields, each an offset, a size and its values, into records of `record` bytes.
fn interleave(fields: &[(usize, usize, &[u8])], data: &mut [u8], record: usize, kernel: Kernel) {
    // A few records at a time, which stay in cache while each field is put in.
    let together = (WINDOW_BYTES / record).max(1);
    for (first, window) in (0..).step_by(together).zip(data.chunks_mut(together * record)) {
        for &(offset, size, column) in fields {
            let column = &column[first * size..];
            let is_merged = match (record, size) {
                (2, 1) => merge_piece::<i16, i8>(column, window, offset, kernel),
                (4, 1) => merge_piece::<i32, i8>(column, window, offset, kernel),
                (4, 2) => merge_piece::<i32, i16>(column, window, offset, kernel),
                (8, 1) => merge_piece::<i64, i8>(column, window, offset, kernel),
                (8, 2) => merge_piece::<i64, i16>(column, window, offset, kernel),
                (8, 4) => merge_piece::<i64, i32>(column, window, offset, kernel),
                _ => false,
            };
            match size {
                _ if is_merged => {}
                1 => put_field(column, 1, window, record, offset),
                2 => put_field(column, 2, window, record, offset),
                4 => put_field(column, 4, window, record, offset),
                8 => put_field(column, 8, window, record, offset),
                _ => put_field(column, size, window, record, offset),
            }
        }
    }
}

/// Puts a field of type `P` into records that are each one word of type `R`, in vectors. Returns
/// false, and does nothing, unless both slices are aligned and the CPU is little-endian.
fn merge_piece<R: Integer, P: Integer>(
    column: &[u8],
    records: &mut [u8],
    offset: usize,
    kernel: Kernel,
) -> bool {
    let words = bytemuck::try_cast_slice_mut::<u8, R>(records);
    let pieces = bytemuck::try_cast_slice::<u8, P>(column);
    let (Ok(words), Ok(pieces), true) = (words, pieces, cfg!(target_endian = "little")) else {
        return false;
    };
    let shift = 8 * offset as u32;
    let others = R::wrap(!(P::wrap(-1).unsigned() << shift) as i64);
    kernel.vectorise_lightly(
        #[inline(always)]
        move || {
            for (word, piece) in words.iter_mut().zip(pieces) {
                *word = *word & others | R::wrap(piece.unsigned() as i64) << shift;
            }
        },
    );
    true
}

#[inline(always)]
fn put_field(column: &[u8], size: usize, records: &mut [u8], record: usize, offset: usize) {
    for (record, field) in records.chunks_exact_mut(record).zip(column.chunks_exact(size)) {
        record[offset..offset + size].copy_from_slice(field);
    }
}
