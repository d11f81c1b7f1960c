//! The direct route: moves a selection between an array and a dataset's chunks, past HDF5's pipeline.
//!
//! It knows HDF5 only through the trait [`Dataset`], which it calls from the calling thread alone.
//! That thread fetches and stores chunks while the helpers code them.
//!
//! A read is served only from a read-only file, so it changes nothing, and may decline at any point.
//! A write decides first and then acts: the code that stores returns a plain `Result`, with which it
//! cannot decline. docs/architecture.md has the whole contract.

mod array;
mod axis_selection;
mod cache;
mod chunk_selection;
mod convert;
mod damage;
mod dataset;
#[allow(unsafe_code)]
mod decode;
mod history;
mod locate;
mod outcome;
mod read;
mod selection;
mod store;
mod write;

pub(crate) use array::ArrayLayout;
pub(crate) use axis_selection::AxisSelection;
pub(crate) use cache::Cache;
pub(crate) use convert::{Conversion, Target};
pub(crate) use damage::find_damage;
pub(crate) use dataset::{
    ChunkCache, ChunkStatus, Dataset, FILE_CHANGED, FileExtent, NOT_CODED, Storage,
};
pub(crate) use history::{AccessHistory, Backoff};
pub(crate) use outcome::{OrFallBack, Outcome, Unhandled, require};
pub(crate) use read::read;
pub(crate) use selection::{MAX_RANK, Selection};
pub(crate) use write::{whole_chunks, write};

use std::ops::Range;

use crate::kernels::engine::Engine;
use chunk_selection::ChunkSelection;

/// One read or write.
pub(crate) struct Transfer<'a> {
    pub(crate) storage: &'a Storage,
    pub(crate) selection: &'a Selection,
    pub(crate) layout: &'a ArrayLayout,
    /// From the dataset's type to the array's. `None` if they are the same.
    pub(crate) conversion: Option<Conversion>,
    pub(crate) engine: Engine,
}

impl Transfer<'_> {
    /// Where some spans of a chunk lie in the array, if they lie there as they are, end to end.
    fn run_in_array(
        &self,
        selected: &ChunkSelection<'_>,
        spans: impl Iterator<Item = Range<usize>>,
    ) -> Option<Range<usize>> {
        let packed = self.conversion.is_none().then(|| selected.as_one_run(spans))??;
        Some(self.layout.first_run(packed.clone())).filter(|run| run.len() == packed.len())
    }
}

/// How much each thread codes between two chances for Ctrl-C: under 10 ms of work at 1 GB/s.
const BYTES_BETWEEN_PAUSES: usize = 8 << 20;
