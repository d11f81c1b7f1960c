//! Fits each row's weights by least squares, on the differences within a sample of the rows.

use crate::adaptive::sampling::starts;
use crate::adaptive::transforms::probe::log2;
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use crate::kernels::Kernel;

pub(super) const MAX_WEIGHTS: usize = 8;
/// Weights are fixed-point numbers with this many fractional bits.
pub(super) const WEIGHT_BITS: u32 = 6;

const ROWS: usize = MAX_WEIGHTS + 1;
const RUN: usize = 32;
/// Sums use this many partial sums on every CPU, so that their rounding is the same everywhere.
const WIDTH: usize = 16;

#[derive(Clone, Copy, Default)]
pub(super) struct Weights([i8; MAX_WEIGHTS]);

impl Weights {
    pub(super) fn as_slice(&self) -> &[i8] {
        &self.0[..self.0.iter().rposition(|&weight| weight != 0).map_or(0, |last| last + 1)]
    }
}

/// Fills a sample with differences from the row that has this number.
type Sampler<'a> = &'a dyn Fn(usize, &mut [[f32; RUN]]);

fn sampler<T: Integer>(
    values: &[T],
    length: usize,
    kernel: Kernel,
) -> impl Fn(usize, &mut [[f32; RUN]]) {
    // Wide values are scaled down, so that their squares fit a float.
    let scale = if T::BITS == 64 { 1e-9 } else { 1.0 };
    move |row, sample| {
        let rest = &values[row * length..];
        kernel.vectorise_lightly(
            #[inline(always)]
            || {
                for (start, run) in starts(length, RUN + 1, sample.len()).zip(sample) {
                    let Some(values) =
                        rest.get(start..).and_then(<[T]>::first_chunk::<{ RUN + 1 }>)
                    else {
                        *run = [0.0; RUN];
                        continue;
                    };
                    for at in 0..RUN {
                        run[at] =
                            Into::<i64>::into(values[at + 1].minus(values[at])) as f32 * scale;
                    }
                }
            },
        );
    }
}

/// Rows of `length` values of any type. All that follows works on floats, and is compiled once.
#[derive(Clone, Copy)]
struct Rows<'a> {
    sampler: Sampler<'a>,
    length: usize,
    /// Whether the sampler scales the values down.
    is_scaled: bool,
}

/// The samples of the last few rows, and the dot product of each with itself and with the rows
/// before it.
struct Window<'a> {
    rows: Rows<'a>,
    runs: usize,
    samples: &'a mut [f32],
    products: [[f64; ROWS]; ROWS],
    seen: usize,
}

impl Window<'_> {
    fn over<R>(
        rows: Rows<'_>,
        most_runs: usize,
        body: impl FnOnce(&mut Window<'_>) -> R,
    ) -> Result<R> {
        let runs = (rows.length / (RUN + 1)).min(most_runs);
        with_values(ROWS * runs * RUN, |samples| {
            body(&mut Window { rows, runs, samples, products: [[0.0; ROWS]; ROWS], seen: 0 })
        })
    }

    /// The sample of the row `age` before the latest.
    #[inline(always)]
    fn sample(&self, age: usize) -> &[f32] {
        &self.samples[(self.seen - 1 - age) % ROWS * self.runs * RUN..][..self.runs * RUN]
    }

    /// The dot product of the rows that are `a` and `b` rows before the latest.
    #[inline(always)]
    fn product(&self, a: usize, b: usize) -> f64 {
        self.products[(self.seen - 1 - a.min(b)) % ROWS][a.abs_diff(b)]
    }

    #[inline(always)]
    fn push(&mut self, row: usize) {
        let sample = &mut self.samples[self.seen % ROWS * self.runs * RUN..][..self.runs * RUN];
        (self.rows.sampler)(row, sample.as_chunks_mut().0);
        self.seen += 1;
        for age in 0..ROWS.min(self.seen) {
            let mut sums = [0.0; WIDTH];
            for (a, b) in self
                .sample(0)
                .as_chunks::<WIDTH>()
                .0
                .iter()
                .zip(self.sample(age).as_chunks::<WIDTH>().0)
            {
                for at in 0..WIDTH {
                    sums[at] += a[at] * b[at];
                }
            }
            self.products[(self.seen - 1) % ROWS][age] =
                std::hint::black_box(sums).iter().map(|&sum| f64::from(sum)).sum();
        }
    }

    /// The weights for the latest row, by greedy forward selection: earlier rows are added one at a
    /// time, while each saves more than the byte of its weight.
    #[inline(always)]
    fn fit(&self) -> Weights {
        let rows = ROWS.min(self.seen);
        let mut matrix = [[0.0; ROWS]; ROWS];
        for (a, line) in matrix[..rows].iter_mut().enumerate() {
            for (b, product) in line[..rows].iter_mut().enumerate() {
                *product = self.product(a, b);
            }
        }
        let samples = (self.runs * RUN) as f64;
        // Rounding to integers adds noise, so there is no gain below that level. A small gain can
        // also be due to chance.
        let floor = if self.rows.is_scaled { 0.0 } else { samples / 4.0 };
        let least_gain = 6.0 / samples + 24.0 / self.rows.length as f64;
        let original = matrix;
        let mut taken = [false; ROWS];
        for _ in 1..rows {
            let gain = |row: usize| matrix[row][0] * matrix[row][0] / matrix[row][row];
            let open = (1..rows)
                .filter(|&row| !taken[row] && matrix[row][row] > 1e-5 * original[row][row]);
            let Some(best) = open
                .max_by(|&a, &b| gain(a).total_cmp(&gain(b)))
                .filter(|&best| gain(best) > least_gain * (matrix[0][0].max(0.0) + floor))
            else {
                break;
            };
            // Gauss-Jordan elimination, which leaves the weights in column 0.
            let inverse = 1.0 / matrix[best][best];
            let pivot = matrix[best].map(|entry| entry * inverse);
            for line in &mut matrix {
                let factor = line[best];
                line.iter_mut().zip(pivot).for_each(|(entry, pivot)| *entry -= factor * pivot);
            }
            matrix[best] = pivot;
            taken[best] = true;
        }
        let quantised = |row: usize| (matrix[row][0] * f64::from(1 << WEIGHT_BITS)).round() as i8;
        Weights(std::array::from_fn(|age| if taken[age + 1] { quantised(age + 1) } else { 0 }))
    }

    /// The approximate bits for each value of the latest row. Unlike a sum of squares, this is not
    /// dominated by pulses.
    #[inline(always)]
    fn rate(&self, weights: &[i8]) -> f64 {
        let floor = if self.rows.is_scaled { 1e-9 } else { 0.5 };
        let mut bits = 0.0;
        for run in 0..self.runs {
            let mut residuals = self.sample(0).as_chunks::<RUN>().0[run];
            for (age, &weight) in weights.iter().enumerate() {
                let source = &self.sample(age + 1).as_chunks::<RUN>().0[run];
                let weight = f32::from(weight) / (1 << WEIGHT_BITS) as f32;
                residuals
                    .iter_mut()
                    .zip(source)
                    .for_each(|(residual, source)| *residual -= weight * source);
            }
            // A float's bits, read as an integer, are nearly proportional to its logarithm.
            let logarithms: u32 =
                residuals.iter().map(|residual| (residual.abs() + floor).to_bits() >> 8).sum();
            bits += f64::from(logarithms) / f64::from(1 << 15);
        }
        bits / (self.runs * RUN) as f64 - 127.0 - log2(floor.into())
    }
}

/// Whether mixing saves at least the given share of the bits, on a few neighbouring rows.
pub(super) fn looks_promising<T: Integer>(
    values: &[T],
    length: usize,
    can_subtract: bool,
    share: f64,
    kernel: Kernel,
) -> Result<bool> {
    let rows = Rows { sampler: &sampler(values, length, kernel), length, is_scaled: T::BITS == 64 };
    middle_rows_gain(rows, values.len(), can_subtract, share, kernel)
}

fn middle_rows_gain(
    source: Rows<'_>,
    total: usize,
    can_subtract: bool,
    share: f64,
    kernel: Kernel,
) -> Result<bool> {
    let rows = total.div_ceil(source.length);
    let tried = rows.min(ROWS);
    let runs = (total / (512 * RUN)).clamp(3, 8);
    Window::over(source, runs, |window| {
        kernel.vectorise_lightly(
            #[inline(always)]
            || {
                let mut unmixed = 0.0;
                let mut subtracted = 0.0;
                let mut mixed = 0.0;
                for row in (rows - tried) / 2..(rows - tried) / 2 + tried {
                    window.push(row);
                    if window.seen > 1 {
                        let weights = window.fit();
                        let alone = window.rate(&[]);
                        unmixed += alone;
                        subtracted +=
                            if can_subtract { window.rate(&[1 << WEIGHT_BITS]) } else { alone };
                        mixed += if weights.as_slice().is_empty() {
                            alone
                        } else {
                            window.rate(weights.as_slice())
                        };
                    }
                }
                // A code takes about a bit more than `rate` counts.
                let before = unmixed.min(subtracted);
                before - mixed > share * (before + (tried - 1) as f64) + 0.05 * tried as f64
            },
        )
    })
}

/// The weights of every row, the first included.
pub(super) fn weights<T: Integer>(
    values: &[T],
    length: usize,
    kernel: Kernel,
) -> Result<Vec<Weights>> {
    let rows = Rows { sampler: &sampler(values, length, kernel), length, is_scaled: T::BITS == 64 };
    fit_every_row(rows, values.len().div_ceil(length), kernel)
}

fn fit_every_row(source: Rows<'_>, rows: usize, kernel: Kernel) -> Result<Vec<Weights>> {
    let mut weights = with_capacity(rows)?;
    Window::over(source, (source.length / (8 * RUN)).clamp(8, 64), |window| {
        kernel.vectorise_lightly(
            #[inline(always)]
            || {
                for row in 0..rows {
                    window.push(row);
                    let fitted = window.fit();
                    let helps = fitted.as_slice().is_empty()
                        || window.rate(fitted.as_slice()) < window.rate(&[]);
                    weights.push(if helps { fitted } else { Weights::default() });
                }
            },
        );
    })?;
    Ok(weights)
}
