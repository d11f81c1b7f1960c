//! Finds the numbers that a datatype holds, which the adaptive format codes separately.

use std::ffi::c_uint;

use super::lock::Hdf5;
use super::types::{ARRAY, BIG_ENDIAN, BITFIELD, COMPLEX, COMPOUND, ENUM, FLOAT, INTEGER};
use super::{Hid, dims, lengths};
use crate::adaptive::Element;
use crate::chunk::stored::{Datatype, Numbers};

/// A type with more fields than this is coded as plain words. It bounds the work of describing one.
const MOST_PARTS: usize = 1024;

impl Hdf5<'_> {
    pub(crate) fn datatype(self, datatype: Hid) -> Datatype {
        let class = (self.H5Tget_class)(datatype);
        let bytes = (self.H5Tget_size)(datatype);
        let parts = match class {
            INTEGER | FLOAT | BITFIELD | ENUM => {
                let order = (self.H5Tget_order)(datatype);
                Element::numeric(bytes, class == FLOAT, order == BIG_ENDIAN).map(Datatype::from)
            }
            COMPOUND => self.compound(datatype, bytes),
            ARRAY | COMPLEX => self.repeated(datatype, bytes, class == ARRAY),
            _ => None,
        };
        parts.unwrap_or(Datatype { bytes, numbers: Vec::new(), dims: Vec::new() })
    }

    /// Describes a type that HDF5 has just opened for us, and closes it.
    fn inner(self, opened: Hid) -> Option<Datatype> {
        let inner = (opened >= 0).then(|| self.datatype(opened))?;
        (self.H5Tclose)(opened);
        Some(inner)
    }

    fn compound(self, datatype: Hid, bytes: usize) -> Option<Datatype> {
        let mut numbers = Vec::new();
        for member in 0..c_uint::try_from((self.H5Tget_nmembers)(datatype)).ok()? {
            let start = (self.H5Tget_member_offset)(datatype, member);
            let inner = self.inner((self.H5Tget_member_type)(datatype, member))?;
            numbers.extend(
                inner.numbers.iter().map(|&part| Numbers { offset: start + part.offset, ..part }),
            );
        }
        numbers.sort_by_key(|part| part.offset);
        (numbers.len() <= MOST_PARTS).then_some(Datatype { bytes, numbers, dims: Vec::new() })
    }

    /// An array, or the two parts of a complex number.
    fn repeated(self, datatype: Hid, bytes: usize, is_array: bool) -> Option<Datatype> {
        let mut shape = dims(&[]);
        let rank = if is_array { (self.H5Tget_array_dims2)(datatype, &mut shape) } else { 0 };
        let inner = self.inner((self.H5Tget_super)(datatype))?;
        let shape = lengths(&shape, rank)?;
        let times = bytes.checked_div(inner.bytes)?;
        if let ([part], true) = (&inner.numbers[..], is_array)
            && part.count * part.element.bytes() == inner.bytes
        {
            let dims = [shape, inner.dims].concat();
            return Some(Datatype {
                bytes,
                numbers: vec![Numbers { count: times * part.count, ..*part }],
                dims,
            });
        }
        let copies = (0..times).flat_map(|copy| {
            inner
                .numbers
                .iter()
                .map(move |&part| Numbers { offset: copy * inner.bytes + part.offset, ..part })
        });
        (times.saturating_mul(inner.numbers.len()) <= MOST_PARTS).then(|| Datatype {
            bytes,
            numbers: copies.collect(),
            dims: Vec::new(),
        })
    }
}
