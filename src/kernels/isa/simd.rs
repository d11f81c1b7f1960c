//! What an instruction set must provide.

use super::entropy::Entropy;
use crate::base::write_only::WriteOnly;
use crate::coding::integer::Integer;
use crate::coding::rice::{Word, Writer};

pub(crate) const MAX_LANES: usize = 32;

/// A batch is the eight codes that each lane reads at a time.
/// With the starting offset they fit 8 words.
pub(in crate::kernels) const BATCH: usize = 8;

/// The largest `k` in the lanes. Above it, a damaged code could exceed 16 bits unnoticed.
pub(in crate::kernels) const MAX_LANE_K: u32 = 13;

/// Codes take about `k + 2.3` bits. Above this `k`, eight often exceed 64 bits, so packing does
/// not try to merge them.
#[cfg(target_arch = "x86_64")]
pub(super) const MOST_K_FOR_EIGHTS: u32 = 4;

/// The byte shuffle that interleaves four even 16-bit lanes with four odd ones.
#[cfg(target_arch = "x86_64")]
pub(super) const INTERLEAVE: [u8; 16] = [0, 1, 8, 9, 2, 3, 10, 11, 4, 5, 12, 13, 6, 7, 14, 15];

/// One 32-bit value for each lane.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(in crate::kernels) struct PerLane(pub(in crate::kernels) [u32; MAX_LANES]);

impl PerLane {
    pub(in crate::kernels) const ZERO: Self = Self([0; MAX_LANES]);
}

/// Work to compile for each instruction set. All that `run` calls must be `#[inline(always)]`.
pub(in crate::kernels) trait Job {
    type Output;
    fn run<S: Simd>(self, simd: S) -> Self::Output;
}

/// An instruction set. Holding a value proves that the CPU has it, so the methods are safe.
///
/// Arithmetic is on 16-bit lanes, and wraps.
pub(in crate::kernels) trait Simd: Wide + Entropy {
    const LANES: usize;
    /// `LANES` 16-bit values.
    type Row: bytemuck::Pod;
    /// Two values for each lane, in whatever form suits [`Simd::weigh`].
    type Pairs: Copy;
    /// A 32-bit value for each two lanes.
    type Sums: bytemuck::Pod;
    /// A [`Writer`] in whatever form suits [`Simd::pack`].
    type Packer<'a>;

    /// Runs `job` in a function of its own that is compiled for this instruction set.
    fn run<J: Job>(self, job: J) -> J::Output;

    fn splat(self, value: i16) -> Self::Row;
    /// Loads the first `LANES` values.
    fn load(self, values: &[i16]) -> Self::Row;
    /// Stores to the first `LANES` values.
    fn store(self, row: Self::Row, values: &mut [i16]);
    /// The low byte of each lane, in the first `LANES` bytes.
    fn low_bytes(self, row: Self::Row) -> [u8; MAX_LANES];
    fn add(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn sub(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn mul(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn zigzag(self, residuals: Self::Row) -> Self::Row;
    fn unzigzag(self, values: Self::Row) -> Self::Row;
    /// The nearest values that fit 8 bits, and the low 8 bits with their sign.
    fn saturate_bytes(self, row: Self::Row) -> Self::Row;
    fn wrap_bytes(self, row: Self::Row) -> Self::Row;
    fn pair(self, first: Self::Row, second: Self::Row) -> Self::Pairs;
    /// The sum of eight products in each lane, shifted right by `WEIGHT_BITS`,
    /// rounded and saturated.
    fn weigh(self, values: &[Self::Pairs; 4], weights: &[Self::Pairs; 4]) -> Self::Row;
    /// Like [`Simd::weigh`], on the eight values before each of a row's in `window`. The row
    /// starts at index 8, and all lanes have the same weights. In each pair, the earlier value is first.
    #[inline(always)]
    fn weigh_earlier(self, window: &[i16], weights: &[Self::Pairs; 4]) -> Self::Row {
        let mut history = *weights;
        for (index, pair) in history.iter_mut().enumerate() {
            let earlier = 6 - 2 * index;
            *pair = self.pair(self.load(&window[earlier..]), self.load(&window[earlier + 1..]));
        }
        self.weigh(&history, weights)
    }
    /// Adds the lanes' products to the sums, two to each.
    fn add_products(self, sums: Self::Sums, a: Self::Row, b: Self::Row) -> Self::Sums;
    /// The running sum across the row, from `carry`, which is left as the total in every lane.
    fn running_sum(self, row: Self::Row, carry: &mut Self::Row) -> Self::Row;
    /// The first half of [`Simd::transpose`]: transposes each 8 × 8 block of eight rows in place.
    fn transpose_blocks(self, rows: &mut [Self::Row; 8]);
    /// The second half: moves the blocks of `LANES` rows to their mirrored places. A kernel may
    /// leave the first half's work to this one.
    fn mirror_blocks(self, square: &mut [Self::Row]);
    /// Transposes `LANES` rows in place.
    #[inline(always)]
    fn transpose(self, square: &mut [Self::Row]) {
        for rows in square[..Self::LANES].as_chunks_mut().0 {
            self.transpose_blocks(rows);
        }
        self.mirror_blocks(square);
    }
    /// Stores a row. If the kernel can, and `place` is aligned to a row, the store is non-temporal,
    /// and [`finish_streaming`] must be called before anything else uses that memory.
    #[inline(always)]
    fn stream(self, row: Self::Row, mut place: WriteOnly<'_, i16>) {
        place.write(0, bytemuck::cast_slice(&[row]));
    }

    /// Reads [`BATCH`] codes in each lane, from bit `cursors[lane]` with parameter `k[lane]`.
    ///
    /// Values have `WIDTH` bits, 8 or 16, which is what follows an escape.
    /// Returns the zigzag values, a row for each code, and a mask of the lanes that met an invalid
    /// code. Such a lane moves on by at most 46 bits. Past `words`, every bit is zero.
    fn read<const WIDTH: u32>(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> ([Self::Row; BATCH], u32);

    /// A faster [`Simd::read`] for an easy batch, which has short codes and no escape. If any
    /// lane's batch is not easy, it gives up and leaves the cursors unchanged.
    fn read_easy(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> Option<[Self::Row; BATCH]>;

    fn start_packing(self, writer: Writer<'_>) -> Self::Packer<'_>;
    /// Appends the codes of a row of zigzag values, which have `WIDTH` bits.
    fn pack<const WIDTH: u32>(self, packer: &mut Self::Packer<'_>, values: Self::Row, k: u32);
    /// Like [`Simd::pack`] for two rows, whose codes a kernel may merge further before it appends them.
    #[inline(always)]
    fn pack_two<const WIDTH: u32>(
        self,
        packer: &mut Self::Packer<'_>,
        rows: [Self::Row; 2],
        k: u32,
    ) {
        self.pack::<WIDTH>(packer, rows[0], k);
        self.pack::<WIDTH>(packer, rows[1], k);
    }
    fn stop_packing(self, packer: Self::Packer<'_>) -> Writer<'_>;

    /// Lets `write` append some codes with the scalar writer.
    #[inline(always)]
    fn pack_scalars(self, packer: &mut Self::Packer<'_>, write: impl FnOnce(&mut Writer<'_>)) {
        let idle = self.start_packing(Writer::new(&mut []));
        let mut writer = self.stop_packing(std::mem::replace(packer, idle));
        write(&mut writer);
        *packer = self.start_packing(writer);
    }
}

pub(in crate::kernels) const WIDE_LANES: usize = 8;

/// An instruction set's arithmetic on eight 64-bit lanes, for 32-bit and 64-bit values. It wraps.
///
/// Of a 32-bit value in a lane, only the low half counts, unless it is a sum of products.
pub(in crate::kernels) trait Wide: Copy {
    type Longs: Copy;
    /// Whether `Longs` is in vector registers, and not an array that loops go through.
    const HAS_WIDE_VECTORS: bool = true;

    fn widen<T: Integer>(self, values: &[T; WIDE_LANES]) -> Self::Longs;
    fn narrow_wide<T: Integer>(self, row: Self::Longs) -> [T; WIDE_LANES];
    fn add_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs;
    fn sub_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs;
    fn and_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs;
    fn or_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs;
    fn xor_wide(self, a: Self::Longs, b: Self::Longs) -> Self::Longs;
    /// These shift in zeros, by each lane's own count. A count over 64 gives any value.
    fn left_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs;
    fn right_wide(self, row: Self::Longs, counts: Self::Longs) -> Self::Longs;
    fn right_by(self, row: Self::Longs, count: i32) -> Self::Longs;
    /// Each lane's leading zeros if they are at most 8, and otherwise a number from 9 to 255.
    fn zeros_wide(self, row: Self::Longs) -> Self::Longs;
    /// A bit for each lane that is negative.
    fn signs_wide(self, row: Self::Longs) -> u32;
    /// Four little-endian values for each lane become four rows.
    fn rows_wide(self, lanes: [&[u8; 32]; WIDE_LANES]) -> [Self::Longs; 4];
    /// Four rows become four values for each lane.
    fn lanes_wide(self, rows: [Self::Longs; 4]) -> [[i64; 4]; WIDE_LANES];
    /// Values of type `T` times weights of at most 16 bits.
    fn weigh_wide<T: Integer>(self, values: Self::Longs, weights: Self::Longs) -> Self::Longs;
    /// The sums shifted right by `BITS`, and saturated to type `T`.
    fn scale_wide<T: Integer, const BITS: u32>(self, sums: Self::Longs) -> Self::Longs;

    #[inline(always)]
    fn splat_wide(self, value: i64) -> Self::Longs {
        self.widen(&[value; WIDE_LANES])
    }

    /// Shifts `high` left, and the top of `low` into it. A count over 63 gives any value.
    #[inline(always)]
    fn funnel_wide(self, high: Self::Longs, low: Self::Longs, counts: Self::Longs) -> Self::Longs {
        let rest = self.sub_wide(self.splat_wide(64), counts);
        self.or_wide(self.left_wide(high, counts), self.right_wide(low, rest))
    }
}

/// Hints that the value at `index` from `start` is needed soon. It need not exist.
#[inline(always)]
pub(in crate::kernels) fn prefetch<T>(start: *const T, index: usize) {
    let _address = start.wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has this instruction, and it accesses no memory.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
}

/// Like [`prefetch`], but only as far as the L2 cache.
#[inline(always)]
pub(in crate::kernels) fn prefetch_far<T>(start: *const T, index: usize) {
    let _address = start.wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has this instruction, and it accesses no memory.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(_address.cast());
    }
}

/// A store fence: makes this thread's non-temporal stores from [`Simd::stream`] visible
/// to other threads.
#[inline(always)]
pub(in crate::kernels) fn finish_streaming() {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has this instruction, and it only orders stores.
    unsafe {
        std::arch::x86_64::_mm_sfence();
    }
}

/// A loop written out, for bodies that are too large for the compiler to unroll.
macro_rules! unroll {
    ($name:ident in $($index:literal)* => $body:block) => {
        $({ let $name: usize = $index; $body })*
    };
}
pub(in crate::kernels) use unroll;

/// Repeats its body for each code of a batch.
macro_rules! each_code {
    ($code:ident => $body:block) => {
        $crate::kernels::isa::unroll!($code in 0 1 2 3 4 5 6 7 => $body)
    };
}
pub(in crate::kernels) use each_code;
