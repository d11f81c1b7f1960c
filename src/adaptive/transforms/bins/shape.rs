//! A quick test of the distribution, so that ordinary signals skip the expensive estimate for bins.

use crate::adaptive::sampling::starts;
use crate::adaptive::transforms::probe::Probe;
use crate::coding::integer::Integer;

const WINDOW: usize = 64;
/// Each difference is compared with this many that follow it.
const LAGS: usize = 4;
/// Logarithms are fixed-point numbers, in which this value is one bit.
const ONE_BIT: i32 = 1 << 10;

/// An approximate base-2 logarithm: a float's bits, read as an integer,
/// are nearly proportional to it.
#[inline(always)]
fn logarithm(size: f32) -> i32 {
    (size.to_bits() >> 13) as i32 - 127 * ONE_BIT
}

/// Whether the differences of neighbours are far from the bell shape that Rice codes suit: they
/// have heavy tails, or are a comb of recurring values, or take most of 16 bits.
pub(in crate::adaptive::transforms) fn looks_irregular<T: Integer>(probe: &Probe<'_, T>) -> bool {
    const LEN: usize = WINDOW + LAGS + 1;
    let values = probe.values;
    let row = probe.hints.row;
    let shift = if T::BITS == 16 { 0 } else { probe.shift };
    let mut windows = 0;
    let mut bits = 0;
    let mut tails = 0;
    let mut worst_tail = 0;
    let mut repeats = 0;
    let mut expected_repeats = 0; // In units of 1/64.
    probe.kernel.vectorise_lightly(
        #[inline(always)]
        || {
            for start in starts(values.len(), LEN, (values.len() >> 11).clamp(6, 16)) {
                // The jump from the end of one waveform to the start of the next is not part
                // of the signal.
                let excess = if row >= LEN { (start % row + LEN).saturating_sub(row) } else { 0 };
                let window = &values[start - excess..][..LEN];
                let mut sizes = [0.0; WINDOW + LAGS];
                for (at, size) in sizes.iter_mut().enumerate() {
                    let difference =
                        (window[at + 1].minus(window[at]) >> shift).zigzag().unsigned();
                    // Not every instruction set can convert 64-bit integers to floats in vectors.
                    let narrow = (difference as i32 as f32).abs();
                    *size = 1.0 + if T::BITS <= 32 { narrow } else { difference as f32 };
                }
                // The number of partial sums is fixed, so that the rounding does not depend on the
                // CPU's vector width.
                let mut sums = [0.0; 8];
                let mut logarithms = 0;
                for at in 0..WINDOW {
                    sums[at % 8] += sizes[at];
                    logarithms += logarithm(sizes[at]);
                    for lag in 1..=LAGS {
                        repeats += i32::from(sizes[at] == sizes[at + lag]);
                    }
                }
                // For a Gaussian, `tail` is 0.6 bits, and the chance of a repeat 0.3 / 2^usual.
                let usual = logarithms / WINDOW as i32;
                let tail = logarithm(sums.iter().sum::<f32>() / WINDOW as f32) - usual;
                windows += 1;
                bits += usual;
                tails += tail;
                worst_tail = worst_tail.max(tail);
                expected_repeats +=
                    (64 * WINDOW * LAGS * 3 / 10) as i32 >> (usual / ONE_BIT).min(31);
            }
        },
    );
    // The worst window is left out, since it may hold a pulse.
    tails - worst_tail > (windows - 1) * ONE_BIT * 7 / 10
        || repeats > 5 + 2 * expected_repeats / 64
        || (T::BITS == 16 && bits > windows * 9 * ONE_BIT)
}
