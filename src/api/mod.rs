//! The foreign boundaries: HDF5's plugin interface, the C API, and Python's private calls.

#[cfg(all(feature = "exports", not(target_family = "wasm")))]
mod c;
mod foreign;
#[cfg(any(feature = "exports", feature = "hdf5-sys"))]
pub(crate) mod hdf5;
#[cfg(all(feature = "exports", not(target_family = "wasm")))]
mod python;
