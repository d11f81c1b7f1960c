//! Packs Rice codes with AVX2, by merging neighbours in a tree.
//!
//! ```text
//! 16-bit lanes   a    b    c    d    e    f    g    h      merge(x, y) = x << len(y) | y
//! 32-bit lanes   ab        cd        ef        gh
//! 64-bit lanes   abcd                efgh                  these are the "pieces"
//!                abcdefgh                                  only if all of them fit 64 bits
//!
//! queue the pieces; when the queue is full, for each piece:
//!     word |= piece >> position % 64;  store word;  position += len(piece)
//!     if that filled the word, word = the bits that did not fit        (without a branch)
//! ```
//!
//! The queue is there because a piece that is appended at once makes the scalar code wait for the
//! long chain of vector instructions that produces it. Placing the pieces with vectors too, as the
//! AVX-512 packer does, is slower with AVX2 on Zen 3 and on Zen 5.

use std::arch::x86_64::*;

use super::Avx2;
use crate::coding::rice::{ESCAPE_BITS, ESCAPE_ZEROS, Writer, escape_bits};
use crate::kernels::isa::simd::{MOST_K_FOR_EIGHTS, Simd};

bare_shifts!("q", "avx2", __m256i, ymm_reg);
bare_shifts!(shift_halves_left, "vpsllv", "d", "avx2", __m256i, ymm_reg);

/// Four pieces of 1 to 64 bits, each in the low bits of its lane, and their lengths.
type Pieces = (__m256i, __m256i);

const QUEUE_ROWS: usize = 16;

pub(in crate::kernels) struct Packer<'a> {
    pub(super) writer: Writer<'a>,
    /// Each row has four pieces, at the top of their 64 bits, and then their lengths.
    queue: [[[u64; 4]; 2]; QUEUE_ROWS],
    queued: usize,
}

impl<'a> Packer<'a> {
    #[inline(always)]
    pub(super) fn new(writer: Writer<'a>) -> Self {
        Self { writer, queue: [[[0; 4]; 2]; QUEUE_ROWS], queued: 0 }
    }

    /// [`Writer::put_top`] for each piece, with one bit position in place of the writer's two counts.
    #[inline(always)]
    pub(super) fn write_queue(&mut self) {
        let Writer { out, at, pending, fill } = &mut self.writer;
        let words = out[*at..].as_chunks_mut::<8>().0;
        let (mut word, mut position) = (*pending, u64::from(*fill));
        for [pieces, lens] in &self.queue[..std::mem::take(&mut self.queued)] {
            for (&piece, &len) in pieces.iter().zip(lens) {
                let merged = word | piece >> (position % 64);
                words[position as usize / 64] = merged.rotate_left(32).to_le_bytes();
                let overflow = (piece << 1) << (!position % 64);
                let end = position + len;
                word = std::hint::select_unpredictable(position ^ end >= 64, overflow, merged);
                position = end;
            }
        }
        *at += position as usize / 64 * 8;
        (*pending, *fill) = (word, position as u32 % 64);
    }
}

impl Avx2 {
    /// Appends one row or two.
    #[inline(always)]
    pub(super) fn pack_rows<const WIDTH: u32, const N: usize>(
        self,
        packer: &mut Packer<'_>,
        rows: [__m256i; N],
        k: u32,
    ) {
        // Two rows make at most four rows of pieces.
        if packer.queued + 4 > QUEUE_ROWS {
            packer.write_queue();
        }
        let escapes = self.splat((ESCAPE_ZEROS << k.min(8)).wrapping_neg() as i16);
        if k > 8 || avx2!(_mm256_testz_si256(_mm256_or_si256(rows[0], rows[N - 1]), escapes)) == 0 {
            for row in rows {
                self.pack_long_codes::<WIDTH>(packer, row, k);
            }
            return;
        }
        let first = self.fours(rows[0], k);
        let last = self.fours(rows[N - 1], k);
        if N == 2
            && k <= MOST_K_FOR_EIGHTS
            && let Some(eights) = self.merge_neighbours(first, last)
        {
            return self.append(packer, (self.in_order(eights.0), self.in_order(eights.1)));
        }
        self.append(packer, first);
        if N == 2 {
            self.append(packer, last);
        }
    }

    /// Each value's code as if it were no escape, its quotient, and its length.
    #[inline(always)]
    fn regular_codes(self, values: __m256i, k: u32) -> [__m256i; 3] {
        avx2! {
            let marker = self.splat((1_u16 << k) as i16);
            let remainder = _mm256_and_si256(values, self.sub(marker, self.splat(1)));
            let quotients = _mm256_srl_epi16(values, _mm_cvtsi32_si128(k as i32));
            [_mm256_or_si256(remainder, marker), quotients, self.add(quotients, self.splat(k as i16 + 1))]
        }
    }

    /// Merges codes of up to 16 bits into pieces of four.
    #[inline(always)]
    fn fours(self, values: __m256i, k: u32) -> Pieces {
        let [codes, _, lens] = self.regular_codes(values, k);
        avx2! {
            let first = _mm256_and_si256(codes, _mm256_set1_epi32(0xFFFF));
            let first = shift_halves_left(first, _mm256_srli_epi32::<16>(lens));
            let pairs = _mm256_or_si256(first, _mm256_srli_epi32::<16>(codes));
            self.merge_pairs(pairs, _mm256_madd_epi16(lens, self.splat(1)))
        }
    }

    #[inline(always)]
    fn pack_long_codes<const WIDTH: u32>(self, packer: &mut Packer<'_>, values: __m256i, k: u32) {
        let [codes, quotients, lens] = self.regular_codes(values, k);
        avx2! {
            let values = self.add(values, self.splat((1_u32 << WIDTH) as i16));
            let zero = self.splat(0);
            let is_regular = _mm256_cmpeq_epi16(_mm256_and_si256(quotients, self.splat(-(ESCAPE_ZEROS as i16))), zero);
            let codes = _mm256_blendv_epi8(values, codes, is_regular);
            let lens = _mm256_blendv_epi8(self.splat(escape_bits(WIDTH) as i16), lens, is_regular);
            // Bit 16 marks a 16-bit escape, the only code of its length.
            let markers = _mm256_subs_epu16(lens, self.splat(ESCAPE_BITS as i16 - 1));
            let low = self.merge_pairs(_mm256_unpacklo_epi16(codes, markers), _mm256_unpacklo_epi16(lens, zero));
            let high = self.merge_pairs(_mm256_unpackhi_epi16(codes, markers), _mm256_unpackhi_epi16(lens, zero));
            // Unless escapes crowd together, four codes still fit a piece.
            if let Some(fours) = self.merge_neighbours(low, high) {
                return self.append(packer, fours);
            }
            let first = (_mm256_permute2x128_si256::<0x20>(low.0, high.0), _mm256_permute2x128_si256::<0x20>(low.1, high.1));
            let last = (_mm256_permute2x128_si256::<0x31>(low.0, high.0), _mm256_permute2x128_si256::<0x31>(low.1, high.1));
            for pieces in [first, last] {
                self.append(packer, pieces);
            }
        }
    }

    /// Merges 8 codes of up to 32 bits in pairs.
    #[inline(always)]
    fn merge_pairs(self, codes: __m256i, lens: __m256i) -> Pieces {
        avx2! {
            let first = _mm256_and_si256(codes, _mm256_set1_epi64x(0xFFFF_FFFF));
            let first = shift_left(first, _mm256_srli_epi64::<32>(lens));
            (_mm256_or_si256(first, _mm256_srli_epi64::<32>(codes)), _mm256_sad_epu8(lens, _mm256_setzero_si256()))
        }
    }

    /// Merges pieces in pairs, if all of those fit 64 bits. Lanes 0 and 2 come from `a`, and 1 and 3 from `b`.
    #[inline(always)]
    fn merge_neighbours(self, a: Pieces, b: Pieces) -> Option<Pieces> {
        avx2! {
            let odd_lens = _mm256_unpackhi_epi64(a.1, b.1);
            let lens = _mm256_add_epi64(_mm256_unpacklo_epi64(a.1, b.1), odd_lens);
            if _mm256_movemask_epi8(_mm256_cmpgt_epi32(lens, _mm256_set1_epi64x(64))) != 0 {
                return None;
            }
            let even = shift_left(_mm256_unpacklo_epi64(a.0, b.0), odd_lens);
            Some((_mm256_or_si256(even, _mm256_unpackhi_epi64(a.0, b.0)), lens))
        }
    }

    #[inline(always)]
    fn append(self, packer: &mut Packer<'_>, (pieces, lens): Pieces) {
        let at_top = avx2!(shift_left(pieces, _mm256_sub_epi64(_mm256_set1_epi64x(64), lens)));
        packer.queue[packer.queued % QUEUE_ROWS] = bytemuck::cast([at_top, lens]);
        packer.queued += 1;
    }
}
