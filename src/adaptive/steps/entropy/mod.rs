//! Values or differences that take few kinds, or that Rice codes fit badly: coded by frequency.

mod tans;

use super::nesting::{Decoder, Encoder};
use super::probe::{Probe, STRETCH, log2, stretch_starts};
use crate::adaptive::bytes::Checked;
use crate::adaptive::series::mode;
use crate::error::{Error, Result};
use crate::integer::Integer;
use crate::scratch::{with_scratch, with_values};

/// In a type of over 8 bits, this symbol says that the residual is in a series of its own.
const ESCAPE: u8 = 255;

/// The residuals: the values, or each less the one before, with 0 before the first.
#[derive(Clone, Copy)]
struct Alphabet<T> {
    accumulates: bool,
    /// The residual of symbol 0.
    lowest: T,
}

impl<T: Integer> Alphabet<T> {
    /// Centred on the commonest residuals, which lie about the median of a few.
    fn new(probe: &Probe<'_, T>, accumulates: bool) -> Self {
        let mut some: [T; 31] =
            std::array::from_fn(|at| probe.values[at * probe.values.len() / 31]);
        let middle = if accumulates { T::default() } else { *some.select_nth_unstable(15).1 };
        Self { accumulates, lowest: middle.minus(T::wrap(127)) }
    }

    /// `values` follow `before`.
    #[inline(always)]
    fn symbols(self, before: T, values: &[T], symbols: &mut [u8]) {
        let symbol = |residual: T| residual.minus(self.lowest).unsigned().min(ESCAPE.into()) as u8;
        if self.accumulates {
            symbols[0] = symbol(values[0].minus(before));
            for ((slot, value), before) in symbols[1..].iter_mut().zip(&values[1..]).zip(values) {
                *slot = symbol(value.minus(*before));
            }
        } else {
            symbols.iter_mut().zip(values).for_each(|(slot, &value)| *slot = symbol(value));
        }
    }

    fn rate(self, probe: &Probe<'_, T>) -> f64 {
        let (mut counts, mut total) = ([0_u32; 256], 0);
        for start in stretch_starts(probe.values.len()) {
            let (stretch, mut symbols) =
                (&probe.values[start..probe.values.len().min(start + STRETCH)], [0; STRETCH]);
            probe.kernel.vectorise(
                #[inline(always)]
                || self.symbols(stretch[0], stretch, &mut symbols),
            );
            symbols[..stretch.len()].iter().for_each(|&symbol| counts[usize::from(symbol)] += 1);
            total += stretch.len() as u32;
        }
        let present = || counts.iter().filter(|&&count| count > 0).map(|&count| f64::from(count));
        let kinds = present().count() as f64;
        // A sample's own frequencies flatter it, by about 0.7 bits for each kind.
        let mut bits =
            present().map(|count| count * log2(f64::from(total) / count)).sum::<f64>() + kinds;
        if T::BITS > 8 {
            bits += f64::from(counts[usize::from(ESCAPE)] * T::BITS);
        }
        bits / f64::from(total) + (24.0 * kinds + 400.0) / probe.values.len() as f64
    }
}

/// The bits for each value, and whether differences give them. Most wider data is not even tried.
fn best<T: Integer>(probe: &Probe<'_, T>) -> Option<(f64, bool)> {
    *probe.entropy.get_or_init(|| {
        let is_tried = probe.hints.allows(mode::ENTROPY)
            && (T::BITS == 8 || probe.hints.is_within_step || 6 * probe.still > probe.steps);
        let [plain, accumulated] = is_tried.then(|| {
            [false, true].map(|accumulates| Alphabet::new(probe, accumulates).rate(probe))
        })?;
        Some((plain.min(accumulated), accumulated < plain))
    })
}

pub(super) fn rate<T: Integer>(probe: &Probe<'_, T>) -> Option<f64> {
    best(probe).map(|(rate, _)| rate)
}

pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
) -> Result<bool> {
    let Some((rate, accumulates)) = best(probe) else { return Ok(false) };
    // In wider types Rice codes are the quicker, so it takes more to leave them.
    if rate >= probe.rate()? * if T::BITS == 8 { 0.99 } else { 0.95 } {
        return Ok(false);
    }
    let (values, alphabet) = (probe.values, Alphabet::new(probe, accumulates));
    with_scratch(values.len(), |symbols| {
        probe.kernel.vectorise(
            #[inline(always)]
            || alphabet.symbols(T::default(), values, symbols),
        );
        encoder.sink.put(&[mode::ENTROPY, accumulates.into()])?;
        encoder.sink.value(alphabet.lowest)?;
        let counts = tans::encode(symbols, encoder.sink, probe.kernel)?;
        let mut escaped = Vec::new();
        if T::BITS > 8 && counts[usize::from(ESCAPE)] > 0 {
            escaped
                .try_reserve_exact(counts[usize::from(ESCAPE)] as usize)
                .map_err(|_| Error::memory())?;
            let before =
                |at: usize| if accumulates && at > 0 { values[at - 1] } else { T::default() };
            escaped.extend(escapes(symbols).map(|at| values[at].minus(before(at))));
        }
        encoder.series(&escaped, probe.hints.flat().of::<T>().without(&[mode::ENTROPY, mode::GAPS]))
    })??;
    Ok(true)
}

/// Where the escapes are.
fn escapes(symbols: &[u8]) -> impl Iterator<Item = usize> {
    const BLOCK: usize = 128;
    let blocks = (0..).step_by(BLOCK).zip(symbols.chunks(BLOCK));
    let some = blocks
        .filter(|(_, block)| block.iter().fold(0, |most, &symbol| most.max(symbol)) == ESCAPE);
    some.flat_map(|(start, block)| {
        (start..).zip(block).filter(|(_, symbol)| **symbol == ESCAPE).map(|(at, _)| at)
    })
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let (accumulates, lowest) = (decoder.fields.flag()?, decoder.fields.value::<T>()?);
    with_scratch(values.len(), |symbols| {
        tans::decode(&mut decoder.fields, symbols, decoder.kernel)?;
        decoder.kernel.vectorise(
            #[inline(always)]
            || {
                values
                    .iter_mut()
                    .zip(&*symbols)
                    .for_each(|(value, &symbol)| *value = lowest.plus(T::wrap(symbol.into())));
            },
        );
        with_values(
            if T::BITS > 8 { escapes(symbols).count() } else { 0 },
            |escaped: &mut [T]| {
                decoder.integers(escaped)?;
                escaped
                    .iter()
                    .zip(escapes(symbols))
                    .for_each(|(&residual, at)| values[at] = residual);
                Checked::Ok(())
            },
        )?
    })??;
    if accumulates {
        let mut sum = T::default();
        for value in values {
            sum = sum.plus(*value);
            *value = sum;
        }
    }
    Ok(())
}
