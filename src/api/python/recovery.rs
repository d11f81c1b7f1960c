//! Our parser of HDF5's metadata, which `recover` and the object copier use.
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

unsafe fn borrow(descriptor: c_int) -> Result<BorrowedFile> {
    // SAFETY: the descriptor is open.
    let file = unsafe { BorrowedFile::new(descriptor) };
    file.ok_or_else(|| Error::input("cannot open the file a second time"))
}

unsafe fn list<T>(
    descriptor: c_int,
    out: *mut MaybeUninit<T>,
    capacity: usize,
    find: impl FnOnce(&Image<'_>) -> Result<Vec<T>>,
) -> isize {
    let outcome = guarded(|| -> Result<_> {
        // SAFETY: the descriptor is open.
        let file = unsafe { borrow(descriptor) }?;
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

pub(super) unsafe extern "C" fn superblock_state(
    descriptor: c_int,
    out: *mut MaybeUninit<u64>,
    capacity: usize,
) -> isize {
    // SAFETY: the descriptor and the list are as required.
    unsafe { list(descriptor, out, capacity, |image| Ok(image.state()?.map(u64::from).into())) }
}

pub(super) unsafe extern "C" fn has_nameless_filter(
    descriptor: c_int,
    out: *mut MaybeUninit<u64>,
    capacity: usize,
    address: u64,
) -> isize {
    let find = |image: &Image<'_>| Ok(vec![image.header(address)?.has_nameless_filter().into()]);
    // SAFETY: the descriptor and the list are as required.
    unsafe { list(descriptor, out, capacity, find) }
}

/// `source` is a descriptor too.
pub(super) unsafe extern "C" fn copy_times(
    descriptor: c_int,
    out: *mut MaybeUninit<Patch>,
    capacity: usize,
    address: u64,
    source: c_int,
    source_address: u64,
) -> isize {
    let find = |image: &Image<'_>| {
        // SAFETY: the descriptor is open.
        let source = unsafe { borrow(source) }?;
        image.copy_times(address, &Image::new(&source)?.header(source_address)?)
    };
    // SAFETY: the descriptor and the list are as required.
    unsafe { list(descriptor, out, capacity, find) }
}
