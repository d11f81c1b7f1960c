//! A second, slower fit of a stream's weights, for echoes, bursts and tones.
//!
//! The first fit takes a stream for steady noise. This one is least squares on the samples
//! themselves (the covariance method), each scaled by the size of the residuals around it. A
//! partition's bits grow with the logarithm of that size,
//! so a quiet sample counts as much as a loud one.
//!
//! The weights have few bits, so they are rounded together, to the whole steps that predict best.
//!
//! Every sum has a fixed order and uses only basic arithmetic, so every CPU finds the same weights.

use super::stream::MAX_COARSENESS;
use crate::coding::integer::Integer;
use crate::coding::lpc::MAX_ORDER;
use crate::coding::model::WEIGHT_BITS;
use crate::kernels::Kernel;

/// The consecutive samples that share a scale. It is short, so that a pulse's edge spoils few.
const RUN: usize = 16;

/// With a thousand samples, eight weights are within 0.01 bits a value of the best.
const MOST_RUNS: usize = 64;

/// A shorter stream would take over twice as long to encode.
pub(super) const FEWEST_VALUES: usize = 1024;

/// The partial sums in a dot product. The number is fixed, so that every kernel rounds alike.
const LANES: usize = 8;

/// Whether a second fit may win: prediction saves many bits on each value, so that small errors in
/// the weights matter, or the partitions' Rice parameters differ much. Noise with a few pulses, as
/// from germanium detectors and photomultipliers, shows neither.
#[inline(always)]
pub(super) fn looks_promising(bits_saved: f64, parameters: &[u8]) -> bool {
    let count = parameters.len() as u32;
    let sum: u32 = parameters.iter().map(|&parameter| u32::from(parameter)).sum();
    let deviations: u32 =
        parameters.iter().map(|&parameter| (count * u32::from(parameter)).abs_diff(sum)).sum();
    // The parameters lie on average more than 1 from their mean.
    bits_saved > 1.0 || deviations > count * count
}

/// Makes second fits rare in a series in which they save little.
///
/// It holds the bits that they have saved, less a price for each. One series is coded by one thread,
/// so the choices do not depend on the number of threads.
#[derive(Default)]
pub(super) struct Budget(i64);

impl Budget {
    /// A fit is worth its time if it saves 3% of the stream's bits.
    fn price(bits: u64) -> i64 {
        bits as i64 / 32
    }

    /// Whether to fit a stream of `bits`.
    /// A debt shrinks with each refusal, because the signal may change.
    pub(super) fn allows(&mut self, bits: u64) -> bool {
        let price = Self::price(bits);
        let is_allowed = self.0 >= -price;
        self.0 += if is_allowed { -price } else { price / 16 };
        is_allowed
    }

    pub(super) fn earn(&mut self, bits_saved: u64) {
        self.0 += bits_saved as i64;
    }
}

/// The weights for `differences`, which start with [`MAX_ORDER`] earlier ones. `residuals` are the
/// zigzag values that the best model so far leaves. There must be [`FEWEST_VALUES`] or more.
/// `None` if there are no useful weights.
pub(super) fn weights<T: Integer>(
    differences: &[T],
    residuals: &[T],
    kernel: Kernel,
) -> Option<[i16; MAX_ORDER]> {
    let sums = kernel.vectorise(
        #[inline(always)]
        || Sums::of(differences, residuals),
    );
    let mut factors = Factors::of(&sums);
    factors.reduce();
    (0..=MAX_COARSENESS)
        .find_map(|coarseness| factors.rounded_weights(coarseness))
        .filter(|weights| *weights != [0; MAX_ORDER])
}

/// The normal equations, summed over a sample of the stream.
struct Sums {
    /// `products[i][j]` is the weighted sum of `d[t - i]·d[t - j]`, for `i >= j`.
    products: [[f64; MAX_ORDER + 1]; MAX_ORDER + 1],
    count: usize,
}

impl Sums {
    #[inline(always)]
    fn of<T: Integer>(differences: &[T], residuals: &[T]) -> Self {
        let len = residuals.len();
        let runs = (len / (4 * RUN)).min(MOST_RUNS) / LANES * LANES;
        // A column for each run, with the differences before it.
        let mut table = [0.0; (MAX_ORDER + RUN) * MOST_RUNS];
        for run in 0..runs {
            let start = run * (len - RUN) / (runs - 1);
            let size = T::partition_sum(&residuals[start..][..RUN]).0;
            // Residuals of a count or two are mostly rounding, and cannot be made cheaper.
            let scale = 1.0 / (size + 4 * RUN as u64) as f64;
            for (row, &difference) in differences[start..][..MAX_ORDER + RUN].iter().enumerate() {
                table[row * runs + run] = Into::<i64>::into(difference) as f64 * scale;
            }
        }
        let rows = |first: usize, count: usize| &table[first * runs..][..count * runs];
        let mut products = [[0.0; MAX_ORDER + 1]; MAX_ORDER + 1];
        for i in 0..=MAX_ORDER {
            products[i][0] = dot(rows(MAX_ORDER - i, RUN), rows(MAX_ORDER, RUN));
            // Along a diagonal, each sum gains a row at the start and loses one at the end.
            for j in 1..=i {
                let (a, b) = (MAX_ORDER - i, MAX_ORDER - j);
                products[i][j] = products[i - 1][j - 1] + dot(rows(a, 1), rows(b, 1))
                    - dot(rows(a + RUN, 1), rows(b + RUN, 1));
            }
        }
        Self { products, count: runs * RUN }
    }
}

/// The lengths are a multiple of [`LANES`].
#[inline(always)]
fn dot(a: &[f64], b: &[f64]) -> f64 {
    let mut sums = [0.0; LANES];
    for (a, b) in a.as_chunks::<LANES>().0.iter().zip(b.as_chunks::<LANES>().0) {
        for lane in 0..LANES {
            sums[lane] += a[lane] * b[lane];
        }
    }
    sums.iter().sum()
}

/// The normal equations, factored. The weights `Σ c[i]·basis[i]` exceed the least error by
/// `Σ pivots[j]·(target[j] - Σ c[i]·lower[i][j])²`.
#[derive(Default)]
struct Factors {
    /// A triangle, whose diagonal of ones is not stored. Row `order` is the target.
    lower: [[f64; MAX_ORDER]; MAX_ORDER + 1],
    pivots: [f64; MAX_ORDER],
    basis: [[f64; MAX_ORDER]; MAX_ORDER],
    /// The number of weights that saves the most, after counting their bytes.
    order: usize,
}

impl Factors {
    /// Cholesky's method, a column at a time. Each column gives the error of one more order.
    fn of(&Sums { ref products, count }: &Sums) -> Self {
        let mut factors = Self::default();
        let Self { lower, pivots, basis, order } = &mut factors;
        let mut target = [0.0; MAX_ORDER];
        // Scaling the error by this costs about as many bits as one more weight.
        let penalty = 1.0 + 4.0 / count as f64;
        let mut error = products[0][0];
        let mut to_beat = error;
        for age in 0..MAX_ORDER {
            let scaled: [f64; MAX_ORDER] = std::array::from_fn(|at| lower[age][at] * pivots[at]);
            let explained = |row: &[f64]| (0..age).map(|at| row[at] * scaled[at]).sum::<f64>();
            let pivot = products[age + 1][age + 1] - explained(&lower[age]);
            // In a signal with no noise, the later differences may determine this one.
            if pivot <= 1e-12 * products[0][0] {
                break;
            }
            pivots[age] = pivot;
            basis[age][age] = 1.0;
            for older in age + 1..MAX_ORDER {
                lower[older][age] =
                    (products[older + 1][age + 1] - explained(&lower[older])) / pivot;
            }
            target[age] = (products[age + 1][0] - explained(&target)) / pivot;
            error -= target[age] * target[age] * pivot;
            to_beat /= penalty;
            if error < to_beat {
                (to_beat, *order) = (error, age + 1);
            }
        }
        lower[*order] = target;
        factors
    }

    /// Finds a basis in which rounding costs less, by the method of Lenstra, Lenstra and Lovász.
    ///
    /// In a narrow-band signal, one step in a single weight spoils the prediction, but some
    /// combinations of whole steps hardly change it. Those make the new basis.
    fn reduce(&mut self) {
        let Self { lower, pivots, basis, order } = self;
        let mut at = 1;
        // The limit bounds the time. The basis is valid after any step.
        for _ in 0..16 * MAX_ORDER {
            if at >= *order {
                break;
            }
            let before = at - 1;
            let steps = nearest(lower[at][before]);
            let overlap = lower[at][before] - steps;
            let pivot = pivots[at] + overlap * overlap * pivots[before];
            if pivot >= 0.5 * pivots[before] {
                at += 1;
                continue;
            }
            // Row `at`, less whole steps of the row before, is shorter than that row and goes first.
            for rows in [&mut lower[..], &mut basis[..]] {
                let shorter = std::array::from_fn(|j| rows[at][j] - steps * rows[before][j]);
                rows[at] = std::mem::replace(&mut rows[before], shorter);
            }
            let share = pivots[before] / pivot;
            (pivots[before], pivots[at]) = (pivot, pivots[at] * share);
            lower[before][before] = 0.0;
            lower[at][before] = overlap * share;
            for row in &mut lower[at + 1..=*order] {
                let rest = row[before] - overlap * row[at];
                (row[before], row[at]) = (row[at] + overlap * share * rest, rest);
            }
            at = before.max(1);
        }
    }

    /// Solves for the coefficients from the last to the first, and rounds each at once. So each
    /// makes up as well as it can for the rounding of those after it (Babai's nearest plane).
    /// `None` if a weight does not fit a byte.
    fn rounded_weights(&self, coarseness: u32) -> Option<[i16; MAX_ORDER]> {
        let unit = f64::from(1 << (WEIGHT_BITS - coarseness));
        let mut wanted = self.lower[self.order].map(|target| target * unit);
        let mut weights = [0.0; MAX_ORDER];
        for at in (0..self.order).rev() {
            let steps = nearest(wanted[at]);
            for j in 0..MAX_ORDER {
                wanted[j] -= steps * self.lower[at][j];
                weights[j] += steps * self.basis[at][j];
            }
        }
        let fit = weights.iter().all(|weight| (-128.0..=127.0).contains(weight));
        fit.then(|| weights.map(|weight| (weight as i16) << coarseness))
    }
}

/// Rounds without the call to a library that `f64::round` makes on x86-64.
fn nearest(value: f64) -> f64 {
    (value + 0.5_f64.copysign(value)) as i64 as f64
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::adaptive::plan::Planner;
    use crate::coding::integer::with_integer;

    /// About normal, with a deviation of 1.
    fn noise(rng: &mut Rng) -> f64 {
        (0..12).map(|_| rng.f64()).sum::<f64>() - 6.0
    }

    fn sampled<T: Integer>(len: usize, mut signal: impl FnMut(f64) -> f64) -> Vec<T> {
        (0..len).map(|at| T::saturate(signal(at as f64).round() as i64)).collect()
    }

    /// Two tones in noise, which ring down if `decay` is not 0.
    fn ringing<T: Integer>(rng: &mut Rng, len: usize, amplitude: f64, decay: f64) -> Vec<T> {
        let step = 0.6 + 0.3 * rng.f64();
        sampled(len, |at| {
            let tones = 0.6 * (step * at).sin() + 0.3 * (2.3 * step * at).cos();
            amplitude * (-decay * at / len as f64).exp() * tones + noise(rng)
        })
    }

    /// The bits with and without the second fit, and whether it was tried.
    fn outcome<T: Integer>(values: &[T], kernel: Kernel) -> (u64, u64, bool) {
        let mut planner = Planner::new(values.len(), kernel).unwrap();
        let mut budget = Budget::default();
        let with = planner.plan(values, Some(&mut budget)).bits(values);
        (with, planner.plan(values, None).bits(values), budget.0 != 0)
    }

    #[test]
    fn bursts_and_tones_shrink_alike_on_every_kernel() {
        for (bytes, amplitude) in [(1, 100.0), (2, 2e3), (2, 2e4), (4, 5e6), (8, 1e12)] {
            for (len, decay) in [(FEWEST_VALUES, 8.0), (3001, 12.0), (4096, 0.0), (16_000, 0.0)] {
                let ratio = with_integer!(bytes, size_ratio(len, amplitude, decay));
                // A burst of 8 bits is soon lost in the noise.
                let most = if bytes == 1 { 1.0 } else { 0.97 };
                assert!(ratio <= most, "{ratio}: {len} values, {amplitude}, {decay}");
            }
        }
    }

    fn size_ratio<T: Integer>(len: usize, amplitude: f64, decay: f64) -> f64 {
        let rng = &mut Rng::with_seed(1);
        let mut sum = 0.0;
        for _ in 0..8 {
            let values = ringing::<T>(rng, len, amplitude, decay);
            let expected @ (with, without, _) = outcome(&values, Kernel::available()[0]);
            for kernel in Kernel::available() {
                assert_eq!(outcome(&values, kernel), expected, "{kernel:?}");
            }
            assert!(with <= without);
            sum += with as f64 / without as f64;
        }
        sum / 8.0
    }

    #[test]
    fn germanium_and_photomultiplier_waveforms_get_no_second_fit() {
        let rng = &mut Rng::with_seed(2);
        for len in [1024, 2000, 5592, 8192].repeat(25) {
            let (start, height) = (len as f64 * (0.2 + 0.6 * rng.f64()), rng.f64());
            let pulse = |at: f64, rise: f64, fall: f64| {
                let age = (at - start).max(0.0);
                height * (1.0 - (-age / rise).exp()) * (-age / fall).exp()
            };
            let mut drift = 0.0;
            let germanium: Vec<i16> = sampled(len, |at| {
                drift = 0.6 * drift + 8.0 * noise(rng);
                drift + 4.0 * noise(rng) + 20_000.0 * pulse(at, 12.0, 25_000.0)
            });
            let photomultiplier =
                sampled(len, |at| 4.0 * noise(rng) + 600.0 * pulse(at, 2.0, 40.0));
            for values in [germanium, photomultiplier] {
                assert!(!outcome(&values, Kernel::available()[0]).2, "{len}, {start}, {height}");
            }
        }
    }

    #[test]
    fn fits_are_rare_while_they_save_nothing_and_resume_when_they_do() {
        let mut budget = Budget::default();
        assert_eq!((0..32).filter(|_| budget.allows(32_000)).count(), 3);
        let mut saves_5_percent = || budget.allows(32_000).then(|| budget.earn(1600)).is_some();
        assert!((0..32).any(|_| saves_5_percent()));
        assert!((0..32).all(|_| saves_5_percent()));
    }

    #[test]
    fn a_reduced_basis_rounds_the_weights_of_a_slow_tone_better() {
        let rng = &mut Rng::with_seed(3);
        let mut errors = [0.0; 2];
        for _ in 0..20 {
            let step = 0.05 + 0.1 * rng.f64();
            let differences: Vec<i32> = sampled(MAX_ORDER + 2000, |at| {
                1e4 * ((step * at).sin() + (1.7 * step * at).sin()) + noise(rng)
            });
            let mut factors = Factors::of(&Sums::of(&differences, &[0; 2000]));
            for error in &mut errors {
                let weights = factors.rounded_weights(2).unwrap();
                let model = crate::coding::model::Model { weights, ..Default::default() };
                for window in differences.windows(MAX_ORDER + 1) {
                    *error += f64::from(window[MAX_ORDER] - model.predict(window)).abs();
                }
                factors.reduce();
            }
        }
        assert!(errors[1] < 0.5 * errors[0], "{errors:?}");
    }

    #[test]
    fn singular_equations_give_usable_weights_or_none() {
        let fit = |pattern: &[i64]| {
            let differences: Vec<_> = pattern.iter().copied().cycle().take(2008).collect();
            weights(&differences, &[0; 2000], Kernel::available()[0])
        };
        assert_eq!(fit(&[0]), None);
        assert_eq!(fit(&[i64::MIN]), Some([128, 0, 0, 0, 0, 0, 0, 0]));
        assert_eq!(fit(&[5, -5]), Some([-128, 0, 0, 0, 0, 0, 0, 0]));
    }
}
