//! Dataspaces: their shapes, and their selections as coordinates along each axis.

use std::ffi::c_int;

use super::axis_selection::AxisSelection;
use super::identifier::OwnedId;
use super::lock::Hdf5;
use super::{Hid, dims, lengths};
use crate::base::memory::{with_capacity, zeroed};

// Kinds of selection. Points have an order of their own, and are left to HDF5.
const HYPERSLABS: c_int = 2;
const ALL: c_int = 3;

/// The blocks of an irregular selection are listed in memory. This bounds that list at 64 MiB.
const MOST_COORDINATES: usize = 1 << 23;

/// The shape of an array, and what is selected along each of its axes.
#[derive(Clone)]
pub(crate) struct SpaceSelection {
    pub(crate) shape: Vec<usize>,
    pub(crate) per_axis: Vec<AxisSelection>,
}

/// `H5S_seloper_t`.
#[derive(Clone, Copy)]
enum Select {
    Replace = 0,
    Add = 1,
    Remove = 4,
}

impl Hdf5<'_> {
    pub(crate) fn space_of(self, dataset: Hid) -> Option<OwnedId> {
        self.own((self.H5Dget_space)(dataset))
    }

    /// A dataspace's length along each axis.
    pub(crate) fn shape(self, space: Hid) -> Option<Vec<usize>> {
        let mut shape = dims(&[]);
        let rank = (self.H5Sget_simple_extent_dims)(space, &mut shape, None);
        lengths(&shape, rank)
    }

    pub(crate) fn shape_of(self, dataset: Hid) -> Option<Vec<usize>> {
        self.shape(self.space_of(dataset)?.id)
    }

    /// The length to which each axis of a dataset can grow. `usize::MAX` stands for no limit.
    pub(crate) fn limits_of(self, dataset: Hid) -> Option<Vec<usize>> {
        let space = self.space_of(dataset)?;
        let mut limits = dims(&[]);
        let rank = (self.H5Sget_simple_extent_dims)(space.id, &mut dims(&[]), Some(&mut limits));
        lengths(&limits, rank)
    }

    /// `None` unless the selection is every combination of some coordinates along each axis.
    pub(crate) fn space_selection(self, space: Hid) -> Option<SpaceSelection> {
        let shape = self.shape(space)?;
        let count =
            usize::try_from((self.H5Sget_select_npoints)(space)).ok().filter(|&count| count > 0)?;
        let per_axis = match (self.H5Sget_select_type)(space) {
            ALL => AxisSelection::whole(&shape),
            HYPERSLABS => self.hyperslabs(space, shape.len())?,
            _ => return None,
        };
        // Every selected element is a combination of these coordinates. So if the counts are equal,
        // every combination is selected.
        let combinations = per_axis
            .iter()
            .try_fold(1_usize, |product, selected| product.checked_mul(selected.len()));
        (combinations == Some(count)).then_some(SpaceSelection { shape, per_axis })
    }

    /// The reverse of [`Self::space_selection`].
    pub(crate) fn space_with(self, selection: &SpaceSelection) -> Option<OwnedId> {
        self.space_with_union(&selection.shape, std::slice::from_ref(&selection.per_axis))
    }

    /// A dataspace in which these parts are selected. There must be some, and none may overlap.
    pub(crate) fn space_with_union(
        self,
        shape: &[usize],
        parts: &[Vec<AxisSelection>],
    ) -> Option<OwnedId> {
        use Select::{Add, Remove, Replace};
        let space = self.new_space(shape)?;
        // HDF5 1.10.8 and 1.12.2 can take a union for one regular hyperslab with other elements.
        // After a removal they no longer try, so the second hyperslab is removed and added again.
        let mut first = [&[Replace][..], &[Add, Remove, Add]].into_iter();
        for part in parts {
            self.select(&space, part, &mut || first.next().unwrap_or(&[Add]))?;
        }
        Some(space)
    }

    pub(crate) fn deselect(self, space: &OwnedId, per_axis: &[AxisSelection]) -> Option<()> {
        self.select(space, per_axis, &mut || &[Select::Remove])
    }

    /// Changes a dataspace's selection by every combination of the coordinates in `per_axis`.
    /// `steps` gives the operations for each hyperslab.
    fn select(
        self,
        space: &OwnedId,
        per_axis: &[AxisSelection],
        steps: &mut dyn FnMut() -> &'static [Select],
    ) -> Option<()> {
        let per_axis: Vec<_> = per_axis.iter().map(AxisSelection::patterns).collect();
        // Each combination of one pattern from every axis is a hyperslab.
        for number in 0..per_axis.iter().map(Vec::len).product() {
            let mut hyperslab = [dims(&[]); 4];
            let mut rest = number;
            for (axis, patterns) in per_axis.iter().enumerate().rev() {
                for (field, value) in hyperslab.iter_mut().zip(patterns[rest % patterns.len()]) {
                    field[axis] = value as u64;
                }
                rest /= patterns.len();
            }
            let [start, stride, count, block] = &hyperslab;
            let select = self.H5Sselect_hyperslab;
            for &how in steps() {
                let status =
                    select(space.id, how as c_int, start, Some(stride), count, Some(block));
                (status >= 0).then_some(())?;
            }
        }
        Some(())
    }

    /// Along each axis, the coordinates that some selected element has.
    fn hyperslabs(self, space: Hid, rank: usize) -> Option<Vec<AxisSelection>> {
        // Only the selection's bounds include an offset from `H5Soffset_simple`, so each axis is
        // shifted to start at its bound.
        let mut first = dims(&[]);
        ((self.H5Sget_select_bounds)(space, &mut first, &mut dims(&[])) >= 0).then_some(())?;
        let size =
            |value: u64| usize::try_from(value).ok().filter(|&value| value <= isize::MAX as usize);
        if (self.H5Sis_regular_hyperslab)(space) > 0 {
            let [mut stride, mut count, mut block] = [dims(&[]); 3];
            let status = (self.H5Sget_regular_hyperslab)(
                space,
                &mut dims(&[]),
                &mut stride,
                &mut count,
                &mut block,
            );
            let along = |at: usize| {
                AxisSelection::regular(
                    size(first[at])?,
                    size(stride[at])?,
                    size(block[at])?,
                    size(count[at])?,
                )
            };
            return (0..rank).map(along).collect::<Option<_>>().filter(|_| status >= 0);
        }

        let count = usize::try_from((self.H5Sget_select_hyper_nblocks)(space)).ok()?;
        let numbers = count
            .checked_mul(2 * rank)
            .filter(|numbers| (1..=MOST_COORDINATES).contains(numbers))?;
        let mut blocks = zeroed::<u64>(numbers).ok()?;
        let mut runs = with_capacity(count).ok()?;
        // SAFETY: `blocks` can hold the first and the last element of each block.
        let status = unsafe {
            (self.H5Sget_select_hyper_blocklist)(space, 0, count as u64, blocks.as_mut_ptr())
        };
        let along = |at: usize| {
            runs.clear();
            for bounds in blocks.chunks_exact(2 * rank) {
                runs.push((size(bounds[at])?, size(bounds[rank + at])?));
            }
            runs.sort_unstable();
            let start = size(first[at])?;
            let least = runs[0].0;
            AxisSelection::union(
                runs.iter().map(|&(low, high)| start + (low - least)..start + (high - least) + 1),
            )
            .ok()
        };
        (0..rank).map(along).collect::<Option<_>>().filter(|_| status >= 0)
    }
}
