//! The type in which an appender is given its rows, and their conversion to the dataset's type.

use crate::base::error::{Error, Result};
use crate::base::scratch::Scratch;
use crate::hdf5::{Hdf5, Hid, OwnedId};

pub(super) struct RowType {
    /// The caller's type and the dataset's. `None` if they are the same.
    pub(super) types: Option<[OwnedId; 2]>,
    /// The size of an element in the caller's type, and in the dataset's type,
    /// which is at least as large.
    given_element: usize,
    stored_element: usize,
    /// Whether the dataset's type has a reduced precision, so that each value must be checked.
    has_unused_bits: bool,
}

impl RowType {
    pub(super) fn new(hdf5: Hdf5<'_>, given: Hid, stored: Hid) -> Result<Self> {
        let [given_element, stored_element] = [given, stored].map(|id| (hdf5.H5Tget_size)(id));
        // A named type that stayed open would keep the file from starting SWMR, so both are copied.
        let copy =
            |id| hdf5.own((hdf5.H5Tcopy)(id)).ok_or_else(|| hdf5.failure("cannot copy a type"));
        let types = if (hdf5.H5Tequal)(given, stored) > 0 {
            None
        } else if hdf5.holds_every_value(stored, given) {
            Some([copy(given)?, copy(stored)?])
        } else {
            return Err(Error::input(
                "the rows must have the dataset's type, or be numbers that it can hold whatever \
                 their values",
            ));
        };
        Ok(Self {
            types,
            given_element,
            stored_element,
            has_unused_bits: hdf5.has_unused_bits(stored),
        })
    }

    /// How many of the caller's bytes become `stored_bytes` in the dataset.
    pub(super) fn given_bytes(&self, stored_bytes: usize) -> usize {
        stored_bytes / self.stored_element * self.given_element
    }

    /// Converts the elements of `input` to the dataset's type, and appends them to `buffer`, which
    /// must have the capacity.
    pub(super) fn convert(&self, hdf5: Hdf5<'_>, input: &[u8], buffer: &mut Vec<u8>) -> Result<()> {
        let start = buffer.len();
        buffer.extend_from_slice(input);
        let Some([given, stored]) = self.types.as_ref().filter(|_| !input.is_empty()) else {
            return Ok(());
        };
        let count = input.len() / self.given_element;
        buffer.resize(start + count * self.stored_element, 0);
        let mut convert = || {
            hdf5.convert(given.id, stored.id, count, &mut buffer[start..])?;
            if !self.has_unused_bits {
                return Ok(());
            }
            // HDF5 silently clips a value that is too large.
            // Converting back and comparing detects that.
            let mut back = Scratch::new(buffer.len() - start)?;
            back.copy_from_slice(&buffer[start..]);
            hdf5.convert(stored.id, given.id, count, &mut back)?;
            let cause = "a value does not fit the precision of the dataset's type";
            if back[..input.len()] == *input { Ok(()) } else { Err(Error::input(cause)) }
        };
        convert().inspect_err(|_| buffer.truncate(start))
    }
}
