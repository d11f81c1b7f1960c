//! An even sample of the data, and what a filter's codes cost on it for every `m` at once.

use std::ops::Range;

use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::classic::MAX_STORED_TAPS;
use crate::coding::lpc;
use crate::coding::rice::{ESCAPE_BITS, ESCAPE_ZEROS, zigzag};
use crate::kernels::engine::Engine;

/// Samples in a window, and the earlier ones that the longest filter needs.
const WINDOW: usize = 128;
const HISTORY: usize = MAX_STORED_TAPS - 1;

struct Window {
    /// `HISTORY` earlier samples, then `len` samples.
    /// Before the start of a segment the history is zero.
    values: [i16; HISTORY + WINDOW],
    len: usize,
}

pub(super) struct Excerpt(Vec<Window>);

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
            // One window from each stretch. Its offset varies, so that it does not fall on the same
            // part of every waveform.
            let edge = |index: usize| (index as u128 * available as u128 / wanted as u128) as usize;
            let scatter = (index as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15).rotate_left(29);
            let chosen = edge(index) + (scatter % (edge(index + 1) - edge(index)) as u64) as usize;
            let rest = &samples[chosen / per_segment * segment..];
            let segment = &rest[..rest.len().min(segment)];
            let start = chosen % per_segment * WINDOW;
            let history = start.min(HISTORY);
            let len = WINDOW.min(segment.len() - start);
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

    /// The bits of the codes of `taps` for each of `ks`, in at most `most` windows from all over.
    fn bits(&self, taps: &[i32], ks: Range<u32>, most: usize) -> [u64; 16] {
        let stride = self.0.len().div_ceil(most);
        Engine::default().kernel().vectorise_lightly(
            #[inline(always)]
            || {
                let mut bits = [0; 16];
                for window in self.0[stride / 2..].iter().step_by(stride) {
                    let mut values = [0; WINDOW];
                    for (at, (value, residual)) in
                        (0..).zip(values.iter_mut().zip(window.residuals(taps)))
                    {
                        *value = if at < window.len as u16 { zigzag(residual) } else { 0 };
                    }
                    for k in ks.clone() {
                        bits[k as usize] +=
                            window.len as u64 * u64::from(k + 1) + extra_bits(&values, k);
                    }
                }
                bits
            },
        )
    }

    /// A quick estimate of the bits for each sample with parameter `k`,
    /// from at most `windows` windows.
    pub(super) fn glance(&self, taps: &[i32], k: u32, windows: usize) -> f64 {
        let samples = WINDOW * windows.min(self.0.len());
        self.bits(taps, k..k + 1, windows)[k as usize] as f64 / samples as f64
    }

    /// The best `k` for `taps`, and the bits of their codes with it.
    pub(super) fn best_parameter(&self, taps: &[i32]) -> (u32, u64) {
        let best = |ks: Range<u32>, windows| {
            let bits = self.bits(taps, ks.clone(), windows);
            ks.map(|k| (k, bits[k as usize])).min_by_key(|&(_, bits)| bits)
        };
        let tried = best(0..16, 4).map_or(1, |(k, _)| (k + 3).min(16));
        let found = best(0..tried, usize::MAX).unwrap_or_default();
        // A code takes more than `k` bits, so a `k` above the best size so far cannot win.
        let hopeless = (found.1 / self.samples() as u64).min(16) as u32;
        let larger = (tried < hopeless).then(|| best(tried..hopeless, usize::MAX)).flatten();
        larger.filter(|larger| larger.1 < found.1).unwrap_or(found)
    }

    /// Least-squares predictors of the residuals of `taps`, with pulse edges clipped.
    pub(super) fn fits(&self, taps: &[i32]) -> Result<Vec<lpc::Fit>> {
        let limit = 4_i32 << self.best_parameter(taps).0;
        let scale = (limit / i32::from(lpc::MAX_MAGNITUDE)).max(1).ilog2();
        let clip = |residual| (i32::from(residual).clamp(-limit, limit) >> scale) as i16;
        let mut values = with_capacity(lpc::MAX_ORDER + self.samples())?;
        values.resize(lpc::MAX_ORDER, 0);
        for window in &self.0 {
            values.extend(&window.residuals(taps)[..window.len]);
        }
        let kernel = Engine::default().kernel();
        kernel.vectorise_lightly(
            #[inline(always)]
            || values.iter_mut().for_each(|value| *value = clip(*value)),
        );
        Ok(lpc::fits(kernel.autocorrelation(&values)))
    }
}

/// The bits that codes take beyond `k + 1` each.
#[inline(always)]
fn extra_bits(values: &[u16; WINDOW], k: u32) -> u64 {
    let mut bits = 0_u16;
    for value in values {
        let quotient = value >> k;
        bits +=
            if quotient < ESCAPE_ZEROS as u16 { quotient } else { (ESCAPE_BITS - k - 1) as u16 };
    }
    bits.into()
}

impl Window {
    #[inline(always)]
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
    use crate::coding::prefilter::Prefilter;

    #[test]
    fn the_best_parameter_is_that_of_a_plain_count() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            // Two kinds of noise, so that the size need not have a single dip.
            let spreads = [0; 2].map(|_| 1_i32 << rng.u32(..16));
            let share = rng.f32();
            let noise = |_| {
                let spread = spreads[usize::from(rng.f32() < share)];
                rng.i32(-spread..spread) as i16
            };
            let samples: Vec<_> = (0..3000).map(noise).collect();
            let value = |index| zigzag(Prefilter(&[1, -1]).residual(&samples, index));
            let bits = |k| {
                (0..3000).map(|at| u64::from(crate::coding::rice::code::<16>(value(at), k).1)).sum()
            };
            let expected = (0..16).map(|k| (k, bits(k))).min_by_key(|&(_, bits)| bits);
            let excerpt = Excerpt::new(&samples, 3000, 3000).unwrap();
            assert_eq!(Some(excerpt.best_parameter(&[1, -1])), expected);
        }
    }
}
