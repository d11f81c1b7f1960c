//! Asks HDF5 about a new dataset: its type, its chunks, and the filters before ours.

use std::ffi::{c_int, c_uint};
use std::ptr::null_mut;

use super::host::{Host, checked};
use super::type_class::*;
use super::{FILTER_ID, Hid};
use crate::adaptive::Element;
use crate::base::error::Result;
use crate::chunk::stored::{ChunkShape, Datatype, Numbers};

const MAX_FILTERS: c_uint = 32;
const MAX_RANK: usize = 32;
/// A type with more fields than this is coded as plain words. It bounds the work of describing one.
const MOST_PARTS: usize = 1024;

impl Host {
    pub(super) fn chunk_shape(&self, dcpl: Hid, datatype: Hid) -> Result<ChunkShape> {
        let mut dims = [0; MAX_RANK];
        // SAFETY: `dims` has room for the rank given, and HDF5 checks identifiers itself.
        let rank = unsafe { (self.H5Pget_chunk)(dcpl, MAX_RANK as c_int, dims.as_mut_ptr()) };
        let dims = dims.map(|dim| usize::try_from(dim).unwrap_or(usize::MAX));
        Ok(ChunkShape::new(self.datatype(datatype), &dims[..checked("H5Pget_chunk", rank)?]))
    }

    /// The numbers of the filters that come before ours, if this host can tell.
    pub(super) fn earlier_filters(&self, dcpl: Hid) -> Option<Vec<c_int>> {
        let numbers = (0..MAX_FILTERS).map(|index| self.filter_number(dcpl, index));
        numbers.take_while(|&number| number != Some(FILTER_ID)).collect()
    }

    /// The number of the filter at `index`, which must be in the list.
    pub(super) fn filter_number(&self, dcpl: Hid, index: c_uint) -> Option<c_int> {
        let get = self.H5Pget_filter2?;
        // SAFETY: every output is optional.
        Some(unsafe {
            get(dcpl, index, null_mut(), null_mut(), null_mut(), 0, null_mut(), null_mut())
        })
    }

    pub(crate) fn datatype(&self, datatype: Hid) -> Datatype {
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
    fn inner(&self, opened: Hid) -> Option<Datatype> {
        let close = self.H5Tclose?;
        let inner = (opened >= 0).then(|| self.datatype(opened))?;
        close(opened);
        Some(inner)
    }

    fn compound(&self, datatype: Hid, bytes: usize) -> Option<Datatype> {
        let count = self.H5Tget_nmembers?;
        let offset_of = self.H5Tget_member_offset?;
        let type_of = self.H5Tget_member_type?;
        let mut numbers = Vec::new();
        for member in 0..c_uint::try_from(count(datatype)).ok()? {
            let start = offset_of(datatype, member);
            let inner = self.inner(type_of(datatype, member))?;
            numbers.extend(
                inner.numbers.iter().map(|&part| Numbers { offset: start + part.offset, ..part }),
            );
        }
        numbers.sort_by_key(|part| part.offset);
        (numbers.len() <= MOST_PARTS).then_some(Datatype { bytes, numbers, dims: Vec::new() })
    }

    /// An array, or the two parts of a complex number.
    fn repeated(&self, datatype: Hid, bytes: usize, is_array: bool) -> Option<Datatype> {
        let mut lengths = [0; MAX_RANK];
        let get_dims = self.H5Tget_array_dims2?;
        // SAFETY: `lengths` has room for any rank.
        let rank = if is_array { unsafe { get_dims(datatype, lengths.as_mut_ptr()) } } else { 0 };
        let inner = self.inner((self.H5Tget_super?)(datatype))?;
        let rank = usize::try_from(rank).ok()?;
        let times = bytes.checked_div(inner.bytes)?;
        if let ([part], true) = (&inner.numbers[..], is_array)
            && part.count * part.element.bytes() == inner.bytes
        {
            let dims =
                lengths[..rank].iter().map(|&length| length as usize).chain(inner.dims).collect();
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
