//! The AVX2 kernel: 16 lanes.
//!
//! This file has the arithmetic on rows of sixteen 16-bit values. `read`, `pairs` and `pack` have the Rice
//! codes, `entropy` the entropy coder, and `wide` the 64-bit lanes.

/// Runs register-only intrinsics in a method of [`Avx2`].
macro_rules! avx2 {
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
use super::simd::{BATCH, INTERLEAVE, MAX_LANES, PerLane, Simd};
use crate::base::write_only::WriteOnly;
use crate::coding::model::WEIGHT_BITS;
use crate::coding::rice::{Word, Writer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Avx2(());

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        let found = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt");
        found.then_some(Self(()))
    }
}

impl Simd for Avx2 {
    const LANES: usize = 16;
    type Row = __m256i;
    type Pairs = [__m256i; 2];
    type Sums = __m256i;
    type Packer<'a> = pack::Packer<'a>;

    #[inline(always)]
    fn run<J: Job>(self, job: J) -> J::Output {
        #[inline(never)]
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        fn compiled<J: Job>(simd: Avx2, job: J) -> J::Output {
            job.run(simd)
        }
        avx2!(compiled(self, job))
    }

    #[inline(always)]
    fn splat(self, value: i16) -> __m256i {
        avx2!(_mm256_set1_epi16(value))
    }

    #[inline(always)]
    fn load(self, values: &[i16]) -> __m256i {
        bytemuck::pod_read_unaligned(bytemuck::cast_slice(&values[..16]))
    }

    #[inline(always)]
    fn store(self, row: __m256i, values: &mut [i16]) {
        values[..16].copy_from_slice(&bytemuck::cast::<_, [i16; 16]>(row));
    }

    #[inline(always)]
    fn low_bytes(self, row: __m256i) -> [u8; MAX_LANES] {
        let [low, high] = bytemuck::cast(avx2!(_mm256_and_si256(row, self.splat(0xFF))));
        bytemuck::cast([avx2!(_mm_packus_epi16(low, high)); 2])
    }

    #[inline(always)]
    fn add(self, a: __m256i, b: __m256i) -> __m256i {
        avx2!(_mm256_add_epi16(a, b))
    }

    #[inline(always)]
    fn sub(self, a: __m256i, b: __m256i) -> __m256i {
        avx2!(_mm256_sub_epi16(a, b))
    }

    #[inline(always)]
    fn mul(self, a: __m256i, b: __m256i) -> __m256i {
        avx2!(_mm256_mullo_epi16(a, b))
    }

    #[inline(always)]
    fn zigzag(self, residuals: __m256i) -> __m256i {
        let signs = avx2!(_mm256_srai_epi16::<15>(residuals));
        avx2!(_mm256_xor_si256(self.add(residuals, residuals), signs))
    }

    #[inline(always)]
    fn unzigzag(self, values: __m256i) -> __m256i {
        let signs = avx2!(_mm256_srai_epi16::<15>(_mm256_slli_epi16::<15>(values)));
        avx2!(_mm256_xor_si256(_mm256_srli_epi16::<1>(values), signs))
    }

    #[inline(always)]
    fn saturate_bytes(self, row: __m256i) -> __m256i {
        avx2!(_mm256_max_epi16(_mm256_min_epi16(row, self.splat(127)), self.splat(-128)))
    }

    #[inline(always)]
    fn wrap_bytes(self, row: __m256i) -> __m256i {
        avx2!(_mm256_srai_epi16::<8>(_mm256_slli_epi16::<8>(row)))
    }

    #[inline(always)]
    fn pair(self, first: __m256i, second: __m256i) -> Self::Pairs {
        avx2!([_mm256_unpacklo_epi16(first, second), _mm256_unpackhi_epi16(first, second)])
    }

    #[inline(always)]
    fn weigh(self, values: &[Self::Pairs; 4], weights: &[Self::Pairs; 4]) -> __m256i {
        avx2! {
            let mut sums = [_mm256_set1_epi32(1 << (WEIGHT_BITS - 1)); 2];
            for (half, sum) in sums.iter_mut().enumerate() {
                // The latest values are added last,
                // so that the other products need not wait for them.
                for pair in (0..4).rev() {
                    *sum = self.add_products(*sum, values[pair][half], weights[pair][half]);
                }
                *sum = _mm256_srai_epi32::<{ WEIGHT_BITS as i32 }>(*sum);
            }
            _mm256_packs_epi32(sums[0], sums[1])
        }
    }

    #[inline(always)]
    fn weigh_earlier(self, window: &[i16], weights: &[Self::Pairs; 4]) -> __m256i {
        avx2! {
            // Neighbouring values in memory already form pairs. One load gives those of the even
            // lanes, and a load one value later those of the odd lanes.
            let mut sums = [_mm256_set1_epi32(1 << (WEIGHT_BITS - 1)); 2];
            for (odd, sum) in sums.iter_mut().enumerate() {
                for (index, [pair, _]) in weights.iter().enumerate() {
                    *sum = self.add_products(*sum, self.load(&window[6 - 2 * index + odd..]), *pair);
                }
                *sum = _mm256_srai_epi32::<{ WEIGHT_BITS as i32 }>(*sum);
            }
            _mm256_shuffle_epi8(_mm256_packs_epi32(sums[0], sums[1]), bytemuck::cast([INTERLEAVE; 2]))
        }
    }

    #[inline(always)]
    fn add_products(self, sums: __m256i, a: __m256i, b: __m256i) -> __m256i {
        avx2!(_mm256_add_epi32(sums, _mm256_madd_epi16(a, b)))
    }

    #[inline(always)]
    fn running_sum(self, row: __m256i, carry: &mut __m256i) -> __m256i {
        avx2! {
            let row = self.add(row, _mm256_slli_si256::<2>(row));
            let row = self.add(row, _mm256_slli_si256::<4>(row));
            let row = self.add(row, _mm256_slli_si256::<8>(row));
            // Each half now has its own sums. The upper one still lacks the lower one's total.
            let totals = _mm256_shuffle_epi8(row, self.splat(0x0F0E));
            let lower = _mm256_permute2x128_si256::<0x08>(totals, totals);
            let sums = self.add(self.add(row, lower), *carry);
            let swapped = _mm256_permute2x128_si256::<0x01>(totals, totals);
            *carry = self.add(*carry, self.add(totals, swapped));
            sums
        }
    }

    #[inline(always)]
    fn transpose_blocks(self, block: &mut [__m256i; 8]) {
        // Three rounds of interleaving.
        for _ in 0..3 {
            let rows = *block;
            for at in 0..4 {
                block[2 * at] = avx2!(_mm256_unpacklo_epi16(rows[at], rows[at + 4]));
                block[2 * at + 1] = avx2!(_mm256_unpackhi_epi16(rows[at], rows[at + 4]));
            }
        }
    }

    #[inline(always)]
    fn stream(self, row: __m256i, mut place: WriteOnly<'_, i16>) {
        match place.part(0..Self::LANES).cast::<__m256i>() {
            // SAFETY: `self` proves the instruction, and the cast that this is one aligned row.
            Some(mut aligned) => unsafe { _mm256_stream_si256(aligned.as_mut_ptr(), row) },
            None => place.write(0, bytemuck::cast_slice(&[row])),
        }
    }

    #[inline(always)]
    fn mirror_blocks(self, square: &mut [__m256i]) {
        let square = &mut square[..16];
        avx2! {
            for at in 0..8 {
                let upper = square[at];
                let lower = square[at + 8];
                square[at] = _mm256_permute2x128_si256::<0x20>(upper, lower);
                square[at + 8] = _mm256_permute2x128_si256::<0x31>(upper, lower);
            }
        }
    }

    #[inline(always)]
    fn read<const WIDTH: u32>(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> ([__m256i; BATCH], u32) {
        self.read_any_batch::<WIDTH>(words, cursors, k)
    }

    #[inline(always)]
    fn read_easy(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> Option<[__m256i; BATCH]> {
        self.read_easy_batch(words, cursors, k)
    }

    #[inline(always)]
    fn start_packing(self, writer: Writer<'_>) -> Self::Packer<'_> {
        pack::Packer::new(writer)
    }

    #[inline(always)]
    fn pack<const WIDTH: u32>(self, packer: &mut Self::Packer<'_>, values: __m256i, k: u32) {
        self.pack_rows::<WIDTH, 1>(packer, [values], k);
    }

    #[inline(always)]
    fn pack_two<const WIDTH: u32>(self, packer: &mut Self::Packer<'_>, rows: [__m256i; 2], k: u32) {
        self.pack_rows::<WIDTH, 2>(packer, rows, k);
    }

    #[inline(always)]
    fn stop_packing(self, mut packer: Self::Packer<'_>) -> Writer<'_> {
        packer.write_queue();
        packer.writer
    }

    #[inline(always)]
    fn pack_scalars(self, packer: &mut Self::Packer<'_>, write: impl FnOnce(&mut Writer<'_>)) {
        packer.write_queue();
        // A local writer stays in registers.
        let mut writer = std::mem::replace(&mut packer.writer, Writer::new(&mut []));
        write(&mut writer);
        packer.writer = writer;
    }
}
