//! Allocation that fails with an error, where Rust's own would abort the host's process.
//!
//! Large buffers come from the functions here. Small allocations, such as a message, are made by
//! ordinary Rust code, which aborts on failure. So each call from a host, and each function here,
//! first checks that the heap still has [`HEADROOM`] bytes for those.

use super::error::{Error, Result, without_panic};

/// More than all the small allocations that are alive at once, with a thread's local storage.
const HEADROOM: usize = 32 << 10;

/// Fails unless `bytes` can be allocated now. The memory is freed again at once.
pub(crate) fn require_free(bytes: usize) -> Result<()> {
    let mut probe = Vec::<u8>::new();
    probe.try_reserve_exact(bytes).map_err(|_| Error::memory())?;
    // The compiler would otherwise remove an allocation that nothing uses.
    std::hint::black_box(probe.as_ptr());
    Ok(())
}

/// Fails unless there is memory for the small allocations that cannot report a failure.
pub(crate) fn require_headroom() -> Result<()> {
    require_free(HEADROOM)
}

/// Runs some fallible allocations, and then checks the headroom once for all of them.
pub(crate) fn allocating<T>(allocations: impl FnOnce() -> Option<T>) -> Result<T> {
    let made = allocations().ok_or_else(Error::memory)?;
    require_headroom().map(|()| made)
}

/// A vector of `len` zeros.
pub(crate) fn zeroed<T: bytemuck::Zeroable>(len: usize) -> Result<Vec<T>> {
    allocating(|| bytemuck::try_zeroed_vec(len).ok())
}

/// An empty vector with space for `len` items.
pub(crate) fn with_capacity<T>(len: usize) -> Result<Vec<T>> {
    let mut items = Vec::new();
    reserve(&mut items, len).map(|()| items)
}

/// Reserves capacity in `items` for `more` items.
pub(crate) fn reserve<T>(items: &mut Vec<T>, more: usize) -> Result<()> {
    if items.capacity() - items.len() >= more {
        return Ok(());
    }
    items.try_reserve(more).map_err(|_| Error::memory())?;
    require_headroom()
}

/// Runs the body of a call from a host. A panic becomes an error, and so does an exhausted heap.
pub(crate) fn guarded<T, E: From<Error>>(
    body: impl FnOnce() -> std::result::Result<T, E>,
) -> std::result::Result<T, E> {
    require_headroom()?;
    without_panic(body)
}
