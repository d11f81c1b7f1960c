//! Looks at a small, even sample of a series: cheap counts first, and trial coding on demand.

use std::cell::OnceCell;

use super::nesting::Hints;
use crate::adaptive::plan::Planner;
use crate::adaptive::preprocess::Preprocessor;
use crate::adaptive::sampling::starts;
use crate::adaptive::series::Series;
use crate::base::error::Result;
use crate::coding::integer::{Integer, trailing_zeros};
use crate::kernels::Kernel;

/// The values in a window for counting, and in a stretch for trial coding.
const WINDOW: usize = 64;
pub(super) const STRETCH: usize = 512;

pub(super) fn stretch_starts(total: usize) -> impl Iterator<Item = usize> + Clone {
    starts(total, STRETCH, (total / (32 * STRETCH)).clamp(2, 16))
}

/// A base-2 logarithm accurate to 0.01. The system's own `log2` may round differently on each
/// platform, which would change the encoder's choices.
#[inline(always)]
pub(super) fn log2(value: f64) -> f64 {
    let bits = value.to_bits();
    let fraction = f64::from_bits(bits & ((1 << 52) - 1) | 1.0_f64.to_bits()) - 1.0;
    let curve = fraction * (1.0 - fraction) * (0.4228 - 0.1564 * fraction);
    f64::from((bits >> 52) as i32 - 1023) + fraction + curve
}

/// The approximate bits that a residual takes, up to a constant.
#[inline(always)]
pub(super) fn magnitude<T: Integer>(residual: T) -> u32 {
    let size = residual.zigzag().unsigned();
    if T::BITS <= 16 {
        // The bit length is read from a float's exponent, because not every instruction set counts
        // leading zeros in vectors.
        ((2 * size as i32 + 1) as f32).to_bits() / (1 << 23) - 127
    } else {
        u64::BITS - size.leading_zeros()
    }
}

pub(super) struct Probe<'a, T> {
    pub(super) values: &'a [T],
    pub(super) hints: Hints,
    pub(super) kernel: Kernel,
    /// The low bits that are constant in the sample.
    pub(super) shift: u32,
    /// How many differences between neighbours were sampled. Of those, `still` are zero, `least`
    /// are the smallest that the constant low bits allow, and `far` are over about 16 times that.
    pub(super) differences: usize,
    pub(super) still: usize,
    pub(super) least: usize,
    pub(super) far: usize,
    rate: OnceCell<f64>,
    /// The entropy coder's estimated bits for each value, computed on first use.
    pub(super) entropy: OnceCell<f64>,
}

impl<'a, T: Integer> Probe<'a, T> {
    pub(super) fn new(values: &'a [T], hints: Hints, kernel: Kernel) -> Self {
        let mut probe = Self {
            values,
            hints,
            kernel,
            shift: 0,
            differences: 0,
            still: 0,
            least: 0,
            far: 0,
            rate: OnceCell::new(),
            entropy: OnceCell::new(),
        };
        [probe.differences, probe.still, probe.least, probe.far] = kernel.vectorise_lightly(
            #[inline(always)]
            || probe.count_differences(),
        );
        probe
    }

    /// The sampled windows. Each has [`WINDOW`] differences, and so one more value.
    #[inline(always)]
    pub(super) fn windows(&self) -> impl Iterator<Item = &'a [T; WINDOW + 1]> + Clone {
        let values = self.values;
        let count = (self.values.len() / (64 * WINDOW)).clamp(4, 64);
        starts(values.len(), WINDOW + 1, count)
            .filter_map(move |start| values[start..].first_chunk())
    }

    #[inline(always)]
    fn count_differences(&mut self) -> [usize; 4] {
        let mut changed = T::default();
        for window in self.windows() {
            for at in 0..WINDOW {
                changed = changed | window[at + 1].minus(window[at]);
            }
        }
        let shift = trailing_zeros(changed).min(T::BITS - 1);
        self.shift = shift;
        let mut counts = [0; 4];
        for window in self.windows() {
            let mut still = 0_u8;
            let mut least = 0_u8;
            let mut far = 0_u8;
            for at in 0..WINDOW {
                let size = (window[at + 1].minus(window[at]) >> shift).zigzag();
                still += u8::from(size == T::default());
                least += u8::from((size == T::wrap(1)) | (size == T::wrap(2)));
                far += u8::from(size >> 5 != T::default());
            }
            for (count, more) in counts.iter_mut().zip([WINDOW as u8, still, least, far]) {
                *count += usize::from(more);
            }
        }
        counts
    }

    /// The bits for each value that Rice-coded streams would take.
    pub(super) fn rate(&self) -> Result<f64> {
        if let Some(&rate) = self.rate.get() {
            return Ok(rate);
        }
        rate(self.values, self.hints, self.kernel).map(|rate| *self.rate.get_or_init(|| rate))
    }

    /// Like [`Probe::rate`], for the output of a transform. It is sampled at the same positions.
    pub(super) fn rate_of<U: Integer>(&self, values: &[U]) -> Result<f64> {
        rate(values, self.hints.of::<U>(), self.kernel)
    }
}

pub(super) fn rate<T: Integer>(values: &[T], hints: Hints, kernel: Kernel) -> Result<f64> {
    let data = bytemuck::cast_slice(values);
    let len = values.len().min(STRETCH);
    let series = Series { element: hints.element, stream_length: len, row: hints.row };
    let preprocessor = Preprocessor::choose::<T>(series, data, kernel);
    let mut meter = Meter::new(kernel)?;
    let mut bits = 0.0;
    let mut count = 0;
    for start in stretch_starts(values.len()) {
        let mut stretch = [T::default(); STRETCH];
        preprocessor.load(data, start, &mut stretch[..len], kernel);
        bits += meter.bits(&stretch[..len]);
        count += len;
    }
    Ok(bits / count as f64)
}

/// Measures the Rice-coded size of stretches of integers.
pub(super) struct Meter<T>(Planner<T>);

impl<T: Integer> Meter<T> {
    pub(super) fn new(kernel: Kernel) -> Result<Self> {
        Planner::new(STRETCH, kernel).map(Self)
    }

    pub(super) fn bits(&mut self, stretch: &[T]) -> f64 {
        if stretch.is_empty() { 0.0 } else { self.0.plan(stretch, None).bits(stretch) as f64 }
    }
}
