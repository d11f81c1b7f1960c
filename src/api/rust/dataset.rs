//! Typed reads and writes of hdf5-metno's datasets, through the direct route.

use hdf5_metno::{Dataset, Dataspace, Datatype, H5Type, Selection};
use ndarray::{Array, ArrayView, ArrayViewMut, Dimension, IxDyn};

use super::errors::from_metno;
use super::layout::has_padding;
use super::with_hdf5;
use crate::api::plugin::{class, host};
use crate::api::transfer::{Buffer, read_or_write, try_direct};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::with_capacity;
use crate::base::system::prefer_huge_pages;
use crate::base::write_only::WriteOnly;
use crate::direct::{Request, Selections, Unhandled};
use crate::hdf5::{AxisSelection, DEFAULT, Lock, SpaceSelection};

/// Reads and writes like hdf5-metno's own methods, but on all cores, and decodes only what is selected.
///
/// `T` may differ from the dataset's type, as in reading 16-bit samples as `f32`. A selection is `..`
/// for everything, or anything else that `read_slice` takes, such as `ndarray::s![10..20, ..]`.
/// Whatever the direct route does not handle goes through HDF5, with the same result.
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

    /// Reads a selection into an array of its shape, in standard layout.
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

    /// Writes the whole dataset from an array of its shape, in standard layout.
    fn fast_write<'a, A, T: H5Type + Copy, D: Dimension>(&self, array: A) -> Result<()>
    where
        A: Into<ArrayView<'a, T, D>>,
    {
        self.fast_write_slice(array, ..)
    }

    /// Writes a selection from an array of its shape, in standard layout.
    fn fast_write_slice<'a, A, T: H5Type + Copy, S, D: Dimension>(
        &self,
        array: A,
        selection: S,
    ) -> Result<()>
    where
        A: Into<ArrayView<'a, T, D>>,
        S: TryInto<Selection, Error: Into<hdf5_metno::Error>>;
}

/// A selection, with the shape of its elements.
struct Selected {
    selection: Selection,
    shape: Vec<usize>,
}

impl Selected {
    fn new(
        dataset: &Dataset,
        selection: impl TryInto<Selection, Error: Into<hdf5_metno::Error>>,
    ) -> Result<Self> {
        let selection = selection.try_into().map_err(from_metno)?;
        let space = dataset.space().map_err(from_metno)?;
        if space.is_null() {
            return Err(Error::input("the dataset has no shape").within(dataset.name()));
        }
        Ok(Self { shape: selection.out_shape(space.shape()).map_err(from_metno)?, selection })
    }

    fn check<T, D: Dimension>(self, array: &ArrayView<'_, T, D>) -> Result<Self> {
        if array.shape() != self.shape {
            let shapes = (array.shape(), &self.shape);
            return Err(Error::input(format!(
                "the array's shape is {:?}, and the selection's {:?}",
                shapes.0, shapes.1
            )));
        }
        let is_dense = array.is_standard_layout();
        is_dense
            .then_some(self)
            .ok_or(Error::input("the array is not in standard layout: copy it first"))
    }

    /// # Safety
    /// The buffer must be a `T` for each selected element, which nothing else uses meanwhile.
    unsafe fn transfer<T: H5Type>(self, dataset: &Dataset, buffer: Buffer) -> Result<()> {
        if self.shape.contains(&0) {
            return Ok(());
        }
        let datatype = Datatype::from_type::<T>().map_err(from_metno)?;
        let in_array = Dataspace::try_new(&self.shape).map_err(from_metno)?;
        let in_file =
            dataset.space().and_then(|space| space.select(self.selection)).map_err(from_metno)?;
        let arguments = [dataset.id(), datatype.id(), in_array.id(), in_file.id(), DEFAULT];
        with_hdf5(|hdf5| {
            hdf5.register_filter(class())?;
            // SAFETY: the buffer is the array that the arguments describe.
            hdf5.quietly(|| unsafe { read_or_write(hdf5, arguments, buffer) })
                .unwrap_or(Err(Error::input(crate::direct::OLD_ERROR_HANDLER)))
        })
    }
}

/// # Safety
/// Unless it fails, `read` must write every element at the address that it gets.
unsafe fn new_array<T, D: Dimension>(
    shape: &[usize],
    read: impl FnOnce(*mut T, usize) -> Result<()>,
) -> Result<Array<T, D>> {
    let axes = D::from_dimension(&IxDyn(shape)).ok_or_else(|| {
        Error::input(format!(
            "the selection has {} axes, and the array type another number",
            shape.len()
        ))
    })?;
    let count = axes.size_checked().ok_or(Error::memory())?;
    let mut values = with_capacity::<T>(count)?;
    prefer_huge_pages(values.as_mut_ptr().cast(), count * size_of::<T>());
    read(values.as_mut_ptr(), count)?;
    // SAFETY: `read` has written every element.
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
        let selected = Selected::new(self, selection)?;
        let shape = selected.shape.clone();
        // SAFETY: the new array has the selection's shape, and a read writes all of it.
        unsafe {
            new_array(&shape, |out: *mut T, _| {
                selected.transfer::<T>(self, Buffer::Read(out.cast()))
            })
        }
    }

    fn fast_read_into<T: H5Type + Copy, S, D: Dimension>(
        &self,
        mut array: ArrayViewMut<'_, T, D>,
        selection: S,
    ) -> Result<()>
    where
        S: TryInto<Selection, Error: Into<hdf5_metno::Error>>,
    {
        let selected = Selected::new(self, selection)?.check(&array.view())?;
        // SAFETY: the array is dense, has the selection's shape, and is borrowed uniquely.
        unsafe { selected.transfer::<T>(self, Buffer::Read(array.as_mut_ptr().cast())) }
    }

    fn fast_read_rows<T: H5Type + Copy, D: Dimension>(
        &self,
        rows: &[usize],
    ) -> Result<Array<T, D>> {
        let shape = self.shape();
        let length = shape.first().ok_or(Error::input("the dataset has no rows"))?;
        if !rows.is_sorted_by(|a, b| a < b) || rows.last().is_some_and(|last| last >= length) {
            return Err(Error::input(format!(
                "the rows must be in ascending order, and under {length}"
            )));
        }
        let datatype = Datatype::from_type::<T>().map_err(from_metno)?;
        let read = |out: *mut T, count: usize| {
            if count == 0 {
                return Ok(());
            }
            let mut per_axis: Vec<_> = shape.iter().map(|&n| AxisSelection::run(0, n)).collect();
            per_axis[0] = AxisSelection::union(rows.iter().map(|&row| row..row + 1))?;
            let selection = SpaceSelection { shape: shape.clone(), per_axis };
            // HDF5 is slow to build a dataspace from many rows, so it gets one only if it must read.
            let selections = &|| Ok(Selections { in_file: selection.clone(), in_array: None });
            let request = Request {
                most_elements: usize::MAX,
                dataset: self.id(),
                datatype: datatype.id(),
                selections,
                bypasses_cache: false,
            };
            // SAFETY: `out` is a `T` for each selected element, which nothing else uses.
            let attempt = |hdf5: Lock<'_>| unsafe {
                match try_direct(host(hdf5), &request, Buffer::Read(out.cast())) {
                    Err(Unhandled::Failed(error)) => Err(error),
                    Err(Unhandled::Fallback(_)) => {
                        let bytes =
                            std::slice::from_raw_parts_mut(out.cast(), count * size_of::<T>());
                        let out = WriteOnly::uninitialised(bytes);
                        hdf5.read_selection(self.id(), datatype.id(), &selection, out)
                            .map_err(|error| host(hdf5).find_damage(&request).unwrap_or(error))
                    }
                    Ok(()) => Ok(()),
                }
            };
            with_hdf5(|hdf5| {
                hdf5.register_filter(class())?;
                let outcome = hdf5.quietly(|| hdf5.locked(Some(datatype.id()), attempt)).flatten();
                outcome.unwrap_or(Err(Error::new(ErrorKind::Internal, "HDF5 could not be locked")))
            })
        };
        // SAFETY: the new array has the selection's shape, and a read writes all of it.
        unsafe { new_array(&[&[rows.len()], &shape[1..]].concat(), read) }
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
        let selected = Selected::new(self, selection)?.check(&array)?;
        if has_padding(&T::type_descriptor()) {
            super::register_hdf5()?;
            return self.write_slice(array, selected.selection).map_err(from_metno);
        }
        // SAFETY: the array is dense, has the selection's shape, and all its bytes are initialised.
        unsafe { selected.transfer::<T>(self, Buffer::Write(array.as_ptr().cast())) }
    }
}
