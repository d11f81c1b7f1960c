//! Reads two short Rice codes at a time in each lane, by way of floats.
//!
//! A code is `q` zeros, a marker bit and `k` remainder bits. Converting an integer to a float counts
//! its leading zeros into the exponent (Warren, "Hacker's Delight", chapter 5), and leaves the bits
//! after the marker at the top of the mantissa. With `k = 3`:
//!
//! ```text
//! next bits              0 0 1 a b c 0 1 d e f …      q = 2, then q = 1
//! first  = float(bits)       1.a b c 0 1 d e f …      exponent = top - 2
//! masked = first & mask      1.a b c 0 0 0 0 0 …      only the first code
//! second = first - masked              1.d e f …      exponent = top - 7
//! ```
//!
//! The exponents give both quotients and the length of the pair, and the mantissas both remainders.
//! So the lane shifts its bits once for two codes. The subtraction is exact, and no floating-point
//! state matters.
//!
//! A float's high half holds its exponent and 7 bits, so `k` may be at most 7. A lane that meets an
//! escape, or a pair of over 24 bits, is flagged, and the caller reads its batch again.

use crate::coding::rice::Word;
use crate::kernels::isa::{MAX_LANES, PairSimd, PerLane, Simd};

pub(in crate::kernels) const MAX_PAIR_K: u32 = 7;

const MANTISSA_BITS: i32 = 23;
/// In a float's high 16 bits: the value that adds 1 to the exponent, and the mask of the mantissa.
const EXPONENT_UNIT: i16 = 128;
const MANTISSA: i16 = EXPONENT_UNIT - 1;

/// A 32-bit value for each lane: a row for the even lanes, and one for the odd.
pub(super) type Halves<S> = [<S as Simd>::Row; 2];

/// A lane's value in [`Halves`].
#[inline(always)]
pub(super) fn lane_of<S: Simd>(halves: &mut Halves<S>, lane: usize) -> &mut u32 {
    &mut bytemuck::cast_slice_mut(halves)[lane % 2 * (S::LANES / 2) + lane / 2]
}

#[inline(always)]
pub(super) fn to_halves<S: Simd>(simd: S, values: &PerLane) -> Halves<S> {
    let mut halves = [simd.splat(0); 2];
    for lane in 0..S::LANES {
        *lane_of::<S>(&mut halves, lane) = values.0[lane];
    }
    halves
}

#[inline(always)]
pub(super) fn from_halves<S: Simd>(mut halves: Halves<S>) -> PerLane {
    let mut values = PerLane::ZERO;
    for lane in 0..S::LANES {
        values.0[lane] = *lane_of::<S>(&mut halves, lane);
    }
    values
}

/// The constants that reading a batch derives from each lane's `k`.
#[derive(Clone, Copy)]
pub(super) struct PairConstants<S: Simd> {
    /// The bits of a float that hold the first code.
    first_code: Halves<S>,
    /// `length_base` minus the second code's exponent is the pair's length in bits. `rest_base`
    /// plus that exponent is 32 minus the length.
    length_base: Halves<S>,
    rest_base: Halves<S>,
    /// Multiplying by it moves a value's lowest bit from bit `7 - k` to bit 15.
    scale: S::Row,
    /// How much the exponent falls over the first code's marker bit and its `k` bits.
    first_code_drop: S::Row,
    /// With a lower exponent, the second code does not end within 24 bits.
    lowest_exponent: S::Row,
}

impl<S: PairSimd> PairConstants<S> {
    /// The constants are meaningless in a lane whose `k` is over [`MAX_PAIR_K`].
    #[inline(always)]
    pub(super) fn new(simd: S, k: S::Row) -> Self {
        let top = S::TOP_EXPONENT;
        let wide_k = [simd.and(k, simd.splat32(0xFFFF)), simd.right32(k, 16)];
        let [mut first_code, mut length_base, mut rest_base, mut scale] = [wide_k; 4];
        for (half, k) in wide_k.into_iter().enumerate() {
            let later_bits = simd.sub32(simd.splat32(MANTISSA_BITS as u32), k);
            first_code[half] = simd.left32(simd.splat32(u32::MAX), later_bits);
            length_base[half] = simd.add32(simd.splat32(top + 1), k);
            rest_base[half] = simd.sub32(simd.splat32(32), length_base[half]);
            scale[half] = simd.left32(simd.splat32(256 << 16), k);
        }
        let in_exponent = simd.mul(k, simd.splat(EXPONENT_UNIT));
        let lowest = (top as i16 - MANTISSA_BITS as i16) * EXPONENT_UNIT;
        Self {
            first_code,
            length_base,
            rest_base,
            scale: simd.high_halves(scale[0], scale[1]),
            first_code_drop: simd.add(in_exponent, simd.splat(EXPONENT_UNIT)),
            lowest_exponent: simd.add(in_exponent, simd.splat(lowest)),
        }
    }
}

/// Each lane's next 96 bits, which hold four pairs.
pub(super) type Windows<S> = [[<S as Simd>::Row; 3]; 2];

/// The words of a group, as far as a window can be loaded from them.
#[derive(Clone, Copy)]
pub(super) struct WindowSource<'a, S: Simd> {
    pub(super) words: &'a [Word],
    /// The last cursor whose window lies within `words`, in each 32-bit lane.
    last_cursor: S::Row,
}

/// The word at which each lane's window starts, in the order of [`Halves`].
#[repr(C, align(64))]
pub(super) struct WindowStarts([u32; MAX_LANES]);

impl<'a, S: PairSimd> WindowSource<'a, S> {
    #[inline(always)]
    pub(super) fn new(simd: S, words: &'a [Word]) -> Self {
        let last_start = words.len().checked_sub(4).expect("a window fits");
        let last_cursor = (last_start as u64 * 32 + 31).min(i32::MAX as u64);
        Self { words, last_cursor: simd.splat32(last_cursor as u32) }
    }

    /// A lane that is too near the end gets a wrong window, and [`PairReader::new`] flags it.
    #[inline(always)]
    pub(super) fn find_starts(&self, simd: S, cursors: &Halves<S>, starts: &mut WindowStarts) {
        let rows: &mut [S::Row] = bytemuck::cast_slice_mut(&mut starts.0);
        for half in 0..2 {
            rows[half] = simd.right32(simd.min32(cursors[half], self.last_cursor), 5);
        }
        // Reading these back from memory is faster than extracting each from a vector.
        std::hint::black_box(starts);
    }

    /// Loads the windows of the even lanes, or of the odd ones.
    ///
    /// # Safety
    /// `starts` must come from this source's [`WindowSource::find_starts`].
    #[inline(always)]
    pub(super) unsafe fn load(
        &self,
        simd: S,
        starts: &WindowStarts,
        half: usize,
        cursors: S::Row,
    ) -> [S::Row; 3] {
        let starts = &starts.0[half * S::LANES / 2..][..S::LANES / 2];
        // SAFETY: no start is past that of `last_cursor`.
        let words = unsafe { simd.load_words(self.words.as_ptr(), starts) };
        let offset = simd.and(cursors, simd.splat32(31));
        let rest = simd.sub32(simd.splat32(32), offset);
        [
            simd.pin(simd.funnel32(words[0], words[1], offset, rest)),
            simd.pin(simd.funnel32(words[1], words[2], offset, rest)),
            simd.pin(simd.funnel32(words[2], words[3], offset, rest)),
        ]
    }
}

impl WindowStarts {
    pub(super) const ZERO: Self = Self([0; MAX_LANES]);

    #[inline(always)]
    pub(super) fn get(&self, index: usize) -> usize {
        self.0[index % MAX_LANES] as usize
    }
}

/// One batch of a group, while it is being read.
pub(super) struct PairReader<S: Simd> {
    windows: Windows<S>,
    pub(super) cursors: Halves<S>,
    /// The OR of all values so far, and the least of the second codes' floats.
    /// [`PairReader::failed_lanes`] finds escapes and long pairs from them.
    any_bits: S::Row,
    least_second: S::Row,
}

impl<S: PairSimd> PairReader<S> {
    #[inline(always)]
    pub(super) fn new(
        simd: S,
        source: &WindowSource<'_, S>,
        windows: Windows<S>,
        cursors: Halves<S>,
    ) -> Self {
        // Cursors stay under 2³¹, so the difference is negative past the last one.
        let spare_bits = [
            simd.sub32(source.last_cursor, cursors[0]),
            simd.sub32(source.last_cursor, cursors[1]),
        ];
        let any_bits = simd.signs(simd.high_halves(spare_bits[0], spare_bits[1]));
        Self { windows, cursors, any_bits, least_second: simd.splat(-1) }
    }

    /// The residuals of pair number `pair`, which must be the next.
    #[inline(always)]
    pub(super) fn read_pair(
        &mut self,
        simd: S,
        constants: &PairConstants<S>,
        pair: usize,
    ) -> [S::Row; 2] {
        let mut first = [self.windows[0][0], self.windows[1][0]];
        for first in &mut first {
            *first = simd.pin(simd.to_float(*first));
        }
        let mut second = first;
        for (second, first_code) in second.iter_mut().zip(constants.first_code) {
            *second = simd.pin(simd.sub_float(*second, simd.and(*second, first_code)));
        }
        for (half, second) in second.into_iter().enumerate() {
            let exponent = simd.right32(second, MANTISSA_BITS);
            let length = simd.sub32(constants.length_base[half], exponent);
            let rest = simd.add32(constants.rest_base[half], exponent);
            // Only the bits that later pairs can reach are moved up.
            let window = &mut self.windows[half];
            for word in 0..(3 - pair).min(2) {
                window[word] =
                    simd.pin(simd.funnel32(window[word], window[word + 1], length, rest));
            }
            if pair == 0 {
                window[2] = simd.pin(simd.left32(window[2], length));
            }
            self.cursors[half] = simd.pin(simd.add32(self.cursors[half], length));
        }

        // Each value gets its quotient from bit 7 up: how far the exponent fell. Below that come its
        // `k` bits, which are inverted here because they are subtracted.
        let first = simd.high_halves(first[0], first[1]);
        let second = simd.high_halves(second[0], second[1]);
        let mantissa = simd.splat(MANTISSA);
        let top = simd.splat(S::TOP_EXPONENT as i16 * EXPONENT_UNIT + MANTISSA);
        let after_first = simd.sub(simd.or(first, mantissa), constants.first_code_drop);
        let mut values = [
            simd.sub(top, simd.xor(first, mantissa)),
            simd.sub(after_first, simd.xor(second, mantissa)),
        ];
        self.any_bits = simd.pin(simd.or(self.any_bits, simd.or(values[0], values[1])));
        self.least_second = simd.pin(simd.min(self.least_second, second));
        for value in &mut values {
            // The zigzag is undone too: one product has the value halved, and the other its sign.
            let signs = simd.signs(simd.mul(*value, constants.scale));
            *value = simd.pin(simd.xor(simd.mul_high(*value, constants.scale), signs));
        }
        values
    }

    /// A mask that is not zero in the lanes whose residuals and cursor are invalid.
    #[inline(always)]
    pub(super) fn failed_lanes(&self, simd: S, constants: &PairConstants<S>) -> S::Row {
        let quotients_from_8 = simd.splat(!(8 * EXPONENT_UNIT - 1));
        let too_long = simd.saturating_sub(constants.lowest_exponent, self.least_second);
        simd.or(simd.and(self.any_bits, quotients_from_8), too_long)
    }
}
