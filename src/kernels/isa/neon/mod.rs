//! The NEON kernel, for 64-bit Arm: 8 lanes.
//!
//! This file has the arithmetic on rows of eight 16-bit values. `read` and `pack` have the Rice
//! codes, and `wide` the 64-bit lanes. The entropy coder is the scalar one.

/// Runs register-only intrinsics in a method of [`Neon`].
macro_rules! neon {
    ($($body:tt)*) => {
        // SAFETY: `self` exists only if `detect` found the instructions.
        unsafe { $($body)* }
    };
}

mod pack;
mod read;
mod wide;

use std::arch::aarch64::*;

use bytemuck::cast;

use super::simd::{BATCH, Job, MAX_LANES, PerLane, Simd};
use crate::coding::model::WEIGHT_BITS;
use crate::coding::rice::{Word, Writer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Neon(());

impl Neon {
    pub(super) fn detect() -> Option<Self> {
        std::arch::is_aarch64_feature_detected!("neon").then_some(Self(()))
    }
}

// The entropy coder stays scalar: most of its work is table look-ups, and NEON has no gather.
impl super::entropy::Entropy for Neon {}

impl Simd for Neon {
    const LANES: usize = 8;
    type Row = int16x8_t;
    type Pairs = [int16x8_t; 2];
    type Sums = int32x4_t;
    type Packer<'a> = Writer<'a>;

    #[inline(always)]
    fn run<J: Job>(self, job: J) -> J::Output {
        #[inline(never)]
        #[target_feature(enable = "neon")]
        fn compiled<J: Job>(simd: Neon, job: J) -> J::Output {
            job.run(simd)
        }
        neon!(compiled(self, job))
    }

    #[inline(always)]
    fn splat(self, value: i16) -> int16x8_t {
        neon!(vdupq_n_s16(value))
    }

    #[inline(always)]
    fn load(self, values: &[i16]) -> int16x8_t {
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(&values[..8]))
    }

    #[inline(always)]
    fn store(self, row: int16x8_t, values: &mut [i16]) {
        values[..8].copy_from_slice(&cast::<_, [i16; 8]>(row));
    }

    #[inline(always)]
    fn low_bytes(self, row: int16x8_t) -> [u8; MAX_LANES] {
        cast([neon!(vmovn_s16(row)); 4])
    }

    #[inline(always)]
    fn add(self, a: int16x8_t, b: int16x8_t) -> int16x8_t {
        neon!(vaddq_s16(a, b))
    }

    #[inline(always)]
    fn sub(self, a: int16x8_t, b: int16x8_t) -> int16x8_t {
        neon!(vsubq_s16(a, b))
    }

    #[inline(always)]
    fn mul(self, a: int16x8_t, b: int16x8_t) -> int16x8_t {
        neon!(vmulq_s16(a, b))
    }

    #[inline(always)]
    fn zigzag(self, residuals: int16x8_t) -> int16x8_t {
        neon!(veorq_s16(self.add(residuals, residuals), vshrq_n_s16::<15>(residuals)))
    }

    #[inline(always)]
    fn unzigzag(self, values: int16x8_t) -> int16x8_t {
        cast(neon!(veorq_u16(vshrq_n_u16::<1>(cast(values)), vtstq_s16(values, self.splat(1)))))
    }

    #[inline(always)]
    fn saturate_bytes(self, row: int16x8_t) -> int16x8_t {
        neon!(vmovl_s8(vqmovn_s16(row)))
    }

    #[inline(always)]
    fn wrap_bytes(self, row: int16x8_t) -> int16x8_t {
        neon!(vmovl_s8(vmovn_s16(row)))
    }

    #[inline(always)]
    fn pair(self, first: int16x8_t, second: int16x8_t) -> Self::Pairs {
        [first, second]
    }

    #[inline(always)]
    fn weigh(self, values: &[Self::Pairs; 4], weights: &[Self::Pairs; 4]) -> int16x8_t {
        neon! {
            let mut low = vdupq_n_s32(0);
            let mut high = vdupq_n_s32(0);
            // The latest values are added last, so that the other products need not wait for them.
            for age in (0..8).rev() {
                let values = values[age / 2][age % 2];
                let weights = weights[age / 2][age % 2];
                low = vmlal_s16(low, vget_low_s16(values), vget_low_s16(weights));
                high = vmlal_high_s16(high, values, weights);
            }
            vqrshrn_high_n_s32::<{ WEIGHT_BITS as i32 }>(vqrshrn_n_s32::<{ WEIGHT_BITS as i32 }>(low), high)
        }
    }

    #[inline(always)]
    fn add_products(self, sums: int32x4_t, a: int16x8_t, b: int16x8_t) -> int32x4_t {
        neon!(vmlal_high_s16(vmlal_s16(sums, vget_low_s16(a), vget_low_s16(b)), a, b))
    }

    #[inline(always)]
    fn running_sum(self, row: int16x8_t, carry: &mut int16x8_t) -> int16x8_t {
        neon! {
            let zero = self.splat(0);
            let row = self.add(row, vextq_s16::<7>(zero, row));
            let row = self.add(row, vextq_s16::<6>(zero, row));
            let sums = self.add(self.add(row, vextq_s16::<4>(zero, row)), *carry);
            *carry = vdupq_laneq_s16::<7>(sums);
            sums
        }
    }

    #[inline(always)]
    fn mirror_blocks(self, _: &mut [int16x8_t]) {}

    #[inline(always)]
    fn transpose_blocks(self, square: &mut [int16x8_t; 8]) {
        let square = &mut square.as_chunks_mut::<8>().0[0];
        // Three rounds of interleaving.
        for _ in 0..3 {
            let rows = *square;
            for at in 0..4 {
                square[2 * at] = neon!(vzip1q_s16(rows[at], rows[at + 4]));
                square[2 * at + 1] = neon!(vzip2q_s16(rows[at], rows[at + 4]));
            }
        }
    }

    #[inline(always)]
    fn read<const WIDTH: u32>(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> ([int16x8_t; BATCH], u32) {
        self.read_any_batch::<WIDTH>(words, cursors, k)
    }

    #[inline(always)]
    fn read_easy(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> Option<[int16x8_t; BATCH]> {
        self.read_easy_batch(words, cursors, k)
    }

    #[inline(always)]
    fn start_packing(self, writer: Writer<'_>) -> Writer<'_> {
        writer
    }

    #[inline(always)]
    fn pack<const WIDTH: u32>(self, packer: &mut Writer<'_>, values: int16x8_t, k: u32) {
        self.pack_row::<WIDTH>(packer, cast(values), k);
    }

    #[inline(always)]
    fn stop_packing(self, packer: Self::Packer<'_>) -> Writer<'_> {
        packer
    }
}
