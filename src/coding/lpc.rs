//! Least-squares linear prediction. Only encoders use it, so its floats never decide a sample.
//!
//! Sums are integers and the rest is basic arithmetic, which gives the same result on every CPU.

pub(crate) const MAX_ORDER: usize = 8;

/// The largest magnitude that `Kernel::autocorrelation` accepts.
pub(crate) const MAX_MAGNITUDE: i16 = 1 << 10;

/// `x[i] ≈ Σ weights[j]·x[i-1-j]` over the first `order` weights.
#[derive(Clone, Copy)]
pub(crate) struct Fit {
    pub(crate) order: usize,
    pub(crate) weights: [f64; MAX_ORDER],
    /// The sum of the squared residuals.
    pub(crate) error: f64,
}

/// The fits of order 0 and up, by Levinson's recursion, for as long as it is stable.
pub(crate) fn fits(correlation: [f64; MAX_ORDER + 1]) -> Vec<Fit> {
    let mut fits = Vec::with_capacity(MAX_ORDER + 1);
    let mut fit = Fit { order: 0, weights: [0.0; MAX_ORDER], error: correlation[0] };
    fits.push(fit);
    // Written out, so that the weights stay in registers: a short stream spends much time here.
    macro_rules! extend_each {
        ($($order:literal)*) => { $(
            fit.extend::<$order>(&correlation);
            if fit.error.is_nan() || fit.error <= 0.0 {
                return fits;
            }
            fits.push(fit);
        )* };
    }
    extend_each!(0 1 2 3 4 5 6 7);
    fits
}

impl Fit {
    /// One iteration of Levinson's recursion, from order `ORDER` to the next.
    #[inline(always)]
    fn extend<const ORDER: usize>(&mut self, correlation: &[f64; MAX_ORDER + 1]) {
        let last = self.weights;
        let mut explained = 0.0;
        for j in 0..ORDER {
            explained += last[j] * correlation[ORDER - j];
        }
        let reflection = (correlation[ORDER + 1] - explained) / self.error;
        for j in 0..ORDER {
            self.weights[j] -= reflection * last[ORDER - 1 - j];
        }
        self.order = ORDER + 1;
        self.weights[ORDER] = reflection;
        self.error *= 1.0 - reflection * reflection;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn autocorrelation(values: &[i16]) -> [f64; MAX_ORDER + 1] {
        std::array::from_fn(|lag| {
            values.iter().zip(&values[lag..]).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
        })
    }

    #[test]
    fn a_known_process_is_recovered() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut values = vec![0_i16; 2];
        for index in 2..100_000 {
            let predicted = 0.9 * f64::from(values[index - 1]) - 0.5 * f64::from(values[index - 2]);
            values.push(predicted.round() as i16 + rng.i16(-100..=100));
        }
        let fit = fits(autocorrelation(&values))[3];
        for (found, expected) in fit.weights.iter().zip([0.9, -0.5, 0.0]) {
            assert!((found - expected).abs() < 0.02, "{:?}", fit.weights);
        }
    }

    #[test]
    fn silence_has_only_order_zero() {
        assert_eq!(fits(autocorrelation(&[0; 100])).len(), 1);
    }
}
