//! What an instruction set must provide to read codes in pairs. `lanes/pairs.rs` has the method.

use super::{Job, Simd};
use crate::coding::rice::Word;

/// Arithmetic on a row as half as many 32-bit lanes, and the few 16-bit operations that go with it.
pub(in crate::kernels) trait PairSimd: Simd {
    /// The float exponent of a window whose top bit is set.
    const TOP_EXPONENT: u32;

    /// An optimisation barrier: makes the compiler compute `row` here, in a register, which fixes
    /// the order of instructions.
    fn pin(self, row: Self::Row) -> Self::Row;
    fn and(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn or(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn xor(self, a: Self::Row, b: Self::Row) -> Self::Row;

    fn splat32(self, value: u32) -> Self::Row;
    fn add32(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn sub32(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn min32(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn right32(self, row: Self::Row, count: i32) -> Self::Row;
    /// Shifts left by each lane's own count. A count over 31 gives 0.
    fn left32(self, row: Self::Row, counts: Self::Row) -> Self::Row;
    /// Shifts `high` left by `counts`, and the top of `low` into it.
    /// `rests` is 32 minus the counts.
    fn funnel32(
        self,
        high: Self::Row,
        low: Self::Row,
        counts: Self::Row,
        rests: Self::Row,
    ) -> Self::Row;
    /// The bits of a float that holds at least the top 24 bits of each lane, and is not rounded up.
    /// It depends on no floating-point state, and sets none.
    fn to_float(self, row: Self::Row) -> Self::Row;
    /// Subtracts floats. The caller must ensure that the difference is exact.
    fn sub_float(self, a: Self::Row, b: Self::Row) -> Self::Row;
    /// The high halves of the 32-bit lanes of `even` and `odd`, interleaved.
    fn high_halves(self, even: Self::Row, odd: Self::Row) -> Self::Row;

    /// These take 16-bit lanes as unsigned.
    fn mul_high(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn min(self, a: Self::Row, b: Self::Row) -> Self::Row;
    fn saturating_sub(self, a: Self::Row, b: Self::Row) -> Self::Row;
    /// All ones in each 16-bit lane whose top bit is set.
    fn signs(self, row: Self::Row) -> Self::Row;
    fn is_zero(self, row: Self::Row) -> bool;
    /// A bit for each 16-bit lane that is not zero.
    fn nonzero_lanes(self, row: Self::Row) -> u32;

    /// Four rows, of which row `j` holds word `starts[lane] + j` in each 32-bit lane.
    ///
    /// # Safety
    /// `starts` must have an index for each 32-bit lane, and `words` four words from each.
    unsafe fn load_words(self, words: *const Word, starts: &[u32]) -> [Self::Row; 4];

    /// Transposes the 128-bit blocks of the first `LANES / 8` rows.
    fn exchange_blocks(self, rows: &mut [Self::Row; 4]);
}

/// Like [`Job`], for the instruction sets that read codes in pairs.
pub(in crate::kernels) trait PairJob {
    type Output;
    fn run<S: PairSimd>(self, simd: S) -> Self::Output;
}

/// A [`PairJob`] with its instruction set, as a job to compile for that.
pub(super) struct WithPairs<S, J>(pub(super) S, pub(super) J);

impl<P: PairSimd, J: PairJob> Job for WithPairs<P, J> {
    type Output = J::Output;

    #[inline(always)]
    fn run<S: Simd>(self, _: S) -> J::Output {
        self.1.run(self.0)
    }
}

/// Defines methods of [`PairSimd`] that are one intrinsic on two rows.
#[cfg(target_arch = "x86_64")]
macro_rules! binary_methods {
    ($checked:ident; $($method:ident = $intrinsic:ident,)*) => {$(
        #[inline(always)]
        fn $method(self, a: Self::Row, b: Self::Row) -> Self::Row {
            $checked!($intrinsic(a, b))
        }
    )*};
}
#[cfg(target_arch = "x86_64")]
pub(super) use binary_methods;
