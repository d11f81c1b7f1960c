//! Undoes a prefilter in every lane at once.

use crate::coding::prefilter::Prefilter;
use crate::kernels::isa::Simd;

/// The inverse of a prefilter, in every lane at once.
pub(super) trait Inverse<S: Simd>: Copy {
    /// False if `next` returns residuals, to be inverted afterwards.
    const GIVES_SAMPLES: bool = true;
    fn next(&mut self, simd: S, residuals: S::Row) -> S::Row;
}

#[derive(Clone, Copy)]
pub(super) struct Delta<S: Simd>(pub(super) S::Row);

impl<S: Simd> Inverse<S> for Delta<S> {
    #[inline(always)]
    fn next(&mut self, simd: S, residuals: S::Row) -> S::Row {
        self.0 = simd.add(self.0, residuals);
        self.0
    }
}

/// The inverse of up to `N + 1` taps, of which the first is 1 or -1.
#[derive(Clone, Copy)]
pub(super) struct Feedback<S: Simd, const N: usize> {
    lead: S::Row,
    weights: [S::Row; N],
    history: [S::Row; N],
}

impl<S: Simd, const N: usize> Feedback<S, N> {
    #[inline(always)]
    pub(super) fn new(simd: S, prefilter: Prefilter<'_>) -> Self {
        let (lead, scalars) = prefilter.feedback::<N>();
        let history = [simd.splat(0); N];
        let mut weights = history;
        for (weight, scalar) in weights.iter_mut().zip(scalars) {
            *weight = simd.splat(scalar);
        }
        Self { lead: simd.splat(lead), weights, history }
    }
}

impl<S: Simd, const N: usize> Inverse<S> for Feedback<S, N> {
    #[inline(always)]
    fn next(&mut self, simd: S, residuals: S::Row) -> S::Row {
        let mut samples = simd.mul(residuals, self.lead);
        for age in (0..N).rev() {
            samples = simd.add(samples, simd.mul(self.history[age], self.weights[age]));
            self.history[age] = if age == 0 { samples } else { self.history[age - 1] };
        }
        samples
    }
}

/// Leaves the residuals to scalar code, for a prefilter that is too long for the lanes, or whose
/// first tap needs a division.
#[derive(Clone, Copy)]
pub(super) struct Deferred;

impl<S: Simd> Inverse<S> for Deferred {
    const GIVES_SAMPLES: bool = false;

    #[inline(always)]
    fn next(&mut self, _: S, residuals: S::Row) -> S::Row {
        residuals
    }
}

/// Evaluates `$body` with `$inverse` bound to the [`Inverse`] that suits a prefilter.
macro_rules! with_inverse {
    ($simd:expr, $prefilter:expr, $inverse:ident => $body:expr) => {{
        use $crate::kernels::classic::inverse::{Deferred, Delta, Feedback};
        let prefilter = $prefilter;
        if prefilter.is_delta() {
            let $inverse = Delta::<S>($simd.splat(0));
            $body
        } else if !prefilter.always_inverts() || prefilter.0.len() > 13 {
            let $inverse = Deferred;
            $body
        } else if prefilter.0.len() <= 4 {
            let $inverse = Feedback::<S, 3>::new($simd, prefilter);
            $body
        } else {
            let $inverse = Feedback::<S, 12>::new($simd, prefilter);
            $body
        }
    }};
}
pub(super) use with_inverse;
