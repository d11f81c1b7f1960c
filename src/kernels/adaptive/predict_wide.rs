//! Turns the residuals of eight wide streams into their values, a row at a time.

use std::array::from_fn;

use crate::integer::Integer;
use crate::kernels::Kernel;
use crate::kernels::isa::{Job, Simd, WIDE_LANES, Wide};
use crate::lpc::MAX_ORDER;
use crate::model::{Model, WEIGHT_BITS};

pub(super) const LANES: usize = WIDE_LANES;

type Row = [i64; LANES];

/// Every lane's [`Model`] and its state, as 64-bit numbers whatever the values' width.
pub(super) struct Predictor {
    order: usize,
    weights: [Row; MAX_ORDER],
    shift: Row,
    /// All ones where steps accumulate.
    accumulates: Row,
    level: Row,
    /// Slot `i % 8` holds step `i`.
    history: [Row; MAX_ORDER],
}

impl Predictor {
    pub(super) fn new(models: &[Model; LANES]) -> Self {
        Self {
            order: models.iter().map(Model::order).max().unwrap_or(0),
            weights: from_fn(|age| models.map(|model| model.weights[age].into())),
            shift: models.map(|model| model.shift.into()),
            accumulates: models.map(|model| -i64::from(model.accumulates)),
            level: models.map(|model| model.base),
            history: [[0; LANES]; MAX_ORDER],
        }
    }
}

impl Kernel {
    /// `rows` holds a multiple of 8 zigzag residuals for each lane, which count only where `mask` is set.
    pub(super) fn predict_lanes<T: Integer>(
        self,
        predictor: &mut Predictor,
        mask: [T; LANES],
        rows: &mut [[T; LANES]],
    ) {
        self.run(PredictLanes { predictor, mask, rows });
    }
}

struct PredictLanes<'a, T> {
    predictor: &'a mut Predictor,
    mask: [T; LANES],
    rows: &'a mut [[T; LANES]],
}

impl<T: Integer> Job for PredictLanes<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        for row in self.rows.iter_mut() {
            for (value, mask) in row.iter_mut().zip(self.mask) {
                *value = (*value & mask).unzigzag();
            }
        }
        match self.predictor.order {
            0 => self.with_order::<S, 0>(simd),
            1..=3 => self.with_order::<S, 3>(simd),
            _ => self.with_order::<S, MAX_ORDER>(simd),
        }
    }
}

impl<T: Integer> PredictLanes<'_, T> {
    #[inline(always)]
    fn with_order<S: Wide, const ORDER: usize>(self, simd: S) {
        let Predictor { weights, shift, accumulates, level, history, .. } = self.predictor;
        let (shift, accumulates, mut sum_so_far) =
            (simd.widen(shift), simd.widen(accumulates), simd.widen(level));
        let rounding = simd.widen(&[Model::ROUNDING; LANES]);
        let (mut factors, mut steps) = ([rounding; MAX_ORDER], [rounding; MAX_ORDER]);
        for age in 0..MAX_ORDER {
            (factors[age], steps[age]) = (simd.widen(&weights[age]), simd.widen(&history[age]));
        }
        for eight in self.rows.as_chunks_mut::<MAX_ORDER>().0 {
            crate::kernels::isa::unroll!(at in 0 1 2 3 4 5 6 7 => {
                let mut step = simd.widen(&eight[at]);
                if ORDER > 0 {
                    let mut sum = rounding;
                    // The latest step last: it has only just been made.
                    for age in (0..ORDER).rev() {
                        sum = simd.add_wide(sum, simd.weigh_wide::<T>(steps[(at + 7 - age) % MAX_ORDER], factors[age]));
                    }
                    step = simd.add_wide(step, simd.scale_wide::<T, WEIGHT_BITS>(sum));
                    steps[at] = step;
                }
                let step = simd.shift_wide(step, shift);
                eight[at] = simd.narrow_wide(simd.add_wide(sum_so_far, step));
                sum_so_far = simd.add_wide(sum_so_far, simd.and_wide(step, accumulates));
            });
        }
        *level = simd.narrow_wide(sum_so_far);
        for (history, steps) in history.iter_mut().zip(steps) {
            *history = simd.narrow_wide(steps);
        }
    }
}
