//! Numbers that are several numbers packed together, such as a channel, a counter and an ADC value.
//!
//! This file only chooses the pieces. The fields transform stores whole bytes, and the multiples transform
//! stores the two sides of a cut at any bit.

use super::nesting::{Encoder, Hints};
use super::probe::Probe;
use super::sample::{Bits, RUN, Sample};
use super::{bins, entropy, fields};
use crate::adaptive::element::Element;
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;

/// Estimates floats that are noise around zero, in which only the top bytes, with the sign and the
/// exponent, can shrink. Returns the pieces' sizes, and the bits for each value.
pub(super) fn estimate_noise<T: Integer>(
    probe: &Probe<'_, T>,
) -> Result<Option<(Vec<usize>, f64)>> {
    const SAMPLE: usize = 2048;
    let values = probe.values;
    let bits = f64::from(T::BITS);
    if !probe.hints.element.is_float() || values.len() < SAMPLE || probe.rate()? < 0.75 * bits {
        return Ok(None);
    }
    let top_bytes = size_of::<T>() / 4;
    let byte_rate = |byte: u32| {
        let sample: [i8; SAMPLE] = std::array::from_fn(|at| {
            (values[at * values.len() / SAMPLE].unsigned() >> (T::BITS - 8 * byte)) as i8
        });
        entropy::rate_of(&sample, probe.kernel) - 8.0
    };
    let rate = bits + (1..=top_bytes as u32).map(byte_rate).sum::<f64>();
    let sizes = if T::BITS == 64 { vec![4, 2, 1, 1] } else { vec![2, 1, 1] };
    Ok((rate < 0.99 * probe.rate()?).then_some((sizes, rate)))
}

/// Writes little-endian numbers as pieces of the given sizes in bytes, lowest first.
/// `row` may be 0.
pub(super) fn encode(
    encoder: &mut Encoder<'_, '_>,
    data: &[u8],
    sizes: &[usize],
    row: usize,
) -> Result<bool> {
    let pieces = &mut sizes.iter().map(|&size| (Element::integer(size), 1));
    let hints = Hints::new(Element::INT8, row).without(&[mode::FIELDS]);
    fields::write(encoder, data, sizes.iter().sum(), pieces, hints)
}

/// For each bit position, how often the differences in a sample have that bit unlike the bit below.
/// Above the top of a small difference, all bits equal its sign, so the count drops to zero until
/// the next packed number begins.
pub(super) struct Changes {
    counts: [u8; 64],
    bits: std::ops::Range<u32>,
}

impl Changes {
    /// Counts the changes in the low `width` bits.
    pub(super) fn count(sample: &Sample, width: u32) -> Self {
        // Each counter holds eight one-byte counts, so the sample must be small enough not to
        // overflow a byte.
        let mut counters = [0; 8];
        let most_runs = 255 / RUN;
        for run in sample.runs.iter().step_by(sample.runs.len().div_ceil(most_runs)) {
            for difference in run.windows(2).map(|pair| pair[1].wrapping_sub(pair[0]) as u64) {
                let changed = difference ^ difference << 1;
                for (bit, counter) in counters.iter_mut().enumerate() {
                    *counter += changed >> bit & 0x0101_0101_0101_0101;
                }
            }
        }
        let counts = std::array::from_fn(|bit| (counters[bit % 8] >> (bit / 8 * 8)) as u8);
        let lowest = counts.iter().position(|&count| count > 0).unwrap_or(0);
        Self { counts, bits: lowest as u32..width }
    }

    fn of(&self, bit: u32) -> i32 {
        self.counts[bit as usize].into()
    }

    /// Whether some bit changes far more often than a lower bit. That does not happen within a
    /// single number.
    pub(super) fn look_packed(&self) -> bool {
        let mut fewest = u8::MAX.into();
        self.bits.clone().any(|bit| {
            fewest = self.of(bit).min(fewest);
            self.of(bit) > 3 * fewest / 2 + 16
        })
    }

    /// The bit at which one cut would do best, and the bits that each value would then take.
    pub(super) fn best_bit(&self, sample: &Sample, width: u32) -> Result<(u32, f64)> {
        const TRIED: usize = 3;
        // The lowest bit of a number changes more often than the top of the number below it.
        let mut rises: Vec<i64> = (self.bits.start + 1..self.bits.end)
            .map(|bit| i64::from(self.of(bit) - self.of(bit - 1)) << 8 | i64::from(bit))
            .collect();
        rises.sort_unstable();
        let mut best = (0, f64::INFINITY);
        for bit in rises.iter().rev().take(TRIED).map(|&rise| u32::from(rise as u8)) {
            let low = Bits { lowest: self.bits.start, count: bit - self.bits.start };
            let high = Bits { lowest: bit, count: width - bit };
            let rate = bins::estimate(sample, low)?.rate + bins::estimate(sample, high)?.rate;
            best = if rate < best.1 { (bit, rate) } else { best };
        }
        Ok(best)
    }
}

/// Writes the bits from number `bit` up as quotients, and those below as remainders.
pub(super) fn encode_cut<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    values: &[T],
    hints: Hints,
    bit: u32,
) -> Result<bool> {
    let grid = T::wrap(1) << bit;
    // Each side may be cut again, but not into bytes: the caller has tried those already.
    let inner =
        Hints { element: Element::integer(size_of::<T>()), ..hints.without(&[mode::FIELDS]) };
    encoder.sink.put(&[mode::MULTIPLES])?;
    encoder.sink.value(grid)?;
    with_values(values.len(), |side: &mut [T]| {
        for (shift, mask) in [(bit, T::wrap(-1)), (0, grid.minus(T::wrap(1)))] {
            for (part, value) in side.iter_mut().zip(values) {
                *part = T::wrap((value.unsigned() >> shift) as i64) & mask;
            }
            encoder.series(side, inner)?;
        }
        Ok(true)
    })?
}

/// The best way to cut these whole bytes at least once: the pieces' sizes, and the bits that they
/// would take for each value.
pub(super) fn best_bytes(sample: &Sample, bits: Bits) -> Result<(Vec<usize>, f64)> {
    let mut sizes = Vec::new();
    let mut rate = 0.0;
    let count = bits.count / 2;
    for half in [bits.lowest, bits.lowest + count].map(|lowest| Bits { lowest, count }) {
        let whole = (vec![count as usize / 8], bins::estimate(sample, half)?.rate);
        let cut = (count > 8).then(|| best_bytes(sample, half)).transpose()?;
        // Single bytes are favoured: they get exact frequencies, which the estimate ignores, and
        // code quickly.
        let best = cut.filter(|cut| cut.1 < 1.12 * whole.1).unwrap_or(whole);
        sizes.extend(best.0);
        rate += best.1;
    }
    Ok((sizes, rate))
}
