//! Turns the residuals of eight wide streams into their values, a row at a time.
//!
//! A row has one value of each stream. Every lane has its own weights, shift and last eight differences,
//! so the streams need not share a model.

use crate::coding::integer::Integer;
use crate::coding::lpc::MAX_ORDER;
use crate::coding::model::{Model, WEIGHT_BITS};
use crate::kernels::isa::{BATCH, WIDE_LANES, Wide, each_code, unroll};

/// Every lane's [`Model`] and its state.
pub(super) struct Predictor<S: Wide> {
    order: usize,
    weights: [S::Longs; MAX_ORDER],
    shift: S::Longs,
    /// All ones where differences accumulate.
    accumulates: S::Longs,
    level: S::Longs,
    /// Slot `i % 8` holds difference `i`.
    history: [S::Longs; MAX_ORDER],
}

impl<S: Wide> Predictor<S> {
    #[inline(always)]
    pub(super) fn new(simd: S, models: &[Model; WIDE_LANES]) -> Self {
        let zeros = [simd.splat_wide(0); MAX_ORDER];
        let mut weights = zeros;
        for (age, row) in weights.iter_mut().enumerate() {
            *row = simd.widen(&models.map(|model| i64::from(model.weights[age])));
        }
        Self {
            order: models.iter().map(Model::order).max().unwrap_or(0),
            weights,
            shift: simd.widen(&models.map(|model| i64::from(model.shift))),
            accumulates: simd.widen(&models.map(|model| -i64::from(model.accumulates))),
            level: simd.widen(&models.map(|model| model.base)),
            history: zeros,
        }
    }

    /// Replaces rows of zigzag residuals with their values.
    #[inline(always)]
    pub(super) fn apply<T: Integer>(&mut self, simd: S, rows: &mut [S::Longs; BATCH]) {
        let zero = simd.splat_wide(0);
        let one = simd.splat_wide(1);
        each_code!(at => {
            let sign = simd.sub_wide(zero, simd.and_wide(rows[at], one));
            rows[at] = simd.xor_wide(simd.right_by(rows[at], 1), sign);
        });
        match self.order {
            0 => {}
            1..=3 => self.add_predictions::<T, 3>(simd, rows),
            _ => self.add_predictions::<T, MAX_ORDER>(simd, rows),
        }
        each_code!(at => {
            let difference = simd.left_wide(rows[at], self.shift);
            rows[at] = simd.add_wide(self.level, difference);
            self.level = simd.add_wide(self.level, simd.and_wide(difference, self.accumulates));
        });
    }

    #[inline(always)]
    fn add_predictions<T: Integer, const ORDER: usize>(
        &mut self,
        simd: S,
        rows: &mut [S::Longs; BATCH],
    ) {
        each_code!(at => {
            let mut sum = simd.splat_wide(Model::ROUNDING);
            // The latest difference is added last, so that the other products need not wait for it.
            unroll!(age in 7 6 5 4 3 2 1 0 => {
                if age < ORDER {
                    let difference = self.history[(at + 7 - age) % MAX_ORDER];
                    sum = simd.add_wide(sum, simd.weigh_wide::<T>(difference, self.weights[age]));
                }
            });
            rows[at] = simd.add_wide(rows[at], simd.scale_wide::<T, WEIGHT_BITS>(sum));
            self.history[at] = rows[at];
        });
    }
}
