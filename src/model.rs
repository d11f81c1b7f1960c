//! How an adaptive stream's values follow from its codes: what the format and its kernels share.

use crate::integer::Integer;
use crate::lpc::MAX_ORDER;

/// Residuals that share a Rice parameter.
pub(crate) const BLOCK: usize = 64;

/// Weights are in units of 2 to the minus this.
pub(crate) const WEIGHT_BITS: u32 = 7;

/// Runs of codes are padded to a multiple of 8, which is what a lane reads at a time.
pub(crate) fn padded(codes: usize) -> usize {
    codes.next_multiple_of(8)
}

/// How a stream's values follow from its residuals.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Model {
    /// Whether each step is from the value before, or from `base`.
    pub(crate) accumulates: bool,
    /// The value before the first.
    pub(crate) base: i64,
    /// Constant low bits: every step is shifted left by this.
    pub(crate) shift: u32,
    /// They predict a step from the steps before it, latest first.
    pub(crate) weights: [i16; MAX_ORDER],
    /// The block parameter before the first: 0 for a block of zeros, else `k + 1`.
    pub(crate) parameter: u8,
}

impl Model {
    pub(crate) fn order(&self) -> usize {
        self.weights.iter().rposition(|&weight| weight != 0).map_or(0, |last| last + 1)
    }

    /// The prediction from the last steps, oldest first.
    #[inline(always)]
    pub(crate) fn predict<T: Integer>(&self, history: &[T]) -> T {
        let mut sum = 1_i64 << (WEIGHT_BITS - 1);
        for (&step, &weight) in history[..MAX_ORDER].iter().zip(self.weights.iter().rev()) {
            sum = sum.wrapping_add(i64::from(weight).wrapping_mul(step.into()));
        }
        T::saturate(sum >> WEIGHT_BITS)
    }
}
