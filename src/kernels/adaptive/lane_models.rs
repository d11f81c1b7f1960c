//! The models and the parameters of narrow streams, with a stream in each 16-bit lane.

use crate::coding::integer::Integer;
use crate::coding::lpc::MAX_ORDER;
use crate::coding::model::Model;
use crate::coding::rice::{Fault, Word};
use crate::kernels::isa::{BATCH, MAX_LANES, PerLane, Simd};
use crate::kernels::lanes::Cursors;

const PAIRS: usize = MAX_ORDER / 2;

/// Every lane's [`Model`] and its state.
pub(super) struct Models<S: Simd> {
    weights: [S::Pairs; PAIRS],
    /// Slot `i % 8` pairs difference `i` with the one before it.
    history: [S::Pairs; BATCH],
    last_difference: S::Row,
    scale: S::Row,
    accumulates: S::Row,
    level: S::Row,
}

impl<S: Simd> Models<S> {
    #[inline(always)]
    pub(super) fn new(simd: S, fields: &LaneFields) -> Self {
        let zero = simd.splat(0);
        let mut weights = [simd.pair(zero, zero); PAIRS];
        for (pair, [first, second]) in weights.iter_mut().zip(fields.weights.as_chunks().0) {
            *pair = simd.pair(simd.load(first), simd.load(second));
        }
        Self {
            weights,
            history: [simd.pair(zero, zero); BATCH],
            last_difference: zero,
            scale: simd.load(&fields.scale),
            accumulates: simd.load(&fields.accumulates),
            level: simd.load(&fields.base),
        }
    }

    /// The values for the residuals of code `code` of a batch.
    #[inline(always)]
    pub(super) fn next<const WIDTH: u32>(
        &mut self,
        simd: S,
        code: usize,
        residuals: S::Row,
    ) -> S::Row {
        let history = &self.history;
        let recent = [
            history[(code + 7) % BATCH],
            history[(code + 5) % BATCH],
            history[(code + 3) % BATCH],
            history[(code + 1) % BATCH],
        ];
        let predicted = simd.weigh(&recent, &self.weights);
        let difference = match WIDTH {
            8 => simd.wrap_bytes(simd.add(residuals, simd.saturate_bytes(predicted))),
            _ => simd.add(residuals, predicted),
        };
        self.history[code] = simd.pair(difference, self.last_difference);
        self.last_difference = difference;
        let difference = simd.mul(difference, self.scale);
        let values = simd.add(self.level, difference);
        self.level = simd.add(self.level, simd.mul(difference, self.accumulates));
        values
    }
}

/// The fields of every lane's model, a row for each.
#[derive(Default)]
pub(super) struct LaneFields {
    weights: [[i16; MAX_LANES]; MAX_ORDER],
    scale: [i16; MAX_LANES],
    accumulates: [i16; MAX_LANES],
    base: [i16; MAX_LANES],
    parameter: [i16; MAX_LANES],
}

impl LaneFields {
    /// Spare lanes repeat the last stream.
    pub(super) fn of<T>(streams: &[(Model, &mut [T])], lanes: usize) -> Self {
        let mut fields = Self::default();
        for lane in 0..lanes.min(MAX_LANES) {
            let model = &streams.get(lane).unwrap_or(&streams[streams.len() - 1]).0;
            for (row, weight) in fields.weights.iter_mut().zip(model.weights) {
                row[lane] = weight;
            }
            fields.scale[lane] = 1 << model.shift;
            fields.accumulates[lane] = model.accumulates.into();
            fields.base[lane] = model.base as i16;
            fields.parameter[lane] = model.parameter.into();
        }
        fields
    }

    /// Reads every partition's parameter in every lane. They stand before the streams' values.
    #[inline(always)]
    pub(super) fn read_parameters<S: Simd, T: Integer>(
        &self,
        simd: S,
        words: &[Word],
        cursors: &mut Cursors,
        parameters: &mut [[i16; MAX_LANES]],
    ) -> Result<(), Fault> {
        let mut row = simd.load(&self.parameter);
        let mut invalid = 0;
        for batch in parameters.as_chunks_mut::<BATCH>().0 {
            let (changes, failed) = simd.read::<16>(words, &mut cursors.at, &PerLane::ZERO);
            invalid |= failed;
            for (parameters, changes) in batch.iter_mut().zip(changes) {
                row = simd.add(row, simd.unzigzag(changes));
                simd.store(row, parameters);
            }
        }
        let mut largest = 0;
        for partition in parameters {
            largest = partition[..S::LANES].iter().fold(largest, |most, &p| most.max(p as u16));
        }
        if invalid != 0 || u32::from(largest) > T::MAX_K + 1 {
            return Err(Fault::Code);
        }
        Ok(())
    }
}
