//! Working memory that a thread keeps between chunks.

use std::cell::Cell;

/// Lends `body` this thread's scratch bytes, with whatever they held before.
///
/// Reuse keeps them in cache and saves clearing them for every chunk.
pub(crate) fn with_scratch<R>(bytes: usize, body: impl FnOnce(&mut [u8]) -> R) -> R {
    thread_local!(static SCRATCH: Cell<Vec<u64>> = const { Cell::new(Vec::new()) });

    // `try_with`, because HDF5 flushes from `atexit`, after thread-local storage is gone.
    let mut scratch = SCRATCH.try_with(Cell::take).unwrap_or_default();
    if scratch.len() * 8 < bytes {
        scratch = vec![0; bytes.div_ceil(8)];
    }
    let result = body(&mut bytemuck::cast_slice_mut(&mut scratch)[..bytes]);
    let _ = SCRATCH.try_with(|slot| slot.set(scratch));
    result
}
