//! Lossless compression of digitised waveforms: HDF5 filter 32025, Delta-Rice.
//!
//! [`classic`] is the format of the original C filter (Mathews et al., JOSS 2024,
//! doi:10.21105/joss.06598), of which this is an independent implementation, and [`tune`] finds its
//! best options. [`adaptive`] is a second format that needs none. [`Codec`] codes many chunks
//! at once, or a range of one. All work on slices, without HDF5.
//! The same crate builds the HDF5 plugin and the C library.

#![deny(unsafe_code)]
// Much of the crate serves only the foreign boundaries.
#![cfg_attr(not(feature = "exports"), allow(dead_code, unused_imports))]

pub mod adaptive;
mod ans;
#[cfg(feature = "exports")]
#[allow(unsafe_code)]
mod capi;
pub mod classic;
mod codec;
mod direct;
mod engine;
mod error;
mod filter;
mod fletcher;
#[allow(unsafe_code)]
mod foreign;
#[cfg(any(feature = "exports", feature = "hdf5-sys"))]
#[allow(unsafe_code)]
mod hdf5;
mod integer;
#[allow(unsafe_code)]
mod kernels;
mod lpc;
mod model;
mod output;
mod parts;
mod pool;
mod prefilter;
#[cfg(feature = "exports")]
#[allow(unsafe_code)]
mod python;
mod rice;
mod scratch;
mod split;
mod stored;
#[allow(unsafe_code)]
mod system;
pub mod tune;

pub use codec::Codec;
pub use engine::Engine;
pub use error::{Error, ErrorKind, Result};
#[cfg(feature = "hdf5-sys")]
pub use hdf5::register_hdf5;
pub use kernels::Kernel;

/// The number that The HDF Group registered for this filter.
pub const FILTER_ID: u16 = 32025;
