//! A read or a write as the caller asked for it.

use super::Host;
use super::array::ArrayLayout;
use super::convert::Conversion;
use super::describe::UNDESCRIBED;
use super::outcome::{OrFallBack, Outcome, require};
use crate::hdf5::{Hid, SpaceSelection};

pub(super) const OTHER_TYPE: &str = "only HDF5 converts between these types";
/// The reason for falling back on invalid arguments. HDF5's own function will say what is wrong.
pub(super) const BAD_ARGUMENTS: &str = "the selections or the buffer do not suit the dataset";

pub(crate) struct Selections {
    pub(crate) in_file: SpaceSelection,
    /// `None` if the array is just the selected elements.
    pub(crate) in_array: Option<SpaceSelection>,
}

pub(crate) struct Request<'a> {
    pub(crate) dataset: Hid,
    /// The type of the array's elements.
    pub(crate) datatype: Hid,
    /// Computes the selections. It is called only for a dataset that the route can handle.
    pub(crate) selections: &'a dyn Fn() -> Outcome<Selections>,
    /// An upper bound on the number of selected elements, or `usize::MAX`. With it, a small write
    /// can fall back without the many calls to HDF5 that `selections` takes.
    pub(crate) most_elements: usize,
    /// Whether to handle the request even if HDF5's chunk cache might be quicker. Only the command
    /// asks for that. It judges a chunk of an irregular size itself, so such a read falls back.
    pub(crate) bypasses_cache: bool,
    /// Whether a read's array is uninitialised, so that the route must write every selected element.
    pub(crate) is_new: bool,
}

/// What a read and a write both need to know of the caller's array.
pub(super) struct Array {
    pub(super) layout: ArrayLayout,
    pub(super) conversion: Option<Conversion>,
    /// From the array's start to the end of its last selected element.
    pub(super) bytes: usize,
}

impl Host<'_> {
    pub(super) fn array(
        self,
        request: &Request<'_>,
        selected_bytes: usize,
        element_bytes: usize,
        in_array: Option<SpaceSelection>,
    ) -> Outcome<Array> {
        let stored = self.hdf5.type_of(request.dataset).or_fall_back(UNDESCRIBED)?;
        let conversion = Conversion::between(*self.hdf5, stored.id, request.datatype);
        let conversion = conversion.or_fall_back(OTHER_TYPE)?;
        let layout = match in_array {
            Some(SpaceSelection { shape, per_axis }) => {
                ArrayLayout::new(&shape, per_axis, element_bytes).or_fall_back(BAD_ARGUMENTS)?
            }
            None => ArrayLayout::dense(selected_bytes),
        };
        require(layout.bytes == selected_bytes, BAD_ARGUMENTS)?;
        let bytes = layout.extent.checked_mul(Conversion::growth(conversion));
        Ok(Array { layout, conversion, bytes: bytes.or_fall_back(BAD_ARGUMENTS)? })
    }
}
