//! Predicts and packs one stream, a row of neighbouring values at a time.
//!
//! An encoder knows every value beforehand, so a vector takes consecutive values, and each weight
//! multiplies the same values loaded a little earlier. Partitions whose codes fit 16-bit lanes go to
//! the instruction set's packer, and the others to the scalar writer.

use crate::coding::integer::Integer;
use crate::coding::lpc::MAX_ORDER;
use crate::coding::model::{Model, PARTITION, WEIGHT_BITS};
use crate::coding::rice::{ESCAPE_ZEROS, Writer};
use crate::kernels::Kernel;
use crate::kernels::isa::{Job, MAX_LANE_K, Simd, WIDE_LANES};
use crate::kernels::lanes::store;

impl Kernel {
    /// Fills `out` with the zigzag residuals of `differences`, which start with [`MAX_ORDER`] earlier ones.
    pub(crate) fn predict<T: Integer>(self, model: &Model, differences: &[T], out: &mut [T]) {
        self.run(Predict { model, differences, out });
    }

    /// Appends partitions of zigzag values, finishes the writer, and returns its bits.
    pub(crate) fn pack_partitions<T: Integer>(
        self,
        writer: Writer<'_>,
        parameters: &[u8],
        values: &[T],
    ) -> usize {
        self.run(PackPartitions { writer, parameters, values })
    }
}

struct Predict<'a, T> {
    model: &'a Model,
    differences: &'a [T],
    out: &'a mut [T],
}

impl<T: Integer> Job for Predict<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(mut self, simd: S) {
        let done =
            if const { T::BITS <= 16 } { self.narrow_rows(simd) } else { self.wide_rows(simd) };
        for (value, window) in
            self.out[done..].iter_mut().zip(self.differences[done..].windows(MAX_ORDER + 1))
        {
            *value = window[MAX_ORDER].minus(self.model.predict(window)).zigzag();
        }
    }
}

impl<T: Integer> Predict<'_, T> {
    /// Predicts the values that fill whole rows, and returns their number. The caller does the rest.
    #[inline(always)]
    fn narrow_rows<S: Simd>(&mut self, simd: S) -> usize {
        let mut weights = [simd.pair(simd.splat(0), simd.splat(0)); MAX_ORDER / 2];
        for (pair, [later, earlier]) in weights.iter_mut().zip(self.model.weights.as_chunks().0) {
            *pair = simd.pair(simd.splat(*earlier), simd.splat(*later));
        }
        let whole = self.out.len() / S::LANES * S::LANES;
        let mut widened = [0; MAX_ORDER + 4 * PARTITION];
        for (start, out) in
            (0..).step_by(4 * PARTITION).zip(self.out[..whole].chunks_mut(4 * PARTITION))
        {
            let differences = &self.differences[start..][..MAX_ORDER + out.len()];
            let differences = if T::BITS == 16 {
                bytemuck::cast_slice(differences)
            } else {
                widened
                    .iter_mut()
                    .zip(differences)
                    .for_each(|(wide, &difference)| *wide = difference.into() as i16);
                &widened[..]
            };
            for (done, out) in (0..).step_by(S::LANES).zip(out.chunks_exact_mut(S::LANES)) {
                let window = &differences[done..][..MAX_ORDER + S::LANES];
                let differences = simd.load(&window[MAX_ORDER..]);
                let predicted = simd.weigh_earlier(window, &weights);
                let residuals = match T::BITS {
                    8 => simd.wrap_bytes(simd.sub(differences, simd.saturate_bytes(predicted))),
                    _ => simd.sub(differences, predicted),
                };
                store::<S, T>(simd, &simd.zigzag(residuals), out.into());
            }
        }
        whole
    }

    #[inline(always)]
    fn wide_rows<S: Simd>(&mut self, simd: S) -> usize {
        let rounding = simd.splat_wide(Model::ROUNDING);
        let mut weights = [rounding; MAX_ORDER];
        for (row, &weight) in weights.iter_mut().zip(&self.model.weights) {
            *row = simd.splat_wide(weight.into());
        }
        let rows = self.out.as_chunks_mut::<WIDE_LANES>().0;
        let order = self.model.order();
        for (out, window) in rows
            .iter_mut()
            .zip(self.differences.windows(MAX_ORDER + WIDE_LANES).step_by(WIDE_LANES))
        {
            let mut sum = rounding;
            for (age, &weight) in weights.iter().enumerate().take(order) {
                let differences = simd.widen(&window[MAX_ORDER - 1 - age..].as_chunks().0[0]);
                sum = simd.add_wide(sum, simd.weigh_wide::<T>(differences, weight));
            }
            *out = simd.narrow_wide(simd.scale_wide::<T, WEIGHT_BITS>(sum));
        }
        for (value, difference) in
            rows.as_flattened_mut().iter_mut().zip(&self.differences[MAX_ORDER..])
        {
            *value = difference.minus(*value).zigzag();
        }
        rows.len() * WIDE_LANES
    }
}

struct PackPartitions<'a, T> {
    writer: Writer<'a>,
    parameters: &'a [u8],
    values: &'a [T],
}

impl<T: Integer> Job for PackPartitions<'_, T> {
    type Output = usize;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> usize {
        let partitions = self.values.as_chunks::<PARTITION>().0;
        let mut packer = simd.start_packing(self.writer);
        for (partition, &parameter) in partitions.iter().zip(self.parameters) {
            let Some(k) = u32::from(parameter).checked_sub(1) else { continue };
            let mut narrow = [0; PARTITION];
            let values = if T::BITS == 16 {
                bytemuck::cast_slice(partition)
            } else {
                narrow
                    .iter_mut()
                    .zip(partition)
                    .for_each(|(narrow, value)| *narrow = value.unsigned() as i16);
                &narrow[..]
            };
            // A wide value's code is that of a 16-bit one, unless it is long or an escape.
            if T::BITS > 16
                && (k > MAX_LANE_K
                    || partition.iter().fold(T::default(), |any, &value| any | value).unsigned()
                        >> k
                        >= ESCAPE_ZEROS.into())
            {
                simd.pack_scalars(
                    &mut packer,
                    #[inline(always)]
                    |writer| pack_scalar(writer, partition, k),
                );
                continue;
            }
            for rows in values.chunks_exact(2 * S::LANES) {
                let rows = [simd.load(rows), simd.load(&rows[S::LANES..])];
                if const { T::BITS == 8 } {
                    simd.pack_two::<8>(&mut packer, rows, k);
                } else {
                    simd.pack_two::<16>(&mut packer, rows, k);
                }
            }
        }
        let mut writer = simd.stop_packing(packer);
        if let Some(&parameter @ 1..) = self.parameters.get(partitions.len()) {
            pack_scalar(
                &mut writer,
                &self.values[partitions.len() * PARTITION..],
                u32::from(parameter) - 1,
            );
        }
        writer.finish()
    }
}

/// The number of `values` must be even. Two codes are appended at once where they fit.
#[inline(always)]
fn pack_scalar<T: Integer>(writer: &mut Writer<'_>, values: &[T], k: u32) {
    for pair in values.as_chunks::<2>().0 {
        let [first, second] = pair.map(T::unsigned);
        if k <= 32 - ESCAPE_ZEROS && (first | second) >> k < ESCAPE_ZEROS.into() {
            let code = |value: u64| (1 << k) | (value & ((1 << k) - 1));
            let len = |value: u64| (value >> k) as u32 + 1 + k;
            writer.put(code(first) << len(second) | code(second), len(first) + len(second));
        } else {
            writer.put_wide_code(first, k, T::BITS);
            writer.put_wide_code(second, k, T::BITS);
        }
    }
}
