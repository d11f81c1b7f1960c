//! Packs codes. Neighbours are merged into pieces in vectors, and the scalar writer appends those.

use std::arch::aarch64::*;

use bytemuck::cast;

use super::Neon;
use crate::coding::rice::{ESCAPE_ZEROS, Writer, escape_bits};

impl Neon {
    #[inline(always)]
    pub(super) fn pack_row<const WIDTH: u32>(
        self,
        writer: &mut Writer<'_>,
        values: uint16x8_t,
        k: u32,
    ) {
        neon! {
            let marker = vdupq_n_u16(1 << k);
            let codes = vbslq_u16(vdupq_n_u16((1 << k) - 1), values, marker);
            let quotients = vshlq_u16(values, vdupq_n_s16(-(k as i16)));
            let lens = vqaddq_u16(quotients, vdupq_n_u16(k as u16 + 1));
            // One test for both: no escape, and no code over 16 bits, so that four fit a piece.
            if u32::from(vmaxvq_u16(lens)) <= (k + ESCAPE_ZEROS).min(16) {
                let first = vshlq_u32(vandq_u32(cast(codes), vdupq_n_u32(0xFFFF)), cast(vshrq_n_u32::<16>(cast(lens))));
                let pairs = vsraq_n_u32::<16>(first, cast(codes));
                let ([first, second], [first_len, second_len]) = self.merge_pairs(pairs, vpaddlq_u16(lens));
                if first_len + second_len <= 64 {
                    writer.put(first.wrapping_shl(second_len as u32) | second, (first_len + second_len) as u32);
                } else {
                    writer.put(first, first_len as u32);
                    writer.put(second, second_len as u32);
                }
                return;
            }
            let escapes = vcgeq_u16(quotients, vdupq_n_u16(ESCAPE_ZEROS as u16));
            let codes = vbslq_u16(escapes, vorrq_u16(values, vdupq_n_u16((1_u32 << WIDTH) as u16)), codes);
            let lens = vbslq_u16(escapes, vdupq_n_u16(escape_bits(WIDTH) as u16), lens);
            // Bit 16 marks a 16-bit escape.
            let markers = vandq_u16(escapes, vdupq_n_u16(u16::from(WIDTH == 16)));
            let low = self.merge_pairs(cast(vzip1q_u16(codes, markers)), vmovl_u16(vget_low_u16(lens)));
            let high = self.merge_pairs(cast(vzip2q_u16(codes, markers)), vmovl_high_u16(lens));
            for (pieces, lens) in [low, high] {
                writer.put(pieces[0], lens[0] as u32);
                writer.put(pieces[1], lens[1] as u32);
            }
        }
    }

    /// Four codes of up to 32 bits as two pieces, and their lengths.
    #[inline(always)]
    fn merge_pairs(self, codes: uint32x4_t, lens: uint32x4_t) -> ([u64; 2], [u64; 2]) {
        neon! {
            let first = vandq_u64(cast(codes), vdupq_n_u64(0xFFFF_FFFF));
            let first = vshlq_u64(first, cast(vshrq_n_u64::<32>(cast(lens))));
            (cast(vsraq_n_u64::<32>(first, cast(codes))), cast(vpaddlq_u32(lens)))
        }
    }
}
