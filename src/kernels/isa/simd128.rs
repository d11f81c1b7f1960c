//! The WebAssembly kernel: eight 16-bit lanes.
//!
//! SIMD128 cannot shift each lane by a count of its own, nor count leading zeros. So codes are read
//! and packed by the portable kernel, and vectors do the prediction, the sums and the transposing.

use std::arch::wasm32::*;

use bytemuck::cast;

use super::portable::{Portable, ScalarWide};
use super::simd::{BATCH, Job, MAX_LANES, PerLane, Simd, unroll};
use crate::coding::model::WEIGHT_BITS;
use crate::coding::rice::{Word, Writer};

/// A module is compiled either with these instructions or without, so there is nothing to detect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Simd128;

impl super::entropy::Entropy for Simd128 {}
impl ScalarWide for Simd128 {}

impl Simd for Simd128 {
    const LANES: usize = 8;
    type Row = v128;
    type Pairs = [v128; 2];
    type Sums = v128;
    type Packer<'a> = Writer<'a>;

    #[inline(never)]
    fn run<J: Job>(self, job: J) -> J::Output {
        job.run(self)
    }

    #[inline(always)]
    fn splat(self, value: i16) -> v128 {
        i16x8_splat(value)
    }

    #[inline(always)]
    fn load(self, values: &[i16]) -> v128 {
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(&values[..8]))
    }

    #[inline(always)]
    fn store(self, row: v128, values: &mut [i16]) {
        values[..8].copy_from_slice(&cast::<_, [i16; 8]>(row));
    }

    #[inline(always)]
    fn low_bytes(self, row: v128) -> [u8; MAX_LANES] {
        let low = v128_and(row, self.splat(0xFF));
        cast([u8x16_narrow_i16x8(low, low); 2])
    }

    #[inline(always)]
    fn add(self, a: v128, b: v128) -> v128 {
        i16x8_add(a, b)
    }

    #[inline(always)]
    fn sub(self, a: v128, b: v128) -> v128 {
        i16x8_sub(a, b)
    }

    #[inline(always)]
    fn mul(self, a: v128, b: v128) -> v128 {
        i16x8_mul(a, b)
    }

    #[inline(always)]
    fn zigzag(self, residuals: v128) -> v128 {
        v128_xor(i16x8_shl(residuals, 1), i16x8_shr(residuals, 15))
    }

    #[inline(always)]
    fn unzigzag(self, values: v128) -> v128 {
        v128_xor(u16x8_shr(values, 1), i16x8_shr(i16x8_shl(values, 15), 15))
    }

    #[inline(always)]
    fn saturate_bytes(self, row: v128) -> v128 {
        i16x8_max(i16x8_min(row, self.splat(127)), self.splat(-128))
    }

    #[inline(always)]
    fn wrap_bytes(self, row: v128) -> v128 {
        i16x8_shr(i16x8_shl(row, 8), 8)
    }

    #[inline(always)]
    fn pair(self, first: v128, second: v128) -> [v128; 2] {
        [
            i16x8_shuffle::<0, 8, 1, 9, 2, 10, 3, 11>(first, second),
            i16x8_shuffle::<4, 12, 5, 13, 6, 14, 7, 15>(first, second),
        ]
    }

    #[inline(always)]
    fn weigh(self, values: &[[v128; 2]; 4], weights: &[[v128; 2]; 4]) -> v128 {
        let mut sums = [i32x4_splat(1 << (WEIGHT_BITS - 1)); 2];
        // The latest values are added last, so that the other products need not wait for them.
        unroll!(pair in 3 2 1 0 => {
            sums[0] = self.add_products(sums[0], values[pair][0], weights[pair][0]);
            sums[1] = self.add_products(sums[1], values[pair][1], weights[pair][1]);
        });
        i16x8_narrow_i32x4(i32x4_shr(sums[0], WEIGHT_BITS), i32x4_shr(sums[1], WEIGHT_BITS))
    }

    #[inline(always)]
    fn add_products(self, sums: v128, a: v128, b: v128) -> v128 {
        i32x4_add(sums, i32x4_dot_i16x8(a, b))
    }

    #[inline(always)]
    fn running_sum(self, row: v128, carry: &mut v128) -> v128 {
        let zero = self.splat(0);
        let row = self.add(row, i16x8_shuffle::<7, 8, 9, 10, 11, 12, 13, 14>(zero, row));
        let row = self.add(row, i32x4_shuffle::<3, 4, 5, 6>(zero, row));
        let sums = self.add(self.add(row, i64x2_shuffle::<1, 2>(zero, row)), *carry);
        *carry = i16x8_shuffle::<7, 7, 7, 7, 7, 7, 7, 7>(sums, sums);
        sums
    }

    #[inline(always)]
    fn transpose_blocks(self, block: &mut [v128; 8]) {
        // Three rounds of interleaving.
        unroll!(_round in 0 1 2 => {
            let rows = *block;
            unroll!(at in 0 1 2 3 => {
                [block[2 * at], block[2 * at + 1]] = self.pair(rows[at], rows[at + 4]);
            });
        });
    }

    #[inline(always)]
    fn mirror_blocks(self, _: &mut [v128]) {}

    #[inline(always)]
    fn read<const WIDTH: u32>(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> ([v128; BATCH], u32) {
        let (rows, invalid) = Portable.read::<WIDTH>(words, cursors, k);
        (cast(rows), invalid)
    }

    #[inline(always)]
    fn read_easy(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> Option<[v128; BATCH]> {
        Portable.read_easy(words, cursors, k).map(cast)
    }

    #[inline(always)]
    fn start_packing(self, writer: Writer<'_>) -> Writer<'_> {
        writer
    }

    #[inline(always)]
    fn pack<const WIDTH: u32>(self, writer: &mut Writer<'_>, values: v128, k: u32) {
        Portable.pack::<WIDTH>(writer, cast(values), k);
    }

    #[inline(always)]
    fn stop_packing(self, writer: Self::Packer<'_>) -> Writer<'_> {
        writer
    }
}
