//! Decodes streams of 8-bit or 16-bit values, one in each 16-bit lane.
//!
//! Each value depends on those before it, so lanes run across streams. A batch reads eight codes in
//! every lane, and adds each lane's own prediction from a history that stays in registers. The rows
//! collect in a tile, which is transposed to give each stream its values.

use std::ops::Range;

use super::lane_models::{LaneFields, Models};
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use crate::coding::model::{Model, PARTITION, padded};
use crate::coding::rice::Fault;
use crate::kernels::isa::{BATCH, Job, MAX_LANES, PerLane, Simd, each_code};
use crate::kernels::lanes::{Cursors, TILE_ROWS, Tile, prefetch_output};
use crate::kernels::{Group, Kernel};

pub(super) fn decode<T: Integer, const WIDTH: u32>(
    kernel: Kernel,
    group: &Group<'_>,
    length: usize,
    streams: &mut [(Model, &mut [T])],
) -> Result<(), Fault> {
    let fields = &LaneFields::of(streams, kernel.lanes());
    let job = DecodeStreams::<T, WIDTH> { group, length, fields, streams };
    with_values(padded(length.div_ceil(PARTITION)), |parameters| kernel.run((job, parameters)))
        .map_err(|_| Fault::Memory)?
}

struct DecodeStreams<'a, 'o, T, const WIDTH: u32> {
    group: &'a Group<'a>,
    length: usize,
    fields: &'a LaneFields,
    streams: &'a mut [(Model, &'o mut [T])],
}

/// The job includes a buffer for every partition's parameter in every lane.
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
        let mut cursors = self.group.cursors(0..self.streams.len());
        self.fields.read_parameters::<S, T>(simd, self.group.words, &mut cursors, parameters)?;

        let mut models = Models::new(simd, self.fields);
        let mut tile = Tile::new(simd);
        let codes = padded(self.length);
        for (done, parameters) in
            (0..codes).step_by(TILE_ROWS).zip(parameters.chunks(TILE_ROWS / PARTITION))
        {
            let rows = TILE_ROWS.min(codes - done);
            for (lane, (_, out)) in self.streams.iter().enumerate() {
                cursors.prefetch(self.group.words, lane);
                prefetch_output(out.as_ptr(), done);
            }
            for (first, parameters) in (0..rows).step_by(PARTITION).zip(parameters) {
                let batches = first / BATCH..rows.min(first + PARTITION) / BATCH;
                self.decode_partition(
                    simd,
                    parameters,
                    &mut cursors,
                    &mut models,
                    &mut tile,
                    batches,
                )?;
            }
            tile.transpose(rows);
            for (lane, (_, out)) in self.streams.iter_mut().enumerate() {
                let end = out.len().min(done + rows);
                tile.copy_lane(lane, (&mut out[done.min(end)..end]).into());
            }
        }
        (0..self.streams.len())
            .try_for_each(|lane| self.group.reader(lane, cursors.at.0[lane]).finish())
    }

    #[inline(always)]
    fn decode_partition<S: Simd>(
        &self,
        simd: S,
        parameters: &[i16; MAX_LANES],
        cursors: &mut Cursors,
        models: &mut Models<S>,
        tile: &mut Tile<S>,
        batches: Range<usize>,
    ) -> Result<(), Fault> {
        let mut k = PerLane::ZERO;
        let mut has_codes = [0; MAX_LANES];
        let mut some_idle = false;
        for lane in 0..S::LANES {
            k.0[lane] = (parameters[lane] - 1) as u32;
            has_codes[lane] = parameters[lane].min(1);
            some_idle |= parameters[lane] == 0;
        }
        // A lane whose partition is all zeros has no codes to read. It reads another lane's codes
        // instead, and its cursor is restored afterwards.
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
        for batch in batches {
            let (mut values, failed) = match leader {
                Some(_) => cursors.read::<S, WIDTH>(simd, self.group.words, k),
                None => ([mask; BATCH], 0),
            };
            invalid |= failed;
            each_code!(code => {
                values[code] = models.next::<WIDTH>(simd, code, simd.mul(simd.unzigzag(values[code]), mask));
            });
            tile.put_batch(batch, values);
        }
        if some_idle {
            for lane in (0..S::LANES).filter(|&lane| has_codes[lane] == 0) {
                cursors.at.0[lane] = start.0[lane];
            }
        }
        if invalid == 0 { Ok(()) } else { Err(Fault::Code) }
    }
}
