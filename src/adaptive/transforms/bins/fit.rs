//! Chooses the bins. The method is that of pcodec (Loncaric, Jeppesen and Zinberg, 2025).
//!
//! A sorted sample is cut into small cells, and neighbouring cells are merged into the bins that
//! cost least. There is a trade-off: a value in a narrow bin needs few raw bits, but the bin is
//! used rarely, so the entropy coder spends more bits on its symbol.

use crate::adaptive::transforms::probe::log2;
use crate::adaptive::transforms::sample::{Bits, Sample};
use crate::base::error::Result;
use crate::base::memory::{with_capacity, zeroed};

pub(super) const MOST_BINS: usize = 256;

/// A group of residuals: the least, the greatest, and how many there are.
#[derive(Clone, Copy)]
pub(super) struct Range {
    pub(super) low: i64,
    pub(super) high: i64,
    pub(super) count: u32,
}

impl Range {
    pub(super) const EMPTY: Self = Self { low: i64::MAX, high: i64::MIN, count: 0 };

    #[inline(always)]
    pub(super) fn of(residual: i64) -> Self {
        Self { low: residual, high: residual, count: 1 }
    }

    #[inline(always)]
    pub(super) fn and(self, other: Self) -> Self {
        let low = self.low.min(other.low);
        let high = self.high.max(other.high);
        Self { low, high, count: self.count + other.count }
    }

    /// How many raw bits it takes to tell the residuals in this range apart.
    #[inline(always)]
    pub(super) fn width(self) -> u32 {
        i64::BITS - self.high.wrapping_sub(self.low).leading_zeros()
    }
}

/// Cuts a sorted sample into at most `most` cells. They hold about equal numbers, but a frequent
/// value has a cell of its own, and a cell seldom reaches across a gap between clusters.
pub(super) fn cells(sorted: &[i64], most: usize) -> Result<Vec<Range>> {
    let mut values = with_capacity(sorted.len())?;
    let equals = sorted.chunk_by(|a, b| a == b);
    values.extend(equals.map(|equal| Range { count: equal.len() as u32, ..Range::of(equal[0]) }));
    let mut cells = with_capacity::<Range>(most + 1)?;
    let mut full =
        if values.len() <= most { 1 } else { (3 * values.len()).div_ceil(2 * most) as u32 };
    loop {
        for &value in &values {
            let joins = |cell: &&mut Range| {
                let both = cell.and(value);
                both.count <= full && (cell.count - 1) * (both.width() - cell.width()) <= 2 * full
            };
            if let Some(cell) = cells.last_mut().filter(joins) {
                *cell = cell.and(value);
            } else if cells.len() <= most {
                cells.push(value);
            } else {
                break;
            }
        }
        if cells.len() <= most {
            return Ok(cells);
        }
        cells.clear();
        full += 1 + full / 2;
    }
}

/// Merges ascending cells into the cheapest bins, by dynamic programming. Each bin has a fixed cost
/// of `penalty` bits. Returns the bins and their total bits.
pub(super) fn merge(cells: &[Range], penalty: f64) -> Result<(Vec<Range>, f64)> {
    // For each prefix of the cells: its least cost in bits,
    // and the cell at which its last bin starts.
    let mut best = zeroed::<[f64; 2]>(cells.len() + 1)?;
    for end in 1..=cells.len() {
        let mut bin = Range { count: 0, ..cells[end - 1] };
        let mut least = [f64::INFINITY, 0.0];
        for (start, cell) in cells[..end].iter().enumerate().rev() {
            bin.low = cell.low;
            bin.count += cell.count;
            let count = f64::from(bin.count);
            let bits = best[start][0] + count * (f64::from(bin.width()) - log2(count));
            if bits < least[0] {
                least = [bits, start as f64];
            } else if bits > least[0] + count {
                break; // Rounding the width up cannot explain that, so a longer bin is worse still.
            }
        }
        best[end] = [least[0] + penalty, least[1]];
    }
    let mut bins = with_capacity(cells.len())?;
    let mut end = cells.len();
    while end > 0 {
        let start = best[end][1] as usize;
        bins.push(cells[start..end].iter().fold(Range::EMPTY, |bin, &cell| bin.and(cell)));
        end = start;
    }
    bins.reverse();
    let total: f64 = bins.iter().map(|bin| f64::from(bin.count)).sum();
    Ok((bins, best[cells.len()][0] + total * log2(total)))
}

/// The bits of a bin's own fields, for values of `width` bits.
pub(super) fn bin_bits(width: u32) -> f64 {
    f64::from(24 + width.next_multiple_of(8))
}

/// The estimated size of a series under the bins transform.
#[derive(Clone, Copy)]
pub(in crate::adaptive::transforms) struct Estimate {
    /// The bits for each value.
    pub(in crate::adaptive::transforms) rate: f64,
    /// Whether the estimate is for the differences between neighbours, and not for the values.
    pub(super) accumulates: bool,
}

/// Estimates the size of the values or of their differences, whichever is smaller.
pub(in crate::adaptive::transforms) fn estimate(sample: &Sample, bits: Bits) -> Result<Estimate> {
    // The typical magnitudes usually show which is smaller, and that saves sorting both.
    let [level_digits, difference_digits] = sample.mean_digits(bits);
    if level_digits > difference_digits + 1.5 {
        return estimate_as(sample, bits, true);
    }
    let level = estimate_as(sample, bits, false)?;
    let differences = estimate_as(sample, bits, true)?;
    Ok(if differences.rate < level.rate { differences } else { level })
}

fn estimate_as(sample: &Sample, bits: Bits, accumulates: bool) -> Result<Estimate> {
    /// Bins that are fitted to a sample suit it better than they suit the whole series, by about
    /// this many bits for each bin.
    const FLATTERY: f64 = 4.0;
    const OVERHEAD_BITS: f64 = 400.0;
    let sorted = sample.sorted_residuals(bits, accumulates)?;
    let size = sorted.len() as f64;
    let total = sample.total as f64;
    let penalty = FLATTERY + bin_bits(bits.count) * size / total;
    // Data with only a few distinct values is estimated well only if each value has its own cell.
    const COMB_VALUES: usize = 96;
    let is_comb = sorted.chunk_by(|a, b| a == b).count() <= COMB_VALUES.min(sorted.len() / 4);
    let most_cells = if is_comb { COMB_VALUES } else { 16 + sorted.len() / 24 };
    let (_, bits) = merge(&cells(&sorted, most_cells)?, penalty)?;
    Ok(Estimate { rate: bits / size + OVERHEAD_BITS / total, accumulates })
}
