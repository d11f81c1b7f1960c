//! The parser behind `deltarice recover`.
//!
//! # Safety
//! Each function takes a descriptor that is open in Python, and a list that can hold `capacity` items.
//! It returns the number of items, or an error's code.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use crate::api::foreign::{keep_error, slice_mut};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::guarded;
use crate::base::system::BorrowedFile;
use crate::recovery::chunk_index::Entry;
use crate::recovery::header::ChunkedDataset;
use crate::recovery::{Image, Patch};

unsafe fn list<T>(
    descriptor: c_int,
    out: *mut MaybeUninit<T>,
    capacity: usize,
    find: impl FnOnce(&Image<'_>) -> Result<Vec<T>>,
) -> isize {
    let outcome = guarded(|| -> Result<_> {
        // SAFETY: the descriptor is open.
        let file = unsafe { BorrowedFile::new(descriptor) };
        let file = file.ok_or_else(|| Error::input("cannot open the file a second time"))?;
        let items = find(&Image::new(&file)?)?;
        // SAFETY: `out` can hold `capacity` items.
        let slots = unsafe { slice_mut(out, capacity) }?.get_mut(..items.len());
        let slots =
            slots.ok_or(Error::new(ErrorKind::Damaged, "its header is damaged throughout"))?;
        Ok(slots.iter_mut().zip(items).map(|(slot, item)| _ = slot.write(item)).count())
    });
    outcome.map_or_else(|error| keep_error(&error) as isize, |count| count as isize)
}

pub(super) unsafe extern "C" fn mend_superblock(
    descriptor: c_int,
    out: *mut MaybeUninit<Patch>,
    capacity: usize,
    size: u64,
    is_swmr: &mut bool,
) -> isize {
    let find = |image: &Image<'_>| {
        let patches;
        (patches, *is_swmr) = image.mend_superblock(size)?;
        Ok(patches)
    };
    // SAFETY: the descriptor and the list are as required.
    unsafe { list(descriptor, out, capacity, find) }
}

pub(super) unsafe extern "C" fn mend_header(
    descriptor: c_int,
    out: *mut MaybeUninit<Patch>,
    capacity: usize,
    address: u64,
    detach: bool,
    dataset: &mut ChunkedDataset,
) -> isize {
    let find = |image: &Image<'_>| {
        let patches;
        (patches, *dataset) = image.mend_header(address, detach)?;
        Ok(patches)
    };
    // SAFETY: the descriptor and the list are as required.
    unsafe { list(descriptor, out, capacity, find) }
}

pub(super) unsafe extern "C" fn index_entries(
    descriptor: c_int,
    out: *mut MaybeUninit<Entry>,
    capacity: usize,
    array: u64,
    from: u64,
) -> isize {
    // SAFETY: the descriptor and the list are as required.
    unsafe { list(descriptor, out, capacity, |image| image.index_entries(array, from, capacity)) }
}
