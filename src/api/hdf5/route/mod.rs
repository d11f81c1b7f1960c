//! The direct route on a host's HDF5. C, Rust and Python all come to [`Hdf5::serve`].

mod api;
pub(crate) mod appender;
pub(crate) mod copies;
mod dataset;
mod dataset_info;
mod describe;
mod drop_in;
mod errors;
mod explain;
mod lookup;
mod open_datasets;
mod serve;
mod spaces;
mod types;

#[cfg(any(test, feature = "hdf5-sys"))]
pub(super) use api::Api;
#[cfg(feature = "hdf5-sys")]
pub(super) use copies::Hdf5;
#[cfg(feature = "hdf5-sys")]
pub(super) use drop_in::Arguments;
pub(crate) use serve::{Buffer, Request, Selections};
pub(crate) use spaces::SpaceSelection;
