//! Bindings to an HDF5 library that the host program has loaded. This crate links none.
//!
//! A [`Library`] is one loaded instance of HDF5. Its functions are reachable only through an
//! [`Hdf5`], which shows that this thread may call them. A [`Lock`] shows, in addition, that no other
//! thread can call them in between.

mod axis_selection;
mod creation_list;
mod dataset;
mod errors;
#[cfg(not(target_family = "wasm"))]
mod file;
#[cfg(not(target_family = "wasm"))]
mod foreign_filter;
#[cfg(test)]
mod header_table;
mod identifier;
mod library;
mod lock;
mod numbers;
#[cfg(not(target_family = "wasm"))]
mod open_dataset;
#[cfg(not(target_family = "wasm"))]
mod replica;
mod spaces;
mod symbols;
mod table;
mod types;
#[cfg(not(target_family = "wasm"))]
mod virtual_layout;

use std::ffi::c_int;

pub(crate) use axis_selection::AxisSelection;
pub(crate) use creation_list::{FILTER_ID, FilterClass};
pub(crate) use dataset::{ChunkStatus, Dataset, FileExtent};
#[cfg(not(target_family = "wasm"))]
pub(crate) use file::{Descriptor, ObjectAddress, OpenFile};
#[cfg(not(target_family = "wasm"))]
pub(crate) use foreign_filter::ForeignFilter;
pub(crate) use identifier::{OwnedId, Sentinel, new_serial};
pub(crate) use library::Library;
pub(crate) use lock::{Hdf5, Lock};
#[cfg(not(target_family = "wasm"))]
pub(crate) use open_dataset::OpenDataset;
pub(crate) use spaces::SpaceSelection;
pub(crate) use symbols::SymbolEntry;
pub(crate) use table::{Allocate, Free};
#[cfg(not(target_family = "wasm"))]
pub(crate) use virtual_layout::Mapping;

/// `hid_t` from HDF5 1.10 on.
pub(crate) type Hid = i64;

/// `H5P_DEFAULT`, `H5E_DEFAULT` and `H5S_ALL`.
pub(crate) const DEFAULT: Hid = 0;

pub(crate) const MAX_RANK: usize = 32;

/// A number for each axis, for any rank.
type Dims = [u64; MAX_RANK];

fn dims(values: &[usize]) -> Dims {
    std::array::from_fn(|at| values.get(at).map_or(0, |&value| value as u64))
}

/// The first `rank` lengths. `None` if `rank` is negative, which is how HDF5 reports a failure.
fn lengths(dims: &Dims, rank: c_int) -> Option<Vec<usize>> {
    let dims = dims.get(..usize::try_from(rank).ok()?)?;
    Some(dims.iter().map(|&length| length.try_into().unwrap_or(usize::MAX)).collect())
}

/// The value that `get` writes, if it succeeds.
fn query<T: Default>(get: impl FnOnce(&mut T) -> c_int) -> Option<T> {
    let mut value = T::default();
    (get(&mut value) >= 0).then_some(value)
}

/// Reads a string from an HDF5 function that fills a buffer, and returns the string's whole length.
fn text(get: impl Fn(*mut u8, usize) -> isize) -> Option<Vec<u8>> {
    let mut text = vec![0; 128];
    loop {
        let len = usize::try_from(get(text.as_mut_ptr(), text.len())).ok()?;
        if len < text.len() {
            text.truncate(len);
            return Some(text);
        }
        text.resize(len + 1, 0);
    }
}
