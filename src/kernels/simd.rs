//! What an instruction set must provide.

use super::Job;
use crate::rice::{Word, Writer};

pub(super) const MAX_LANES: usize = 32;

/// Codes that each lane reads in one step. With the starting offset they fit 8 words.
pub(super) const STEP: usize = 8;

/// The largest `k` in the lanes. Above it, a damaged code could exceed 16 bits unnoticed.
pub(super) const MAX_LANE_K: u32 = 13;

/// One 32-bit value for each lane.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct PerLane(pub(super) [u32; MAX_LANES]);

impl PerLane {
    pub(super) const ZERO: Self = Self([0; MAX_LANES]);
}

/// An instruction set. Holding a value proves that the CPU has it, so the methods are safe.
///
/// Arithmetic is on 16-bit lanes, and wraps.
pub(super) trait Simd: Copy {
    const LANES: usize;
    /// `LANES` 16-bit values.
    type Row: Copy;
    /// A [`Writer`] in whatever form suits [`Simd::pack`].
    type Packer<'a>;

    /// Runs `job` in a function of its own that is compiled for this instruction set.
    fn run<J: Job>(self, job: J) -> J::Output;

    fn splat(self, value: i16) -> Self::Row;
    /// Loads the first `LANES` values.
    fn load(self, values: &[i16]) -> Self::Row;
    /// Stores to the first `LANES` values.
    fn store(self, row: Self::Row, values: &mut [i16]);
    fn add(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn sub(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn mul(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn zigzag(self, residuals: Self::Row) -> Self::Row;
    fn unzigzag(self, values: Self::Row) -> Self::Row;
    /// The running sum across the row, from `carry`, which is left as the total in every lane.
    fn running_sum(self, row: Self::Row, carry: &mut Self::Row) -> Self::Row;
    /// Transposes `LANES` rows in place.
    fn transpose(self, square: &mut [Self::Row]);

    /// Reads [`STEP`] codes in each lane, from bit `cursors[lane]` with parameter `k[lane]`.
    ///
    /// Returns the zigzag values, a row for each code, and a mask of the lanes that met an invalid
    /// code. Such a code moves the cursor as an escape does. Past `words`, every bit is zero.
    fn read(self, words: &[Word], cursors: &mut PerLane, k: &PerLane) -> ([Self::Row; STEP], u32);

    fn start_packing(self, writer: Writer<'_>) -> Self::Packer<'_>;
    /// Appends the codes of a row of zigzag values.
    fn pack(self, packer: &mut Self::Packer<'_>, values: Self::Row, k: u32);
    fn stop_packing(self, packer: Self::Packer<'_>) -> Writer<'_>;
}

/// Hints that `slice[index]` is needed soon. The index may be out of range.
#[inline(always)]
pub(super) fn prefetch<T>(slice: &[T], index: usize) {
    let _address = slice.as_ptr().wrapping_add(index);
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 has this instruction, and it accesses no memory.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(_address.cast());
    }
}

/// Where each lane's next 8 words are.
///
/// Near the end of the chunk they are copied and padded, so that no load passes the buffer.
pub(super) struct Windows<'a> {
    words: &'a [Word],
    starts: PerLane,
}

pub(super) type Padded = std::mem::MaybeUninit<[[Word; 8]; MAX_LANES]>;

impl<'a> Windows<'a> {
    #[inline(always)]
    pub(super) fn new<S: Simd>(
        words: &'a [Word],
        cursors: &PerLane,
        spare: &'a mut Padded,
    ) -> Self {
        let mut starts = PerLane::ZERO;
        let mut past_the_end = words.len() < 8;
        let last_start = words.len().saturating_sub(8).min(i32::MAX as usize) as i32;
        for lane in 0..S::LANES {
            starts.0[lane] = cursors.0[lane] / 32;
            past_the_end |= starts.0[lane] as i32 > last_start;
        }
        let words = match past_the_end {
            true => pad(words, &mut starts.0[..S::LANES], spare),
            false => words,
        };
        Self { words, starts }
    }

    /// The address of 32 readable bytes, for a lane below `S::LANES`.
    #[inline(always)]
    pub(super) fn of(&self, lane: usize) -> *const u8 {
        // SAFETY: it is a reference. A plain read is compiled to slow extractions from a vector.
        let start = unsafe { std::ptr::read_volatile(&self.starts.0[lane]) };
        self.words.as_ptr().wrapping_add(start as usize).cast()
    }
}

#[cold]
fn pad<'a>(words: &[Word], starts: &mut [u32], spare: &'a mut Padded) -> &'a [Word] {
    let padded = spare.write([[[0; 4]; 8]; MAX_LANES]);
    for (lane, start) in starts.iter_mut().enumerate() {
        let rest = words.get(*start as usize..).unwrap_or_default();
        match rest.first_chunk() {
            Some(window) => padded[lane] = *window,
            None => padded[lane][..rest.len()].copy_from_slice(rest),
        }
        *start = 8 * lane as u32;
    }
    padded.as_flattened()
}

/// How many of a lane's 32-bit window words still matter after each code of a step.
#[cfg(target_arch = "x86_64")]
pub(super) const LIVE_WORDS: [usize; STEP] = [6, 5, 4, 4, 3, 2, 1, 0];

/// Repeats a block for each code of a step. A loop this large is not unrolled by the compiler.
macro_rules! each_code {
    ($code:ident => $body:block) => {
        each_code!($code, $body, 0 1 2 3 4 5 6 7)
    };
    ($code:ident, $body:block, $($index:literal)*) => {
        $({ let $code: usize = $index; $body })*
    };
}
pub(super) use each_code;
