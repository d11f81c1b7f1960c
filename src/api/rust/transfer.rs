//! Moves the values of one selection between a dataset of hdf5-metno and a dense array.
//!
//! The caller holds the lock of `hdf5-sys` from making the selection until the transfer ends, since
//! another thread may resize the dataset.

use std::mem::MaybeUninit;

use hdf5_metno::types::TypeDescriptor;
use hdf5_metno::{Dataset, Dataspace, Datatype, H5Type, Selection};
use ndarray::{Array2, ArrayView, Dimension};

use super::errors::from_metno;
use super::layout::has_padding;
use super::rows::read_rows;
use crate::api::plugin::{class, host};
use crate::api::transfer::{Buffer, read_or_write, selections, try_direct};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::write_only::WriteOnly;
use crate::direct::{OLD_ERROR_HANDLER, Outcome, Request, Selections, Unhandled, check_fallback};
use crate::hdf5::{AxisSelection, DEFAULT, Hdf5, Lock, SpaceSelection};

/// The array that a read fills, with an element for each that is selected.
pub(super) struct Output<'a, T> {
    pub(super) slots: &'a mut [MaybeUninit<T>],
    /// Whether the slots are uninitialised. An element that HDF5 does not write is then set to zero.
    pub(super) is_new: bool,
}

/// A selection, with the shape of its elements.
pub(super) struct Selected<'a> {
    dataset: &'a Dataset,
    selection: Selection,
    in_file: Dataspace,
    pub(super) shape: Vec<usize>,
}

impl<'a> Selected<'a> {
    pub(super) fn new(
        dataset: &'a Dataset,
        selection: impl TryInto<Selection, Error: Into<hdf5_metno::Error>>,
    ) -> Result<Self> {
        let selection = selection.try_into().map_err(from_metno)?;
        let space = dataset.space().map_err(from_metno)?;
        if space.is_null() {
            return Err(Error::input("the dataset has no shape").within(dataset.name()));
        }
        let shape = selection.out_shape(space.shape()).map_err(from_metno)?;
        let in_file = space.select(selection.clone()).map_err(from_metno)?;
        Ok(Self { dataset, selection, in_file, shape })
    }

    pub(super) fn require_shape(self, shape: &[usize]) -> Result<Self> {
        if shape != self.shape {
            let cause =
                format!("the array's shape is {shape:?}, and the selection's {:?}", self.shape);
            return Err(Error::input(cause));
        }
        Ok(self)
    }

    /// Reads the selection. The bytes need not be valid values of `T`.
    pub(super) fn read<T: H5Type>(&self, hdf5: Hdf5<'_>, out: Output<'_, T>) -> Result<()> {
        assert_eq!(out.slots.len(), self.shape.iter().product());
        if out.slots.is_empty() {
            return Ok(());
        }
        let datatype = Datatype::from_type::<T>().map_err(from_metno)?;
        require_conversion::<T>(hdf5, self.dataset, &datatype, || {
            let [mut first, mut last] = [[0; _]; 2];
            (hdf5.H5Sget_select_bounds)(self.in_file.id(), &mut first, &mut last);
            first[..self.in_file.ndim()].iter().map(|&at| at as usize).collect()
        })?;
        let in_array = Dataspace::try_new(&self.shape).map_err(from_metno)?;
        let arguments @ [dataset, wanted, in_array, in_file, list] =
            [self.dataset.id(), datatype.id(), in_array.id(), self.in_file.id(), DEFAULT];
        let by_hdf5 = |bytes: &mut [MaybeUninit<u8>]| {
            let to = bytes.as_mut_ptr().cast();
            // SAFETY: the bytes are the array that the arguments describe.
            let status = unsafe { (hdf5.H5Dread)(dataset, wanted, in_array, in_file, list, to) };
            hdf5.check(status, "cannot read the dataset")
        };
        // SAFETY: `out` has the selection's shape.
        unsafe {
            read(hdf5, self.dataset, &datatype, &|| selections(hdf5, arguments), out, by_hdf5)
        }
    }

    pub(super) fn write<T: H5Type, D: Dimension>(
        self,
        hdf5: Hdf5<'_>,
        array: ArrayView<'_, T, D>,
    ) -> Result<()> {
        assert!(array.shape() == self.shape && array.is_standard_layout());
        if array.is_empty() {
            return Ok(());
        }
        let datatype = Datatype::from_type::<T>().map_err(from_metno)?;
        hdf5.register_filter(class())?;
        if has_padding(&T::type_descriptor()) || may_be_refused(hdf5, self.dataset, &datatype) {
            return self.dataset.write_slice(array, self.selection).map_err(from_metno);
        }
        let in_array = Dataspace::try_new(&self.shape).map_err(from_metno)?;
        let arguments =
            [self.dataset.id(), datatype.id(), in_array.id(), self.in_file.id(), DEFAULT];
        let buffer = Buffer::Write(array.as_ptr().cast());
        // SAFETY: the array is dense, has the selection's shape, and has no padding.
        hdf5.quietly(|| unsafe { read_or_write(hdf5, arguments, buffer) })
            .unwrap_or(Err(Error::input(OLD_ERROR_HANDLER)))
    }
}

/// Reads whole rows of a dataset of this shape into new slots. `rows` must be ascending, and within
/// the dataset. The bytes need not be valid values of `T`.
pub(super) fn read_whole_rows<T: H5Type>(
    hdf5: Hdf5<'_>,
    dataset: &Dataset,
    shape: &[usize],
    rows: &[usize],
    slots: &mut [MaybeUninit<T>],
) -> Result<()> {
    if slots.is_empty() {
        return Ok(());
    }
    let datatype = Datatype::from_type::<T>().map_err(from_metno)?;
    let first = || [&rows[..1], &vec![0; shape.len() - 1]].concat();
    require_conversion::<T>(hdf5, dataset, &datatype, first)?;
    let mut per_axis = AxisSelection::whole(shape);
    per_axis[0] = AxisSelection::union(rows.iter().map(|&row| row..row + 1))?;
    assert_eq!(slots.len(), per_axis.iter().map(AxisSelection::len).product());
    let selection = SpaceSelection { shape: shape.into(), per_axis };
    let selections = &|| Ok(Selections { in_file: selection.clone(), in_array: None });
    let by_hdf5 = |bytes: &mut [MaybeUninit<u8>]| {
        let out = WriteOnly::uninitialised(bytes);
        read_rows(hdf5, [dataset.id(), datatype.id()], &selection, rows, out)
    };
    // SAFETY: there is a slot for each selected element.
    unsafe { read(hdf5, dataset, &datatype, selections, Output { slots, is_new: true }, by_hdf5) }
}

/// Tries the direct route, and then `by_hdf5`.
/// If it succeeds, every field of every slot is initialised.
///
/// # Safety
/// `datatype` must be that of `T`, and `out` the array that `selections` describes.
unsafe fn read<T>(
    hdf5: Hdf5<'_>,
    dataset: &Dataset,
    datatype: &Datatype,
    selections: &dyn Fn() -> Outcome<Selections>,
    Output { slots, is_new }: Output<'_, T>,
    by_hdf5: impl FnOnce(&mut [MaybeUninit<u8>]) -> Result<()>,
) -> Result<()> {
    let (dataset, datatype) = (dataset.id(), datatype.id());
    let request = Request {
        dataset,
        datatype,
        selections,
        most_elements: usize::MAX,
        bypasses_cache: false,
        is_new,
    };
    let bytes = as_bytes(slots);
    let attempt = |hdf5: Lock<'_>| {
        // SAFETY: the bytes are the array of the request, and are borrowed uniquely.
        match unsafe { try_direct(host(hdf5), &request, Buffer::Read(bytes.as_mut_ptr().cast())) } {
            Ok(()) => Ok(()),
            Err(Unhandled::Failed(error)) => Err(error),
            Err(Unhandled::Fallback(_)) => {
                // HDF5 writes nothing for a field that the file lacks, or for unallocated storage
                // with the fill time "never".
                if is_new {
                    bytes.fill(MaybeUninit::new(0));
                }
                by_hdf5(bytes)
                    .map_err(|error| host(hdf5).find_damage(&request).unwrap_or(error))?;
                check_fallback(*hdf5, dataset)
            }
        }
    };
    hdf5.register_filter(class())?;
    hdf5.quietly(|| hdf5.locked(Some(datatype), attempt))
        .ok_or_else(|| Error::input(OLD_ERROR_HANDLER))?
        .unwrap_or(Err(Error::new(ErrorKind::Internal, "HDF5 could not be locked")))
}

pub(super) fn as_bytes<T>(slots: &mut [MaybeUninit<T>]) -> &mut [MaybeUninit<u8>] {
    // SAFETY: it is the same memory, and both types can hold any bytes.
    unsafe { std::slice::from_raw_parts_mut(slots.as_mut_ptr().cast(), size_of_val(slots)) }
}

/// Whether hdf5-metno must be asked. It accepts a dataset's own type, and any number for another.
/// The direct route handles no other pairs.
fn may_be_refused(hdf5: Hdf5<'_>, dataset: &Dataset, given: &Datatype) -> bool {
    hdf5.type_of(dataset.id()).is_none_or(|stored| {
        let types = [stored.id, given.id()];
        (hdf5.H5Tequal)(stored.id, given.id()) <= 0
            && types.iter().any(|&each| hdf5.number(each).is_none())
    })
}

/// Fails if hdf5-metno would refuse to read the dataset as `T`. Its check is private, so it is made
/// to read one element, at the coordinates that `element` gives.
fn require_conversion<T: H5Type>(
    hdf5: Hdf5<'_>,
    dataset: &Dataset,
    datatype: &Datatype,
    element: impl FnOnce() -> Vec<usize>,
) -> Result<()> {
    #[repr(transparent)]
    struct Unchecked<T>(MaybeUninit<T>);

    // SAFETY: it has the layout of `T`, and any bytes are a value.
    unsafe impl<T: H5Type> H5Type for Unchecked<T> {
        fn type_descriptor() -> TypeDescriptor {
            T::type_descriptor()
        }
    }

    if !may_be_refused(hdf5, dataset, datatype) {
        return Ok(());
    }
    hdf5.register_filter(class())?;
    let element = element();
    let outcome = if element.is_empty() {
        dataset.read_scalar::<Unchecked<T>>().map(drop)
    } else {
        let point = Array2::from_shape_vec((1, element.len()), element).map_err(from_metno)?;
        dataset.read_slice_1d::<Unchecked<T>, _>(Selection::Points(point)).map(drop)
    };
    match outcome {
        Err(refusal @ hdf5_metno::Error::Internal(_)) => {
            Err(from_metno(refusal).within(dataset.name()))
        }
        // If HDF5 has failed on a selected chunk, the read itself fails too, and names that chunk.
        _ => Ok(()),
    }
}
