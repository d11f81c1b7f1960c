//! Transposes a matrix.
//!
//! 16-bit values are transposed a square at a time, in vector registers. Matrices of two rows or
//! two columns have loops that the compiler vectorises. All others use scalar code.

use crate::coding::integer::Integer;
use crate::kernels::Kernel;
use crate::kernels::isa::{Job, MAX_LANES, Simd};

impl Kernel {
    /// `from` has rows of `columns` values. Its columns become the rows of `to`.
    pub(crate) fn transpose<T: Integer>(self, from: &[T], columns: usize, to: &mut [T]) {
        self.run(Transpose { from, columns, to });
    }
}

struct Transpose<'a, T> {
    from: &'a [T],
    columns: usize,
    to: &'a mut [T],
}

impl<T: Integer> Job for Transpose<'_, T> {
    type Output = ();

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        let Self { from, columns, to } = self;
        match (from.len() / columns, columns) {
            (rows, 2) => {
                let (first, second) = to.split_at_mut(rows);
                for ((first, second), pair) in first.iter_mut().zip(second).zip(from.as_chunks().0)
                {
                    [*first, *second] = *pair;
                }
            }
            (2, _) => {
                let (first, second) = from.split_at(columns);
                for ((first, second), pair) in first.iter().zip(second).zip(to.as_chunks_mut().0) {
                    *pair = [*first, *second];
                }
            }
            (rows, _) if T::BITS == 16 && rows.min(columns) >= S::LANES / 4 => {
                in_squares(
                    simd,
                    bytemuck::cast_slice(from),
                    rows,
                    columns,
                    bytemuck::cast_slice_mut(to),
                );
            }
            (rows, _) => one_by_one(from, rows, columns, to),
        }
    }
}

/// A square at the matrix's edge reads on into the next row,
/// and stores only the part that is inside.
#[inline(always)]
fn in_squares<S: Simd>(simd: S, from: &[i16], rows: usize, columns: usize, to: &mut [i16]) {
    let mut square = [simd.splat(0); MAX_LANES];
    for top in (0..rows).step_by(S::LANES) {
        let height = S::LANES.min(rows - top);
        for left in (0..columns).step_by(S::LANES) {
            for (at, row) in square[..height].iter_mut().enumerate() {
                let rest = &from[(top + at) * columns + left..];
                if rest.len() >= S::LANES {
                    *row = simd.load(rest);
                } else {
                    bytemuck::cast_slice_mut(std::slice::from_mut(row))[..rest.len()]
                        .copy_from_slice(rest);
                }
            }
            simd.transpose(&mut square);
            for (at, &row) in square[..S::LANES.min(columns - left)].iter().enumerate() {
                let rest = &mut to[(left + at) * rows + top..];
                // If one square covers all the rows, a full store runs into the next output row,
                // which is written afterwards anyway.
                if height == S::LANES || (height == rows && rest.len() >= S::LANES) {
                    simd.store(row, rest);
                } else {
                    rest[..height].copy_from_slice(&bytemuck::cast_slice(&[row])[..height]);
                }
            }
        }
    }
}

#[inline(always)]
fn one_by_one<T: Copy>(from: &[T], rows: usize, columns: usize, to: &mut [T]) {
    const TILE: usize = 64;
    // The inner loop runs along the longer side.
    if rows >= columns {
        for (top, tile) in (0..).step_by(TILE).zip(from.chunks(TILE * columns)) {
            for (column, to) in to.chunks_exact_mut(rows).enumerate() {
                to[top..]
                    .iter_mut()
                    .zip(tile.chunks_exact(columns))
                    .for_each(|(to, row)| *to = row[column]);
            }
        }
    } else {
        for (left, tile) in (0..).step_by(TILE).zip(to.chunks_mut(TILE * rows)) {
            for (row, from) in from.chunks_exact(columns).enumerate() {
                from[left..]
                    .iter()
                    .zip(tile.chunks_exact_mut(rows))
                    .for_each(|(from, column)| column[row] = *from);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kernel_transposes_every_shape() {
        let sides = [1, 2, 3, 7, 8, 12, 16, 31, 32, 33, 70, 129];
        for (rows, columns) in
            sides.into_iter().flat_map(|rows| sides.map(|columns| (rows, columns)))
        {
            let from: Vec<_> = (0..rows * columns).map(|at| at as i16).collect();
            let expected: Vec<_> =
                (0..rows * columns).map(|at| from[at % rows * columns + at / rows]).collect();
            for kernel in Kernel::available() {
                let mut to = vec![-1; from.len()];
                kernel.transpose(&from, columns, &mut to);
                assert_eq!(to, expected, "{kernel:?}, {rows} × {columns}");
            }
        }
    }
}
