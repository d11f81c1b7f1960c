//! Finds the cell in which each residual lies. Cells are the small ranges that are later merged
//! into bins.

use super::fit::Range;
use crate::base::error::Result;
use crate::base::memory::with_capacity;

/// The most cells, with those for the gaps between the sampled ones.
pub(super) const CELLS: usize = 1024;

pub(super) struct Cells {
    /// Where each cell starts, padded to a power of two.
    edges: Vec<i64>,
    /// A lookup table of the cell of each residual from `lowest` on. It is empty unless nearly all
    /// residuals lie in a small range.
    table: Vec<u16>,
    lowest: i64,
}

impl Cells {
    /// Builds the cells for `total` residuals, of which `sample` holds some in ascending order.
    /// Each gap between sampled cells becomes a cell too, so that a value which the sample missed
    /// cannot widen a tight cluster.
    pub(super) fn new(sampled: &[Range], sample: &[i64], total: usize) -> Result<Self> {
        let mut edges = with_capacity(CELLS)?;
        edges.push(i64::MIN);
        for (index, cell) in sampled.iter().enumerate() {
            let end = i128::from(cell.low) + (1 << cell.width());
            edges.push(cell.low);
            if end < sampled.get(index + 1).map_or(i64::MAX, |next| next.low).into() {
                edges.push(end as i64);
            }
        }
        edges.resize(edges.len().next_power_of_two(), i64::MAX);

        let tail = sample.len() / 128;
        let lowest = sample[tail];
        let highest = sample[sample.len() - 1 - tail];
        let mut table = Vec::new();
        if highest.abs_diff(lowest) < total.min(1 << 16) as u64 {
            table = with_capacity(highest.abs_diff(lowest) as usize + 1)?;
            let mut cell = 0;
            table.extend((lowest..=highest).map(|residual| {
                cell += edges[cell + 1..].iter().take_while(|&&edge| edge <= residual).count();
                cell as u16
            }));
        }
        Ok(Self { edges, table, lowest })
    }

    pub(super) fn len(&self) -> usize {
        self.edges.len()
    }

    pub(super) fn find(&self, residuals: &[i64], cells: &mut [u16]) {
        if !self.table.is_empty() {
            for (cell, &residual) in cells.iter_mut().zip(residuals) {
                let index = usize::try_from(residual.wrapping_sub(self.lowest) as u64);
                let search = || self.edges.partition_point(|&edge| edge <= residual) as u16 - 1;
                *cell =
                    index.ok().and_then(|at| self.table.get(at).copied()).unwrap_or_else(search);
            }
            return;
        }
        // All the binary searches advance one level at a time, so that their loads overlap.
        cells.fill(0);
        for level in (0..self.edges.len().ilog2()).rev() {
            for (cell, &residual) in cells.iter_mut().zip(residuals) {
                *cell |=
                    u16::from(self.edges[usize::from(*cell | 1 << level)] <= residual) << level;
            }
        }
    }
}
