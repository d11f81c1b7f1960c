//! Filters, and what else a dataset creation property list holds.

use std::ffi::{c_char, c_int, c_uint, c_void};
use std::ptr::null_mut;

use super::identifier::OwnedId;
use super::lock::Hdf5;
use super::{Hid, MAX_RANK, dims, lengths, query};
use crate::base::error::Result;
use crate::base::memory::zeroed;

pub(crate) const FILTER_ID: c_int = crate::FILTER_ID as c_int;

type SetLocal = unsafe extern "C" fn(Hid, Hid, Hid) -> c_int;
type FilterFunction = unsafe extern "C" fn(
    c_uint,
    usize,
    *const c_uint,
    usize,
    *mut usize,
    *mut *mut c_void,
) -> usize;

/// `H5Z_class2_t`.
#[repr(C)]
pub(crate) struct FilterClass {
    pub(crate) version: c_int,
    pub(crate) id: c_int,
    pub(crate) encoder_present: c_uint,
    pub(crate) decoder_present: c_uint,
    pub(crate) name: *const c_char,
    pub(crate) can_apply: Option<SetLocal>,
    pub(crate) set_local: SetLocal,
    pub(crate) filter: FilterFunction,
}

// SAFETY: `name` points to a constant.
unsafe impl Sync for FilterClass {}

impl Hdf5<'_> {
    pub(crate) fn register_filter(self, class: &'static FilterClass) -> Result<()> {
        // SAFETY: it is an `H5Z_class2_t` that lives for ever.
        let status = unsafe { (self.H5Zregister)(std::ptr::from_ref(class).cast()) };
        self.check(status, "cannot register the filter")
    }

    /// A chunk's length along each axis. `None` if the dataset is not chunked.
    pub(crate) fn chunk_shape(self, dcpl: Hid) -> Option<Vec<usize>> {
        let mut chunk = dims(&[]);
        // SAFETY: `chunk` can hold the rank given.
        let rank = unsafe { (self.H5Pget_chunk)(dcpl, MAX_RANK as c_int, &mut chunk) };
        lengths(&chunk, rank)
    }

    /// The numbers of the filters, in order. An item is negative past the last filter.
    pub(crate) fn filters(self, dcpl: Hid) -> impl Iterator<Item = c_int> {
        let (get, none) = (self.H5Pget_filter2, null_mut());
        // SAFETY: every output is optional.
        (0..).map(move |at| unsafe { get(dcpl, at, none, null_mut(), none, 0, null_mut(), none) })
    }

    /// Our filter's flags and `cd_values`.
    pub(crate) fn options(self, dcpl: Hid) -> Result<(c_uint, Vec<u32>)> {
        self.options_of(dcpl, FILTER_ID)
    }

    pub(crate) fn options_of(self, dcpl: Hid, filter: c_int) -> Result<(c_uint, Vec<u32>)> {
        // HDF5 refuses to return more. Longer lists are past the limit on taps in any case.
        let mut values = vec![0; 256];
        let (mut flags, mut count, out) = (0, values.len(), values.as_mut_ptr());
        let get = self.H5Pget_filter_by_id2;
        // SAFETY: `out` can hold `count` values, and the outputs that are null are optional.
        let status =
            unsafe { get(dcpl, filter, &mut flags, &mut count, out, 0, null_mut(), null_mut()) };
        values.truncate(count);
        self.check(status, "cannot get the filter's options").map(|()| (flags, values))
    }

    pub(crate) fn set_options(self, dcpl: Hid, flags: c_uint, values: &[u32]) -> Result<()> {
        self.set_options_of(dcpl, FILTER_ID, flags, values)
    }

    pub(super) fn set_options_of(
        self,
        dcpl: Hid,
        filter: c_int,
        flags: c_uint,
        values: &[u32],
    ) -> Result<()> {
        let set = self.H5Pmodify_filter;
        // SAFETY: the count is that of `values`.
        let status = unsafe { set(dcpl, filter, flags, values.len(), values.as_ptr()) };
        self.check(status, "cannot set the filter's options")
    }

    /// One element of the fill value. `None` if that is undefined.
    pub(crate) fn fill_value(self, dcpl: Hid, datatype: Hid) -> Option<Vec<u8>> {
        let mut element = zeroed((self.H5Tget_size)(datatype)).ok()?;
        // SAFETY: `element` has the size of `datatype`.
        (unsafe { (self.H5Pget_fill_value)(dcpl, datatype, element.as_mut_ptr()) } >= 0)
            .then_some(element)
    }

    /// The element with which HDF5 fills the part of a new chunk that lies past the dataset's edge.
    pub(crate) fn padding(self, dcpl: Hid, datatype: Hid) -> Option<Vec<u8>> {
        const USER_DEFINED: c_int = 2;
        const NEVER: c_int = 1;
        let is_used = query(|status| (self.H5Pfill_value_defined)(dcpl, status))? == USER_DEFINED
            && query(|time| (self.H5Pget_fill_time)(dcpl, time))? != NEVER;
        if is_used {
            self.fill_value(dcpl, datatype)
        } else {
            zeroed((self.H5Tget_size)(datatype)).ok()
        }
    }

    /// Whether chunks at the dataset's edge pass through the filters like the others.
    pub(crate) fn filters_edge_chunks(self, dcpl: Hid) -> bool {
        query(|options| (self.H5Pget_chunk_opts)(dcpl, options)) == Some(0)
    }

    /// A property list of the same class as `list`, with the default values.
    pub(crate) fn defaults_like(self, list: Hid) -> Option<OwnedId> {
        self.own((self.H5Pcreate)(self.own((self.H5Pget_class)(list))?.id))
    }
}
