//! An even sample of the data, and what a filter's codes cost on it for every `m` at once.

use crate::classic::MAX_STORED_TAPS;
use crate::engine::Engine;
use crate::error::{Result, with_capacity};
use crate::lpc;
use crate::rice::{self, zigzag};

/// Samples in a window, and the earlier ones that the longest filter needs.
const WINDOW: usize = 128;
const HISTORY: usize = MAX_STORED_TAPS - 1;

struct Window {
    /// History, then `len` samples. Before the start of a segment the history is zero.
    values: [i16; HISTORY + WINDOW],
    len: usize,
}

pub(super) struct Excerpt(Vec<Window>);

/// A code's length depends on a value's top three bits alone, whatever `m` is. Those are the
/// exponent and two bits of the value as a float, so counting such classes gives exact costs.
fn class_of(value: u16) -> u8 {
    (f32::from(value).max(0.5).to_bits() >> 21).wrapping_sub(126 << 2) as u8
}

fn least_in_class(class: usize) -> u16 {
    f32::from_bits((class as u32 + (126 << 2)) << 21) as u16
}

impl Excerpt {
    /// All of `samples` if there are at most `most`, else about that many.
    pub(super) fn new(samples: &[i16], segment: usize, most: usize) -> Result<Self> {
        let segment = segment.min(samples.len());
        let per_segment = segment.div_ceil(WINDOW);
        let in_last_segment = (samples.len() % segment).div_ceil(WINDOW);
        let available = samples.len() / segment * per_segment + in_last_segment;
        // Tiny segments make tiny windows, whose number must be bounded too.
        let wanted = (available as u128 * most as u128 / samples.len() as u128) as usize;
        let wanted = wanted.clamp(1, 2 * most / WINDOW).min(available);

        let window = |index: usize| {
            // One from each stretch, at a place that cannot fall into step with the waveforms.
            let edge = |index: usize| (index as u128 * available as u128 / wanted as u128) as usize;
            let scatter = (index as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29);
            let chosen = edge(index) + (scatter % (edge(index + 1) - edge(index)) as u64) as usize;
            let rest = &samples[chosen / per_segment * segment..];
            let (segment, start) =
                (&rest[..rest.len().min(segment)], chosen % per_segment * WINDOW);
            let (history, len) = (start.min(HISTORY), WINDOW.min(segment.len() - start));
            let mut values = [0; HISTORY + WINDOW];
            values[HISTORY - history..HISTORY + len]
                .copy_from_slice(&segment[start - history..start + len]);
            Window { values, len }
        };
        let mut windows = with_capacity(wanted)?;
        windows.extend((0..wanted).map(window));
        Ok(Self(windows))
    }

    pub(super) fn samples(&self) -> usize {
        self.0.iter().map(|window| window.len).sum()
    }

    /// The best `k` for `taps`, and the bits of their codes with it.
    pub(super) fn best_parameter(&self, taps: &[i32]) -> (u32, u64) {
        // Four tables, so that equal neighbours do not wait for one another's increments.
        let mut counts = [[0_u32; 256]; 4];
        for window in &self.0 {
            let classes = window.residuals(taps).map(|residual| class_of(zigzag(residual)));
            let (fours, rest) = classes[..window.len].as_chunks::<4>();
            for classes in fours.iter().map(|four| &four[..]).chain([rest]) {
                for (table, &class) in counts.iter_mut().zip(classes) {
                    table[usize::from(class)] += 1;
                }
            }
        }
        let bits = |k| {
            let count =
                |class: usize| counts.iter().map(|table| u64::from(table[class])).sum::<u64>();
            let len = |class| u64::from(rice::code(least_in_class(class), k).1);
            (0..=class_of(u16::MAX).into()).map(|class| count(class) * len(class)).sum()
        };
        (0..16).map(|k| (k, bits(k))).min_by_key(|&(_, bits)| bits).unwrap_or_default()
    }

    /// Least-squares predictors of the residuals of `taps`, with pulse edges clipped.
    pub(super) fn fits(&self, taps: &[i32]) -> Result<Vec<lpc::Fit>> {
        let limit = 4_i32 << self.best_parameter(taps).0;
        let scale = (limit / i32::from(lpc::MAX_MAGNITUDE)).max(1);
        let clip = |residual| (i32::from(residual).clamp(-limit, limit) / scale) as i16;
        let mut values = with_capacity(lpc::MAX_ORDER + self.samples())?;
        values.resize(lpc::MAX_ORDER, 0);
        for window in &self.0 {
            values.extend(&window.residuals(taps).map(clip)[..window.len]);
        }
        Ok(lpc::fits(Engine::default().kernel().autocorrelation(&values)))
    }
}

impl Window {
    fn residuals(&self, taps: &[i32]) -> [i16; WINDOW] {
        let mut residuals = [0_i16; WINDOW];
        for (age, &tap) in taps.iter().enumerate() {
            for (residual, sample) in
                residuals.iter_mut().zip(&self.values[HISTORY - age..][..WINDOW])
            {
                *residual = residual.wrapping_add(sample.wrapping_mul(tap as i16));
            }
        }
        residuals
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_has_one_code_length_for_every_k() {
        for value in 0..=u16::MAX {
            let least = least_in_class(class_of(value).into());
            assert!((0..16).all(|k| rice::code(value, k).1 == rice::code(least, k).1), "{value}");
        }
    }
}
