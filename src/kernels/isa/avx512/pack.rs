//! Packs Rice codes with AVX-512. Neighbouring codes are merged into eight pieces of up to 64 bits,
//! as in `avx2/pack.rs`. A parallel prefix scan (Hillis and Steele, 1986), whose operation is the
//! concatenation of bit strings, then places all eight at once:
//!
//! ```text
//! for distance in 1, 2, 4:
//!     scan[i] = scan[i - distance] followed by scan[i]      keeps the last 64 bits, and the count
//! scan[i] = the earlier output followed by scan[i]
//! piece i completes a word if the count crosses a multiple of 64 within it
//! word[i] = the end of scan[i - 1] followed by the start of piece i
//! compress the completed words together, and store them
//! ```

use std::arch::x86_64::*;

use super::Avx512;
use crate::coding::rice::{ESCAPE_BITS, ESCAPE_ZEROS, Writer, escape_bits};
use crate::kernels::isa::simd::{MOST_K_FOR_EIGHTS, Simd};

bare_shifts!("q", "avx512f", __m512i, zmm_reg);

pub(in crate::kernels) struct Packer<'a> {
    out: &'a mut [u8],
    at: usize,
    /// In every 64-bit lane: the last 64 bits appended.
    tail: __m512i,
    /// In every 64-bit lane: the number of bits appended, of which the low 6 bits matter.
    count: __m512i,
}

impl Avx512 {
    /// Appends one row or two.
    #[inline(always)]
    pub(super) fn pack_rows<const WIDTH: u32, const N: usize>(
        self,
        packer: &mut Packer<'_>,
        rows: [__m512i; N],
        k: u32,
    ) {
        avx512! {
            let escapes = self.splat((ESCAPE_ZEROS << k.min(8)).wrapping_neg() as i16);
            if k > 8 || _mm512_test_epi16_mask(_mm512_or_si512(rows[0], rows[N - 1]), escapes) != 0 {
                for row in rows {
                    self.pack_long_codes::<WIDTH>(packer, row, k);
                }
                return;
            }
            let first = self.fours(rows[0], k);
            let last = self.fours(rows[N - 1], k);
            if N == 2 && k <= MOST_K_FOR_EIGHTS {
                let even = _mm512_setr_epi64(0, 2, 4, 6, 8, 10, 12, 14);
                let odd = _mm512_setr_epi64(1, 3, 5, 7, 9, 11, 13, 15);
                let odd_lens = _mm512_permutex2var_epi64(first.1, odd, last.1);
                let lens = _mm512_add_epi64(_mm512_permutex2var_epi64(first.1, even, last.1), odd_lens);
                if _mm512_cmpgt_epu64_mask(lens, _mm512_set1_epi64(64)) == 0 {
                    let eights = shift_left(_mm512_permutex2var_epi64(first.0, even, last.0), odd_lens);
                    return self.append(packer, _mm512_or_si512(eights, _mm512_permutex2var_epi64(first.0, odd, last.0)), lens);
                }
            }
            self.append(packer, first.0, first.1);
            if N == 2 {
                self.append(packer, last.0, last.1);
            }
        }
    }

    /// Each value's code as if it were no escape, its quotient, and its length.
    #[inline(always)]
    fn regular_codes(self, values: __m512i, k: u32) -> [__m512i; 3] {
        avx512! {
            let marker = self.splat((1_u16 << k) as i16);
            let remainder = _mm512_and_si512(values, self.sub(marker, self.splat(1)));
            let quotients = _mm512_srlv_epi16(values, self.splat(k as i16));
            [_mm512_or_si512(remainder, marker), quotients, self.add(quotients, self.splat(k as i16 + 1))]
        }
    }

    /// Merges codes of up to 16 bits into pieces of four, and gives those with their lengths.
    #[inline(always)]
    fn fours(self, values: __m512i, k: u32) -> (__m512i, __m512i) {
        let [codes, _, lens] = self.regular_codes(values, k);
        avx512! {
            let first = _mm512_and_si512(codes, _mm512_set1_epi32(0xFFFF));
            let first = _mm512_shldv_epi32(first, self.splat(0), _mm512_srli_epi32::<16>(lens));
            let pairs = _mm512_or_si512(first, _mm512_srli_epi32::<16>(codes));
            self.merge_pairs(pairs, _mm512_madd_epi16(lens, self.splat(1)))
        }
    }

    #[inline(always)]
    fn pack_long_codes<const WIDTH: u32>(self, packer: &mut Packer<'_>, values: __m512i, k: u32) {
        let [codes, quotients, lens] = self.regular_codes(values, k);
        avx512! {
            let escapes = _mm512_cmpge_epu16_mask(quotients, self.splat(ESCAPE_ZEROS as i16));
            let values = self.add(values, self.splat((1_u32 << WIDTH) as i16));
            let codes = _mm512_mask_mov_epi16(codes, escapes, values);
            let lens = _mm512_mask_mov_epi16(lens, escapes, self.splat(escape_bits(WIDTH) as i16));
            // Bit 16 marks a 16-bit escape, the only code of its length.
            let markers = _mm512_subs_epu16(lens, self.splat(ESCAPE_BITS as i16 - 1));
            let zero = self.splat(0);
            let low = self.merge_pairs(_mm512_unpacklo_epi16(codes, markers), _mm512_unpacklo_epi16(lens, zero));
            let high = self.merge_pairs(_mm512_unpackhi_epi16(codes, markers), _mm512_unpackhi_epi16(lens, zero));
            // Unless escapes crowd together, four codes still fit a piece.
            let odd_lens = _mm512_unpackhi_epi64(low.1, high.1);
            let lens = _mm512_add_epi64(_mm512_unpacklo_epi64(low.1, high.1), odd_lens);
            if _mm512_cmpgt_epu64_mask(lens, _mm512_set1_epi64(64)) == 0 {
                let fours = shift_left(_mm512_unpacklo_epi64(low.0, high.0), odd_lens);
                return self.append(packer, _mm512_or_si512(fours, _mm512_unpackhi_epi64(low.0, high.0)), lens);
            }
            for order in [_mm512_setr_epi64(0, 1, 8, 9, 2, 3, 10, 11), _mm512_setr_epi64(4, 5, 12, 13, 6, 7, 14, 15)] {
                let lens = _mm512_permutex2var_epi64(low.1, order, high.1);
                self.append(packer, _mm512_permutex2var_epi64(low.0, order, high.0), lens);
            }
        }
    }

    /// In each lane: the last 64 bits of one run of bits followed by another, and their number.
    #[inline(always)]
    fn concatenate(
        self,
        first: (__m512i, __m512i),
        second: (__m512i, __m512i),
    ) -> (__m512i, __m512i) {
        avx512!((
            _mm512_or_si512(shift_left(first.0, second.1), second.0),
            _mm512_add_epi64(first.1, second.1)
        ))
    }

    /// Appends eight pieces of 1 to 64 bits, each in the low bits of its lane.
    #[inline(always)]
    fn append(self, packer: &mut Packer<'_>, pieces: __m512i, lens: __m512i) {
        avx512! {
            let zero = _mm512_setzero_si512();
            let own = (pieces, lens);
            let own = self.concatenate((_mm512_alignr_epi64::<7>(own.0, zero), _mm512_alignr_epi64::<7>(own.1, zero)), own);
            let own = self.concatenate((_mm512_alignr_epi64::<6>(own.0, zero), _mm512_alignr_epi64::<6>(own.1, zero)), own);
            let own = self.concatenate((_mm512_alignr_epi64::<4>(own.0, zero), _mm512_alignr_epi64::<4>(own.1, zero)), own);
            let (tails, counts) = self.concatenate((packer.tail, packer.count), own);

            // A piece completes a word if fewer of its bits lie past the boundary than it has.
            let past = _mm512_and_si512(counts, _mm512_set1_epi64(63));
            let completes = _mm512_cmplt_epu64_mask(past, lens);
            let before = _mm512_alignr_epi64::<7>(tails, packer.tail);
            let words = _mm512_or_si512(
                shift_left(before, _mm512_sub_epi64(lens, past)),
                shift_right(pieces, past),
            );
            let words = _mm512_rol_epi64::<32>(_mm512_mask_compress_epi64(words, completes, words));
            packer.out[packer.at..][..64].copy_from_slice(bytemuck::bytes_of(&words));
            packer.at += 8 * completes.count_ones() as usize;
            packer.tail = _mm512_permutexvar_epi64(_mm512_set1_epi64(7), tails);
            packer.count = _mm512_permutexvar_epi64(_mm512_set1_epi64(7), counts);
        }
    }

    /// Merges 16 codes of up to 32 bits in pairs, and gives those with their lengths.
    #[inline(always)]
    fn merge_pairs(self, codes: __m512i, lens: __m512i) -> (__m512i, __m512i) {
        avx512! {
            let first = _mm512_and_si512(codes, _mm512_set1_epi64(0xFFFF_FFFF));
            let first = shift_left(first, _mm512_srli_epi64::<32>(lens));
            (_mm512_or_si512(first, _mm512_srli_epi64::<32>(codes)), _mm512_sad_epu8(lens, _mm512_setzero_si512()))
        }
    }

    #[inline(always)]
    pub(super) fn packer(self, writer: Writer<'_>) -> Packer<'_> {
        Packer {
            tail: avx512!(_mm512_set1_epi64(writer.pending.rotate_left(writer.fill) as i64)),
            count: avx512!(_mm512_set1_epi64(writer.fill.into())),
            at: writer.at,
            out: writer.out,
        }
    }

    #[inline(always)]
    pub(super) fn writer(self, packer: Packer<'_>) -> Writer<'_> {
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
