//! The AVX2 kernel: 16 lanes.
//!
//! It reads as the AVX-512 kernel does, in two halves of 8 lanes. AVX2 cannot count leading zeros,
//! so the count is the exponent of a conversion to float. Packing merges codes into pieces in
//! vectors, and appends the pieces with the plain writer.

use std::arch::x86_64::*;

use super::Job;
use super::simd::{LIVE_WORDS, Padded, PerLane, STEP, Simd, Windows, each_code};
use crate::rice::{ESCAPE_BITS, ESCAPE_ZEROS, Word, Writer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Avx2(());

/// Runs register-only intrinsics in a method of [`Avx2`].
macro_rules! avx2 {
    ($($body:tt)*) => {
        // SAFETY: `self` exists only if `detect` found the instructions.
        unsafe { $($body)* }
    };
}

impl Avx2 {
    pub(super) fn detect() -> Option<Self> {
        let found = is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi1")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("lzcnt")
            && is_x86_feature_detected!("popcnt");
        found.then_some(Self(()))
    }

    #[inline(always)]
    fn halves(self, values: &PerLane) -> [__m256i; 2] {
        bytemuck::cast::<_, [[__m256i; 2]; 2]>(values.0)[0]
    }

    /// Shifts the first `count` words of each lane's window left by `len`, which is under 32.
    #[inline(always)]
    fn advance(self, words: &mut [__m256i; 8], count: usize, len: __m256i) {
        avx2! {
            let rest = _mm256_sub_epi32(_mm256_set1_epi32(32), len);
            for at in 0..count {
                let incoming = _mm256_srlv_epi32(words[at + 1], rest);
                words[at] = _mm256_or_si256(_mm256_sllv_epi32(words[at], len), incoming);
            }
        }
    }

    /// The next 200 bits or more of 8 lanes, from the top of the first register on.
    #[inline(always)]
    fn load_windows(self, windows: &Windows<'_>, first: usize, cursors: __m256i) -> [__m256i; 8] {
        let mut rows = [self.splat(0); 8];
        for lane in 0..4 {
            let (low, high) = (windows.of(first + lane), windows.of(first + lane + 4));
            // SAFETY: `self` proves the instructions, and each window has 32 readable bytes.
            unsafe {
                rows[lane] = _mm256_loadu2_m128i(high.cast(), low.cast());
                rows[lane + 4] = _mm256_loadu2_m128i(high.add(16).cast(), low.add(16).cast());
            }
        }
        avx2! {
            for quad in rows.as_chunks_mut::<4>().0 {
                for _ in 0..2 {
                    let [a, b, c, d] = *quad;
                    quad[0] = _mm256_unpacklo_epi32(a, c);
                    quad[1] = _mm256_unpackhi_epi32(a, c);
                    quad[2] = _mm256_unpacklo_epi32(b, d);
                    quad[3] = _mm256_unpackhi_epi32(b, d);
                }
            }
            self.advance(&mut rows, 7, _mm256_and_si256(cursors, _mm256_set1_epi32(31)));
        }
        rows
    }

    /// Appends 8 codes of up to 32 bits, merged in pairs.
    #[inline(always)]
    fn append_pairs(self, writer: &mut Writer<'_>, codes: __m256i, lens: __m256i) {
        let merged = avx2! {
            let first = _mm256_and_si256(codes, _mm256_set1_epi64x(0xFFFF_FFFF));
            let first = _mm256_sllv_epi64(first, _mm256_srli_epi64::<32>(lens));
            let pieces = _mm256_or_si256(first, _mm256_srli_epi64::<32>(codes));
            let lens = _mm256_sad_epu8(lens, _mm256_setzero_si256());
            [_mm256_sllv_epi64(pieces, _mm256_sub_epi64(_mm256_set1_epi64x(64), lens)), lens]
        };
        // Through memory, which is faster than extracting each value from its register.
        let merged: [[u64; 4]; 2] = bytemuck::cast(merged);
        let [pieces, lens] = std::hint::black_box(&merged);
        for (&piece, &len) in pieces.iter().zip(lens) {
            writer.put_top(piece, len as u32);
        }
    }
}

impl Simd for Avx2 {
    const LANES: usize = 16;
    type Row = __m256i;
    type Packer<'a> = Writer<'a>;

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
    fn transpose(self, square: &mut [__m256i]) {
        let square = &mut square[..16];
        avx2! {
            // Three rounds of interleaving transpose every 8 × 8 block; then the blocks move.
            for block in square.as_chunks_mut::<8>().0 {
                for _ in 0..3 {
                    let rows = *block;
                    for at in 0..4 {
                        block[2 * at] = _mm256_unpacklo_epi16(rows[at], rows[at + 4]);
                        block[2 * at + 1] = _mm256_unpackhi_epi16(rows[at], rows[at + 4]);
                    }
                }
            }
            for at in 0..8 {
                let (upper, lower) = (square[at], square[at + 8]);
                square[at] = _mm256_permute2x128_si256::<0x20>(upper, lower);
                square[at + 8] = _mm256_permute2x128_si256::<0x31>(upper, lower);
            }
        }
    }

    #[inline(always)]
    fn read(self, words: &[Word], cursors: &mut PerLane, k: &PerLane) -> ([__m256i; STEP], u32) {
        let mut spare = Padded::uninit();
        let windows = Windows::new::<Self>(words, cursors, &mut spare);
        let (mut bit, k) = (self.halves(cursors), self.halves(k));
        let mut bits =
            [self.load_windows(&windows, 0, bit[0]), self.load_windows(&windows, 8, bit[1])];
        let mut rows = [self.splat(0); STEP];
        avx2! {
            let int = |value| _mm256_set1_epi32(value);
            let mut smallest = [int(1); 2];
            each_code!(code => {
                let mut values = [int(0); 2];
                for half in 0..2 {
                    let (bits, k) = (&mut bits[half], k[half]);
                    // The top 9 bits are 1 in an escape and 0 in an invalid code.
                    let top = _mm256_srli_epi32::<23>(bits[0]);
                    let escape = _mm256_cmpgt_epi32(int(2), top);
                    let exponent = _mm256_srli_epi32::<23>(_mm256_castps_si256(_mm256_cvtepi32_ps(top)));
                    let len = _mm256_sub_epi32(_mm256_add_epi32(k, int(127 + 9)), exponent);
                    let len = _mm256_blendv_epi8(len, int(ESCAPE_BITS as i32), escape);
                    // The code's marker bit counts as a quotient of 1; an escape's is cut off.
                    let marked = _mm256_srlv_epi32(bits[0], _mm256_sub_epi32(int(32), len));
                    let quotient = _mm256_sllv_epi32(_mm256_sub_epi32(int(127 + 7), exponent), k);
                    let value = _mm256_add_epi32(marked, _mm256_andnot_si256(escape, quotient));
                    values[half] = _mm256_and_si256(value, int(0xFFFF));
                    smallest[half] = _mm256_min_epu32(smallest[half], top);
                    bit[half] = _mm256_add_epi32(bit[half], len);
                    self.advance(bits, LIVE_WORDS[code], len);
                }
                rows[code] = _mm256_permute4x64_epi64::<0xD8>(_mm256_packus_epi32(values[0], values[1]));
            });
            cursors.0[..16].copy_from_slice(bytemuck::cast_slice(&bit));
            let low = _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(smallest[0], int(0))));
            let high = _mm256_movemask_ps(_mm256_castsi256_ps(_mm256_cmpeq_epi32(smallest[1], int(0))));
            (rows, (low | (high << 8)) as u32)
        }
    }

    #[inline(always)]
    fn start_packing(self, writer: Writer<'_>) -> Writer<'_> {
        writer
    }

    #[inline(always)]
    fn pack(self, writer: &mut Writer<'_>, values: __m256i, k: u32) {
        avx2! {
            let marker = self.splat((1_u16 << k) as i16);
            let remainder = _mm256_and_si256(values, self.sub(marker, self.splat(1)));
            let codes = _mm256_or_si256(remainder, marker);
            let quotients = _mm256_srl_epi16(values, _mm_cvtsi32_si128(k as i32));
            let lens = self.add(quotients, self.splat(k as i16 + 1));
            let large = self.splat(-(ESCAPE_ZEROS as i16));
            if _mm256_testz_si256(quotients, large) == 1 && k <= 8 {
                // No code is over 16 bits, so four fit a piece.
                let first = _mm256_and_si256(codes, _mm256_set1_epi32(0xFFFF));
                let first = _mm256_sllv_epi32(first, _mm256_srli_epi32::<16>(lens));
                let pairs = _mm256_or_si256(first, _mm256_srli_epi32::<16>(codes));
                self.append_pairs(writer, pairs, _mm256_madd_epi16(lens, self.splat(1)));
            } else {
                let zero = self.splat(0);
                let plain = _mm256_cmpeq_epi16(_mm256_and_si256(quotients, large), zero);
                let codes = _mm256_permute4x64_epi64::<0xD8>(_mm256_blendv_epi8(values, codes, plain));
                let lens = _mm256_blendv_epi8(self.splat(ESCAPE_BITS as i16), lens, plain);
                let lens = _mm256_permute4x64_epi64::<0xD8>(lens);
                // Bit 16 marks an escape, the only code of its length.
                let markers = _mm256_subs_epu16(lens, self.splat(ESCAPE_BITS as i16 - 1));
                let (low, high) = (_mm256_unpacklo_epi16(lens, zero), _mm256_unpackhi_epi16(lens, zero));
                self.append_pairs(writer, _mm256_unpacklo_epi16(codes, markers), low);
                self.append_pairs(writer, _mm256_unpackhi_epi16(codes, markers), high);
            }
        }
    }

    #[inline(always)]
    fn stop_packing(self, writer: Self::Packer<'_>) -> Writer<'_> {
        writer
    }
}
