//! The autocorrelation from which a linear predictor is fitted.
//!
//! Each row of values is multiplied by the rows that start one to eight values earlier. The 32-bit
//! sums are moved into wider totals before they can overflow, so every CPU gets the same result.

use bytemuck::Zeroable;

use crate::coding::lpc::{MAX_MAGNITUDE, MAX_ORDER};
use crate::kernels::Kernel;
use crate::kernels::isa::{Job, MAX_LANES, Simd};

/// How many products can be summed without overflowing 32 bits.
const RUN: usize = (i32::MAX as usize / (MAX_MAGNITUDE as usize).pow(2)) / MAX_LANES * MAX_LANES;

impl Kernel {
    /// `Σ values[i]·values[i - lag]` for each lag, over all but the first [`MAX_ORDER`] values.
    /// None may exceed [`MAX_MAGNITUDE`].
    pub(crate) fn autocorrelation(self, values: &[i16]) -> [f64; MAX_ORDER + 1] {
        self.run(Autocorrelation(values))
    }
}

struct Autocorrelation<'a>(&'a [i16]);

impl Job for Autocorrelation<'_> {
    type Output = [f64; MAX_ORDER + 1];

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Self::Output {
        let mut totals = [0.0; MAX_ORDER + 1];
        for start in (MAX_ORDER..self.0.len()).step_by(RUN) {
            let mut rest = &self.0[start - MAX_ORDER..self.0.len().min(start + RUN)];
            let mut sums = [S::Sums::zeroed(); MAX_ORDER + 1];
            while let Some(window) = rest.get(..MAX_ORDER + S::LANES) {
                add_row(simd, &mut sums, window);
                rest = &rest[S::LANES..];
            }
            if rest.len() > MAX_ORDER {
                let mut padded = [0; MAX_ORDER + MAX_LANES];
                padded[..rest.len()].copy_from_slice(rest);
                add_row(simd, &mut sums, &padded);
            }
            for (total, sums) in totals.iter_mut().zip(sums) {
                *total += f64::from(bytemuck::cast_slice::<_, i32>(&[sums]).iter().sum::<i32>());
            }
        }
        totals
    }
}

/// Adds the products of the row that follows the first [`MAX_ORDER`] values of `window`.
#[inline(always)]
fn add_row<S: Simd>(simd: S, sums: &mut [S::Sums; MAX_ORDER + 1], window: &[i16]) {
    let row = simd.load(&window[MAX_ORDER..]);
    for (lag, sums) in sums.iter_mut().enumerate() {
        *sums = simd.add_products(*sums, row, simd.load(&window[MAX_ORDER - lag..]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_gives_the_exact_sums() {
        let mut rng = fastrand::Rng::with_seed(1);
        let lengths = (0..100).chain(RUN..RUN + 50).chain([5 * RUN]);
        for (len, least) in lengths.flat_map(|len| [(len, -MAX_MAGNITUDE), (len, MAX_MAGNITUDE)]) {
            let values: Vec<_> = (0..len).map(|_| rng.i16(least..=MAX_MAGNITUDE)).collect();
            let expected: [f64; MAX_ORDER + 1] = std::array::from_fn(|lag| {
                (MAX_ORDER..len).map(|at| f64::from(values[at]) * f64::from(values[at - lag])).sum()
            });
            for kernel in Kernel::available() {
                assert_eq!(kernel.autocorrelation(&values), expected, "{kernel:?}, {len} values");
            }
        }
    }
}
