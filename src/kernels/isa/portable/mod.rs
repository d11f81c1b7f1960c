//! The kernel for any CPU: scalar loops over eight lanes.
//!
//! The compiler turns the row arithmetic into SSE2 or NEON. Codes are read by table, and the
//! processor overlaps the look-ups of different lanes.

mod wide;

use std::array::from_fn;

pub(super) use wide::ScalarWide;

use super::Job;
use super::simd::{BATCH, MAX_LANE_K, MAX_LANES, PerLane, Simd, each_code, unroll};
use super::word_windows::{Padded, Windows, last_window};
use crate::coding::model::WEIGHT_BITS;
use crate::coding::rice::{self, ESCAPE_ZEROS, Word, Writer, escape_bits};

#[derive(Clone, Copy)]
pub(super) struct Portable;

const LANES: usize = 8;
type Row = [i16; LANES];

/// What the first 9 bits of a code say, for each width and `k`. The low byte is the code's length. The top
/// half, added to the code, replaces its marker bit with its quotient. Between them are flags,
/// spaced so that a batch's entries can be summed.
static PREFIXES: [Prefixes; 2] = [prefixes(8), prefixes(16)];
type Prefixes = [[u32; 512]; MAX_LANE_K as usize + 1];

const fn prefixes(width: u32) -> Prefixes {
    let mut table = [[0; 512]; MAX_LANE_K as usize + 1];
    let mut entry = 0;
    while entry < table.len() * 512 {
        let k = entry / 512;
        let bits = entry % 512;
        let zeros = (bits as u16).leading_zeros() - 7;
        table[k][bits] = match zeros {
            ..ESCAPE_ZEROS => (zeros + 1 + k as u32) | (zeros.wrapping_sub(1) << (16 + k)),
            ESCAPE_ZEROS => escape_bits(width) | ESCAPE,
            _ => escape_bits(width) | INVALID,
        };
        entry += 1;
    }
    table
}
const ESCAPE: u32 = 1 << 8;
const INVALID: u32 = 1 << 12;

/// How many lanes are interleaved, so that their look-ups overlap.
/// More would not fit the registers.
const TOGETHER: usize = 4;

#[inline(always)]
fn windows<'a>(
    words: &'a [Word],
    cursors: &PerLane,
    starts: &'a mut [u32; LANES],
    spare: &'a mut Padded<LANES>,
) -> Windows<'a, LANES> {
    *starts = from_fn(|lane| cursors.0[lane] / 32);
    let near_end =
        starts.iter().fold(false, |any, &start| any | (start as i32 > last_window(words)));
    // SAFETY: `near_end` compared every start, and each is under 2²⁷.
    unsafe { Windows::new(words, starts, near_end, spare) }
}

/// Words `index` and `index + 1` of a lane's window.
#[inline(always)]
fn two_words(windows: &Windows<'_, LANES>, lane: usize, index: usize) -> u64 {
    // SAFETY: a window has 8 readable words.
    let bytes = unsafe { windows.of(lane).add(4 * index.min(6)).cast::<[u8; 8]>().read() };
    u64::from_le_bytes(bytes).rotate_left(32)
}

#[cfg(any(test, not(target_arch = "x86_64")))]
#[inline(always)]
fn scalar_pair_products(a: Row, b: Row) -> [i32; LANES / 2] {
    let products: [_; LANES] = from_fn(|lane| i32::from(a[lane]) * i32::from(b[lane]));
    from_fn(|at| products[2 * at].wrapping_add(products[2 * at + 1]))
}

#[cfg(not(target_arch = "x86_64"))]
use scalar_pair_products as pair_products;

/// The compiler does not find this instruction, without which adaptive decoding takes twice as long.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn pair_products(a: Row, b: Row) -> [i32; LANES / 2] {
    let a = bytemuck::cast(a);
    let b = bytemuck::cast(b);
    // SAFETY: every x86-64 has SSE2.
    bytemuck::cast(unsafe { std::arch::x86_64::_mm_madd_epi16(a, b) })
}

impl super::entropy::Entropy for Portable {}
impl ScalarWide for Portable {}

impl Simd for Portable {
    const LANES: usize = LANES;
    type Row = Row;
    type Pairs = [Row; 2];
    type Sums = [i32; LANES / 2];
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
        // Otherwise the compiler builds overlapping rows from one another, a value at a time.
        *std::hint::black_box(values.first_chunk().expect("a whole row"))
    }

    #[inline(always)]
    fn store(self, row: Row, values: &mut [i16]) {
        values[..LANES].copy_from_slice(&row);
    }

    #[inline(always)]
    fn low_bytes(self, row: Row) -> [u8; MAX_LANES] {
        std::array::from_fn(|lane| row[lane % LANES] as u8)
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
    fn saturate_bytes(self, row: Row) -> Row {
        row.map(|value| value.clamp(-128, 127))
    }

    #[inline(always)]
    fn wrap_bytes(self, row: Row) -> Row {
        row.map(|value| (value as i8).into())
    }

    #[inline(always)]
    fn pair(self, first: Row, second: Row) -> [Row; 2] {
        bytemuck::cast::<[[i16; 2]; LANES], _>(from_fn(|lane| [first[lane], second[lane]]))
    }

    #[inline(always)]
    fn weigh(self, values: &[[Row; 2]; 4], weights: &[[Row; 2]; 4]) -> Row {
        let mut sums = [[1 << (WEIGHT_BITS - 1); LANES / 2]; 2];
        for (half, sums) in sums.iter_mut().enumerate() {
            // The latest values are added last, so that the other products need not wait for them.
            for pair in (0..4).rev() {
                *sums = self.add_products(*sums, values[pair][half], weights[pair][half]);
            }
        }
        let sums: [i32; LANES] = bytemuck::cast(sums);
        sums.map(|sum| (sum >> WEIGHT_BITS).clamp(i16::MIN.into(), i16::MAX.into()) as i16)
    }

    #[inline(always)]
    fn add_products(self, sums: Self::Sums, a: Row, b: Row) -> Self::Sums {
        let products = pair_products(a, b);
        from_fn(|at| sums[at].wrapping_add(products[at]))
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
    fn transpose_blocks(self, _: &mut [Row; 8]) {
        // Rows that were just stored a value at a time are slow to load as vectors, so
        // `mirror_blocks` does the whole transposition later.
    }

    #[inline(always)]
    fn mirror_blocks(self, square: &mut [Row]) {
        // Three rounds of interleaving, kept apart so that each compiles to vector shuffles.
        let values = square[..LANES].as_flattened_mut();
        for _ in 0..3 {
            let before: [i16; LANES * LANES] = from_fn(|at| values[at]);
            let (first, second) = before.split_at(before.len() / 2);
            for (pair, (first, second)) in
                values.as_chunks_mut().0.iter_mut().zip(first.iter().zip(second))
            {
                *pair = [*first, *second];
            }
            std::hint::black_box(&mut *values);
        }
    }

    #[inline(always)]
    fn read<const WIDTH: u32>(
        self,
        words: &[Word],
        cursors: &mut PerLane,
        k: &PerLane,
    ) -> ([Row; BATCH], u32) {
        let mut starts = [0; LANES];
        let mut spare = Padded::uninit();
        let windows = windows(words, cursors, &mut starts, &mut spare);
        let mut rows = [[0; LANES]; BATCH];
        let mut invalid = 0;
        for first in (0..LANES).step_by(TOGETHER) {
            let mut sums: [_; TOGETHER] = from_fn(|lane| cursors.0[first + lane] % 32);
            each_code!(code => {
                for (lane, sum) in (first..).zip(&mut sums) {
                    let bits = two_words(&windows, lane, usize::from(*sum as u8) / 32) << (*sum % 32);
                    let prefix = PREFIXES[WIDTH as usize / 16][k.0[lane] as usize][(bits >> 55) as usize];
                    let marked = bits.wrapping_shr(prefix.wrapping_neg()) as u32;
                    rows[code][lane] = (marked.wrapping_add(prefix >> 16) % (1 << WIDTH)) as i16;
                    *sum = sum.wrapping_add(prefix);
                }
            });
            for (lane, sum) in (first..).zip(sums) {
                cursors.0[lane] = cursors.0[lane] / 32 * 32 + (sum & 0xFF);
                invalid |= u32::from(sum as u16 >= INVALID as u16) << lane;
            }
        }
        (rows, invalid)
    }

    /// Four codes come from each load of 64 bits.
    #[inline(always)]
    fn read_easy(self, words: &[Word], cursors: &mut PerLane, k: &PerLane) -> Option<[Row; BATCH]> {
        let mut starts = [0; LANES];
        let mut spare = Padded::uninit();
        let windows = windows(words, cursors, &mut starts, &mut spare);
        if k.0[..LANES].iter().fold(false, |any, &k| any | (k > 8)) {
            return None;
        }
        let tables: [_; LANES] = from_fn(|lane| &PREFIXES[1][k.0[lane] as usize]);
        let mut sums: [_; LANES] = from_fn(|lane| cursors.0[lane] % 32);
        let mut rows = [[0; LANES]; BATCH];
        for four in rows.as_chunks_mut::<4>().0 {
            let mut bits = [0; LANES];
            unroll!(lane in 0 1 2 3 4 5 6 7 => {
                let index = sums[lane] as usize / 32 % 4;
                let shift = sums[lane] % 32;
                let more = two_words(&windows, lane, index + 1) << shift;
                bits[lane] = (two_words(&windows, lane, index) << shift) | (more >> 32);
            });
            unroll!(first in 0 4 => {
                for row in four.iter_mut() {
                    unroll!(offset in 0 1 2 3 => {
                        let lane = first + offset;
                        let prefix = tables[lane][(bits[lane] >> 55) as usize];
                        let marked = bits[lane].wrapping_shr(prefix.wrapping_neg()) as u32;
                        row[lane] = marked.wrapping_add(prefix >> 16) as i16;
                        bits[lane] = bits[lane].wrapping_shl(prefix);
                        sums[lane] = sums[lane].wrapping_add(prefix);
                    });
                }
            });
        }
        if sums.iter().fold(0, |any, sum| any | sum) & 0xFF00 != 0 {
            return None;
        }
        for (cursor, sum) in cursors.0.iter_mut().zip(sums) {
            *cursor = *cursor / 32 * 32 + (sum & 0xFF);
        }
        Some(rows)
    }

    #[inline(always)]
    fn start_packing(self, writer: Writer<'_>) -> Writer<'_> {
        writer
    }

    #[inline(always)]
    fn pack<const WIDTH: u32>(self, writer: &mut Writer<'_>, values: Row, k: u32) {
        let values = bytemuck::cast::<_, [u16; LANES]>(values);
        let quotients: [_; LANES] = from_fn(|lane| values[lane] >> k);
        let any = quotients.iter().fold(0, |any, quotient| any | quotient);
        if u32::from(any) < ESCAPE_ZEROS && k <= 8 {
            // No code is over 16 bits, so four fit one append.
            let codes: [_; LANES] = from_fn(|lane| (values[lane] & ((1 << k) - 1)) | (1 << k));
            let lens: [_; LANES] = from_fn(|lane| quotients[lane] + 1 + k as u16);
            for first in [0, 4] {
                let mut bits = 0;
                let mut len = 0;
                for lane in first..first + 4 {
                    bits = (bits << lens[lane]) | u64::from(codes[lane]);
                    len += u32::from(lens[lane]);
                }
                writer.put(bits, len);
            }
        } else {
            for &[first, second] in values.as_chunks().0 {
                let first = rice::code::<WIDTH>(first, k);
                let second = rice::code::<WIDTH>(second, k);
                writer.put(
                    (u64::from(first.0) << second.1) | u64::from(second.0),
                    first.1 + second.1,
                );
            }
        }
    }

    #[inline(always)]
    fn stop_packing(self, writer: Self::Packer<'_>) -> Writer<'_> {
        writer
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pair_products_wrap_alike_on_every_cpu() {
        let a = [i16::MIN, i16::MIN, i16::MAX, i16::MAX, 2, -3, 0, 1];
        let b = [i16::MIN, i16::MIN, i16::MIN, i16::MIN, 5, 7, 9, -1];
        for products in [pair_products, scalar_pair_products] {
            assert_eq!(products(a, b), [i32::MIN, i32::MIN + (1 << 16), -11, -1]);
        }
    }
}
