//! Reads the codes of eight wide streams, one in each 64-bit lane.
//!
//! A lane loads 256 bits as four words, and shifts its codes out at the top of the first.

use crate::coding::integer::Integer;
use crate::coding::rice::{ESCAPE_ZEROS, Fault, Word};
use crate::kernels::isa::{BATCH, WIDE_LANES, Wide, unroll};

/// The bytes of a load.
const WINDOW: usize = 32;

pub(super) const SPARE_WORDS: usize = WINDOW / size_of::<Word>();

pub(super) struct Lanes<'a, S: Wide> {
    simd: S,
    /// A window of zeros, then the words in reverse order. Together they form one little-endian
    /// number, which is read from its most significant bit.
    bytes: &'a [u8],
    /// Each lane's offset in bits from the first word.
    cursors: S::Longs,
    k: S::Longs,
    /// A mask of all ones, except in a lane whose partition is all zeros and so has no codes.
    has_codes: S::Longs,
    largest_k: u32,
    /// Whether the last batch had an escape. Where floats cross zero, most batches do.
    had_escape: bool,
}

impl<'a, S: Wide> Lanes<'a, S> {
    /// `buffer` has [`SPARE_WORDS`] more than `words`.
    #[inline(always)]
    pub(super) fn new(
        simd: S,
        words: &[Word],
        buffer: &'a mut [u32],
        cursors: [i64; WIDE_LANES],
    ) -> Self {
        let (zeros, reversed) = buffer.split_at_mut(SPARE_WORDS);
        zeros.fill(0);
        for (place, word) in reversed.iter_mut().rev().zip(words) {
            *place = u32::from_ne_bytes(*word);
        }
        let bytes = bytemuck::cast_slice(buffer);
        let cursors = simd.widen(&cursors);
        let zero = simd.splat_wide(0);
        Self { simd, bytes, cursors, k: zero, has_codes: zero, largest_k: 0, had_escape: false }
    }

    #[inline(always)]
    pub(super) fn cursors(&self) -> [i64; WIDE_LANES] {
        self.simd.narrow_wide(self.cursors)
    }

    #[inline(always)]
    pub(super) fn start_partition(&mut self, parameters: [u32; WIDE_LANES]) {
        let k = parameters.map(|parameter| parameter.saturating_sub(1));
        self.k = self.simd.widen(&k.map(u32::cast_signed));
        self.has_codes = self.simd.widen(&parameters.map(|parameter| -i32::from(parameter != 0)));
        self.largest_k = k.into_iter().fold(0, u32::max);
    }

    /// Reads [`BATCH`] zigzag values of type `T` in each lane, a row for each code.
    #[inline(always)]
    pub(super) fn read<T: Integer>(&mut self) -> Result<[S::Longs; BATCH], Fault> {
        let mut rows = [self.k; BATCH];
        // A usual code has about two bits more than `k`.
        let is_read = match self.largest_k {
            _ if self.had_escape => false,
            ..=11 => self.read_without_escapes::<4>(&mut rows)?,
            12..=27 => self.read_without_escapes::<2>(&mut rows)?,
            _ => false,
        };
        if !is_read {
            // As many codes at a time as a window holds if all are escapes.
            self.had_escape = if T::BITS == 64 {
                self.read_any::<T, 3>(&mut rows[..3])?
                    | self.read_any::<T, 3>(&mut rows[3..6])?
                    | self.read_any::<T, 2>(&mut rows[6..])?
            } else {
                self.read_any::<T, 4>(&mut rows[..4])? | self.read_any::<T, 4>(&mut rows[4..])?
            };
        }
        Ok(rows)
    }

    /// Each lane's next words, and how many bits at their top it has already read.
    #[inline(always)]
    fn load(&self) -> Result<([S::Longs; 4], S::Longs), Fault> {
        let simd = self.simd;
        let last = self.bytes.len() - WINDOW;
        let starts = simd.sub_wide(simd.splat_wide(last as i64), simd.right_by(self.cursors, 3));
        // Reading these back from memory is faster than extracting each from a vector.
        let starts: [i64; WIDE_LANES] = simd.narrow_wide(starts);
        let starts = std::hint::black_box(&starts);
        let mut windows = [&[0; WINDOW]; WIDE_LANES];
        unroll!(lane in 0 1 2 3 4 5 6 7 => {
            let start = starts[lane] as usize;
            if start > last {
                return Err(Fault::End);
            }
            windows[lane] = self.bytes[start..].first_chunk().ok_or(Fault::End)?;
        });
        let [d, c, b, a] = simd.rows_wide(windows);
        Ok(([a, b, c, d], simd.and_wide(self.cursors, simd.splat_wide(7))))
    }

    #[inline(always)]
    fn shift(&self, [a, b, c, d]: [S::Longs; 4], counts: S::Longs) -> [S::Longs; 4] {
        let simd = self.simd;
        [
            simd.funnel_wide(a, b, counts),
            simd.funnel_wide(b, c, counts),
            simd.funnel_wide(c, d, counts),
            simd.left_wide(d, counts),
        ]
    }

    /// Whether `row` is negative in a lane that has codes.
    #[inline(always)]
    fn is_any_negative(&self, row: S::Longs) -> bool {
        self.simd.signs_wide(self.simd.and_wide(row, self.has_codes)) != 0
    }

    #[inline(always)]
    fn advance(&mut self, bits: S::Longs) {
        self.cursors = self.simd.add_wide(self.cursors, self.simd.and_wide(bits, self.has_codes));
    }

    /// Reads a batch, `CODES` codes from each 64-bit word. If a lane has an escape, or codes that
    /// are too long for that, it gives up and leaves the cursors unchanged.
    #[inline(always)]
    fn read_without_escapes<const CODES: usize>(
        &mut self,
        rows: &mut [S::Longs; BATCH],
    ) -> Result<bool, Fault> {
        let simd = self.simd;
        let k = self.k;
        let zero = simd.splat_wide(0);
        let one = simd.splat_wide(1);
        let shortest = simd.add_wide(k, one);
        let marker = simd.left_wide(one, k);
        let (mut words, offset) = self.load()?;
        let mut taken = offset;
        let mut used = zero;
        let mut any_taken = zero;
        let mut any_zeros = zero;
        unroll!(code in 0 1 2 3 4 5 6 7 => {
            if code.is_multiple_of(CODES) {
                words = self.shift(words, taken);
                taken = zero;
            }
            let word = if code.is_multiple_of(CODES) { words[0] } else { simd.left_wide(words[0], taken) };
            let zeros = simd.zeros_wide(word);
            let len = simd.add_wide(zeros, shortest);
            let marked = simd.right_wide(word, simd.sub_wide(simd.splat_wide(64), len));
            let value = simd.add_wide(simd.sub_wide(marked, marker), simd.left_wide(zeros, k));
            rows[code] = simd.and_wide(value, self.has_codes);
            taken = simd.add_wide(taken, len);
            any_zeros = simd.or_wide(any_zeros, zeros);
            if (code + 1).is_multiple_of(CODES) {
                used = simd.add_wide(used, taken);
                any_taken = simd.or_wide(any_taken, taken);
            }
        });
        let is_over = |value, most: usize| simd.sub_wide(simd.splat_wide(most as i64), value);
        let escapes = is_over(any_zeros, ESCAPE_ZEROS as usize - 1);
        let overruns = simd.or_wide(is_over(any_taken, 63), is_over(used, 8 * WINDOW - 7));
        if self.is_any_negative(simd.or_wide(escapes, overruns)) {
            return Ok(false);
        }
        self.advance(used);
        Ok(true)
    }

    /// Reads `CODES` codes of any kind, and returns whether a lane had an escape.
    #[inline(always)]
    fn read_any<T: Integer, const CODES: usize>(
        &mut self,
        rows: &mut [S::Longs],
    ) -> Result<bool, Fault> {
        let simd = self.simd;
        let k = self.k;
        let zero = simd.splat_wide(0);
        let one = simd.splat_wide(1);
        let escape_zeros = simd.splat_wide(ESCAPE_ZEROS.into());
        let extra_bits = simd.sub_wide(simd.splat_wide(T::BITS.into()), k);
        let (mut words, mut pending) = self.load()?;
        let mut bits = zero;
        let mut used = zero;
        let mut escapes = zero;
        let mut invalid = zero;
        unroll!(code in 0 1 2 3 => {
            if code < CODES {
                if code > 0 {
                    // A shift is at most 63 bits, so the last bit of a 64-bit value is consumed
                    // with the next code.
                    pending = if T::BITS == 64 { simd.right_by(bits, 6) } else { zero };
                    words = self.shift(words, simd.sub_wide(bits, pending));
                }
                let zeros = simd.zeros_wide(simd.left_wide(words[0], pending));
                let head = simd.add_wide(zeros, one);
                words = self.shift(words, simd.add_wide(pending, head));

                let is_escape = simd.sub_wide(zero, simd.right_by(zeros, ESCAPE_ZEROS.ilog2() as i32));
                bits = simd.add_wide(k, simd.and_wide(is_escape, extra_bits));
                let quotient = simd.and_wide(zeros, simd.sub_wide(escape_zeros, one));
                let low = simd.right_wide(words[0], simd.sub_wide(simd.splat_wide(64), bits));
                rows[code] = simd.and_wide(simd.or_wide(simd.left_wide(quotient, k), low), self.has_codes);

                used = simd.add_wide(used, simd.add_wide(head, bits));
                escapes = simd.or_wide(escapes, is_escape);
                invalid = simd.or_wide(invalid, simd.sub_wide(escape_zeros, zeros));
            }
        });
        if self.is_any_negative(invalid) {
            return Err(Fault::Code);
        }
        self.advance(used);
        Ok(self.is_any_negative(escapes))
    }
}
