//! Chooses the coder for a series in which no transform has found structure. Each candidate is
//! estimated from a sample, and only the winner is written.

use super::nesting::Encoder;
use super::probe::Probe;
use super::sample::{Bits, Sample};
use super::{bins, entropy, planes};
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::coding::integer::{Integer, trailing_zeros};

/// Sorting a sample takes as long as Rice-coding several kB. A series that codes to less than this
/// cannot save enough to pay for that.
const FEWEST_BYTES: f64 = 800.0;
/// A series that has at most this many bytes before coding cannot save enough either.
const SHORT_BYTES: usize = 4 << 10;
/// Cutting values into pieces needs several such estimates, so it has a higher threshold.
const FEWEST_BYTES_FOR_PIECES: f64 = 4000.0;

/// Rice codes are faster, so bins or pieces are chosen only below this fraction of their size.
const MARGIN: f64 = 0.94;
/// The bits for each value that a trial of Rice codes does not count, such as the parameters.
const RICE_OVERHEAD: f64 = 0.25;

enum Coder {
    Entropy,
    Bins(bins::Estimate),
    /// Each value is split into pieces of whole bytes, of these sizes, which are coded separately.
    Bytes(Vec<usize>),
    /// Each value is split at this bit, and the two sides are coded separately.
    Cut(u32),
}

/// A coder that beats Rice codes, and the bits that it takes for each value.
pub(super) struct Choice {
    coder: Coder,
    pub(super) rate: f64,
}

/// Returns the best coder, or `None` if that is Rice codes.
pub(super) fn choose<T: Integer>(probe: &Probe<'_, T>) -> Result<Option<Choice>> {
    let Probe { values, hints, .. } = *probe;
    let mut best = match entropy::estimate(probe)? {
        Some(rate) => Some(Choice { coder: Coder::Entropy, rate }),
        None => planes::estimate_noise(probe)?
            .map(|(sizes, rate)| Choice { coder: Coder::Bytes(sizes), rate }),
    };
    // For 8-bit values, bins cannot beat the entropy coder,
    // which gives each value its own frequency.
    if const { T::BITS == 8 } || size_of_val(values) <= SHORT_BYTES {
        return Ok(best);
    }
    let is_inner = T::BITS > 16 && hints.is_within_transform;
    let may_suit_bins = is_inner || bins::looks_irregular(probe);
    if T::BITS == 16 && !may_suit_bins {
        return Ok(best);
    }
    let sample = Sample::new(values, (values.len() / 32).clamp(256, 512))?;
    // A float's sign changes often, and its exponent seldom.
    let changes = planes::Changes::count(&sample, T::BITS - u32::from(hints.element.is_float()));
    // Splitting the output of another transform could nest deeper
    // than the decoder's memory limit allows.
    let may_be_packed = !hints.is_within_transform && changes.look_packed();
    if !may_suit_bins && !may_be_packed {
        return Ok(best);
    }
    let mut least = match &best {
        Some(best) => 0.98 * best.rate,
        // A short inner series is usually a small part of its block,
        // so a slower coder costs little time.
        None if is_inner && values.len() < 1 << 14 => probe.rate()? + RICE_OVERHEAD,
        None => MARGIN * (probe.rate()? + RICE_OVERHEAD),
    };
    let bytes = least * values.len() as f64 / 8.0;
    if bytes < FEWEST_BYTES {
        return Ok(best);
    }
    let to_beat = least;
    let mut consider = |coder, rate| {
        if rate < least {
            least = rate;
            best = Some(Choice { coder, rate });
        }
    };

    let changed =
        sample.runs.as_flattened().iter().fold(0, |all, value| all | (value ^ sample.first));
    let shift = trailing_zeros(changed) % 64;
    let whole = bins::estimate(&sample, Bits { lowest: shift, count: T::BITS - shift })?;
    consider(Coder::Bins(whole), whole.rate);

    if may_be_packed && bytes > FEWEST_BYTES_FOR_PIECES && whole.rate < 1.3 * to_beat {
        if hints.allows(mode::FIELDS) {
            let (sizes, rate) = planes::best_bytes(&sample, Bits { lowest: 0, count: T::BITS })?;
            consider(Coder::Bytes(sizes), rate);
        }
        // Both sides are decoded at full width, so a cut must gain more than whole bytes do.
        let (bit, rate) = changes.best_bit(&sample, T::BITS)?;
        consider(Coder::Cut(bit), rate / MARGIN);
    }
    Ok(best)
}

impl Choice {
    /// Whether each value seems to be several packed numbers, which no other transform could use.
    pub(super) fn is_for_packed_words(&self, rice_rate: f64) -> bool {
        matches!(self.coder, Coder::Bytes(_) | Coder::Cut(_)) && self.rate < 0.85 * rice_rate
    }

    pub(super) fn write<T: Integer>(
        &self,
        encoder: &mut Encoder<'_, '_>,
        probe: &Probe<'_, T>,
    ) -> Result<bool> {
        let Probe { values, hints, .. } = *probe;
        match &self.coder {
            Coder::Entropy => entropy::encode(encoder, probe),
            Coder::Bins(estimate) => bins::encode(encoder, values, *estimate),
            Coder::Bytes(sizes) => {
                planes::encode(encoder, bytemuck::cast_slice(values), sizes, hints.row)
            }
            Coder::Cut(bit) => planes::encode_cut(encoder, values, hints, *bit),
        }
    }
}
