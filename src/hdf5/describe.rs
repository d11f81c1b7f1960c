//! Asks HDF5 about a new dataset: its type, its chunks, and the filters before ours.

use std::ffi::{c_int, c_uint};
use std::ptr::null_mut;

use super::host::{Host, checked};
use super::{CLASS, Hid};
use crate::adaptive::Element;
use crate::error::Result;
use crate::stored::{ChunkShape, Datatype};

const MAX_FILTERS: c_uint = 32;

impl Host {
    pub(super) fn chunk_shape(&self, dcpl: Hid, datatype: Hid) -> Result<ChunkShape> {
        const MAX_RANK: usize = 32;
        let mut dims = [0; MAX_RANK];
        // SAFETY: `dims` has room for the rank given, and HDF5 checks identifiers itself.
        let rank = unsafe { (self.H5Pget_chunk)(dcpl, MAX_RANK as c_int, dims.as_mut_ptr()) };
        let dims = dims.map(|dim| usize::try_from(dim).unwrap_or(usize::MAX));
        Ok(ChunkShape::new(self.datatype(datatype), &dims[..checked("H5Pget_chunk", rank)?]))
    }

    /// The numbers of the filters that come before ours, if this host can tell.
    pub(super) fn earlier_filters(&self, dcpl: Hid) -> Option<Vec<c_int>> {
        let get = self.H5Pget_filter2?;
        // SAFETY: every output is optional. Ours is in the list, so no index is past its end.
        let number = |index| unsafe {
            get(dcpl, index, null_mut(), null_mut(), null_mut(), 0, null_mut(), null_mut())
        };
        Some((0..MAX_FILTERS).map(number).take_while(|&number| number != CLASS.id).collect())
    }

    pub(crate) fn datatype(&self, datatype: Hid) -> Datatype {
        const INTEGER: c_int = 0;
        const FLOAT: c_int = 1;
        const BITFIELD: c_int = 4;
        const ENUM: c_int = 8;
        const BIG_ENDIAN: c_int = 1;
        // SAFETY: HDF5 checks identifiers itself.
        unsafe {
            let (class, bytes) = ((self.H5Tget_class)(datatype), (self.H5Tget_size)(datatype));
            let is_number = matches!(class, INTEGER | FLOAT | BITFIELD | ENUM);
            let order = is_number.then(|| (self.H5Tget_order)(datatype));
            let element = order
                .and_then(|order| Element::numeric(bytes, class == FLOAT, order == BIG_ENDIAN));
            element.map_or(Datatype::Record(bytes), Datatype::Number)
        }
    }
}
