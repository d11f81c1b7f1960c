//! The AVX-512 kernel (with VBMI2: Ice Lake, Zen 4 and later): 32 lanes.
//!
//! This file has the arithmetic on rows of thirty-two 16-bit values. `read`, `pairs` and `pack` have the
//! Rice codes, `entropy` the entropy coder, and `wide` the 64-bit lanes.

/// Runs register-only intrinsics in a method of [`Avx512`].
macro_rules! avx512 {
    ($($body:tt)*) => {
        // SAFETY: `self` exists only if `detect` found the instructions.
        unsafe { $($body)* }
    };
}

mod entropy;
mod pack;
mod pairs;
mod read;
mod wide;

use std::arch::x86_64::*;

use super::Job;
use super::avx2::Avx2;
use super::simd::{BATCH, INTERLEAVE, MAX_LANES, PerLane, Simd};
use crate::base::write_only::WriteOnly;
use crate::coding::model::WEIGHT_BITS;
use crate::coding::rice::{Word, Writer};
use pack::Packer;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Avx512(());

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let found = is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512cd")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vbmi2");
        (found && Avx2::detect().is_some()).then_some(Self(()))
    }
}

impl Simd for Avx512 {
    const LANES: usize = 32;
    type Row = __m512i;
    type Pairs = [__m512i; 2];
    type Sums = __m512i;
    type Packer<'a> = Packer<'a>;

    #[inline(always)]
    fn run<J: Job>(self, job: J) -> J::Output {
        #[inline(never)]
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        #[target_feature(enable = "avx512f,avx512bw,avx512cd,avx512dq,avx512vl,avx512vbmi2")]
        fn compiled<J: Job>(simd: Avx512, job: J) -> J::Output {
            // Left to the linker, a kernel's place in a cache line changes with unrelated code, and
            // its speed by up to a fifth.
            // SAFETY: the assembly only pads with instructions that do nothing.
            unsafe { std::arch::asm!(".p2align 6", options(nomem, nostack, preserves_flags)) };
            job.run(simd)
        }
        avx512!(compiled(self, job))
    }

    #[inline(always)]
    fn splat(self, value: i16) -> __m512i {
        avx512!(_mm512_set1_epi16(value))
    }

    #[inline(always)]
    fn load(self, values: &[i16]) -> __m512i {
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(&values[..32]))
    }

    #[inline(always)]
    fn store(self, row: __m512i, values: &mut [i16]) {
        values[..32].copy_from_slice(&bytemuck::cast::<_, [i16; 32]>(row));
    }

    #[inline(always)]
    fn low_bytes(self, row: __m512i) -> [u8; MAX_LANES] {
        bytemuck::cast(avx512!(_mm512_cvtepi16_epi8(row)))
    }

    #[inline(always)]
    fn add(self, a: __m512i, b: __m512i) -> __m512i {
        avx512!(_mm512_add_epi16(a, b))
    }

    #[inline(always)]
    fn sub(self, a: __m512i, b: __m512i) -> __m512i {
        avx512!(_mm512_sub_epi16(a, b))
    }

    #[inline(always)]
    fn mul(self, a: __m512i, b: __m512i) -> __m512i {
        avx512!(_mm512_mullo_epi16(a, b))
    }

    #[inline(always)]
    fn zigzag(self, residuals: __m512i) -> __m512i {
        let signs = avx512!(_mm512_srai_epi16::<15>(residuals));
        avx512!(_mm512_xor_si512(self.add(residuals, residuals), signs))
    }

    #[inline(always)]
    fn unzigzag(self, values: __m512i) -> __m512i {
        let (halves, is_odd) = avx512!((
            _mm512_srli_epi16::<1>(values),
            _mm512_test_epi16_mask(values, self.splat(1))
        ));
        avx512!(_mm512_mask_sub_epi16(halves, is_odd, self.splat(-1), halves))
    }

    #[inline(always)]
    fn saturate_bytes(self, row: __m512i) -> __m512i {
        avx512!(_mm512_max_epi16(_mm512_min_epi16(row, self.splat(127)), self.splat(-128)))
    }

    #[inline(always)]
    fn wrap_bytes(self, row: __m512i) -> __m512i {
        avx512!(_mm512_srai_epi16::<8>(_mm512_slli_epi16::<8>(row)))
    }

    #[inline(always)]
    fn pair(self, first: __m512i, second: __m512i) -> Self::Pairs {
        avx512!([_mm512_unpacklo_epi16(first, second), _mm512_unpackhi_epi16(first, second)])
    }

    #[inline(always)]
    fn weigh(self, values: &[Self::Pairs; 4], weights: &[Self::Pairs; 4]) -> __m512i {
        avx512! {
            let mut sums = [_mm512_set1_epi32(1 << (WEIGHT_BITS - 1)); 2];
            for (half, sum) in sums.iter_mut().enumerate() {
                // The latest values are added last,
                // so that the other products need not wait for them.
                for pair in (0..4).rev() {
                    *sum = self.add_products(*sum, values[pair][half], weights[pair][half]);
                }
                *sum = _mm512_srai_epi32::<WEIGHT_BITS>(*sum);
            }
            _mm512_packs_epi32(sums[0], sums[1])
        }
    }

    #[inline(always)]
    fn weigh_earlier(self, window: &[i16], weights: &[Self::Pairs; 4]) -> __m512i {
        avx512! {
            // Neighbouring values in memory already form pairs. One load gives those of the even
            // lanes, and a load one value later those of the odd lanes.
            let mut sums = [_mm512_set1_epi32(1 << (WEIGHT_BITS - 1)); 2];
            for (odd, sum) in sums.iter_mut().enumerate() {
                for (index, [pair, _]) in weights.iter().enumerate() {
                    *sum = self.add_products(*sum, self.load(&window[6 - 2 * index + odd..]), *pair);
                }
                *sum = _mm512_srai_epi32::<WEIGHT_BITS>(*sum);
            }
            _mm512_shuffle_epi8(_mm512_packs_epi32(sums[0], sums[1]), bytemuck::cast([INTERLEAVE; 4]))
        }
    }

    #[inline(always)]
    fn add_products(self, sums: __m512i, a: __m512i, b: __m512i) -> __m512i {
        avx512!(_mm512_add_epi32(sums, _mm512_madd_epi16(a, b)))
    }

    #[inline(always)]
    fn running_sum(self, row: __m512i, carry: &mut __m512i) -> __m512i {
        avx512! {
            let zero = self.splat(0);
            let row = self.add(row, _mm512_slli_epi64::<16>(row));
            let row = self.add(row, _mm512_slli_epi64::<32>(row));
            // Each group of four now has its own sums. Add the totals of the groups before it.
            let own = _mm512_shufflehi_epi16::<0xFF>(_mm512_shufflelo_epi16::<0xFF>(row));
            let totals = self.add(own, _mm512_alignr_epi64::<7>(own, zero));
            let totals = self.add(totals, _mm512_alignr_epi64::<6>(totals, zero));
            let totals = self.add(totals, _mm512_alignr_epi64::<4>(totals, zero));
            let sums = self.add(self.add(self.sub(row, own), totals), *carry);
            *carry = self.add(*carry, _mm512_permutexvar_epi64(_mm512_set1_epi64(7), totals));
            sums
        }
    }

    #[inline(always)]
    fn transpose_blocks(self, block: &mut [__m512i; 8]) {
        // Three rounds of interleaving.
        for _ in 0..3 {
            let rows = *block;
            for at in 0..4 {
                block[2 * at] = avx512!(_mm512_unpacklo_epi16(rows[at], rows[at + 4]));
                block[2 * at + 1] = avx512!(_mm512_unpackhi_epi16(rows[at], rows[at + 4]));
            }
        }
    }

    #[inline(always)]
    fn stream(self, row: __m512i, mut place: WriteOnly<'_, i16>) {
        match place.part(0..Self::LANES).cast::<__m512i>() {
            // SAFETY: `self` proves the instruction, and the cast that this is one aligned row.
            Some(mut aligned) => unsafe { _mm512_stream_si512(aligned.as_mut_ptr(), row) },
            None => place.write(0, bytemuck::cast_slice(&[row])),
        }
    }

    #[inline(always)]
    fn mirror_blocks(self, square: &mut [__m512i]) {
        let square = &mut square[..32];
        avx512! {
            for at in 0..8 {
                let even = _mm512_shuffle_i32x4::<0x88>(square[at], square[at + 8]);
                let odd = _mm512_shuffle_i32x4::<0xDD>(square[at], square[at + 8]);
                let next_even = _mm512_shuffle_i32x4::<0x88>(square[at + 16], square[at + 24]);
                let next_odd = _mm512_shuffle_i32x4::<0xDD>(square[at + 16], square[at + 24]);
                square[at] = _mm512_shuffle_i32x4::<0x88>(even, next_even);
                square[at + 8] = _mm512_shuffle_i32x4::<0x88>(odd, next_odd);
                square[at + 16] = _mm512_shuffle_i32x4::<0xDD>(even, next_even);
                square[at + 24] = _mm512_shuffle_i32x4::<0xDD>(odd, next_odd);
            }
        }
    }

    #[inline(always)]
    fn read<const WIDTH: u32>(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> ([__m512i; BATCH], u32) {
        self.read_any_batch::<WIDTH>(words, cursors, k)
    }

    #[inline(always)]
    fn read_easy(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> Option<[__m512i; BATCH]> {
        self.read_easy_batch(words, cursors, k)
    }

    #[inline(always)]
    fn start_packing(self, writer: Writer<'_>) -> Packer<'_> {
        self.packer(writer)
    }

    #[inline(always)]
    fn pack<const WIDTH: u32>(self, packer: &mut Packer<'_>, values: __m512i, k: u32) {
        self.pack_rows::<WIDTH, 1>(packer, [values], k);
    }

    #[inline(always)]
    fn pack_two<const WIDTH: u32>(self, packer: &mut Packer<'_>, rows: [__m512i; 2], k: u32) {
        self.pack_rows::<WIDTH, 2>(packer, rows, k);
    }

    #[inline(always)]
    fn stop_packing(self, packer: Self::Packer<'_>) -> Writer<'_> {
        self.writer(packer)
    }
}
