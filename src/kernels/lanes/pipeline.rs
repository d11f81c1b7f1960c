//! Decodes two or three groups of lanes, interleaved by software pipelining (Lam, 1988).
//!
//! Reading a batch is one long chain of dependent instructions, which leaves most of the CPU idle.
//! So the independent work of the previous group is placed between one group's pairs of codes:
//!
//! ```text
//! for each batch, for each group:
//!     this group (bound by latency)     the previous group (bound by throughput)
//!     read codes 0, 1                   turn its residuals into samples
//!     read codes 2, 3                   load the next bits of its even lanes
//!     read codes 4, 5                   load the next bits of its odd lanes
//!     read codes 6, 7                   write out some samples, and prefetch
//! ```
//!
//! The order of the instructions matters, and `pin` keeps the compiler from changing it. After a
//! change, read the assembly.
//!
//! If a few lanes meet an escape, the scalar reader repeats their batch. If many do, the group falls
//! back for a while on the general batch, which reads codes of any length. If that happens so often
//! that the pipeline gains nothing, it stops, and the caller decodes the rest without it.

use super::cursors::Cursors;
use super::output::LaneOutput;
use super::pairs::{
    Halves, MAX_PAIR_K, PairConstants, PairReader, WindowSource, WindowStarts, Windows,
    from_halves, lane_of, to_halves,
};
use crate::base::write_only::WriteOnly;
use crate::coding::rice::{Reader, Word, unzigzag};
use crate::kernels::isa::{
    BATCH, Job, PairSimd, PerLane, Simd, each_code, finish_streaming, prefetch,
};

/// The most lanes that are read again one by one. Each takes about a quarter of the time of a
/// general batch.
const MOST_REPAIRS: usize = 4;
/// The most general batches between two attempts to read pairs.
const LONGEST_WAIT: u32 = 31;

/// The pipeline keeps an account of the time that it has saved over the unpipelined decoder. Each
/// batch is credited, and repairs and general batches are then charged, in measured proportions.
const SAVED_BY_BATCH: i32 = 2;
const LOST_BY_REPAIR: i32 = 2;
const LOST_BY_GENERAL_BATCH: i32 = 5;
/// The initial and the greatest credit for each group. The initial credit covers the escapes with
/// which many streams start. The limit lets the pipeline continue through a pulse, but stop soon
/// after the noise level changes.
const FIRST_CREDIT: i32 = 48;
const MOST_CREDIT: i32 = 200;
const BATCHES_BETWEEN_ACCOUNTS: usize = 8;

#[cfg(test)]
thread_local! {
    /// How many batches this thread has read in pairs, with no lane to read again.
    pub(crate) static BATCHES_IN_PAIRS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// What a format does with the residuals of one group.
pub(in crate::kernels) trait LaneFormat<S: Simd> {
    /// Whether a lane may have no codes for a while.
    const HAS_IDLE_LANES: bool;

    /// The last batch, out of `batches`, at which it still pays to leave the pipeline.
    fn last_chance(batches: usize) -> usize;

    /// Each lane's `k + 1` from this batch on, or 0 for an idle lane. `None` if they have not changed.
    fn parameters(&self, simd: S, batch: usize) -> Option<S::Row>;

    /// The samples for the residuals of code number `code` of a batch.
    fn samples(&mut self, simd: S, code: usize, residuals: S::Row) -> S::Row;
}

/// Up to `LANES` streams on their way through the pipeline.
pub(in crate::kernels) struct LaneGroup<'a, S: PairSimd, F> {
    /// Each lane's offset in bits, after the latest batch and before it.
    cursors: Halves<S>,
    cursors_before: Halves<S>,
    windows: Windows<S>,
    /// The residuals of the latest batch.
    residuals: [S::Row; BATCH],
    k: S::Row,
    constants: PairConstants<S>,
    /// All ones in the lanes that have codes. `None` if every lane has.
    active: Option<S::Row>,
    has_long_codes: bool,
    /// General batches to take before trying pairs again. On data full of escapes the wait doubles.
    wait: u32,
    next_wait: u32,
    /// The time lost since the pipeline last added up its account.
    lost: i32,
    /// The cursors that the general batch uses.
    general: Cursors,
    /// A bit for each lane that has met an invalid code.
    pub(in crate::kernels) invalid: u32,
    pub(in crate::kernels) format: F,
    output: LaneOutput<'a, S>,
}

impl<'a, S: PairSimd, F: LaneFormat<S>> LaneGroup<'a, S, F> {
    /// Takes the next `LANES` of `streams` as the outputs for the samples.
    #[inline(always)]
    pub(in crate::kernels) fn new(
        simd: S,
        cursors: Cursors,
        format: F,
        streams: &mut impl Iterator<Item = WriteOnly<'a, i16>>,
    ) -> Self {
        let zero = simd.splat(0);
        Self {
            cursors: to_halves(simd, &cursors.at),
            cursors_before: [zero; 2],
            windows: [[zero; 3]; 2],
            residuals: [zero; BATCH],
            k: zero,
            constants: PairConstants::new(simd, zero),
            active: None,
            has_long_codes: false,
            // No windows are loaded yet, and most streams start with an escape.
            wait: 1,
            next_wait: 0,
            lost: 0,
            general: cursors,
            invalid: 0,
            format,
            output: LaneOutput::new(simd, streams),
        }
    }

    /// Where each lane has got to.
    #[inline(always)]
    pub(in crate::kernels) fn cursors(&self) -> Cursors {
        Cursors::new(from_halves::<S>(self.cursors))
    }

    #[inline(always)]
    fn set_parameters(&mut self, simd: S, parameters: S::Row) {
        let one = simd.splat(1);
        self.k = simd.saturating_sub(parameters, one);
        self.constants = PairConstants::new(simd, self.k);
        self.has_long_codes =
            !simd.is_zero(simd.saturating_sub(self.k, simd.splat(MAX_PAIR_K as i16)));
        if F::HAS_IDLE_LANES {
            let idle = simd.saturating_sub(one, parameters);
            self.active = (!simd.is_zero(idle)).then_some(simd.sub(idle, one));
        }
    }

    /// Reads this group's next batch, and meanwhile finishes batch `done` of the group before it.
    #[inline(always)]
    fn advance(&mut self, simd: S, source: &WindowSource<'_, S>, before: &mut Self, done: usize) {
        let mut starts = WindowStarts::ZERO;
        self.cursors_before = self.cursors;
        if self.wait > 0 || self.has_long_codes {
            self.general_batch(simd, source.words);
            before.finish_alone(simd, source, done);
            return;
        }
        let mut reader = PairReader::new(simd, source, self.windows, self.cursors);
        self.read_pair(simd, &mut reader, 0);
        source.find_starts(simd, &before.cursors, &mut starts);
        before.make_samples(simd, done);
        self.read_pair(simd, &mut reader, 1);
        // SAFETY: this source has just found the starts.
        before.windows[0] = unsafe { source.load(simd, &starts, 0, before.cursors[0]) };
        self.read_pair(simd, &mut reader, 2);
        // SAFETY: the same.
        before.windows[1] = unsafe { source.load(simd, &starts, 1, before.cursors[1]) };
        self.read_pair(simd, &mut reader, 3);
        before.write_some(simd, source, &starts, done);

        self.cursors = reader.cursors;
        let mut failed = reader.failed_lanes(simd, &self.constants);
        if let Some(active) = self.active.filter(|_| F::HAS_IDLE_LANES) {
            failed = simd.and(failed, active);
            self.hold_idle_lanes(simd, active);
        }
        self.next_wait /= 2;
        #[cfg(test)]
        BATCHES_IN_PAIRS.set(BATCHES_IN_PAIRS.get() + usize::from(simd.is_zero(failed)));
        if !simd.is_zero(failed) {
            self.recover(simd, source.words, failed);
        }
    }

    #[inline(always)]
    fn read_pair(&mut self, simd: S, reader: &mut PairReader<S>, pair: usize) {
        [self.residuals[2 * pair], self.residuals[2 * pair + 1]] =
            reader.read_pair(simd, &self.constants, pair);
    }

    #[inline(always)]
    fn make_samples(&mut self, simd: S, batch: usize) {
        let mut rows = self.residuals;
        each_code!(code => {
            rows[code] = self.format.samples(simd, code, rows[code]);
        });
        self.output.put_batch(simd, batch, rows);
    }

    #[inline(always)]
    fn write_some(
        &mut self,
        simd: S,
        source: &WindowSource<'_, S>,
        starts: &WindowStarts,
        batch: usize,
    ) {
        self.output.write_some(simd, batch);
        // The hardware prefetcher cannot follow this many streams, so each batch prefetches for a
        // few lanes.
        for lane in 0..S::LANES / BATCH {
            prefetch(
                source.words.as_ptr(),
                starts.get(batch % BATCH * (S::LANES / BATCH) + lane) + 32,
            );
        }
    }

    /// Finishes a batch with no reading to overlap it with.
    #[inline(always)]
    fn finish_alone(&mut self, simd: S, source: &WindowSource<'_, S>, batch: usize) {
        let mut starts = WindowStarts::ZERO;
        source.find_starts(simd, &self.cursors, &mut starts);
        self.make_samples(simd, batch);
        for half in 0..if self.wait == 0 { 2 } else { 0 } {
            // SAFETY: this source has just found the starts.
            self.windows[half] = unsafe { source.load(simd, &starts, half, self.cursors[half]) };
        }
        self.write_some(simd, source, &starts, batch);
    }

    /// A lane with no codes still reads whatever follows its cursor. This restores its cursor and
    /// zeroes its residuals.
    #[inline(always)]
    fn hold_idle_lanes(&mut self, simd: S, active: S::Row) {
        let masks = [simd.and(active, simd.splat32(0xFFFF)), simd.right32(active, 16)];
        for (half, mask) in masks.into_iter().enumerate() {
            let moved = simd.sub32(self.cursors[half], self.cursors_before[half]);
            self.cursors[half] = simd.add32(self.cursors_before[half], simd.and(moved, mask));
        }
        for residuals in &mut self.residuals {
            *residuals = simd.and(*residuals, active);
        }
    }

    /// Reads the latest batch again, in the lanes that are not zero in `failed`.
    #[inline(always)]
    fn recover(&mut self, simd: S, words: &[Word], failed: S::Row) {
        let mut lanes = simd.nonzero_lanes(failed);
        if lanes.count_ones() as usize > MOST_REPAIRS {
            self.lost += LOST_BY_GENERAL_BATCH; // The pairs were read in vain.
            self.wait = self.next_wait + 1;
            self.next_wait = LONGEST_WAIT.min(4 * self.next_wait + 3);
            return self.general_batch(simd, words);
        }
        while lanes != 0 {
            let lane = lanes.trailing_zeros() as usize;
            lanes &= lanes - 1;
            self.lost += LOST_BY_REPAIR;
            let bit = (*lane_of::<S>(&mut self.cursors_before, lane)).into();
            let mut reader = Reader { words, bit };
            let k = bytemuck::cast_slice::<_, u16>(std::slice::from_ref(&self.k))[lane].into();
            let residuals = bytemuck::cast_slice_mut::<_, i16>(&mut self.residuals);
            for code in 0..BATCH {
                match reader.code(k) {
                    Ok(value) => residuals[code * S::LANES + lane] = unzigzag(value),
                    Err(_) => self.invalid |= 1 << lane,
                }
            }
            *lane_of::<S>(&mut self.cursors, lane) = reader.bit as u32;
        }
    }

    /// Reads the batch that starts at `cursors_before`, whatever its codes.
    #[inline(always)]
    fn general_batch(&mut self, simd: S, words: &[Word]) {
        self.wait = self.wait.saturating_sub(1);
        self.lost += LOST_BY_GENERAL_BATCH;
        self.general.at = from_halves::<S>(self.cursors_before);
        let k = bytemuck::cast_slice(std::slice::from_ref(&self.k));
        let residuals = bytemuck::cast_slice_mut(&mut self.residuals);
        let mut invalid =
            simd.run(GeneralBatch { words, cursors: &mut self.general, k, residuals });
        self.cursors = to_halves(simd, &self.general.at);
        if let Some(active) = self.active.filter(|_| F::HAS_IDLE_LANES) {
            invalid &= simd.nonzero_lanes(active);
            self.hold_idle_lanes(simd, active);
        }
        self.invalid |= invalid;
    }
}

/// A job of its own, so that it is compiled once, and not into each format's loop.
struct GeneralBatch<'a> {
    words: &'a [Word],
    cursors: &'a mut Cursors,
    k: &'a [u16],
    residuals: &'a mut [i16],
}

impl Job for GeneralBatch<'_> {
    type Output = u32;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> u32 {
        let mut k = PerLane::ZERO;
        for lane in 0..S::LANES {
            k.0[lane] = self.k[..S::LANES][lane].into();
        }
        let (values, invalid) = self.cursors.read::<S, 16>(simd, self.words, &k);
        for (row, values) in self.residuals.chunks_exact_mut(S::LANES).zip(values) {
            simd.store(simd.unzigzag(values), row);
        }
        invalid
    }
}

/// Decodes `batches` batches, at least one, of two or more groups. No stream may be longer than
/// that. Returns how many batches it decoded, which is fewer only if it gave up. Later samples are
/// then invalid.
#[inline(always)]
pub(in crate::kernels) fn decode_groups<S: PairSimd, F: LaneFormat<S>>(
    simd: S,
    words: &[Word],
    groups: &mut [LaneGroup<'_, S, F>],
    batches: usize,
) -> usize {
    let source = WindowSource::new(simd, words);
    let last = groups.len() - 1;
    // The first group's first batch has no batch before it to finish.
    let first = &mut groups[0];
    first
        .set_parameters(simd, first.format.parameters(simd, 0).expect("they are set at the start"));
    first.cursors_before = first.cursors;
    first.general_batch(simd, words);

    let mut previous = 0;
    let mut done = 0;
    let count = groups.len() as i32;
    let mut credit = count * FIRST_CREDIT;
    for _ in 1..batches * groups.len() {
        let current = if previous == last { 0 } else { previous + 1 };
        if (done + 1) % BATCHES_BETWEEN_ACCOUNTS == 0 && current == 0 {
            let lost: i32 = groups.iter_mut().map(|group| std::mem::take(&mut group.lost)).sum();
            let saved = count * BATCHES_BETWEEN_ACCOUNTS as i32 * SAVED_BY_BATCH;
            credit = (credit + saved - lost).min(count * MOST_CREDIT);
            if credit < 0 && done < F::last_chance(batches) {
                break;
            }
        }
        let batch = done + usize::from(current == 0);
        let [group, before] = groups.get_disjoint_mut([current, previous]).expect("there are two");
        if let Some(parameters) = group.format.parameters(simd, batch) {
            group.set_parameters(simd, parameters);
        }
        group.advance(simd, &source, before, done);
        previous = current;
        done = batch;
    }
    groups[last].make_samples(simd, done);
    groups[last].output.write_some(simd, done);
    for group in groups {
        group.output.finish(simd, done + 1);
        if group.output.is_streaming {
            finish_streaming();
        }
    }
    done + 1
}
