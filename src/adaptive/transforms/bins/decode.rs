//! Decodes the bins transform: the symbols first, in vector lanes, and then each value's raw bits.

use super::fit::MOST_BINS;
use crate::adaptive::bytes::{Checked, require};
use crate::adaptive::transforms::entropy::symbols;
use crate::adaptive::transforms::nesting::Decoder;
use crate::coding::integer::Integer;

/// How many values are read from one `Window`, and at how many byte offsets their bits can start.
const WINDOW: usize = 56;
const STARTS: usize = 512;

/// A copy of some raw bits. Its fixed size lets the compiler remove the bounds checks.
type Window = [u8; STARTS + 16];

/// The bins as lookup tables. Their entries are 64-bit for every type, because arithmetic on 16-bit
/// registers is slow.
struct Bins {
    least: [i64; MOST_BINS],
    masks: [i64; MOST_BINS],
    widths: [usize; MOST_BINS],
    /// A mask: all ones if the residuals are differences that must be summed, and otherwise zero.
    kept: i64,
}

impl Bins {
    /// Fills `values` from `raw`, and returns how many bits that took. Bits past the end of `raw`
    /// read as zero.
    #[inline(always)]
    fn read<T: Integer>(&self, symbols: &[u8], raw: &[u8], values: &mut [T]) -> u64 {
        let mut bits = 0;
        let mut sum = 0;
        let mut padded = [0; size_of::<Window>()];
        for (values, symbols) in values.chunks_mut(WINDOW).zip(symbols.chunks(WINDOW)) {
            let rest = raw.get((bits / 8) as usize..).unwrap_or_default();
            let window: &Window = rest.first_chunk().unwrap_or_else(|| {
                padded.fill(0);
                padded[..rest.len()].copy_from_slice(rest);
                &padded
            });
            let mut at = bits as usize % 8;
            for (value, symbol) in values.iter_mut().zip(symbols.iter().map(|&s| usize::from(s))) {
                let place = bits_at::<T>(window, at) & self.masks[symbol];
                sum = (sum & self.kept).plus(self.least[symbol].plus(place));
                *value = T::wrap(sum);
                at += self.widths[symbol];
            }
            bits = bits / 8 * 8 + at as u64;
        }
        bits
    }
}

#[inline(always)]
fn bits_at<T: Integer>(window: &Window, at: usize) -> i64 {
    let start = at / 8 % STARTS;
    let word = |start: usize| u64::from_le(bytemuck::pod_read_unaligned(&window[start..start + 8]));
    let low = word(start) >> (at % 8);
    // The next word overlaps the first by seven bytes, which have the same bits in both.
    (if T::BITS == 64 { low | word(start + 1) << (8 - at % 8) } else { low }) as i64
}

pub(in crate::adaptive::transforms) fn decode<T: Integer>(
    decoder: &mut Decoder<'_>,
    values: &mut [T],
) -> Checked<()> {
    let kind = decoder.fields.u8()?;
    let base = decoder.fields.value::<T>()?;
    let kept = -i64::from(kind & 1);
    let shift = u32::from(kind >> 1);
    require(shift < T::BITS, "has bins with an invalid shift")?;
    let last = decoder.fields.u8()?;
    let none = [0; MOST_BINS];
    let mut bins = Bins { least: none, masks: none, widths: [0; MOST_BINS], kept };
    for bin in 0..=usize::from(last) {
        let least = decoder.fields.value::<T>()?.into();
        let width = decoder.fields.u8()?;
        require(u32::from(width) <= T::BITS, "has a bin that is wider than its values")?;
        let mask = !(-1_i64).unbounded_shl(width.into());
        bins.least[bin] = least;
        bins.masks[bin] = mask;
        bins.widths[bin] = width.into();
    }
    decoder.with_values(values.len(), |decoder, symbols: &mut [u8]| {
        symbols::decode(&mut decoder.fields, symbols, decoder.kernel)?;
        let raw = std::mem::take(&mut decoder.fields.0);
        let (highest, bits) = decoder.kernel.vectorise_lightly(
            #[inline(always)]
            || {
                let bits = bins.read(symbols, raw, values);
                values.iter_mut().for_each(|value| *value = base.plus(*value << shift));
                (symbols.iter().fold(0, |highest, &symbol| highest.max(symbol)), bits)
            },
        );
        require(highest <= last, "has a symbol with no bin")?;
        let is_padded_with_zeros =
            bits % 8 == 0 || raw.last().is_some_and(|end| end >> (bits % 8) == 0);
        let is_whole = bits.div_ceil(8) == raw.len() as u64 && is_padded_with_zeros;
        require(is_whole, "has the wrong number of raw bits")
    })
}
