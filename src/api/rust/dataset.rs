//! Typed reads and writes of hdf5-metno's datasets, through the direct route.

use std::mem::MaybeUninit;

use hdf5_metno::{Dataset, H5Type, Selection};
use ndarray::{Array, ArrayView, ArrayViewMut, Dimension, IxDyn};

use super::errors::from_metno;
use super::transfer::{Output, Selected, as_bytes, read_whole_rows};
use super::validity::Validity;
use super::with_hdf5;
use crate::base::error::{Error, Result};
use crate::base::memory::with_capacity;
use crate::base::system::prefer_huge_pages;

/// Reads and writes like hdf5-metno's own methods, but on all cores, and decodes only what is selected.
///
/// `T` may differ from the dataset's type, as in reading 16-bit samples as `f32`. A selection is `..`
/// for everything, or anything else that `read_slice` takes, such as `ndarray::s![10..20, ..]`.
/// Whatever the direct route does not handle goes through HDF5, with the same result.
///
/// The conversions are those that hdf5-metno accepts. A read fails if it meets a value that `T`
/// cannot have, such as a `bool` of 2 or a string that is not UTF-8. Where the file defines no value,
/// as for a field that it lacks, a new array has zeros.
pub trait DatasetExt {
    /// Reads the whole dataset into a new array.
    fn fast_read<T: H5Type + Copy, D: Dimension>(&self) -> Result<Array<T, D>> {
        self.fast_read_slice(..)
    }

    /// Reads a selection into a new array.
    fn fast_read_slice<T: H5Type + Copy, S, D: Dimension>(
        &self,
        selection: S,
    ) -> Result<Array<T, D>>
    where
        S: TryInto<Selection, Error: Into<hdf5_metno::Error>>;

    /// Reads a selection into an array of its shape. Where the file defines no value, the array keeps
    /// its own.
    fn fast_read_into<T: H5Type + Copy, S, D: Dimension>(
        &self,
        array: ArrayViewMut<'_, T, D>,
        selection: S,
    ) -> Result<()>
    where
        S: TryInto<Selection, Error: Into<hdf5_metno::Error>>;

    /// Reads the rows with these ascending numbers, such as the events that pass a cut.
    fn fast_read_rows<T: H5Type + Copy, D: Dimension>(&self, rows: &[usize])
    -> Result<Array<T, D>>;

    /// Writes the whole dataset from an array of its shape.
    fn fast_write<'a, A, T: H5Type + Copy, D: Dimension>(&self, array: A) -> Result<()>
    where
        A: Into<ArrayView<'a, T, D>>,
    {
        self.fast_write_slice(array, ..)
    }

    /// Writes a selection from an array of its shape.
    fn fast_write_slice<'a, A, T: H5Type + Copy, S, D: Dimension>(
        &self,
        array: A,
        selection: S,
    ) -> Result<()>
    where
        A: Into<ArrayView<'a, T, D>>,
        S: TryInto<Selection, Error: Into<hdf5_metno::Error>>;
}

/// Makes an array from the bytes that `read` gives it, if they are values of `T`.
///
/// # Safety
/// Unless it fails, `read` must initialise every field of every slot.
unsafe fn new_array<T: H5Type, D: Dimension>(
    dataset: &Dataset,
    shape: &[usize],
    read: impl FnOnce(&mut [MaybeUninit<T>]) -> Result<()>,
) -> Result<Array<T, D>> {
    let axes = D::from_dimension(&IxDyn(shape)).ok_or_else(|| {
        Error::input(format!(
            "the selection has {} axes, and the array type another number",
            shape.len()
        ))
    })?;
    let count = axes.size_checked().ok_or(Error::memory())?;
    let mut values = with_capacity::<T>(count)?;
    let slots = &mut values.spare_capacity_mut()[..count];
    prefer_huge_pages(slots.as_mut_ptr().cast(), size_of_val(slots));
    read(slots)?;
    if let Some(validity) = Validity::of(&T::type_descriptor()) {
        // SAFETY: `read` has initialised every field.
        unsafe { validity.check(as_bytes(slots)) }.map_err(|error| error.within(dataset.name()))?;
    }
    // SAFETY: every element is initialised, and is a valid value.
    unsafe { values.set_len(count) };
    Array::from_shape_vec(axes, values).map_err(from_metno)
}

impl DatasetExt for Dataset {
    fn fast_read_slice<T: H5Type + Copy, S, D: Dimension>(
        &self,
        selection: S,
    ) -> Result<Array<T, D>>
    where
        S: TryInto<Selection, Error: Into<hdf5_metno::Error>>,
    {
        with_hdf5(|hdf5| {
            let selected = Selected::new(self, selection)?;
            let read = |slots: &mut _| selected.read(hdf5, Output { slots, is_new: true });
            // SAFETY: a read initialises all of a new array.
            unsafe { new_array(self, &selected.shape, read) }
        })
    }

    fn fast_read_into<T: H5Type + Copy, S, D: Dimension>(
        &self,
        mut array: ArrayViewMut<'_, T, D>,
        selection: S,
    ) -> Result<()>
    where
        S: TryInto<Selection, Error: Into<hdf5_metno::Error>>,
    {
        with_hdf5(|hdf5| {
            let selected = Selected::new(self, selection)?.require_shape(array.shape())?;
            if Validity::of(&T::type_descriptor()).is_none()
                && let Some(values) = array.as_slice_mut()
            {
                // SAFETY: a read leaves the fields initialised, and any bytes are a value of `T`.
                let slots = unsafe { &mut *(&raw mut *values as *mut [MaybeUninit<T>]) };
                return selected.read(hdf5, Output { slots, is_new: false });
            }
            // The caller's array must hold valid values even after a failure, so a copy is read.
            let read = |slots: &mut [MaybeUninit<T>]| {
                let copy = ArrayViewMut::from_shape(array.raw_dim(), &mut *slots);
                array.assign_to(copy.map_err(from_metno)?);
                selected.read(hdf5, Output { slots, is_new: false })
            };
            // SAFETY: the copy initialises every slot.
            let values: Array<T, D> = unsafe { new_array(self, &selected.shape, read) }?;
            array.assign(&values);
            Ok(())
        })
    }

    fn fast_read_rows<T: H5Type + Copy, D: Dimension>(
        &self,
        rows: &[usize],
    ) -> Result<Array<T, D>> {
        with_hdf5(|hdf5| {
            let shape = self.space().map_err(from_metno)?.shape();
            let length = shape.first().ok_or(Error::input("the dataset has no rows"))?;
            if !rows.is_sorted_by(|a, b| a < b) || rows.last().is_some_and(|last| last >= length) {
                return Err(Error::input(format!(
                    "the rows must be in ascending order, and under {length}"
                )));
            }
            let read = |slots: &mut _| read_whole_rows(hdf5, self, &shape, rows, slots);
            // SAFETY: a read initialises all of a new array.
            unsafe { new_array(self, &[&[rows.len()], &shape[1..]].concat(), read) }
        })
    }

    fn fast_write_slice<'a, A, T: H5Type + Copy, S, D: Dimension>(
        &self,
        array: A,
        selection: S,
    ) -> Result<()>
    where
        A: Into<ArrayView<'a, T, D>>,
        S: TryInto<Selection, Error: Into<hdf5_metno::Error>>,
    {
        let array = array.into();
        with_hdf5(|hdf5| {
            let selected = Selected::new(self, selection)?.require_shape(array.shape())?;
            selected.write(hdf5, array.as_standard_layout().view())
        })
    }
}
