//! The adaptive format's 16-bit streams: predicted and packed a row at a time, decoded a lane each.

use crate::kernels::isa::{Job, MAX_LANE_K, MAX_LANES, PerLane, STEP, Simd, each_code};
use crate::kernels::lanes::Cursors;
use crate::kernels::lanes::{TILE_ROWS, Tile};
use crate::kernels::{Group, Kernel};
use crate::lpc::MAX_ORDER;
use crate::model::{BLOCK, Model, padded};
use crate::rice::{Fault, Writer};

const PAIRS: usize = MAX_ORDER / 2;

impl Kernel {
    /// Fills whole rows of `out` with the zigzag residuals of `steps`, which start with
    /// [`MAX_ORDER`] earlier ones. Returns how many values that was.
    pub(crate) fn predict(
        self,
        weights: &[i16; MAX_ORDER],
        steps: &[i16],
        out: &mut [i16],
    ) -> usize {
        self.run(Predict { weights, steps, out })
    }

    /// Appends blocks of zigzag values, finishes the writer, and returns its bits.
    pub(crate) fn pack_blocks(
        self,
        writer: Writer<'_>,
        parameters: &[u8],
        values: &[i16],
    ) -> usize {
        self.run(PackBlocks { writer, parameters, values })
    }

    /// Decodes a group's streams, each coded for `length` values.
    pub(crate) fn decode_streams(
        self,
        group: &Group<'_>,
        length: usize,
        streams: &mut [(Model, &mut [i16])],
    ) -> Result<(), Fault> {
        self.run(DecodeStreams { group, length, streams })
    }
}

struct Predict<'a> {
    weights: &'a [i16; MAX_ORDER],
    steps: &'a [i16],
    out: &'a mut [i16],
}

impl Job for Predict<'_> {
    type Output = usize;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> usize {
        let mut weights = [simd.pair(simd.splat(0), simd.splat(0)); PAIRS];
        for (pair, [first, second]) in weights.iter_mut().zip(self.weights.as_chunks().0) {
            *pair = simd.pair(simd.splat(*first), simd.splat(*second));
        }
        let mut done = 0;
        for out in self.out.chunks_exact_mut(S::LANES) {
            let window = &self.steps[done..][..MAX_ORDER + S::LANES];
            let mut history = weights;
            for (index, pair) in history.iter_mut().enumerate() {
                let latest = MAX_ORDER - 1 - 2 * index;
                *pair = simd.pair(simd.load(&window[latest..]), simd.load(&window[latest - 1..]));
            }
            let residuals =
                simd.sub(simd.load(&window[MAX_ORDER..]), simd.weigh(&history, &weights));
            simd.store(simd.zigzag(residuals), out);
            done += S::LANES;
        }
        done
    }
}

struct PackBlocks<'a> {
    writer: Writer<'a>,
    parameters: &'a [u8],
    values: &'a [i16],
}

impl Job for PackBlocks<'_> {
    type Output = usize;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> usize {
        let (blocks, rest) = self.values.as_chunks::<BLOCK>();
        let mut packer = simd.start_packing(self.writer);
        for (block, &parameter) in blocks.iter().zip(self.parameters) {
            let Some(k) = u32::from(parameter).checked_sub(1) else { continue };
            for row in block.chunks_exact(S::LANES) {
                simd.pack(&mut packer, simd.load(row), k);
            }
        }
        let mut writer = simd.stop_packing(packer);
        if let Some(&parameter @ 1..) = self.parameters.get(blocks.len()) {
            for &value in rest {
                writer.put_code(value as u16, u32::from(parameter) - 1);
            }
        }
        writer.finish()
    }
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
    fn new(simd: S, streams: &[(Model, &mut [i16])]) -> Self {
        let zero = simd.splat(0);
        let mut weights = [simd.pair(zero, zero); PAIRS];
        for (index, pair) in weights.iter_mut().enumerate() {
            let first = per_lane(streams, |model| model.weights[2 * index]);
            let second = per_lane(streams, |model| model.weights[2 * index + 1]);
            *pair = simd.pair(simd.load(&first), simd.load(&second));
        }
        Self {
            weights,
            history: [simd.pair(zero, zero); STEP],
            last_step: zero,
            scale: simd.load(&per_lane(streams, |model| 1 << model.shift)),
            accumulates: simd.load(&per_lane(streams, |model| model.accumulates.into())),
            level: simd.load(&per_lane(streams, |model| model.base as i16)),
        }
    }

    /// The values for the residuals of code `code` of a step.
    #[inline(always)]
    fn next(&mut self, simd: S, code: usize, residuals: S::Row) -> S::Row {
        let recent = [7, 5, 3, 1].map(|age| self.history[(code + age) % STEP]);
        let step = simd.add(residuals, simd.weigh(&recent, &self.weights));
        self.history[code] = simd.pair(step, self.last_step);
        self.last_step = step;
        let step = simd.mul(step, self.scale);
        let values = simd.add(self.level, step);
        self.level = simd.add(self.level, simd.mul(step, self.accumulates));
        values
    }
}

/// A field of each lane's model. Spare lanes repeat the first stream.
fn per_lane(streams: &[(Model, &mut [i16])], field: impl Fn(&Model) -> i16) -> [i16; MAX_LANES] {
    std::array::from_fn(|lane| field(&streams.get(lane).unwrap_or(&streams[0]).0))
}

struct DecodeStreams<'a, 'o> {
    group: &'a Group<'a>,
    length: usize,
    streams: &'a mut [(Model, &'o mut [i16])],
}

impl Job for DecodeStreams<'_, '_> {
    type Output = Result<(), Fault>;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> Self::Output {
        let mut cursors = self.group.cursors(self.streams.len());
        let parameters = self.read_parameters(simd, &mut cursors)?;

        let mut models = Models::new(simd, self.streams);
        let mut tile = Tile::new(simd);
        let codes = padded(self.length);
        for (done, parameters) in
            (0..codes).step_by(TILE_ROWS).zip(parameters.chunks(TILE_ROWS / BLOCK))
        {
            let rows = TILE_ROWS.min(codes - done);
            for (lane, (_, out)) in self.streams.iter().enumerate() {
                cursors.prefetch(self.group.words, lane, out.as_ptr(), done);
            }
            for (steps, parameters) in tile.steps(rows).chunks_mut(BLOCK / STEP).zip(parameters) {
                self.decode_block(simd, parameters, &mut cursors, &mut models, steps)?;
            }
            tile.transpose(rows);
            for (lane, (_, out)) in self.streams.iter_mut().enumerate() {
                let end = out.len().min(done + rows);
                tile.copy_lane(lane, (&mut out[done.min(end)..end]).into());
            }
        }
        (0..self.streams.len()).try_for_each(|lane| self.group.reader(lane, &cursors).finish())
    }
}

impl DecodeStreams<'_, '_> {
    /// Every block's parameter in every lane, checked.
    #[inline(always)]
    fn read_parameters<S: Simd>(
        &self,
        simd: S,
        cursors: &mut Cursors,
    ) -> Result<Vec<[i16; MAX_LANES]>, Fault> {
        let mut parameters =
            crate::error::zeroed::<[i16; MAX_LANES]>(padded(self.length.div_ceil(BLOCK)))
                .map_err(|_| Fault::Memory)?;
        let mut row = simd.load(&per_lane(self.streams, |model| model.parameter.into()));
        let mut invalid = 0;
        for step in parameters.as_chunks_mut::<STEP>().0 {
            let (changes, failed) = simd.read(self.group.words, &mut cursors.at, &PerLane::ZERO);
            invalid |= failed;
            for (parameters, changes) in step.iter_mut().zip(changes) {
                row = simd.add(row, simd.unzigzag(changes));
                simd.store(row, parameters);
            }
        }
        let largest = parameters.as_flattened().iter().fold(0, |most, &p| most.max(p as u16));
        if invalid != 0 || u32::from(largest) > MAX_LANE_K + 1 {
            return Err(Fault::Code);
        }
        Ok(parameters)
    }

    #[inline(always)]
    fn decode_block<S: Simd>(
        &self,
        simd: S,
        parameters: &[i16; MAX_LANES],
        cursors: &mut Cursors,
        models: &mut Models<S>,
        steps: &mut [[S::Row; STEP]],
    ) -> Result<(), Fault> {
        let (mut k, mut has_codes, mut some_idle) = (PerLane::ZERO, [0; MAX_LANES], false);
        for lane in 0..S::LANES {
            k.0[lane] = (parameters[lane] - 1) as u32;
            has_codes[lane] = parameters[lane].min(1);
            some_idle |= parameters[lane] == 0;
        }
        // A lane whose block is all zeros has no codes. It follows one that has, and is put back.
        let (start, mut leader) = (cursors.at, Some(0));
        if some_idle {
            leader = has_codes[..S::LANES].iter().position(|&has| has != 0);
            for lane in (0..S::LANES).filter(|&lane| has_codes[lane] == 0) {
                (k.0[lane], cursors.at.0[lane]) =
                    leader.map_or((0, 0), |leader| (k.0[leader], start.0[leader]));
            }
        }
        let (k, mask, mut invalid) = (std::hint::black_box(&k), simd.load(&has_codes), 0);
        for rows in steps {
            let (values, failed) = match leader {
                Some(_) => cursors.read(simd, self.group.words, k),
                None => ([mask; STEP], 0),
            };
            invalid |= failed;
            each_code!(code => {
                rows[code] = models.next(simd, code, simd.mul(simd.unzigzag(values[code]), mask));
            });
        }
        if some_idle {
            for lane in (0..S::LANES).filter(|&lane| has_codes[lane] == 0) {
                cursors.at.0[lane] = start.0[lane];
            }
        }
        if invalid == 0 { Ok(()) } else { Err(Fault::Code) }
    }
}
