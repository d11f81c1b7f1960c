//! Runs of neighbouring values from all over a series. They are widened to 64 bits, so that the
//! code that studies them is compiled once for all types.

use crate::adaptive::sampling::starts;
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::coding::integer::Integer;

/// The pairs of neighbours in a run.
pub(super) const RUN: usize = 8;

/// Some neighbouring bits of a value, taken as a signed number.
#[derive(Clone, Copy)]
pub(super) struct Bits {
    pub(super) lowest: u32,
    pub(super) count: u32,
}

impl Bits {
    /// The difference between these bits of `value` and of `before`,
    /// wrapped to the same number of bits.
    #[inline(always)]
    pub(super) fn difference(self, value: i64, before: i64) -> i64 {
        let unused = i64::BITS - self.count;
        (value >> self.lowest).wrapping_sub(before >> self.lowest) << unused >> unused
    }
}

pub(super) struct Sample {
    pub(super) runs: Vec<[i64; RUN + 1]>,
    /// The series' first value, and its length.
    pub(super) first: i64,
    pub(super) total: usize,
}

impl Sample {
    /// Samples about `size` values. The series must be longer than one run.
    #[inline(never)]
    pub(super) fn new<T: Integer>(values: &[T], size: usize) -> Result<Self> {
        let mut runs = with_capacity(size / RUN)?;
        let starts = starts(values.len(), RUN + 1, size / RUN);
        runs.extend(starts.map(|start| std::array::from_fn(|at| values[start + at].into())));
        Ok(Self { runs, first: values[0].into(), total: values.len() })
    }

    /// The mean bit length of the differences between unrelated values,
    /// and of those between neighbours.
    pub(super) fn mean_digits(&self, bits: Bits) -> [f64; 2] {
        let digits = |a, b| i64::BITS - bits.difference(a, b).unsigned_abs().leading_zeros();
        let others = self.runs.iter().cycle().skip(self.runs.len() / 2);
        let mut sums = [0; 2];
        for (run, other) in self.runs.iter().zip(others) {
            for at in 0..RUN {
                sums[0] += digits(run[at], other[at]);
                sums[1] += digits(run[at], run[at + 1]);
            }
        }
        sums.map(|sum| f64::from(sum) / (RUN * self.runs.len()) as f64)
    }

    /// The sampled residuals in ascending order. Each is a value minus the one before it, or minus
    /// the first value of the series.
    pub(super) fn sorted_residuals(&self, bits: Bits, from_neighbour: bool) -> Result<Vec<i64>> {
        let mut residuals = with_capacity(self.runs.len() * RUN)?;
        for run in &self.runs {
            let before = |at: usize| if from_neighbour { run[at] } else { self.first };
            residuals.extend((0..RUN).map(|at| bits.difference(run[at + 1], before(at))));
        }
        residuals.sort_unstable();
        Ok(residuals)
    }
}
