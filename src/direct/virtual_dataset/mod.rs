//! Reads through the mappings of virtual datasets.

mod read;
mod search;
mod sources;

use crate::base::error::{Error, Result};
use crate::base::system::require_descriptors;
use crate::hdf5::{Hdf5, Hid};
pub(crate) use search::find_file;

/// To be called after HDF5 has read from a virtual dataset. HDF5 gives fill values, and no error, for
/// a source that it had no descriptor for. It keeps the other sources open, so none is free now.
pub(crate) fn check_descriptors() -> Result<()> {
    require_descriptors().map_err(|error| {
        let what = "HDF5 has run out of file descriptors for the virtual dataset's sources: raise \
                    `ulimit -n`";
        Error::system(what, &error)
    })
}

/// [`check_descriptors`], after HDF5 has read from a dataset that need not be virtual.
pub(crate) fn check_fallback(hdf5: Hdf5<'_>, dataset: Hid) -> Result<()> {
    let Err(error) = check_descriptors() else { return Ok(()) };
    let dcpl = hdf5.own((hdf5.H5Dget_create_plist)(dataset));
    if dcpl.is_some_and(|dcpl| hdf5.is_virtual(dcpl.id)) { Err(error) } else { Ok(()) }
}
