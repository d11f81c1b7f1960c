//! Functions that only the Python package calls.
//! They are not a public API: both sides change together.
//!
//! One exported function hands them out by name. python/deltarice/_native.py declares them.

mod appender;
mod codec;
mod direct;
mod interpreter;
mod recovery;
mod samples;

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::mem::MaybeUninit;

use crate::api::c::register::register_with_all;
use crate::api::foreign::{Out, last_errno, result_slot, slice, slice_mut, status};
use crate::base::error::{Error, Result};
use crate::base::system::{path_from_bytes, sync_file, sync_folder};
use crate::base::write_only::WriteOnly;
use crate::chunk::stored::{self, ChunkShape, MAX_STORED_VALUES};
use crate::classic::Options;
use crate::hdf5::{Hid, Library};

/// # Safety
/// `name` must be null or a C string.
#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_private_function(
    name: *const c_char,
    address: Out<'_, *const c_void>,
) -> c_int {
    status(|| {
        // SAFETY: a `name` that is not null is a C string.
        let name = if name.is_null() { c"" } else { unsafe { CStr::from_ptr(name) } };
        result_slot(address)?.write(match name.to_bytes() {
            b"stored_options" => stored_options as _,
            b"register_with_all" => register_with_all as _,
            b"classify" => direct::classify as _,
            b"check_descriptors" => direct::check_descriptors as _,
            b"count_elements" => direct::count_elements as _,
            b"find_file" => find_file as _,
            b"sync_path" => sync_path as _,
            b"report" => direct::report as _,
            b"explain" => direct::explain as _,
            b"transfer" => direct::transfer as _,
            b"appender_open" => appender::open as _,
            b"appender_append" => appender::append as _,
            b"appender_flush_all" => appender::flush_all as _,
            b"appender_close_all" => appender::close_all as _,
            b"appender_release" => appender::release as _,
            b"superblock_state" => recovery::superblock_state as _,
            b"has_nameless_filter" => recovery::has_nameless_filter as _,
            b"copy_times" => recovery::copy_times as _,
            b"recovery_open" => recovery::open as _,
            b"recovery_mend" => recovery::mend as _,
            b"recovery_hear" => recovery::hear as _,
            b"recovery_report" => recovery::report as _,
            b"recovery_close" => recovery::close as _,
            b"encode" => codec::encode as _,
            b"decode" => codec::decode as _,
            b"scan" => samples::scan as _,
            b"copy" => samples::copy as _,
            b"digest_stored" => samples::digest_stored as _,
            b"digest" => samples::digest as _,
            b"silence_advice" => crate::chunk::advice::silence as _,
            b"last_errno" => last_errno as _,
            b"tune_quickly" => tune_quickly as _,
            _ => {
                return Err(Error::input(
                    "the Python package and its library differ: reinstall it",
                ));
            }
        });
        Ok(())
    })
}

/// Puts the path of a virtual source, or of an external link's file, in `out`. Returns its length,
/// which is 0 if there is no such file.
///
/// # Safety
/// The first two arguments must be C strings, and `out` must hold `capacity` bytes.
unsafe extern "C" fn find_file(
    name: *const c_char,
    holder: *const c_char,
    is_virtual: bool,
    out: *mut MaybeUninit<u8>,
    capacity: usize,
) -> usize {
    // SAFETY: they are C strings.
    let [name, holder] =
        [name, holder].map(|text| path_from_bytes(unsafe { CStr::from_ptr(text) }.to_bytes()));
    let variable = if is_virtual { "HDF5_VDS_PREFIX" } else { "HDF5_EXT_PREFIX" };
    // With a default access list, a virtual dataset's prefix is the whole of the variable.
    let prefix = std::env::var_os(variable).filter(|_| is_virtual).unwrap_or_default();
    let found =
        crate::direct::find_file(&name, &holder, variable, prefix.as_ref()).unwrap_or_default();
    let found = found.as_os_str().as_encoded_bytes();
    // SAFETY: `out` holds `capacity` bytes.
    let out = unsafe { slice_mut(out, capacity) }.ok().filter(|out| out.len() >= found.len());
    out.map_or(0, |out| {
        WriteOnly::uninitialised(out).write(0, found);
        found.len()
    })
}

/// Waits until a file, or a folder's list of names, is on the disk.
///
/// # Safety
/// `path` must be a C string.
unsafe extern "C" fn sync_path(path: *const c_char) -> c_int {
    // SAFETY: it is a C string.
    let path = path_from_bytes(unsafe { CStr::from_ptr(path) }.to_bytes());
    status(|| {
        let open = || std::fs::File::options().write(true).open(&path);
        let synced = if path.is_dir() {
            sync_folder(&path)
        } else {
            open().and_then(|file| sync_file(&file))
        };
        synced.map_err(|error| Error::system("fsync failed", &error))
    })
}

/// What `set_local` would store, for a datatype of h5py's HDF5, which holds the address `hdf5`.
///
/// # Safety
/// The arrays must have the lengths given, `stored` space for 16, and no other thread may use HDF5.
unsafe extern "C" fn stored_options(
    options: *const c_uint,
    n_options: usize,
    hdf5: *const c_void,
    datatype: Hid,
    dims: *const usize,
    rank: usize,
    stored: *mut MaybeUninit<c_uint>,
    n_stored: Out<'_, usize>,
) -> c_int {
    status(|| {
        // SAFETY: `options` has `n_options` values, and `dims` has `rank`.
        let (options, dims) = unsafe { (slice(options, n_options)?, slice(dims, rank)?) };
        // SAFETY: no other thread uses HDF5.
        let hdf5 = unsafe { Library::containing(hdf5)?.enter() };
        let shape = ChunkShape::new(hdf5.datatype(datatype), dims);
        let values = stored::stored_options(options, &shape, Some(&[]))?;
        // SAFETY: `stored` has space for 16 values.
        unsafe { give(&values, stored, n_stored) }
    })
}

/// Gives `m`, `l` and the taps as `cd_values`.
///
/// # Safety
/// There must be `count` samples, and `options` must have space for 16.
unsafe extern "C" fn tune_quickly(
    samples: *const i16,
    count: usize,
    length: c_int,
    options: *mut MaybeUninit<c_uint>,
    n_options: Out<'_, usize>,
) -> c_int {
    status(|| {
        let length = Options::from_cd_values(&[1, length as u32])?.length();
        // SAFETY: `samples` has `count` values.
        let best = crate::tune::tune_quickly(unsafe { slice(samples, count) }?, length)?;
        // SAFETY: `options` has space for 16 values.
        unsafe { give(&best.options.to_cd_values(), options, n_options) }
    })
}

/// # Safety
/// `options` must have space for 16.
unsafe fn give(
    values: &[u32],
    options: *mut MaybeUninit<c_uint>,
    count: Out<'_, usize>,
) -> Result<()> {
    // SAFETY: `options` has space for 16 values, and only this call uses them.
    WriteOnly::uninitialised(unsafe { slice_mut(options, MAX_STORED_VALUES) }?).write(0, values);
    result_slot(count)?.write(values.len());
    Ok(())
}
