//! What the route remembers of each open dataset. Asking HDF5 again takes longer than a small read.

use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use super::api::{Api, OwnedId};
use super::dataset_info::DatasetInfo;
use crate::api::hdf5::Hid;
use crate::direct::{AccessHistory, Cache};

/// The table is not searched for closed datasets until it has so many entries.
pub(super) const FEWEST_TO_PRUNE: usize = 64;

/// One identifier of a dataset that the route can serve.
pub(super) struct DatasetState {
    pub(super) info: Arc<DatasetInfo>,
    pub(super) history: Mutex<AccessHistory>,
}

/// Names an object for as long as HDF5 stays open. Each opening of a file gets a new number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ObjectAddress {
    pub(super) file_number: u64,
    pub(super) token: [u64; 2],
}

/// The datasets of one copy of HDF5, which gives no identifier a second meaning until `H5close`.
pub(super) struct OpenDatasets {
    /// It is replaced only once HDF5 has closed it.
    pub(super) sentinel: Option<ManuallyDrop<Sentinel>>,
    /// Every open dataset stays here, with the reason if the route cannot serve it.
    pub(super) by_identifier: BTreeMap<Hid, Result<Arc<DatasetState>, &'static str>>,
    /// The size at which closed datasets are next removed: twice what the last pruning left.
    pub(super) prune_at: usize,
    /// Datasets of read-only files, for programs that open a dataset anew for each read.
    pub(super) by_address: Cache<ObjectAddress, DatasetInfo>,
}

impl Default for OpenDatasets {
    fn default() -> Self {
        Self {
            sentinel: None,
            by_identifier: BTreeMap::new(),
            prune_at: FEWEST_TO_PRUNE,
            by_address: Cache::new(2 << 20),
        }
    }
}

/// A dataspace that we keep open, with a shape that no other has. After `H5close` its identifier
/// is invalid or means another dataspace, and so all the other identifiers are stale too.
pub(super) struct Sentinel {
    pub(super) space: OwnedId,
    shape: [usize; 3],
}

impl Sentinel {
    /// The address of `api` tells this sentinel from those of another copy of this library.
    pub(super) fn new(api: &Api) -> Option<Self> {
        let shape = [0, std::ptr::from_ref(api).addr(), new_serial() as usize];
        Some(Self { space: api.new_space(&shape)?, shape })
    }

    pub(super) fn is_alive(&self, api: &Api) -> bool {
        api.shape(self.space.id).is_some_and(|shape| shape == self.shape)
    }
}

/// A number that this process has never used before.
pub(super) fn new_serial() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Ordering::Relaxed) + 1
}
