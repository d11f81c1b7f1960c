//! Predicts and packs one stream, a row of neighbouring values at a time.

use crate::integer::Integer;
use crate::kernels::Kernel;
use crate::kernels::isa::{Job, MAX_LANES, Simd};
use crate::kernels::lanes::store;
use crate::lpc::MAX_ORDER;
use crate::model::{BLOCK, Model};
use crate::rice::Writer;

impl Kernel {
    /// Fills `out` with the zigzag residuals of `steps`, which start with [`MAX_ORDER`] earlier ones.
    pub(crate) fn predict<T: Integer>(self, model: &Model, steps: &[T], out: &mut [T]) {
        self.run(Predict { model, steps, out });
    }

    /// Appends blocks of zigzag values, finishes the writer, and returns its bits.
    pub(crate) fn pack_blocks<T: Integer>(
        self,
        writer: Writer<'_>,
        parameters: &[u8],
        values: &[T],
    ) -> usize {
        self.run(PackBlocks { writer, parameters, values })
    }
}

/// The first values as a row. `widen` is for 8-bit ones.
#[inline(always)]
fn load<S: Simd, T: Integer>(simd: S, values: &[T], widen: impl Fn(T) -> i16) -> S::Row {
    if T::BITS == 16 {
        return simd.load(bytemuck::cast_slice(values));
    }
    let mut row = [0; MAX_LANES];
    for (wide, &value) in row.iter_mut().zip(&values[..S::LANES]) {
        *wide = widen(value);
    }
    simd.load(&row)
}

struct Predict<'a, T> {
    model: &'a Model,
    steps: &'a [T],
    out: &'a mut [T],
}

impl<T: Integer> Job for Predict<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) {
        let done = if T::BITS <= 16 { self.whole_rows(simd) } else { 0 };
        let (steps, out) =
            (&self.steps[done..][..MAX_ORDER + self.out.len() - done], &mut self.out[done..]);
        // A weight at a time over a block, which the compiler turns into vectors.
        for (start, out) in (0..).step_by(BLOCK).zip(out.chunks_mut(BLOCK)) {
            let mut sums = [Model::ROUNDING; BLOCK];
            for (age, &weight) in self.model.weights[..self.model.order()].iter().enumerate() {
                for (sum, &step) in sums.iter_mut().zip(&steps[start + MAX_ORDER - 1 - age..]) {
                    *sum = sum.wrapping_add(i64::from(weight).wrapping_mul(step.into()));
                }
            }
            for ((value, step), &sum) in out.iter_mut().zip(&steps[start + MAX_ORDER..]).zip(&sums)
            {
                *value = step.minus(Model::scaled(sum)).zigzag();
            }
        }
    }
}

impl<T: Integer> Predict<'_, T> {
    /// Returns how many values that was.
    #[inline(always)]
    fn whole_rows<S: Simd>(&mut self, simd: S) -> usize {
        let mut weights = [simd.pair(simd.splat(0), simd.splat(0)); MAX_ORDER / 2];
        for (pair, [first, second]) in weights.iter_mut().zip(self.model.weights.as_chunks().0) {
            *pair = simd.pair(simd.splat(*first), simd.splat(*second));
        }
        let (mut done, signed) = (0, |step: T| Into::<i64>::into(step) as i16);
        for out in self.out.chunks_exact_mut(S::LANES) {
            let window = &self.steps[done..][..MAX_ORDER + S::LANES];
            let mut history = weights;
            for (index, pair) in history.iter_mut().enumerate() {
                let latest = MAX_ORDER - 1 - 2 * index;
                *pair = simd.pair(
                    load(simd, &window[latest..], signed),
                    load(simd, &window[latest - 1..], signed),
                );
            }
            let (steps, predicted) =
                (load(simd, &window[MAX_ORDER..], signed), simd.weigh(&history, &weights));
            let residuals = match T::BITS {
                8 => simd.wrap_bytes(simd.sub(steps, simd.saturate_bytes(predicted))),
                _ => simd.sub(steps, predicted),
            };
            store::<S, T>(&simd.zigzag(residuals), out.into());
            done += S::LANES;
        }
        done
    }
}

struct PackBlocks<'a, T> {
    writer: Writer<'a>,
    parameters: &'a [u8],
    values: &'a [T],
}

impl<T: Integer> Job for PackBlocks<'_, T> {
    type Output = usize;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> usize {
        let in_rows = if T::BITS <= 16 { self.values.len() / BLOCK } else { 0 };
        let mut packer = simd.start_packing(self.writer);
        for (block, &parameter) in
            self.values.as_chunks::<BLOCK>().0[..in_rows].iter().zip(self.parameters)
        {
            let Some(k) = u32::from(parameter).checked_sub(1) else { continue };
            for row in block.chunks_exact(S::LANES) {
                let row = load(simd, row, |value| value.unsigned() as i16);
                match T::BITS {
                    8 => simd.pack::<8>(&mut packer, row, k),
                    _ => simd.pack::<16>(&mut packer, row, k),
                }
            }
        }
        let mut writer = simd.stop_packing(packer);
        for (block, &parameter) in self.values.chunks(BLOCK).zip(self.parameters).skip(in_rows) {
            let Some(k) = u32::from(parameter).checked_sub(1) else { continue };
            for value in block {
                writer.put_wide_code(value.unsigned(), k, T::BITS);
            }
        }
        writer.finish()
    }
}
