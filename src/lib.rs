//! Lossless compression of digitised waveforms: HDF5 filter 32025, Delta-Rice.
//!
//! ```
//! use deltarice::classic::{self, Options};
//!
//! let waveform: Vec<i16> = (0..4096).map(|at| 2000 + at % 5).collect();
//! let options = Options::new(4)?; // The Rice parameter `m`: about the size of the noise.
//! let chunk = classic::encode(&waveform, &options)?;
//! assert!(chunk.len() < size_of_val(&waveform[..]) / 3);
//! assert_eq!(classic::decode(&chunk, &options)?, waveform);
//! # Ok::<(), deltarice::Error>(())
//! ```
//!
//! [`classic`] is the format of the original C filter (Mathews et al., JOSS 2024,
//! doi:10.21105/joss.06598), of which this is an independent implementation, and [`tune`] finds its
//! best options. [`adaptive`] is a second format that needs none. [`Codec`] codes many chunks
//! at once, or a range of one. All work on slices, without HDF5.
//! The same crate builds the HDF5 plugin and the C library.
//!
//! The feature `hdf5` adds a typed API on the crate hdf5-metno: `DatasetBuilderExt`, `DatasetExt` and
//! `Appender`. The feature `hdf5-sys` adds only `register_hdf5`, `read_hdf5` and `write_hdf5`.
//!
//! A debug build is about 50 times slower, unless your `Cargo.toml` has
//! `[profile.dev.package.deltarice]` with `opt-level = 3`.

#![deny(unsafe_code)]
// Much of the crate is used only by the C, Python and plugin entry points.
#![cfg_attr(
    any(not(feature = "exports"), target_family = "wasm"),
    allow(dead_code, unused_imports)
)]

pub mod adaptive;
#[allow(unsafe_code)]
mod api;
mod base;
mod chunk;
pub mod classic;
mod coding;
#[cfg(not(target_family = "wasm"))]
mod direct;
#[allow(unsafe_code)]
mod hdf5;
#[allow(unsafe_code)]
mod kernels;
#[cfg(not(target_family = "wasm"))]
mod recovery;
pub mod tune;

#[cfg(feature = "hdf5")]
pub use api::rust::{
    appender::{AnyAppender, Appender, close_all, flush_all},
    builder::DatasetBuilderExt,
    dataset::DatasetExt,
};
#[cfg(feature = "hdf5-sys")]
pub use api::rust::{read_hdf5, register_hdf5, write_hdf5};
pub use base::error::{Error, ErrorKind, Result};
pub use chunk::codec::Codec;
pub use kernels::Kernel;
pub use kernels::engine::Engine;

/// The number that The HDF Group registered for this filter.
pub const FILTER_ID: u16 = 32025;
