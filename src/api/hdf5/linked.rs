//! The Rust API for programs that link HDF5 through `hdf5-sys`, shared or static.

use std::ffi::{CStr, c_void};
use std::sync::LazyLock;

use hdf5_sys::{h5d, h5e, h5s, h5z};

use super::host::Host;
use super::register::register;
use super::route::{Api, Arguments, Buffer, Hdf5};
use super::symbols::Symbols;
use super::{FilterClass, Hid};
use crate::base::error::{Error, ErrorKind, Result};

const _: () = assert!(size_of::<FilterClass>() == size_of::<h5z::H5Z_class2_t>());
const _: () = assert!(size_of::<Hid>() == size_of::<hdf5_sys::h5i::hid_t>());

fn linked_symbol(name: &CStr) -> *const c_void {
    let name = name.to_bytes();
    match name {
        b"H5E_ERR_CLS_g" => std::ptr::from_ref(h5e::H5E_ERR_CLS).cast(),
        b"H5E_PLINE_g" => std::ptr::from_ref(h5e::H5E_PLINE).cast(),
        b"H5E_BADVALUE_g" => std::ptr::from_ref(h5e::H5E_BADVALUE).cast(),
        _ => Host::linked_function(name).or_else(|| Api::linked_function(name)).unwrap_or_default(),
    }
}

fn linked() -> Symbols<'static> {
    // SAFETY: each name is paired with the symbol of that name, which the program links for good.
    unsafe { Symbols::new(&linked_symbol) }
}

/// Registers the filter with the HDF5 that `hdf5-sys` links, shared or static.
pub fn register_hdf5() -> Result<()> {
    let _lock = hdf5_sys::LOCK.lock();
    register(Host::new(linked()))
}

/// Reads as `H5Dread` does, by the direct route where that is quicker.
///
/// The identifiers are those of `H5Dread`. `array` must hold the whole extent of the memory
/// dataspace, in a type with no pointers in it. After a failure, HDF5's error stack has the cause.
/// The call takes `hdf5_sys::LOCK`, as the `hdf5-metno` crate does.
pub fn read_hdf5(
    dataset: i64,
    mem_type: i64,
    mem_space: i64,
    file_space: i64,
    dxpl: i64,
    array: &mut [u8],
) -> Result<()> {
    let buffer = Buffer::Read(array.as_mut_ptr().cast());
    transfer([dataset, mem_type, mem_space, file_space, dxpl], buffer, array.len())
}

/// Writes as `H5Dwrite` does, by the direct route where that is quicker. See [`read_hdf5`].
pub fn write_hdf5(
    dataset: i64,
    mem_type: i64,
    mem_space: i64,
    file_space: i64,
    dxpl: i64,
    array: &[u8],
) -> Result<()> {
    let buffer = Buffer::Write(array.as_ptr().cast());
    transfer([dataset, mem_type, mem_space, file_space, dxpl], buffer, array.len())
}

/// `buffer` is a slice of `bytes`.
fn transfer(arguments: Arguments, buffer: Buffer, bytes: usize) -> Result<()> {
    static HDF5: LazyLock<Option<Hdf5>> = LazyLock::new(|| Hdf5::new(linked()));
    let _lock = hdf5_sys::LOCK.lock();
    let hdf5 = HDF5.as_ref().ok_or(Error::new(ErrorKind::Internal, "HDF5 is older than 1.10"))?;
    if !hdf5.is_plain_bytes(arguments[1]) {
        return Err(Error::input("the memory type is invalid, or holds pointers"));
    }
    let element_bytes = (hdf5.host.H5Tget_size)(arguments[1]);
    let needed = array_elements(arguments).and_then(|count| count.checked_mul(element_bytes));
    match needed {
        None => return Err(Error::input("the dataset or a dataspace is invalid")),
        Some(needed) if needed > bytes => return Err(Error::capacity(bytes)),
        Some(_) => {}
    }
    // SAFETY: the slice holds the dataspace's whole extent, and the lock keeps other threads out.
    match unsafe { hdf5.read_or_write(arguments, buffer) } {
        0.. => Ok(()),
        _ => Err(Error::new(
            ErrorKind::Internal,
            "the transfer failed: HDF5's error stack has the cause",
        )),
    }
}

/// The elements in the extent of the dataspace that describes the array.
fn array_elements([dataset, _, in_array, in_file, _]: Arguments) -> Option<usize> {
    let given = [in_array, in_file].into_iter().find(|&space| space != h5s::H5S_ALL);
    // SAFETY: these take only identifiers, which HDF5 checks, and the caller holds the lock.
    let count = unsafe {
        let space = given.unwrap_or_else(|| h5d::H5Dget_space(dataset));
        let count = h5s::H5Sget_simple_extent_npoints(space);
        if given.is_none() && space > 0 {
            h5s::H5Sclose(space);
        }
        count
    };
    count.try_into().ok()
}
