//! The Rust API for programs that link HDF5 through `hdf5-sys`, shared or static.

#[cfg(feature = "hdf5")]
pub(crate) mod appender;
#[cfg(feature = "hdf5")]
pub(crate) mod builder;
#[cfg(feature = "hdf5")]
pub(crate) mod dataset;
#[cfg(feature = "hdf5")]
mod errors;
#[cfg(feature = "hdf5")]
mod layout;
#[cfg(feature = "hdf5")]
mod rows;
#[cfg(feature = "hdf5")]
mod transfer;
#[cfg(feature = "hdf5")]
mod validity;

use hdf5_sys::{h5s, h5z};

use super::plugin::class;
use super::transfer::{Arguments, Buffer, read_or_write};
use crate::base::error::{Error, Result};
use crate::base::memory::with_capacity;
use crate::hdf5::{DEFAULT, FilterClass, Hdf5, Hid, Library};

const _: () = assert!(size_of::<FilterClass>() == size_of::<h5z::H5Z_class2_t>());
const _: () = assert!(size_of::<Hid>() == size_of::<hdf5_sys::h5i::hid_t>());

/// Runs `body` on the linked HDF5, under the lock that all its Rust users share.
fn with_hdf5<R>(body: impl FnOnce(Hdf5<'static>) -> Result<R>) -> Result<R> {
    let _lock = hdf5_sys::LOCK.lock();
    // SAFETY: that lock keeps other threads out.
    body(unsafe { Library::linked()?.enter() })
}

/// Registers the filter with the HDF5 that `hdf5-sys` links, shared or static.
///
/// With the feature `hdf5`, hdf5-metno initialises HDF5 first.
pub fn register_hdf5() -> Result<()> {
    // hdf5-metno stops HDF5 from shutting down at exit, when other threads may still use it. That
    // works only before HDF5 has started, and any call of hdf5-metno does it.
    #[cfg(feature = "hdf5")]
    hdf5_metno::library_version();
    with_hdf5(|hdf5| hdf5.register_filter(class()))
}

/// Reads as `H5Dread` does, by the direct route where that is quicker.
///
/// The identifiers are those of `H5Dread`. `array` must hold the whole extent of the memory
/// dataspace, in a type with no pointers in it. A failure is on HDF5's error stack too.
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
    let arguments = [dataset, mem_type, mem_space, file_space, dxpl];
    if dxpl == DEFAULT {
        return transfer(arguments, Buffer::Write(array.as_ptr().cast()), array.len());
    }
    // `H5Pset_modify_write_buf` lets HDF5 convert values in place, so HDF5 gets a copy.
    let mut copy = with_capacity(array.len())?;
    copy.extend_from_slice(array);
    transfer(arguments, Buffer::Write(copy.as_mut_ptr().cast_const().cast()), array.len())
}

/// `buffer` is a slice of `bytes`.
fn transfer(arguments: Arguments, buffer: Buffer, bytes: usize) -> Result<()> {
    let [dataset, datatype, in_array, in_file, _] = arguments;
    with_hdf5(|hdf5| {
        if !hdf5.is_plain_bytes(datatype) {
            return Err(Error::input("the memory type is invalid, or holds pointers"));
        }
        let given = [in_array, in_file].into_iter().find(|&space| space != DEFAULT);
        let whole = if given.is_none() { hdf5.space_of(dataset) } else { None };
        let space = given.or(whole.as_ref().map(|whole| whole.id)).unwrap_or(-1);
        // SAFETY: it takes only an identifier, which HDF5 checks, and the lock is held.
        let count = usize::try_from(unsafe { h5s::H5Sget_simple_extent_npoints(space) });
        drop(whole); // Closing it later would clear the error stack.
        match count.ok().and_then(|count| count.checked_mul((hdf5.H5Tget_size)(datatype))) {
            None => Err(Error::input("the dataset or a dataspace is invalid")),
            Some(needed) if needed > bytes => Err(Error::capacity(bytes)),
            // SAFETY: the slice holds the dataspace's whole extent, and is borrowed for the call.
            Some(_) => unsafe { read_or_write(hdf5, arguments, buffer) },
        }
    })
}
