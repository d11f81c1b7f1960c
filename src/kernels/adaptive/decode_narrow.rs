//! Decodes streams of 8-bit or 16-bit values, one in each 16-bit lane.
//!
//! Each value depends on those before it, so lanes run across streams. A step reads eight codes in
//! every lane, and adds each lane's own prediction from a history that stays in registers. The rows
//! collect in a tile, which is transposed to give each stream its values.

use std::ops::Range;

use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use crate::coding::lpc::MAX_ORDER;
use crate::coding::model::{BLOCK, Model, padded};
use crate::coding::rice::Fault;
use crate::kernels::isa::{Job, MAX_LANES, PerLane, STEP, Simd, each_code};
use crate::kernels::lanes::{Cursors, TILE_ROWS, Tile, prefetch_output};
use crate::kernels::{Group, Kernel};

const PAIRS: usize = MAX_ORDER / 2;

pub(super) fn decode<T: Integer, const WIDTH: u32>(
    kernel: Kernel,
    group: &Group<'_>,
    length: usize,
    streams: &mut [(Model, &mut [T])],
) -> Result<(), Fault> {
    let fields = &LaneFields::of(streams, kernel.lanes());
    let job = DecodeStreams::<T, WIDTH> { group, length, fields, streams };
    with_values(padded(length.div_ceil(BLOCK)), |parameters| kernel.run((job, parameters)))
        .map_err(|_| Fault::Memory)?
}

/// Every lane's [`Model`] and its state.
struct Models<S: Simd> {
    weights: [S::Pairs; PAIRS],
    /// Slot `i % 8` pairs step `i` with the one before it.
    history: [S::Pairs; STEP],
    last_step: S::Row,
    scale: S::Row,
    accumulates: S::Row,
    level: S::Row,
}

impl<S: Simd> Models<S> {
    #[inline(always)]
    fn new(simd: S, fields: &LaneFields) -> Self {
        let zero = simd.splat(0);
        let mut weights = [simd.pair(zero, zero); PAIRS];
        for (pair, [first, second]) in weights.iter_mut().zip(fields.weights.as_chunks().0) {
            *pair = simd.pair(simd.load(first), simd.load(second));
        }
        Self {
            weights,
            history: [simd.pair(zero, zero); STEP],
            last_step: zero,
            scale: simd.load(&fields.scale),
            accumulates: simd.load(&fields.accumulates),
            level: simd.load(&fields.base),
        }
    }

    /// The values for the residuals of code `code` of a step.
    #[inline(always)]
    fn next<const WIDTH: u32>(&mut self, simd: S, code: usize, residuals: S::Row) -> S::Row {
        let history = &self.history;
        let recent = [
            history[(code + 7) % STEP],
            history[(code + 5) % STEP],
            history[(code + 3) % STEP],
            history[(code + 1) % STEP],
        ];
        let predicted = simd.weigh(&recent, &self.weights);
        let step = match WIDTH {
            8 => simd.wrap_bytes(simd.add(residuals, simd.saturate_bytes(predicted))),
            _ => simd.add(residuals, predicted),
        };
        self.history[code] = simd.pair(step, self.last_step);
        self.last_step = step;
        let step = simd.mul(step, self.scale);
        let values = simd.add(self.level, step);
        self.level = simd.add(self.level, simd.mul(step, self.accumulates));
        values
    }
}

/// The fields of every lane's model, a row for each.
#[derive(Default)]
struct LaneFields {
    weights: [[i16; MAX_LANES]; MAX_ORDER],
    scale: [i16; MAX_LANES],
    accumulates: [i16; MAX_LANES],
    base: [i16; MAX_LANES],
    parameter: [i16; MAX_LANES],
}

impl LaneFields {
    /// Spare lanes repeat the first stream.
    fn of<T>(streams: &[(Model, &mut [T])], lanes: usize) -> Self {
        let mut fields = Self::default();
        for lane in 0..lanes.min(MAX_LANES) {
            let model = &streams.get(lane).unwrap_or(&streams[0]).0;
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
}

struct DecodeStreams<'a, 'o, T, const WIDTH: u32> {
    group: &'a Group<'a>,
    length: usize,
    fields: &'a LaneFields,
    streams: &'a mut [(Model, &'o mut [T])],
}

/// With room for every block's parameter in every lane.
impl<T: Integer, const WIDTH: u32> Job
    for (DecodeStreams<'_, '_, T, WIDTH>, &mut [[i16; MAX_LANES]])
{
    type Output = Result<(), Fault>;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Self::Output {
        self.0.decode(simd, self.1)
    }
}

impl<T: Integer, const WIDTH: u32> DecodeStreams<'_, '_, T, WIDTH> {
    #[inline(always)]
    fn decode<S: Simd>(self, simd: S, parameters: &mut [[i16; MAX_LANES]]) -> Result<(), Fault> {
        let mut cursors = self.group.cursors(self.streams.len());
        self.read_parameters(simd, &mut cursors, parameters)?;

        let mut models = Models::new(simd, self.fields);
        let mut tile = Tile::new(simd);
        let codes = padded(self.length);
        for (done, parameters) in
            (0..codes).step_by(TILE_ROWS).zip(parameters.chunks(TILE_ROWS / BLOCK))
        {
            let rows = TILE_ROWS.min(codes - done);
            for (lane, (_, out)) in self.streams.iter().enumerate() {
                cursors.prefetch(self.group.words, lane);
                prefetch_output(out.as_ptr(), done);
            }
            for (first, parameters) in (0..rows).step_by(BLOCK).zip(parameters) {
                let steps = first / STEP..rows.min(first + BLOCK) / STEP;
                self.decode_block(simd, parameters, &mut cursors, &mut models, &mut tile, steps)?;
            }
            tile.transpose(rows);
            for (lane, (_, out)) in self.streams.iter_mut().enumerate() {
                let end = out.len().min(done + rows);
                tile.copy_lane(lane, (&mut out[done.min(end)..end]).into());
            }
        }
        (0..self.streams.len()).try_for_each(|lane| self.group.reader(lane, &cursors).finish())
    }

    #[inline(always)]
    fn read_parameters<S: Simd>(
        &self,
        simd: S,
        cursors: &mut Cursors,
        parameters: &mut [[i16; MAX_LANES]],
    ) -> Result<(), Fault> {
        let mut row = simd.load(&self.fields.parameter);
        let mut invalid = 0;
        for step in parameters.as_chunks_mut::<STEP>().0 {
            let (changes, failed) =
                simd.read::<16>(self.group.words, &mut cursors.at, &PerLane::ZERO);
            invalid |= failed;
            for (parameters, changes) in step.iter_mut().zip(changes) {
                row = simd.add(row, simd.unzigzag(changes));
                simd.store(row, parameters);
            }
        }
        let mut largest = 0;
        for block in parameters {
            largest = block[..S::LANES].iter().fold(largest, |most, &p| most.max(p as u16));
        }
        if invalid != 0 || u32::from(largest) > T::MAX_K + 1 {
            return Err(Fault::Code);
        }
        Ok(())
    }

    #[inline(always)]
    fn decode_block<S: Simd>(
        &self,
        simd: S,
        parameters: &[i16; MAX_LANES],
        cursors: &mut Cursors,
        models: &mut Models<S>,
        tile: &mut Tile<S>,
        steps: Range<usize>,
    ) -> Result<(), Fault> {
        let mut k = PerLane::ZERO;
        let mut has_codes = [0; MAX_LANES];
        let mut some_idle = false;
        for lane in 0..S::LANES {
            k.0[lane] = (parameters[lane] - 1) as u32;
            has_codes[lane] = parameters[lane].min(1);
            some_idle |= parameters[lane] == 0;
        }
        // A lane whose block is all zeros has no codes. It follows one that has, and is put back.
        let start = cursors.at;
        let mut leader = Some(0);
        if some_idle {
            leader = has_codes[..S::LANES].iter().position(|&has| has != 0);
            for lane in (0..S::LANES).filter(|&lane| has_codes[lane] == 0) {
                (k.0[lane], cursors.at.0[lane]) =
                    leader.map_or((0, 0), |leader| (k.0[leader], start.0[leader]));
            }
        }
        let k = std::hint::black_box(&k);
        let mask = simd.load(&has_codes);
        let mut invalid = 0;
        for step in steps {
            let (mut values, failed) = match leader {
                Some(_) => cursors.read::<S, WIDTH>(simd, self.group.words, k),
                None => ([mask; STEP], 0),
            };
            invalid |= failed;
            each_code!(code => {
                values[code] = models.next::<WIDTH>(simd, code, simd.mul(simd.unzigzag(values[code]), mask));
            });
            tile.put_step(step, values);
        }
        if some_idle {
            for lane in (0..S::LANES).filter(|&lane| has_codes[lane] == 0) {
                cursors.at.0[lane] = start.0[lane];
            }
        }
        if invalid == 0 { Ok(()) } else { Err(Fault::Code) }
    }
}
