//! The bins transform, for values or differences of any distribution: clusters, heavy tails, a few
//! recurring values, or a skewed spectrum.
//!
//! The range of the residuals is cut into bins. Each residual is stored as its bin's number, which
//! is entropy-coded, and its offset within that bin, in raw bits. Version 3 added this transform.

mod cells;
mod decode;
mod fit;
mod shape;

use super::entropy::symbols;
use super::nesting::Encoder;
use super::sample::{Bits, Sample};
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::base::scratch::Scratch;
use crate::coding::integer::{Integer, constant_bits};
use cells::{CELLS, Cells};
pub(super) use decode::decode;
pub(super) use fit::{Estimate, estimate};
use fit::{MOST_BINS, Range};
pub(super) use shape::looks_irregular;

/// The most cells that are cut from the sample.
const SAMPLED_CELLS: usize = 384;
const WINDOW: usize = 256;

/// Fills a window with the residuals from this index on.
type Residuals<'a> = &'a dyn Fn(usize, &mut [i64]);

pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    values: &[T],
    Estimate { accumulates, .. }: Estimate,
) -> Result<bool> {
    let shift = constant_bits(values) % T::BITS;
    let bits = Bits { lowest: shift, count: T::BITS - shift };
    let sample = Sample::new(values, (values.len() / 4).clamp(256, 8192))?
        .sorted_residuals(bits, accumulates)?;
    let residuals = |start: usize, window: &mut [i64]| {
        let mut before = values[if accumulates { start.saturating_sub(1) } else { 0 }];
        for (residual, &value) in window.iter_mut().zip(&values[start..]) {
            *residual = (value.minus(before) >> shift).into();
            before = if accumulates { value } else { before };
        }
    };
    encoder.version = 3;
    encoder.sink.put(&[mode::BINS, u8::from(accumulates) | (shift as u8) << 1])?;
    encoder.sink.value(values[0])?;
    write_bins(encoder, &residuals, values.len(), &sample, size_of::<T>()).map(|()| true)
}

/// Writes the bins, then `total` symbols, then the raw bits. A value has `value_bytes`.
fn write_bins(
    encoder: &mut Encoder<'_, '_>,
    residuals: Residuals<'_>,
    total: usize,
    sample: &[i64],
    value_bytes: usize,
) -> Result<()> {
    let sampled = fit::cells(sample, (total / 96).clamp(16, SAMPLED_CELLS))?;
    let mut buffer = Scratch::new(2 * total.next_multiple_of(WINDOW))?;
    let places: &mut [[u16; WINDOW]] = bytemuck::cast_slice_mut(&mut buffer);
    let cells = sort_into_cells(residuals, total, &Cells::new(&sampled, sample, total)?, places)?;
    let bins = merge_cells(&cells, fit::bin_bits(8 * value_bytes as u32))?;
    encoder.sink.put(&[(bins.len() - 1) as u8])?;
    for bin in &bins {
        encoder.sink.put(&bin.low.to_le_bytes()[..value_bytes])?;
        encoder.sink.put(&[bin.width() as u8])?;
    }

    let mut symbol_of = [0; CELLS];
    for (symbol, cell) in symbol_of.iter_mut().zip(&cells) {
        *symbol = bins.partition_point(|bin| bin.high < cell.low) as u8;
    }
    let mut symbols = Scratch::new(total)?;
    for (symbol, &place) in symbols.iter_mut().zip(places.as_flattened()) {
        *symbol = symbol_of[usize::from(place) % CELLS];
    }
    let raw_bits: u64 = bins.iter().map(|bin| u64::from(bin.count) * u64::from(bin.width())).sum();
    let raw_bytes = raw_bits.div_ceil(8) as usize;
    let mut raw = Scratch::new(raw_bytes + 8)?;
    pack(residuals, &symbols, &bins, &mut raw);
    symbols::encode(&mut symbols, encoder.sink, encoder.kernel)?;
    encoder.sink.put(&raw[..raw_bytes])
}

/// Writes each residual's cell to `places`, and returns what every cell then holds.
fn sort_into_cells(
    residuals: Residuals<'_>,
    total: usize,
    finder: &Cells,
    places: &mut [[u16; WINDOW]],
) -> Result<Vec<Range>> {
    let mut cells = with_capacity(finder.len())?;
    let mut window = [0; WINDOW];
    cells.resize(finder.len(), Range::EMPTY);
    for (start, places) in (0..).step_by(WINDOW).zip(places) {
        let window = &mut window[..WINDOW.min(total - start)];
        residuals(start, window);
        finder.find(window, places);
        for (&place, &residual) in places.iter().zip(&*window) {
            let cell = &mut cells[usize::from(place)];
            *cell = cell.and(Range::of(residual));
        }
    }
    Ok(cells)
}

fn merge_cells(cells: &[Range], mut penalty: f64) -> Result<Vec<Range>> {
    let mut used = with_capacity(cells.len())?;
    used.extend(cells.iter().filter(|cell| cell.count > 0));
    loop {
        let (bins, _) = fit::merge(&used, penalty)?;
        if bins.len() <= MOST_BINS {
            return Ok(bins);
        }
        penalty *= 1.5;
    }
}

/// Writes each residual's offset within its bin, low bits first. `raw` must have eight spare bytes.
fn pack(residuals: Residuals<'_>, symbols: &[u8], bins: &[Range], raw: &mut [u8]) {
    let mut window = [0; WINDOW];
    let mut at = 0;
    let mut pending = 0_u64;
    let mut used = 0;
    let mut put = |bits: u64, width: u32| {
        pending |= bits << used;
        used += width;
        raw[at..at + 8].copy_from_slice(&pending.to_le_bytes());
        at += used as usize / 8;
        pending >>= used / 8 * 8;
        used %= 8;
    };
    let mut shapes = [(0, 0); MOST_BINS];
    shapes.iter_mut().zip(bins).for_each(|(shape, bin)| *shape = (bin.low, bin.width()));
    for (start, symbols) in (0..).step_by(WINDOW).zip(symbols.chunks(WINDOW)) {
        residuals(start, &mut window);
        for (&symbol, residual) in symbols.iter().zip(window) {
            let (low, width) = shapes[usize::from(symbol)];
            let place = residual.wrapping_sub(low) as u64;
            if width <= 56 {
                put(place, width);
            } else {
                put(place & u64::from(u32::MAX), 32);
                put(place >> 32, width - 32);
            }
        }
    }
}
