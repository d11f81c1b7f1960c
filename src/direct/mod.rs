//! The direct route: moves a selection between an array and a dataset's chunks, past HDF5's pipeline.
//!
//! It knows HDF5 only through the trait [`Dataset`], which it calls from the calling thread alone.
//! That thread fetches and stores chunks while the helpers code them.
//!
//! An error of the kind `Damaged` is for the user. After any other, the caller leaves the whole
//! transfer to HDF5, which overwrites whatever the route had done, or gives its own error.

mod array;
mod axis_selection;
mod cache;
mod chunk_selection;
mod convert;
mod dataset;
mod decode;
mod history;
mod locate;
mod read;
mod selection;
mod write;

pub(crate) use array::{ArrayLayout, Destination};
pub(crate) use axis_selection::AxisSelection;
pub(crate) use cache::Cache;
pub(crate) use convert::{Conversion, Target};
pub(crate) use dataset::{Dataset, FileExtent, Storage, left_to_hdf5};
pub(crate) use history::AccessHistory;
pub(crate) use read::read;
pub(crate) use selection::{MAX_RANK, Selection};
pub(crate) use write::{covers_a_chunk, write};

use crate::kernels::engine::Engine;

/// One read or write.
pub(crate) struct Transfer<'a> {
    pub(crate) storage: &'a Storage,
    pub(crate) selection: &'a Selection,
    pub(crate) layout: &'a ArrayLayout,
    /// From the dataset's type to the array's. `None` if they are the same.
    pub(crate) conversion: Option<Conversion>,
    pub(crate) engine: Engine,
}

/// How much is coded between two chances for Ctrl-C, on each thread.
const BYTES_BETWEEN_PAUSES: usize = 8 << 20;
