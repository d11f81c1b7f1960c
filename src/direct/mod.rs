//! The direct route: moves a selection between an array and a dataset's chunks, past HDF5's pipeline.
//!
//! This decides what to handle, and when to fall back to HDF5. Chunks are reached only
//! through the trait [`Dataset`](crate::hdf5::Dataset), and only from the calling thread. That thread
//! fetches and stores chunks while the helpers code them.
//!
//! A read is handled only if no chunk is dirty, so it changes nothing, and may fall back at any point.
//! A write decides first and then acts: the code that stores returns a plain `Result`, which cannot
//! express a fallback. docs/architecture.md has the whole contract.

mod append;
mod array;
mod cache;
mod chunk_selection;
mod convert;
mod copy;
mod damage;
mod dataset_state;
#[allow(unsafe_code)]
mod decode;
mod describe;
mod dispatch;
mod explain;
mod file_state;
#[allow(unsafe_code)]
mod gzip;
mod history;
mod locate;
mod open_datasets;
mod outcome;
mod read;
mod request;
mod scan;
mod selection;
mod storage;
#[cfg(test)]
mod tests;
mod unwritten;
mod virtual_dataset;
mod virtual_layout;
mod write;

pub(crate) use append::{Appender, Flush, flush_all};
pub(crate) use copy::{Block, Blocks, Done, digest};
pub(crate) use dispatch::OLD_ERROR_HANDLER;
pub(crate) use explain::explain;
pub(crate) use history::Backoff;
pub(crate) use outcome::{OrFallBack, Outcome, Unhandled, require};
pub(crate) use request::{Request, Selections};
pub(crate) use scan::{Chunks, Finding};
pub(crate) use virtual_dataset::{check_descriptors, check_fallback, find_file};

use std::ops::Range;

use crate::hdf5::{FilterClass, Hid, Lock, OpenDataset};
use crate::kernels::engine::Engine;
use array::ArrayLayout;
use chunk_selection::ChunkSelection;
use convert::Conversion;
use selection::Selection;
use storage::Storage;

/// The program that has called us.
#[derive(Clone, Copy)]
pub(crate) struct Host<'a> {
    pub(crate) hdf5: Lock<'a>,
    pub(crate) filter: &'static FilterClass,
    /// Whether HDF5's file descriptors are valid in this library too. On Windows, each C runtime
    /// has its own.
    pub(crate) shares_descriptors: bool,
    /// Runs the program's signal handlers, and returns whether to go on.
    pub(crate) pause: &'a dyn Fn() -> bool,
}

impl<'a> Host<'a> {
    fn dataset(self, id: Hid) -> OpenDataset<'a> {
        let Self { hdf5, shares_descriptors, pause, .. } = self;
        OpenDataset { hdf5, id, file: None, shares_descriptors, is_live: false, pause }
    }
}

/// One read or write.
struct Transfer<'a, S = Storage> {
    storage: &'a S,
    selection: &'a Selection,
    layout: &'a ArrayLayout,
    /// From the dataset's type to the array's. `None` if they are the same.
    conversion: Option<Conversion>,
    engine: Engine,
}

impl<S> Transfer<'_, S> {
    /// The span of the array that some spans of a chunk fill, if they are contiguous there and need
    /// no conversion.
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
