//! The entry points: HDF5's plugin interface, the C API, Python's private calls and the Rust API.
//!
//! Each checks its arguments, takes HDF5's lock, calls down, and converts the error.

#[cfg(not(target_family = "wasm"))]
mod appender;
#[cfg(all(feature = "exports", not(target_family = "wasm")))]
mod c;
mod foreign;
mod plugin;
#[cfg(all(feature = "exports", not(target_family = "wasm")))]
mod python;
#[cfg(feature = "hdf5-sys")]
pub(crate) mod rust;
#[cfg(not(target_family = "wasm"))]
mod transfer;
