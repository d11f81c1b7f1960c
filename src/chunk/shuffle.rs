//! Undoes HDF5's shuffle filter, which stores the first byte of every element, then the second byte
//! of every element, and so on. Each of those runs is a *plane*.

use crate::base::write_only::WriteOnly;
use crate::kernels::Kernel;

/// How many elements of an unusual size are put together at a time, so that they stay in cache.
const BLOCK: usize = 256;

/// Fills `out`, which has the size of `data`. Bytes after the last whole element were not shuffled.
pub(super) fn unshuffle(
    data: &[u8],
    element_bytes: usize,
    mut out: WriteOnly<'_, u8>,
    kernel: Kernel,
) {
    let count = data.len() / element_bytes;
    let (planes, rest) = data.split_at(count * element_bytes);
    out.write(planes.len(), rest);
    let mut out = out.part(0..planes.len());
    kernel.vectorise_lightly(
        #[inline(always)]
        || match element_bytes {
            1 => out.write(0, planes),
            2 => interleave::<2>(planes, count, out),
            4 => interleave::<4>(planes, count, out),
            8 => interleave::<8>(planes, count, out),
            _ => in_blocks(planes, count, element_bytes, out),
        },
    );
}

/// Fills `out` with elements of `N` bytes, from `N` planes that start `stride` bytes apart.
#[inline(always)]
fn interleave<const N: usize>(planes: &[u8], stride: usize, mut out: WriteOnly<'_, u8>) {
    let mut out = out.cast::<[u8; N]>().expect("the output holds whole elements");
    let count = out.len();
    let mut each = [planes; N];
    for (at, plane) in each.iter_mut().enumerate() {
        *plane = &planes[at * stride..][..count];
    }
    out.write_each((0..count).map(
        #[inline(always)]
        |element| {
            // The compiler vectorises the shifts of a word better than stores of single bytes.
            let mut word = 0;
            for (at, plane) in each.iter().enumerate() {
                word |= u64::from(plane[element]) << (8 * at);
            }
            *word.to_le_bytes().first_chunk().expect("an element fits a word")
        },
    ));
}

/// Takes each element as fields of 8, 4, 2 and 1 bytes.
#[inline(always)]
fn in_blocks(planes: &[u8], count: usize, element_bytes: usize, out: WriteOnly<'_, u8>) {
    for (block, mut out) in out.chunks(element_bytes.saturating_mul(BLOCK)).enumerate() {
        let mut at = 0;
        while at < element_bytes {
            let planes = &planes[at * count + block * BLOCK..];
            let out = out.part(at..out.len());
            at += match element_bytes - at {
                8.. => place_field::<8>(planes, count, element_bytes, out),
                4.. => place_field::<4>(planes, count, element_bytes, out),
                2.. => place_field::<2>(planes, count, element_bytes, out),
                _ => place_field::<1>(planes, count, element_bytes, out),
            };
        }
    }
}

/// Writes `N` bytes at every multiple of `element_bytes` in `out`, and returns `N`.
#[inline(always)]
fn place_field<const N: usize>(
    planes: &[u8],
    stride: usize,
    element_bytes: usize,
    mut out: WriteOnly<'_, u8>,
) -> usize {
    let mut fields = [[0; N]; BLOCK];
    let fields = &mut fields[..out.len().div_ceil(element_bytes)];
    interleave::<N>(planes, stride, fields.as_flattened_mut().into());
    for (element, field) in fields.iter().enumerate() {
        out.write(element * element_bytes, field);
    }
    N
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_of_element_comes_back() {
        let mut rng = fastrand::Rng::with_seed(1);
        for element_bytes in (1..=33).chain([1000, u32::MAX as usize]) {
            for len in [0, 1, 7, 64, 1000, rng.usize(..20_000)] {
                let data: Vec<_> = (0..len).map(|_| rng.u8(..)).collect();
                let (mut shuffled, count) = (data.clone(), len / element_bytes);
                for at in 0..count * element_bytes {
                    shuffled[at % element_bytes * count + at / element_bytes] = data[at];
                }
                for kernel in Kernel::available() {
                    let mut out = vec![0; len];
                    unshuffle(&shuffled, element_bytes, (&mut out[..]).into(), kernel);
                    assert_eq!(out, data, "{len} bytes in elements of {element_bytes}");
                }
            }
        }
    }
}
