//! The AVX-512 kernel (with VBMI2: Ice Lake, Zen 4 and later): 32 lanes.
//!
//! Reading loads 256 bits for each lane and transposes them, so that register `j` holds every
//! lane's word `j`. Each code is then a count of leading zeros and a funnel shift, with escapes as a
//! mask. Two halves of 16 lanes run together, because one alone waits on its own results.
//!
//! Packing merges neighbouring codes into 64-bit pieces. A prefix scan gives each piece the bits
//! before it, and the pieces that complete a 64-bit word are compressed to the output.

use std::arch::x86_64::*;

use super::Job;
use super::simd::{LIVE_WORDS, Padded, PerLane, STEP, Simd, Windows, each_code};
use crate::rice::{ESCAPE_BITS, ESCAPE_ZEROS, Word, Writer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Avx512(());

/// Runs register-only intrinsics in a method of [`Avx512`].
macro_rules! avx512 {
    ($($body:tt)*) => {
        // SAFETY: `self` exists only if `detect` found the instructions.
        unsafe { $($body)* }
    };
}

pub(super) struct Packer<'a> {
    out: &'a mut [u8],
    at: usize,
    /// In every 64-bit lane: the last 64 bits appended.
    tail: __m512i,
    /// In every 64-bit lane: the number of bits appended, of which the low 6 bits matter.
    count: __m512i,
}

impl Avx512 {
    pub(super) fn detect() -> Option<Self> {
        let found = super::avx2::Avx2::detect().is_some()
            && is_x86_feature_detected!("avx512f")
            && is_x86_feature_detected!("avx512bw")
            && is_x86_feature_detected!("avx512cd")
            && is_x86_feature_detected!("avx512dq")
            && is_x86_feature_detected!("avx512vl")
            && is_x86_feature_detected!("avx512vbmi2");
        found.then_some(Self(()))
    }

    #[inline(always)]
    fn halves(self, values: &PerLane) -> [__m512i; 2] {
        bytemuck::cast(values.0)
    }

    /// The next 200 bits or more of 16 lanes, from the top of the first register on.
    #[inline(always)]
    fn load_windows(self, windows: &Windows<'_>, first: usize, cursors: __m512i) -> [__m512i; 8] {
        let mut rows = [self.splat(0); 8];
        for (lane, row) in (first..).zip(&mut rows) {
            // SAFETY: `self` proves the instructions, and each window has 32 readable bytes.
            *row = unsafe {
                let low = _mm256_loadu_si256(windows.of(lane).cast());
                let high = _mm256_loadu_si256(windows.of(lane + 8).cast());
                _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high)
            };
        }
        avx512! {
            let mut quads = rows;
            for at in [0, 4] {
                let low = _mm512_unpacklo_epi32(rows[at], rows[at + 1]);
                let high = _mm512_unpackhi_epi32(rows[at], rows[at + 1]);
                let next_low = _mm512_unpacklo_epi32(rows[at + 2], rows[at + 3]);
                let next_high = _mm512_unpackhi_epi32(rows[at + 2], rows[at + 3]);
                quads[at] = _mm512_unpacklo_epi64(low, next_low);
                quads[at + 1] = _mm512_unpackhi_epi64(low, next_low);
                quads[at + 2] = _mm512_unpacklo_epi64(high, next_high);
                quads[at + 3] = _mm512_unpackhi_epi64(high, next_high);
            }
            let early = _mm512_setr_epi64(0, 1, 8, 9, 4, 5, 12, 13);
            let late = _mm512_setr_epi64(2, 3, 10, 11, 6, 7, 14, 15);
            let mut words = rows;
            for at in 0..4 {
                words[at] = _mm512_permutex2var_epi64(quads[at], early, quads[at + 4]);
                words[at + 4] = _mm512_permutex2var_epi64(quads[at], late, quads[at + 4]);
            }
            for at in 0..7 {
                words[at] = _mm512_shldv_epi32(words[at], words[at + 1], cursors);
            }
            words
        }
    }

    /// Appends eight pieces of 1 to 64 bits, each in the low bits of its lane.
    #[inline(always)]
    fn append(self, packer: &mut Packer<'_>, pieces: __m512i, lens: __m512i) {
        avx512! {
            let zero = _mm512_setzero_si512();
            let (mut tails, mut counts) = (pieces, lens);
            let mut prepend = |bits, count| {
                tails = _mm512_or_si512(_mm512_sllv_epi64(bits, counts), tails);
                counts = _mm512_add_epi64(counts, count);
                (tails, counts)
            };
            let (t, c) = prepend(_mm512_alignr_epi64::<7>(pieces, zero), _mm512_alignr_epi64::<7>(lens, zero));
            let (t, c) = prepend(_mm512_alignr_epi64::<6>(t, zero), _mm512_alignr_epi64::<6>(c, zero));
            prepend(_mm512_alignr_epi64::<4>(t, zero), _mm512_alignr_epi64::<4>(c, zero));
            prepend(packer.tail, packer.count);

            // A piece completes a word if fewer of its bits lie past the boundary than it has.
            let past = _mm512_and_si512(counts, _mm512_set1_epi64(63));
            let completes = _mm512_cmplt_epu64_mask(past, lens);
            let before = _mm512_alignr_epi64::<7>(tails, packer.tail);
            let words = _mm512_or_si512(
                _mm512_sllv_epi64(before, _mm512_sub_epi64(lens, past)),
                _mm512_srlv_epi64(pieces, past),
            );
            let words = _mm512_rol_epi64::<32>(_mm512_mask_compress_epi64(words, completes, words));
            packer.out[packer.at..][..64].copy_from_slice(bytemuck::bytes_of(&words));
            packer.at += 8 * completes.count_ones() as usize;
            packer.tail = _mm512_permutexvar_epi64(_mm512_set1_epi64(7), tails);
            packer.count = _mm512_permutexvar_epi64(_mm512_set1_epi64(7), counts);
        }
    }

    /// Appends 16 codes of up to 32 bits, merged in pairs.
    #[inline(always)]
    fn append_pairs(self, packer: &mut Packer<'_>, codes: __m512i, lens: __m512i) {
        avx512! {
            let first = _mm512_and_si512(codes, _mm512_set1_epi64(0xFFFF_FFFF));
            let first = _mm512_sllv_epi64(first, _mm512_srli_epi64::<32>(lens));
            let pieces = _mm512_or_si512(first, _mm512_srli_epi64::<32>(codes));
            self.append(packer, pieces, _mm512_sad_epu8(lens, _mm512_setzero_si512()));
        }
    }
}

impl Simd for Avx512 {
    const LANES: usize = 32;
    type Row = __m512i;
    type Packer<'a> = Packer<'a>;

    #[inline(always)]
    fn run<J: Job>(self, job: J) -> J::Output {
        #[inline(never)]
        #[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
        #[target_feature(enable = "avx512f,avx512bw,avx512cd,avx512dq,avx512vl,avx512vbmi2")]
        fn compiled<J: Job>(simd: Avx512, job: J) -> J::Output {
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
        let signs = avx512!(_mm512_srai_epi16::<15>(_mm512_slli_epi16::<15>(values)));
        avx512!(_mm512_xor_si512(_mm512_srli_epi16::<1>(values), signs))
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
    fn transpose(self, square: &mut [__m512i]) {
        let square = &mut square[..32];
        avx512! {
            // Three rounds of interleaving transpose every 8 × 8 block; then the blocks move.
            for block in square.as_chunks_mut::<8>().0 {
                for _ in 0..3 {
                    let rows = *block;
                    for at in 0..4 {
                        block[2 * at] = _mm512_unpacklo_epi16(rows[at], rows[at + 4]);
                        block[2 * at + 1] = _mm512_unpackhi_epi16(rows[at], rows[at + 4]);
                    }
                }
            }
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
    fn read(self, words: &[Word], cursors: &mut PerLane, k: &PerLane) -> ([__m512i; STEP], u32) {
        let mut spare = Padded::uninit();
        let windows = Windows::new::<Self>(words, cursors, &mut spare);
        let (mut bit, k) = (self.halves(cursors), self.halves(k));
        let mut bits =
            [self.load_windows(&windows, 0, bit[0]), self.load_windows(&windows, 16, bit[1])];
        let mut rows = [self.splat(0); STEP];
        avx512! {
            let (zero, one) = (_mm512_setzero_si512(), _mm512_set1_epi32(1));
            let smallest_plain = _mm512_set1_epi32(1 << (32 - ESCAPE_ZEROS));
            let escape_len = _mm512_set1_epi32(ESCAPE_BITS as i32);
            let low_halves = bytemuck::cast::<[u16; 32], _>(std::array::from_fn(|at| 2 * at as u16));
            let mut smallest = [smallest_plain; 2];
            each_code!(code => {
                let mut values = [zero; 2];
                for half in 0..2 {
                    let (bits, k) = (&mut bits[half], k[half]);
                    let zeros = _mm512_lzcnt_epi32(bits[0]);
                    let plain = _mm512_cmpge_epu32_mask(bits[0], smallest_plain);
                    let len = _mm512_mask_add_epi32(escape_len, plain, zeros, _mm512_add_epi32(k, one));
                    // The code's marker bit counts as a quotient of 1; an escape's is cut off later.
                    let marked = _mm512_shldv_epi32(zero, bits[0], len);
                    let quotient = _mm512_maskz_sllv_epi32(plain, _mm512_sub_epi32(zeros, one), k);
                    values[half] = _mm512_add_epi32(marked, quotient);
                    smallest[half] = _mm512_min_epu32(smallest[half], bits[0]);
                    bit[half] = _mm512_add_epi32(bit[half], len);
                    for at in 0..LIVE_WORDS[code] {
                        bits[at] = _mm512_shldv_epi32(bits[at], bits[at + 1], len);
                    }
                }
                rows[code] = _mm512_permutex2var_epi16(values[0], low_halves, values[1]);
            });
            cursors.0 = bytemuck::cast(bit);
            let smallest_valid = _mm512_srli_epi32::<1>(smallest_plain);
            let low = _mm512_cmplt_epu32_mask(smallest[0], smallest_valid);
            let high = _mm512_cmplt_epu32_mask(smallest[1], smallest_valid);
            (rows, u32::from(low) | (u32::from(high) << 16))
        }
    }

    #[inline(always)]
    fn start_packing(self, writer: Writer<'_>) -> Packer<'_> {
        Packer {
            tail: avx512!(_mm512_set1_epi64(writer.pending.rotate_left(writer.fill) as i64)),
            count: avx512!(_mm512_set1_epi64(writer.fill.into())),
            at: writer.at,
            out: writer.out,
        }
    }

    #[inline(always)]
    fn pack(self, packer: &mut Packer<'_>, values: __m512i, k: u32) {
        avx512! {
            let marker = self.splat((1_u16 << k) as i16);
            let remainder = _mm512_and_si512(values, self.sub(marker, self.splat(1)));
            let codes = _mm512_or_si512(remainder, marker);
            let quotients = _mm512_srlv_epi16(values, self.splat(k as i16));
            let lens = self.add(quotients, self.splat(k as i16 + 1));
            let escapes = _mm512_cmpge_epu16_mask(quotients, self.splat(ESCAPE_ZEROS as i16));
            if escapes == 0 && k <= 8 {
                // No code is over 16 bits, so four fit a piece.
                let first = _mm512_and_si512(codes, _mm512_set1_epi32(0xFFFF));
                let first = _mm512_sllv_epi32(first, _mm512_srli_epi32::<16>(lens));
                let pairs = _mm512_or_si512(first, _mm512_srli_epi32::<16>(codes));
                self.append_pairs(packer, pairs, _mm512_madd_epi16(lens, self.splat(1)));
            } else {
                let order = _mm512_setr_epi64(0, 4, 1, 5, 2, 6, 3, 7);
                let codes = _mm512_mask_mov_epi16(codes, escapes, values);
                let codes = _mm512_permutexvar_epi64(order, codes);
                let lens = _mm512_mask_mov_epi16(lens, escapes, self.splat(ESCAPE_BITS as i16));
                let lens = _mm512_permutexvar_epi64(order, lens);
                // Bit 16 marks an escape, the only code of its length.
                let markers = _mm512_subs_epu16(lens, self.splat(ESCAPE_BITS as i16 - 1));
                let zero = self.splat(0);
                let (low, high) = (_mm512_unpacklo_epi16(lens, zero), _mm512_unpackhi_epi16(lens, zero));
                self.append_pairs(packer, _mm512_unpacklo_epi16(codes, markers), low);
                self.append_pairs(packer, _mm512_unpackhi_epi16(codes, markers), high);
            }
        }
    }

    #[inline(always)]
    fn stop_packing(self, packer: Self::Packer<'_>) -> Writer<'_> {
        let first = |lanes| bytemuck::cast::<__m512i, [u64; 8]>(lanes)[0];
        let fill = (first(packer.count) % 64) as u32;
        Writer {
            out: packer.out,
            at: packer.at,
            pending: (first(packer.tail) << 1) << (63 - fill),
            fill,
        }
    }
}
