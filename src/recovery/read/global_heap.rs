//! Global heaps, which hold values of variable length. They have no checksums.

use super::image::{Image, number};

/// HDF5 refuses a smaller heap.
const SMALLEST: u64 = 4096;

pub(crate) struct GlobalHeap {
    pub(crate) address: u64,
    pub(crate) bytes: u64,
    /// For a heap that is torn or cut, the offset at which its good objects end. HDF5 would loop
    /// for ever on the rest.
    pub(crate) good_bytes: Option<u64>,
}

impl GlobalHeap {
    /// Of the heap, and of each object in it.
    pub(crate) const PREFIX_BYTES: u64 = 16;

    /// `None` if no heap at `address` can end by `limit`, where something else starts.
    pub(crate) fn read(image: &Image<'_>, address: u64, limit: u64) -> Option<Self> {
        let size_in = |prefix: &[u8]| prefix.get(8..8 + image.widths.length).map(number);
        let stated = size_in(&image.read(address, Self::PREFIX_BYTES)).unwrap_or(0);
        let is_cut = limit >= image.end && !image.holds(address, stated.max(SMALLEST));
        let mut bytes =
            stated.max(SMALLEST).min(if is_cut { u64::MAX / 2 } else { limit - address });
        let heap = Some(image.read_data(address, bytes)).filter(|_| bytes >= SMALLEST)?;
        let (mut at, mut last) = (Self::PREFIX_BYTES, Self::PREFIX_BYTES);
        let mut is_sound = !is_cut && bytes == stated;
        while at + Self::PREFIX_BYTES <= bytes {
            let Some(size) = heap.get(at as usize..).and_then(size_in) else { break };
            // Object 0 is the free space. It comes last, and its size includes its prefix.
            let is_free = heap[at as usize..].starts_with(&[0, 0]);
            let padded = size.min(bytes).next_multiple_of(8) + Self::PREFIX_BYTES;
            let next = at.saturating_add(if is_free { size } else { padded });
            // Free space that ends with the heap, but for a flipped bit, vouches for the objects.
            if is_free && (next ^ stated).count_ones() <= 1 {
                is_sound &= next == stated;
                if (SMALLEST..=bytes).contains(&next) && size >= Self::PREFIX_BYTES {
                    bytes = next;
                }
                break;
            } else if next > bytes || (is_free && size < Self::PREFIX_BYTES) {
                // Whatever broke this prefix may have begun within the object before it.
                (at, is_sound) = (last, false);
                break;
            } else if next > heap.len() as u64 {
                break;
            }
            (last, at) = (at, next);
        }
        let bytes = if is_cut { (at + Self::PREFIX_BYTES).max(SMALLEST) } else { bytes };
        Some(Self { address, bytes, good_bytes: (!is_sound).then_some(at) })
    }
}
