//! The type in which an appender is given its rows, and their conversion to the dataset's.

use std::ptr::null_mut;

use crate::api::hdf5::Hid;
use crate::api::hdf5::route::api::{DEFAULT, OwnedId};
use crate::api::hdf5::route::copies::Hdf5;
use crate::api::hdf5::route::dataset::present;
use crate::base::error::{Error, Result};

pub(super) struct RowType {
    hdf5: &'static Hdf5,
    /// `None` if it is the dataset's.
    given: Option<OwnedId>,
    stored: Hid,
    /// An element's bytes in each type. The dataset's are at least as many.
    given_element: usize,
    stored_element: usize,
}

impl RowType {
    /// `stored` must stay open for as long as this is used.
    pub(super) fn new(hdf5: &'static Hdf5, given: Hid, stored: Hid) -> Result<Self> {
        let api = &hdf5.api;
        let [given_element, stored_element] = [given, stored].map(|id| (hdf5.host.H5Tget_size)(id));
        let given = if (api.H5Tequal)(given, stored) > 0 {
            None
        } else if hdf5.holds_every_value(stored, given) {
            let copy = api.own(present(api.H5Tcopy)?(given));
            Some(copy.ok_or_else(|| api.failure("cannot copy the rows' type"))?)
        } else {
            return Err(Error::input(
                "the rows must have the dataset's type, or be numbers that it can hold whatever \
                 their values",
            ));
        };
        Ok(Self { hdf5, given, stored, given_element, stored_element })
    }

    pub(super) fn is_the_datasets(&self) -> bool {
        self.given.is_none()
    }

    /// The size in which elements are given that take `stored_bytes` in the dataset.
    pub(super) fn given_bytes(&self, stored_bytes: usize) -> usize {
        stored_bytes / self.stored_element * self.given_element
    }

    /// Adds the elements of `input` to `buffer`, which has the capacity, in the dataset's type.
    pub(super) fn convert(&self, input: &[u8], buffer: &mut Vec<u8>) -> Result<()> {
        let start = buffer.len();
        buffer.extend_from_slice(input);
        let Some(given) = self.given.as_ref().filter(|_| !input.is_empty()) else { return Ok(()) };
        let count = input.len() / self.given_element;
        buffer.resize(start + count * self.stored_element, 0);
        let api = &self.hdf5.api;
        let elements = buffer[start..].as_mut_ptr().cast();
        let converted = present(api.H5Tconvert).and_then(|convert| {
            // SAFETY: there is room for `count` elements of the larger type. Numbers need no
            // background.
            let status =
                unsafe { convert(given.id, self.stored, count, elements, null_mut(), DEFAULT) };
            api.check(status, "cannot convert the rows")
        });
        converted.inspect_err(|_| buffer.truncate(start))
    }

    pub(super) fn disown(&mut self) {
        self.given.iter_mut().for_each(OwnedId::disown);
    }
}
