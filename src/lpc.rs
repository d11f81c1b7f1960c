//! Least-squares linear prediction. Only encoders use it, so its floats never decide a sample.
//!
//! Sums are integers and the rest is basic arithmetic, which gives the same result on every CPU.

pub(crate) const MAX_ORDER: usize = 8;

/// The largest magnitude that [`autocorrelation`] accepts.
pub(crate) const MAX_MAGNITUDE: i16 = 1 << 10;

/// `Σ values[i]·values[i - lag]` for each lag, over all but the first [`MAX_ORDER`] values.
#[inline(always)]
pub(crate) fn autocorrelation(values: &[i16]) -> [f64; MAX_ORDER + 1] {
    // So many products cannot overflow 32 bits.
    const RUN: usize = 1920;
    let mut sums = [0.0; MAX_ORDER + 1];
    for start in (MAX_ORDER..values.len()).step_by(RUN) {
        let run = &values[start..values.len().min(start + RUN)];
        for (lag, sum) in sums.iter_mut().enumerate() {
            let mut products = 0_i32;
            for (&now, &before) in run.iter().zip(&values[start - lag..]) {
                products = products.wrapping_add(i32::from(now) * i32::from(before));
            }
            *sum += f64::from(products);
        }
    }
    sums
}

/// `x[i] ≈ Σ weights[j]·x[i-1-j]` over the first `order` weights.
#[derive(Clone, Copy)]
pub(crate) struct Fit {
    pub(crate) order: usize,
    pub(crate) weights: [f64; MAX_ORDER],
    /// The sum of the squared residuals.
    pub(crate) error: f64,
}

/// The fits of order 0 and up, by Levinson's recursion, for as long as it is stable.
pub(crate) fn fits(correlation: [f64; MAX_ORDER + 1]) -> impl Iterator<Item = Fit> {
    let none = Fit { order: 0, weights: [0.0; MAX_ORDER], error: correlation[0] };
    std::iter::successors(Some(none), move |last| {
        let order = last.order;
        let explained: f64 = (0..order).map(|j| last.weights[j] * correlation[order - j]).sum();
        let reflection = (correlation.get(order + 1)? - explained) / last.error;
        let mut weights = last.weights;
        for (weight, mirror) in weights.iter_mut().zip(last.weights[..order].iter().rev()) {
            *weight -= reflection * mirror;
        }
        weights[order] = reflection;
        let error = last.error * (1.0 - reflection * reflection);
        (error > 0.0).then_some(Fit { order: order + 1, weights, error })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_known_process_is_recovered() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut values = vec![0_i16; 2];
        for index in 2..100_000 {
            let predicted = 0.9 * f64::from(values[index - 1]) - 0.5 * f64::from(values[index - 2]);
            values.push(predicted.round() as i16 + rng.i16(-100..=100));
        }
        let fit = fits(autocorrelation(&values)).nth(3).unwrap();
        for (found, expected) in fit.weights.iter().zip([0.9, -0.5, 0.0]) {
            assert!((found - expected).abs() < 0.02, "{:?}", fit.weights);
        }
    }

    #[test]
    fn silence_has_only_order_zero() {
        assert_eq!(fits(autocorrelation(&[0; 100])).count(), 1);
    }
}
