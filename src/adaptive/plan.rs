//! The encoder's choices for one stream: its predictor, and each partition's Rice parameter.
//!
//! None of this is part of the format. A later release may choose better.

use bytemuck::try_zeroed_vec;

use super::refit::{self, Budget};
use super::stream::MAX_COARSENESS;
use crate::base::error::Result;
use crate::base::memory::allocating;
use crate::coding::integer::{Integer, median, trailing_zeros};
use crate::coding::lpc::{self, MAX_ORDER};
use crate::coding::model::{Model, PARTITION, WEIGHT_BITS, padded};
use crate::kernels::Kernel;

pub(super) enum Plan<'a, T> {
    Constant,
    Raw,
    Coded(&'a Trial<T>),
}

impl<T> Plan<'_, T> {
    /// The estimated bits, for a stream of these values.
    pub(super) fn bits(&self, values: &[T]) -> u64 {
        match self {
            Self::Constant => 0,
            Self::Raw => 8 * size_of_val(values) as u64,
            Self::Coded(trial) => trial.bits,
        }
    }
}

/// A model with its residuals.
pub(super) struct Trial<T> {
    pub(super) model: Model,
    /// Zigzag values, padded with zeros.
    pub(super) values: Vec<T>,
    pub(super) parameters: Vec<u8>,
    /// The estimated bits of each partition, and of the whole stream.
    partition_bits: Vec<u16>,
    pub(super) bits: u64,
}

pub(super) struct Planner<T> {
    kernel: Kernel,
    /// [`MAX_ORDER`] zeros, then the differences of the values.
    differences: Vec<T>,
    clipped: Vec<i16>,
    best: Trial<T>,
    trial: Trial<T>,
}

impl<T: Integer> Planner<T> {
    pub(super) fn new(length: usize, kernel: Kernel) -> Result<Self> {
        let trial = || -> Option<_> {
            let values = try_zeroed_vec(padded(length)).ok()?;
            let partitions = length.div_ceil(PARTITION);
            let parameters = try_zeroed_vec(partitions).ok()?;
            let partition_bits = try_zeroed_vec(partitions).ok()?;
            Some(Trial { model: Model::default(), values, parameters, partition_bits, bits: 0 })
        };
        allocating(|| {
            let differences = try_zeroed_vec(MAX_ORDER + length).ok()?;
            let clipped = try_zeroed_vec(MAX_ORDER + length).ok()?;
            Some(Self { kernel, differences, clipped, best: trial()?, trial: trial()? })
        })
    }

    /// With a budget, the weights may be fitted a second time.
    pub(super) fn plan(&mut self, values: &[T], budget: Option<&mut Budget>) -> Plan<'_, T> {
        self.kernel.vectorise(
            #[inline(always)]
            || self.try_models(values, budget),
        )
    }

    #[inline(always)]
    fn try_models(&mut self, values: &[T], budget: Option<&mut Budget>) -> Plan<'_, T> {
        let len = values.len();
        let differences = &mut self.differences[MAX_ORDER + 1..MAX_ORDER + len];
        let mut changed = T::default();
        for ((difference, value), before) in differences.iter_mut().zip(&values[1..]).zip(values) {
            *difference = value.minus(*before);
            changed = changed | *difference;
        }
        let shift = trailing_zeros(changed);
        if shift == T::BITS {
            return Plan::Constant;
        } else if shift > 0 {
            differences.iter_mut().for_each(|difference| *difference = *difference >> shift);
        }

        let delta = Model { accumulates: true, base: values[0].into(), shift, ..Model::default() };
        // An odd stride seldom matches the row length of an image, which would bias the sample.
        let stride = (len / (3 * PARTITION)).min(7) | 1;
        let partitions = self.try_partitions(&delta, values, stride / 2, stride);
        let delta_bits = self.trial.bits;
        let correlation = self.correlate(len, partitions);
        let fitted = fitted_weights(correlation, len).map(|weights| Model { weights, ..delta });
        self.best.bits = u64::MAX;
        self.try_model(fitted.unwrap_or(delta), values);

        // Differences that are positively correlated suggest a counter. Negatively correlated
        // differences suggest noise around a constant level.
        let special = if correlation[1] > 0.6 * correlation[0] {
            let mut weights = [0; MAX_ORDER];
            weights[0] = 1 << WEIGHT_BITS;
            Some(Model { weights, ..delta })
        } else {
            (correlation[1] < -0.4 * correlation[0]).then(|| level(values, shift))
        };
        for model in [fitted.and(Some(delta)), special].into_iter().flatten() {
            if stride == 1 || self.may_win(&model, values, stride) {
                self.try_model(model, values);
            }
        }
        if let Some(budget) = budget
            && len >= refit::FEWEST_VALUES
        {
            let sampled = self.best.partition_bits[stride / 2..].iter().step_by(stride);
            let best_bits: u64 = sampled.take(partitions).map(|&bits| u64::from(bits)).sum();
            let saved =
                delta_bits.saturating_sub(best_bits) as f64 / (partitions * PARTITION) as f64;
            if refit::looks_promising(saved, &self.best.parameters[..len / PARTITION])
                && budget.allows(self.best.bits)
            {
                budget.earn(self.try_second_fit(delta, values));
            }
        }
        // A last stream that is short is coded at full length, with partitions of zeros.
        self.best.values[len..].fill(T::default());
        self.best.parameters[len.div_ceil(PARTITION)..].fill(0);
        let shrinks = self.best.bits < 8 * size_of_val(values) as u64;
        if shrinks { Plan::Coded(&self.best) } else { Plan::Raw }
    }

    /// Whether `model` does about as well as the best model so far, on every `stride`th partition.
    /// The sample includes the best model's most expensive partition, because fitted weights can do
    /// badly on a pulse.
    fn may_win(&mut self, model: &Model, values: &[T], stride: usize) -> bool {
        let whole = values.len() / PARTITION;
        let keys = (0..)
            .zip(&self.best.partition_bits[..whole])
            .map(|(at, &bits)| u32::from(bits) << 16 | at);
        let first = usize::from(keys.max().unwrap_or(0) as u16) % stride;
        self.try_partitions(model, values, first, stride);
        let best = self.best.partition_bits[first..whole].iter().step_by(stride);
        let weight_bits = 8 * self.best.model.order() as u64 / stride as u64;
        // Unweighted differences seldom beat fitted weights, so they get a smaller margin.
        let doubt = if model.accumulates && model.order() == 0 { 128 } else { 48 };
        let to_beat = best.map(|&bits| u64::from(bits)).sum::<u64>() + weight_bits;
        self.trial.bits <= to_beat + to_beat / doubt
    }

    /// Estimates every `stride`th partition from `first` on into `self.trial`, and returns how many
    /// partitions that was.
    #[inline(never)]
    fn try_partitions(
        &mut self,
        model: &Model,
        values: &[T],
        first: usize,
        stride: usize,
    ) -> usize {
        let mut len = 0;
        let end = values.len().max(PARTITION) + 1 - PARTITION;
        for start in (first * PARTITION..end).step_by(stride * PARTITION) {
            let partition = &values[start..values.len().min(start + PARTITION)];
            self.write_residuals(model, partition, start, len);
            len += partition.len();
        }
        self.judge(len);
        len.div_ceil(PARTITION)
    }

    /// Keeps a model if it is the best so far.
    fn try_model(&mut self, model: Model, values: &[T]) {
        self.judge_model(model, values);
        if self.trial.bits < self.best.bits {
            std::mem::swap(&mut self.trial, &mut self.best);
        }
    }

    /// Fits the weights again, and returns the bits that this saved.
    #[inline(never)]
    fn try_second_fit(&mut self, delta: Model, values: &[T]) -> u64 {
        let residuals = &self.best.values[..values.len()];
        let Some(weights) = refit::weights(&self.differences, residuals, self.kernel) else {
            return 0;
        };
        self.judge_model(Model { weights, ..delta }, values);
        let saved = self.best.bits.saturating_sub(self.trial.bits);
        // The bits are estimates, and more weights may slow the decoder, so a tie is not enough.
        if saved <= self.best.bits / 256 {
            return 0;
        }
        std::mem::swap(&mut self.trial, &mut self.best);
        saved
    }

    /// Judges a model on the whole stream, into `self.trial`.
    #[inline(never)]
    fn judge_model(&mut self, model: Model, values: &[T]) {
        self.write_residuals(&model, values, 0, 0);
        self.judge(values.len());
        self.trial.bits += 8 * model.order() as u64;
        self.trial.model = Model { parameter: self.trial.parameters[0], ..model };
    }

    /// Puts the residuals of `values`, which start at `start` in the stream, at `place` in `trial`.
    #[inline(never)]
    fn write_residuals(&mut self, model: &Model, values: &[T], start: usize, place: usize) {
        let differences = &self.differences[start..][..MAX_ORDER + values.len()];
        let out = &mut self.trial.values[place..][..values.len()];
        if model.order() > 0 {
            return self.kernel.predict(model, differences, out);
        }
        let (source, base, shift) = match model.accumulates {
            true => (&differences[MAX_ORDER..], T::default(), 0),
            false => (values, T::wrap(model.base), model.shift),
        };
        self.kernel.vectorise(
            #[inline(always)]
            move || {
                for (out, value) in out.iter_mut().zip(source) {
                    *out = (value.minus(base) >> shift).zigzag();
                }
            },
        );
    }

    /// Chooses the parameters for the first `len` residuals in `trial`, and counts their bits.
    #[inline(never)]
    fn judge(&mut self, len: usize) {
        // Only a small chunk has very short streams, and there a wider search takes little time.
        let trial = &mut self.trial;
        let is_short = self.clipped.len() < MAX_ORDER + 512;
        self.kernel.vectorise(
            #[inline(always)]
            || {
                let mut total = 0;
                let coded = len.next_multiple_of(PARTITION).min(trial.values.len());
                trial.values[len..coded].fill(T::default());
                let outcomes = trial.parameters.iter_mut().zip(&mut trial.partition_bits);
                for (partition, (parameter, bits)) in
                    trial.values[..coded].chunks(PARTITION).zip(outcomes)
                {
                    // A known length lets the compiler unroll the usual case.
                    let chosen = match <&[T; PARTITION]>::try_from(partition) {
                        Ok(whole) => choose_parameter(whole, is_short),
                        Err(_) => choose_parameter(partition, is_short),
                    };
                    *parameter = chosen.0;
                    *bits = chosen.1 as u16;
                    total += chosen.1;
                }
                trial.bits = total;
            },
        );
    }

    /// The autocorrelation of the differences, clipped at a few times their typical size. Without
    /// clipping, a few pulse edges would decide the fit, although the noise takes nearly all the
    /// bits. The typical size comes from the first `partitions` partitions of `self.trial`.
    #[inline(always)]
    fn correlate(&mut self, len: usize, partitions: usize) -> [f64; MAX_ORDER + 1] {
        let parameters = &self.trial.parameters[..partitions];
        let quarters =
            4 * parameters.iter().map(|&parameter| usize::from(parameter)).sum::<usize>()
                / parameters.len();
        let limit = ((4 + quarters as i128 % 4) << (quarters / 4) >> 2) as i64;
        let scale = (limit.ilog2() + 1).saturating_sub(lpc::MAX_MAGNITUDE.ilog2());
        // Small differences are scaled up instead, so that the taper does not round them away.
        let gain = 1 << lpc::MAX_MAGNITUDE.ilog2().saturating_sub(limit.ilog2() + 1);
        let low = T::saturate(-limit);
        let high = T::saturate(limit);
        // A third of a long stream fits it about as well as the whole does.
        let stretch = if len >= 4096 { 512 } else { len };
        let mut correlation = [0.0; MAX_ORDER + 1];
        for start in (0..len).step_by(3 * stretch) {
            let clipped = &mut self.clipped[..MAX_ORDER + stretch.min(len - start)];
            let stretch = &mut clipped[MAX_ORDER..];
            for (clipped, &difference) in
                stretch.iter_mut().zip(&self.differences[MAX_ORDER + start..])
            {
                *clipped = Into::<i64>::into(difference.max(low).min(high) >> scale) as i16 * gain;
            }
            taper(stretch);
            for (sum, part) in correlation.iter_mut().zip(self.kernel.autocorrelation(clipped)) {
                *sum += part;
            }
        }
        correlation
    }
}

/// Applies a window function that fades a stretch in and out. Abrupt ends would cause spectral
/// leakage, which hides the weak frequencies of a narrow-band signal.
#[inline(always)]
fn taper(stretch: &mut [i16]) {
    const RAMP: usize = 64;
    // The smoothstep function, in units of 2⁻¹⁵.
    const RISING: [i16; RAMP] = {
        let mut ramp = [0; RAMP];
        let mut at = 0;
        while at < RAMP {
            ramp[at] = (at * at * (3 * RAMP - 2 * at) / 8) as i16;
            at += 1;
        }
        ramp
    };
    let fade = |value: &mut i16, weight: &i16| {
        *value = ((i32::from(2 * *value) * i32::from(*weight)) >> 16) as i16
    };
    if let Some(last) = stretch.len().checked_sub(RAMP).filter(|&last| last >= 3 * RAMP) {
        stretch.iter_mut().zip(&RISING).for_each(|(value, weight)| fade(value, weight));
        stretch[last..]
            .iter_mut()
            .zip(RISING.iter().rev())
            .for_each(|(value, weight)| fade(value, weight));
    }
}

/// The model that predicts a constant level, the median. The median is one of the values, so it has
/// their constant low bits.
#[inline(never)]
fn level<T: Integer>(values: &[T], shift: u32) -> Model {
    let offsets: [T; 63] =
        std::array::from_fn(|at| values[at * values.len() / 63].minus(values[0]));
    Model { base: values[0].plus(median(offsets)).into(), shift, ..Model::default() }
}

/// A partition's parameter, and about how many bits its codes take.
#[inline(always)]
fn choose_parameter<T: Integer>(partition: &[T], searches_widely: bool) -> (u8, u64) {
    let (sum, has_outlier) = T::partition_sum(partition);
    if sum == 0 {
        return (0, 0);
    }
    let len = partition.len() as u64;
    let k = ((sum + sum / 16) / len).max(1).ilog2().min(T::MAX_K);
    if has_outlier || k > 55 {
        // An outlier inflates the mean. One escape may be cheaper than a wider code for every
        // value, so smaller parameters are tried too.
        let mut tried = 0..=(k + 1).min(T::MAX_K);
        if T::BITS > 16 {
            // There are too many parameters to try. The mean of the logarithms is robust to
            // outliers, and is close to the best one.
            let digits: u32 =
                partition.iter().map(|value| u64::BITS - value.unsigned().leading_zeros()).sum();
            let near = (digits / len as u32).clamp(1, T::MAX_K - 1);
            tried = match searches_widely {
                true => near.saturating_sub(3)..=*tried.end(),
                false => near - 1..=near + 1,
            };
        }
        let mut best = (T::partition_bits(partition, k), k);
        for k in tried {
            best = best.min((T::partition_bits(partition, k), k));
        }
        return (best.1 as u8 + 1, best.0.into());
    }
    // Rounding the quotients down saves up to half a bit each.
    let quotients = (sum >> k).saturating_sub((len - (len >> k)) / 2);
    (k as u8 + 1, len * u64::from(k + 1) + quotients)
}

/// The quantised weights of the predictor order that saves the most, after counting the bytes of
/// the weights. `None` if no order saves anything.
fn fitted_weights(correlation: [f64; MAX_ORDER + 1], len: usize) -> Option<[i16; MAX_ORDER]> {
    // Scaling the error by this costs about as many bits as one more weight.
    let penalty = 1.0 + 12.0 / len as f64;
    let mut least = f64::INFINITY;
    let mut factor = 1.0;
    let mut improvements = lpc::fits(correlation);
    improvements.retain(|fit| {
        let cost = fit.error * factor;
        factor *= penalty;
        let improves = cost < least;
        least = least.min(cost);
        improves
    });
    let quantised =
        |fit: &lpc::Fit| (0..=MAX_COARSENESS).find_map(|coarseness| quantise(fit, coarseness));
    improvements.iter().rev().find_map(quantised).filter(|weights| *weights != [0; MAX_ORDER])
}

fn quantise(fit: &lpc::Fit, coarseness: u32) -> Option<[i16; MAX_ORDER]> {
    let mut weights = [0; MAX_ORDER];
    // Each weight's rounding error is carried into the next weight. That preserves their sum, which
    // decides how well a slope is predicted.
    let mut wanted = 0.0;
    for (weight, exact) in weights.iter_mut().zip(&fit.weights[..fit.order]) {
        wanted += exact * f64::from(1 << (WEIGHT_BITS - coarseness));
        let rounded = i8::try_from((wanted + 0.5_f64.copysign(wanted)) as i32).ok()?;
        wanted -= f64::from(rounded);
        *weight = i16::from(rounded) << coarseness;
    }
    Some(weights)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wide_search_finds_the_best_parameter_beside_a_pulse() {
        for loud in 1..6 {
            let partition: [i32; PARTITION] =
                std::array::from_fn(|at| if at < loud { 1 << 28 } else { 3 + at as i32 % 5 });
            let least = (0..=i32::MAX_K).map(|k| i32::partition_bits(&partition, k)).min().unwrap();
            assert_eq!(choose_parameter(&partition, true).1, u64::from(least));
        }
    }
}
