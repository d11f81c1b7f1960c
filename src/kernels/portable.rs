//! The kernel for any CPU: plain loops over eight lanes.
//!
//! The compiler turns the row arithmetic into SSE2 or NEON. Codes are read by table, and the lanes
//! take turns so that the processor overlaps their look-ups.

use std::array::from_fn;

use super::Job;
use super::simd::{MAX_LANE_K, Padded, PerLane, STEP, Simd, Windows};
use crate::rice::{self, ESCAPE_BITS, ESCAPE_ZEROS, Word, Writer};

#[derive(Clone, Copy)]
pub(super) struct Portable;

const LANES: usize = 8;
type Row = [i16; LANES];

/// What the first 9 bits of a code say.
#[derive(Clone, Copy)]
struct Prefix {
    len: u8,
    invalid: bool,
    /// Added to the code, it replaces the marker bit with the quotient.
    correction: u16,
}

static PREFIXES: [[Prefix; 512]; MAX_LANE_K as usize + 1] = {
    let escape = Prefix { len: ESCAPE_BITS as u8, invalid: false, correction: 0 };
    let mut table = [[escape; 512]; MAX_LANE_K as usize + 1];
    let mut entry = 0;
    while entry < table.len() * 512 {
        let (k, bits) = (entry / 512, entry % 512);
        let zeros = (bits as u16).leading_zeros() - 7;
        table[k][bits].invalid = zeros > ESCAPE_ZEROS;
        if zeros < ESCAPE_ZEROS {
            table[k][bits].len = zeros as u8 + 1 + k as u8;
            table[k][bits].correction = (zeros as u16).wrapping_sub(1) << k;
        }
        entry += 1;
    }
    table
};

impl Simd for Portable {
    const LANES: usize = LANES;
    type Row = Row;
    type Packer<'a> = Writer<'a>;

    #[inline(never)]
    fn run<J: Job>(self, job: J) -> J::Output {
        job.run(self)
    }

    #[inline(always)]
    fn splat(self, value: i16) -> Row {
        [value; LANES]
    }

    #[inline(always)]
    fn load(self, values: &[i16]) -> Row {
        let mut row = [0; LANES];
        row.copy_from_slice(&values[..LANES]);
        row
    }

    #[inline(always)]
    fn store(self, row: Row, values: &mut [i16]) {
        values[..LANES].copy_from_slice(&row);
    }

    #[inline(always)]
    fn add(self, a: Row, b: Row) -> Row {
        from_fn(|lane| a[lane].wrapping_add(b[lane]))
    }

    #[inline(always)]
    fn sub(self, a: Row, b: Row) -> Row {
        from_fn(|lane| a[lane].wrapping_sub(b[lane]))
    }

    #[inline(always)]
    fn mul(self, a: Row, b: Row) -> Row {
        from_fn(|lane| a[lane].wrapping_mul(b[lane]))
    }

    #[inline(always)]
    fn zigzag(self, residuals: Row) -> Row {
        from_fn(|lane| rice::zigzag(residuals[lane]) as i16)
    }

    #[inline(always)]
    fn unzigzag(self, values: Row) -> Row {
        from_fn(|lane| rice::unzigzag(values[lane] as u16))
    }

    #[inline(always)]
    fn running_sum(self, mut row: Row, carry: &mut Row) -> Row {
        let mut sum = carry[0];
        for value in &mut row {
            sum = sum.wrapping_add(*value);
            *value = sum;
        }
        *carry = self.splat(sum);
        row
    }

    #[inline(always)]
    fn transpose(self, square: &mut [Row]) {
        let rows: [Row; LANES] = from_fn(|row| square[row]);
        for lane in 0..LANES {
            square[lane] = from_fn(|row| rows[row][lane]);
        }
    }

    #[inline(always)]
    fn read(self, words: &[Word], cursors: &mut PerLane, k: &PerLane) -> ([Row; STEP], u32) {
        let mut spare = Padded::uninit();
        let windows = Windows::new::<Self>(words, cursors, &mut spare);
        let mut rows = [[0; LANES]; STEP];
        let mut invalid = 0;
        for first in (0..LANES).step_by(4) {
            let window: [_; 4] = from_fn(|lane| windows.of(first + lane));
            let table: [_; 4] = from_fn(|lane| &PREFIXES[k.0[first + lane] as usize]);
            let mut bit: [_; 4] = from_fn(|lane| cursors.0[first + lane] as usize % 32);
            for row in &mut rows {
                for lane in 0..4 {
                    // SAFETY: before the last code `bit` is at most 31 + 7 × 25, so these 8 bytes
                    // lie within the window's 32.
                    let pair =
                        unsafe { window[lane].add(bit[lane] / 32 * 4).cast::<[u8; 8]>().read() };
                    let bits = u64::from_le_bytes(pair).rotate_left(32) << (bit[lane] % 32);
                    let prefix = &table[lane][(bits >> 55) as usize];
                    let code = (bits >> (64 - prefix.len)) as u16;
                    row[first + lane] = code.wrapping_add(prefix.correction) as i16;
                    bit[lane] += usize::from(prefix.len);
                    if prefix.invalid {
                        invalid = mark(invalid, first + lane);
                    }
                }
            }
            for (cursor, bit) in cursors.0[first..].iter_mut().zip(bit) {
                *cursor = *cursor / 32 * 32 + bit as u32;
            }
        }
        (rows, invalid)
    }

    #[inline(always)]
    fn start_packing(self, writer: Writer<'_>) -> Writer<'_> {
        writer
    }

    #[inline(always)]
    fn pack(self, writer: &mut Writer<'_>, values: Row, k: u32) {
        let values = values.map(|value| value as u16);
        let quotients = values.map(|value| value >> k);
        let any = quotients.iter().fold(0, |any, quotient| any | quotient);
        if u32::from(any) < ESCAPE_ZEROS && k <= 8 {
            // No code is over 16 bits, so four fit one append.
            let codes = values.map(|value| (value & ((1 << k) - 1)) | (1 << k));
            let lens = quotients.map(|quotient| quotient + 1 + k as u16);
            for first in [0, 4] {
                let (mut bits, mut len) = (0, 0);
                for lane in first..first + 4 {
                    bits = (bits << lens[lane]) | u64::from(codes[lane]);
                    len += u32::from(lens[lane]);
                }
                writer.put(bits, len);
            }
        } else {
            let codes = values.map(|value| rice::code(value, k));
            for [(first, first_len), (second, second_len)] in codes.as_chunks().0 {
                let bits = (u64::from(*first) << second_len) | u64::from(*second);
                writer.put(bits, first_len + second_len);
            }
        }
    }

    #[inline(always)]
    fn stop_packing(self, writer: Self::Packer<'_>) -> Writer<'_> {
        writer
    }
}

/// Out of line, so that the test for an invalid code stays one branch that is never taken.
#[cold]
#[inline(never)]
fn mark(mask: u32, lane: usize) -> u32 {
    mask | (1 << lane)
}
