//! Runs another plugin's decoder on some bytes, and sees how many come out.
//!
//! HDF5 has no function for that, and up to 2.0 it trusts the size. So the bytes become the only
//! chunk of a dataset in memory, whose pipeline ends in a filter of ours that takes what arrives.

use std::cell::Cell;
use std::ffi::{c_int, c_uint, c_void};

use super::creation_list::FilterClass;
use super::dataset::Dataset;
use super::open_dataset::OpenDataset;
use super::replica::Replica;
use super::{DEFAULT, Hid, dims};
use crate::base::error::{Error, Result};
use crate::base::scratch::Scratch;

static RECEIVER: FilterClass = FilterClass {
    version: 1,
    id: 511, // From the range that HDF5 keeps for private use.
    encoder_present: 1,
    decoder_present: 1,
    name: c"receiver".as_ptr(),
    can_apply: None,
    set_local: accept,
    filter: receive,
};

thread_local!(static ARRIVED: Cell<Option<Result<Scratch>>> = const { Cell::new(None) });

extern "C" fn accept(_: Hid, _: Hid, _: Hid) -> c_int {
    0
}

/// It always fails, so that HDF5 does nothing with the bytes.
///
/// # Safety
/// `buffer` must point to the address of `size` bytes, unless no chunk can have that size.
unsafe extern "C" fn receive(
    _flags: c_uint,
    _count: usize,
    _options: *const c_uint,
    size: usize,
    _capacity: *mut usize,
    buffer: *mut *mut c_void,
) -> usize {
    // Zstandard's plugin returns its negative error codes as sizes.
    if u32::try_from(size).is_ok() {
        // SAFETY: the buffer has `size` bytes.
        let bytes = unsafe { std::slice::from_raw_parts((*buffer).cast::<u8>(), size) };
        ARRIVED.set(Some(Scratch::new(size).map(|mut copy| {
            copy.copy_from_slice(bytes);
            copy
        })));
    }
    0
}

pub(crate) struct ForeignFilter<'a> {
    number: i32,
    dataset: OpenDataset<'a>,
    _replica: Replica,
}

impl<'a> ForeignFilter<'a> {
    /// `None` if this HDF5 lacks the filter, or will not give it these options.
    pub(crate) fn new(
        like: &OpenDataset<'a>,
        number: i32,
        options: &[u32],
    ) -> Result<Option<Self>> {
        const OPTIONAL: c_uint = 1;
        const STRING: c_int = 3;
        // HDF5 1.x takes stored chunks of up to 4 GiB only if a plain one has at least 64 KiB.
        const SHAPE: [usize; 1] = [8192];
        let hdf5 = like.hdf5;
        if (hdf5.H5Zfilter_avail)(number) <= 0 {
            return Ok(None);
        }
        hdf5.register_filter(&RECEIVER)?;
        let file = hdf5.file_in_memory(like.id)?;
        let create = || {
            let dcpl = hdf5.defaults_like(hdf5.own((hdf5.H5Dget_create_plist)(like.id))?.id)?;
            // SAFETY: each count is that of the values that follow it.
            let statuses = unsafe {
                [
                    (hdf5.H5Pset_chunk)(dcpl.id, 1, &dims(&SHAPE)),
                    (hdf5.H5Pset_filter)(dcpl.id, RECEIVER.id, OPTIONAL, 0, std::ptr::null()),
                    (hdf5.H5Pset_filter)(
                        dcpl.id,
                        number,
                        OPTIONAL,
                        options.len(),
                        options.as_ptr(),
                    ),
                ]
            };
            statuses.iter().all(|&status| status >= 0).then_some(())?;
            // For variable-length strings, HDF5 does not let an optional filter rewrite its options.
            let strings = hdf5.own((hdf5.H5Tcreate)(STRING, usize::MAX))?;
            let space = hdf5.new_space(&SHAPE)?;
            let created = (hdf5.H5Dcreate_anon)(file.id, strings.id, space.id, dcpl.id, DEFAULT);
            let created = hdf5.own(created)?;
            let stored = hdf5.own((hdf5.H5Dget_create_plist)(created.id))?;
            (hdf5.options_of(stored.id, number).ok()?.1 == options).then_some(created)
        };
        Ok(create().map(|created| Self {
            number,
            dataset: OpenDataset { id: created.id, file: None, ..*like },
            _replica: Replica { dataset: created, _file: file },
        }))
    }

    pub(crate) fn decode(&self, stored: &[u8]) -> Result<Scratch> {
        let refusal = || Error::damaged(format_args!("filter {} refuses it", self.number));
        if stored.is_empty() {
            return Err(refusal());
        }
        self.dataset.store(&[0], stored, 0)?;
        // The read fails in any case. What matters is whether the bytes got to the receiver.
        let _ = self.dataset.read_box(&[0], &[1], &mut [0; size_of::<usize>()]);
        ARRIVED.take().ok_or_else(refusal)?
    }
}
