//! The entropy transform: rANS coding of values or differences that have few distinct values, or
//! that Rice codes fit badly.
//!
//! The series is cut into spans. Each span has its own frequencies, so that they can follow a
//! changing baseline.

pub(super) mod symbols;

use super::nesting::{Decoder, Encoder};
use super::probe::{Meter, Probe, STRETCH, log2};
use crate::adaptive::bytes::{Checked, require};
use crate::adaptive::sampling::starts;
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::base::scratch::with_scratch;
use crate::coding::integer::{Integer, constant_bits, median};
use crate::kernels::Kernel;

/// In a type of over 8 bits, this symbol says that the residual is in a series of its own.
const ESCAPE: u8 = 255;
const LONGEST_SPAN: usize = 1 << 16;
const RUN: usize = 32;

/// How values become symbols. A residual is the value itself, or its difference from the value
/// before, which for the first value is 0.
#[derive(Clone, Copy)]
struct Alphabet<T> {
    accumulates: bool,
    /// The residual of symbol 0.
    lowest: T,
    /// Constant low bits, which the symbols leave out.
    shift: u32,
}

impl<T: Integer> Alphabet<T> {
    /// The better of the two alphabets for a span, and its bits for each value.
    fn best(span: &[T], kernel: Kernel) -> (Self, f64) {
        let some: [T; 31] = std::array::from_fn(|at| span[at * span.len() / 31]);
        let median = median(some);
        // Bytes need no shift. For most other spans, a small sample shows that there is none.
        let may_shift = T::BITS > 8 && constant_bits(&some) > 0;
        let shift = if may_shift {
            kernel.vectorise_lightly(
                #[inline(always)]
                || constant_bits(span),
            ) % T::BITS
        } else {
            0
        };
        let [direct, accumulated] =
            [(false, median), (true, T::default())].map(|(accumulates, middle)| {
                let alphabet =
                    Self { accumulates, lowest: middle.minus(T::wrap(127) << shift), shift };
                (
                    alphabet,
                    kernel.vectorise_lightly(
                        #[inline(always)]
                        || alphabet.rate(span, starts(span.len(), RUN + 1, 32)),
                    ),
                )
            });
        // Differences take longer to decode.
        if accumulated.1 < 0.98 * direct.1 { accumulated } else { direct }
    }

    /// Writes the symbol of each of `values`. `before` is the value that precedes them.
    #[inline(always)]
    fn symbols(self, before: T, values: &[T], symbols: &mut [u8]) {
        let symbol = |residual: T| {
            let offset = residual.minus(self.lowest);
            let symbol = offset >> self.shift;
            let is_exact = symbol << self.shift == offset;
            if is_exact { symbol.unsigned().min(ESCAPE.into()) as u8 } else { ESCAPE }
        };
        if self.accumulates {
            symbols[0] = symbol(values[0].minus(before));
            for ((slot, value), before) in symbols[1..].iter_mut().zip(&values[1..]).zip(values) {
                *slot = symbol(value.minus(*before));
            }
        } else {
            symbols.iter_mut().zip(values).for_each(|(slot, &value)| *slot = symbol(value));
        }
    }

    #[inline(always)]
    fn rate(self, span: &[T], runs: impl Iterator<Item = usize>) -> f64 {
        let mut counts = [0; 256];
        let mut total = 0;
        for start in runs {
            let mut symbols = [0; RUN];
            self.symbols(span[start], &span[start + 1..][..RUN], &mut symbols);
            symbols.iter().for_each(|&symbol| counts[usize::from(symbol)] += 1);
            total += RUN as i32;
        }
        let (surprise, kinds) = surprise(&counts, total);
        // Frequencies that are counted on a sample underestimate the true cost, by almost a bit for
        // each distinct symbol.
        let mut bits = surprise + kinds;
        if T::BITS > 8 {
            bits += f64::from(counts[usize::from(ESCAPE)]) * f64::from(T::BITS);
        }
        bits / f64::from(total)
            + (24.0 * kinds + symbols::overhead_bits(span.len())) / span.len() as f64
    }
}

/// The Shannon entropy of the counted symbols in total bits, and the number of distinct symbols.
#[inline(always)]
fn surprise(counts: &[i32; 256], total: i32) -> (f64, f64) {
    // The number of partial sums is fixed,
    // so that the rounding does not depend on the CPU's vector width.
    let mut sums = [0.0; 16];
    for counts in counts.as_chunks::<16>().0 {
        for (sum, &count) in sums.iter_mut().zip(counts) {
            *sum += f64::from(count) * log2(count.into());
        }
    }
    let kinds: i32 = counts.iter().map(|&count| i32::from(count > 0)).sum();
    let sum: f64 = std::hint::black_box(sums).iter().sum();
    (f64::from(total) * log2(total.into()) - sum, kinds.into())
}

/// The length that cuts `total` values into spans of about equal size.
fn span_length(total: usize) -> usize {
    total.div_ceil(total.div_ceil(LONGEST_SPAN))
}

/// The bits for each value, from a few spans.
pub(super) fn rate_of<T: Integer>(values: &[T], kernel: Kernel) -> f64 {
    let span = span_length(values.len());
    let rates = starts(values.len(), span, 4)
        .map(|start| Alphabet::best(&values[start..][..span], kernel).1);
    let (sum, count) = rates.fold((0.0, 0.0), |(sum, count), rate| (sum + rate, count + 1.0));
    sum / count
}

/// Whether the data mixes quiet stretches and bursts, which Rice codes fit badly.
fn has_bursts<T>(probe: &Probe<'_, T>) -> bool {
    12 * probe.still.min(probe.far) > probe.differences
}

/// The estimated bits for each value. Most data of over 8 bits is ruled out without an estimate.
pub(super) fn rate<T: Integer>(probe: &Probe<'_, T>) -> Option<f64> {
    let is_within_transform = probe.hints.is_within_transform || !probe.hints.allows(mode::COLUMNS);
    let is_likely = T::BITS == 8
        || is_within_transform
        || 6 * probe.still > probe.differences
        || has_bursts(probe);
    (probe.hints.allows(mode::ENTROPY) && is_likely)
        .then(|| *probe.entropy.get_or_init(|| rate_of(probe.values, probe.kernel)))
}

/// The ratio of this coder's bits to those of Rice codes, measured on the same values. In data with
/// bursts, samples from different places differ by more than the two coders do.
fn paired_ratio<T: Integer>(values: &[T], kernel: Kernel) -> Result<f64> {
    let length = span_length(values.len());
    let mut meter = Meter::new(kernel)?;
    let stretch = STRETCH.min((length - 1) / RUN * RUN);
    let mut ours = 0.0;
    let mut rice = 0.0;
    for span in starts(values.len(), length, 6).map(|start| &values[start..][..length]) {
        let places = starts(length, stretch + 1, 4);
        let runs = places.clone().flat_map(|start| (start..start + stretch).step_by(RUN));
        ours += Alphabet::best(span, kernel).0.rate(span, runs)
            * (places.clone().count() * stretch) as f64;
        rice += places.map(|start| meter.bits(&span[start + 1..][..stretch])).sum::<f64>();
    }
    Ok(ours / rice)
}

/// The bits for each value, if they are clearly fewer than those of Rice codes.
pub(super) fn estimate<T: Integer>(probe: &Probe<'_, T>) -> Result<Option<f64>> {
    let Some(rate) = rate(probe) else { return Ok(None) };
    let mut ratio = rate / probe.rate()?;
    if (0.85..1.15).contains(&ratio) || has_bursts(probe) {
        ratio = paired_ratio(probe.values, probe.kernel)?;
    }
    // Rice codes are faster, so this coder must win by a margin. The margin is larger for wide
    // types, where short trials overestimate the size of Rice codes.
    let most = if T::BITS == 8 || has_bursts(probe) { 0.975 } else { 0.96 - 0.006 * rate };
    Ok((ratio < most).then_some(rate))
}

pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
) -> Result<bool> {
    let span = span_length(probe.values.len());
    encoder.sink.put(&[mode::ENTROPY])?;
    encoder.sink.count(span)?;
    for values in probe.values.chunks(span) {
        let mut alphabet = Alphabet::best(values, probe.kernel).0;
        with_scratch(values.len(), |symbols| {
            probe.kernel.vectorise(
                #[inline(always)]
                || alphabet.symbols(T::default(), values, symbols),
            );
            // The frequency table has an entry for every symbol up to the escape, which is a
            // noticeable cost in a short span.
            if T::BITS > 8 && values.len() < LONGEST_SPAN / 4 {
                let unused = ESCAPE - symbols.iter().fold(0, |end, s| s.wrapping_add(1).max(end));
                symbols.iter_mut().for_each(|symbol| *symbol = symbol.saturating_add(unused));
                alphabet.lowest = alphabet.lowest.minus(T::wrap(unused.into()) << alphabet.shift);
            }
            encoder.sink.put(&[u8::from(alphabet.accumulates) | (alphabet.shift as u8) << 1])?;
            encoder.sink.value(alphabet.lowest)?;
            let counts = symbols::encode(symbols, encoder.sink, probe.kernel)?;
            let count = if T::BITS > 8 { counts[usize::from(ESCAPE)] as usize } else { 0 };
            let before = |at: usize| {
                if alphabet.accumulates && at > 0 { values[at - 1] } else { T::default() }
            };
            let mut escaped = with_capacity(count)?;
            let places = escapes(symbols).take(count).map(|from_end| values.len() - 1 - from_end);
            escaped.extend(places.map(|at| values[at].minus(before(at))));
            escaped.reverse();
            encoder.series(
                &escaped,
                probe.hints.flat().of::<T>().without(&[mode::ENTROPY, mode::GAPS]),
            )
        })??;
    }
    Ok(true)
}

/// The indexes of the escape symbols.
#[inline(always)]
fn escapes(symbols: &[u8]) -> impl Iterator<Item = usize> {
    const WINDOW: usize = 128;
    let windows = (0..).step_by(WINDOW).zip(symbols.chunks(WINDOW));
    let some = windows
        .filter(|(_, window)| window.iter().fold(0, |most, &symbol| most.max(symbol)) == ESCAPE);
    some.flat_map(|(start, window)| {
        (start..).zip(window).filter(|(_, symbol)| **symbol == ESCAPE).map(|(at, _)| at)
    })
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let span = decoder.fields.count(1..=values.len())?;
    for values in values.chunks_mut(span) {
        let kind = decoder.fields.u8()?;
        let lowest = decoder.fields.value::<T>()?;
        let alphabet = Alphabet { accumulates: kind & 1 == 1, lowest, shift: (kind >> 1).into() };
        require(alphabet.shift < T::BITS, "has symbols with an invalid shift")?;
        decoder.with_values(values.len(), |decoder, symbols| {
            decode_residuals(decoder, alphabet, symbols, values)
        })?;
        if alphabet.accumulates {
            let mut sum = T::default();
            for value in values {
                sum = sum.plus(*value);
                *value = sum;
            }
        }
    }
    Ok(())
}

fn decode_residuals<T: Integer>(
    decoder: &mut Decoder<'_>,
    Alphabet { lowest, shift, .. }: Alphabet<T>,
    symbols: &mut [u8],
    values: &mut [T],
) -> Checked<()> {
    symbols::decode(&mut decoder.fields, symbols, decoder.kernel)?;
    let count = decoder.kernel.vectorise(
        #[inline(always)]
        || {
            values
                .iter_mut()
                .zip(&*symbols)
                .for_each(|(value, &symbol)| *value = lowest.plus(T::wrap(symbol.into()) << shift));
            if T::BITS > 8 { escapes(symbols).count() } else { 0 }
        },
    );
    decoder.with_values(count, |decoder, escaped: &mut [T]| {
        decoder.integers(escaped)?;
        escaped.iter().zip(escapes(symbols)).for_each(|(&residual, at)| values[at] = residual);
        Ok(())
    })
}
