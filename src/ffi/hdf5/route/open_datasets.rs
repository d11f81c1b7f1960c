//! What the route remembers of each open dataset. Asking HDF5 again takes longer than a small read.

use std::collections::BTreeMap;
use std::ffi::c_uint;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, TryLockError};

use super::api::ObjectInfo;
use super::copies::Hdf5;
use super::dataset_info::{DatasetInfo, UNDESCRIBED};
use crate::direct::{AccessHistory, Cache, OrDecline, Outcome, Unserved, require};
use crate::ffi::hdf5::Hid;

/// The table is not searched for closed datasets until it has so many entries.
const FEWEST_TO_PRUNE: usize = 64;

/// One identifier of a dataset that the route can serve.
pub(super) struct DatasetState {
    pub(super) info: Arc<DatasetInfo>,
    pub(super) history: Mutex<AccessHistory>,
}

/// Names an object for as long as HDF5 stays open. Each opening of a file gets a new number.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct ObjectAddress {
    file_number: u64,
    pub(super) token: [u64; 2],
}

/// The datasets of one copy of HDF5, which gives no identifier a second meaning until `H5close`.
pub(super) struct OpenDatasets {
    sentinel: Option<Sentinel>,
    /// Every open dataset stays here, with the reason if the route cannot serve it.
    by_identifier: BTreeMap<Hid, Result<Arc<DatasetState>, &'static str>>,
    /// The size at which closed datasets are next removed: twice what the last pruning left.
    prune_at: usize,
    /// Datasets of read-only files, for programs that open a dataset anew for each read.
    by_address: Cache<ObjectAddress, DatasetInfo>,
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
struct Sentinel {
    space: Hid,
    shape: [usize; 3],
}

/// A number that this process has never used before.
pub(super) fn new_serial() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Ordering::Relaxed) + 1
}

impl Hdf5 {
    pub(super) fn dataset_state(&self, dataset: Hid) -> Outcome<Arc<DatasetState>> {
        self.require_tested_version()?;
        // Only one thread at a time is in HDF5, so the lock is held only if `fork` left it so.
        let mut open = match self.open_datasets.try_lock() {
            Ok(open) => open,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => {
                return Err(Unserved::Declined("the process forked in the middle of a transfer"));
            }
        };
        self.reset_after_h5close(&mut open).or_decline(UNDESCRIBED)?;
        if let Some(state) = open.by_identifier.get(&dataset) {
            return state.clone().map_err(Unserved::Declined);
        }
        // An identifier that is not a dataset's now may become one later, so it gets no entry.
        require(self.has_dataset(dataset), "the identifier is not that of an open dataset")?;
        if open.by_identifier.len() >= open.prune_at {
            open.by_identifier.retain(|&id, _| (self.api.H5Iis_valid)(id) > 0);
            open.prune_at = FEWEST_TO_PRUNE.max(2 * open.by_identifier.len());
        }
        let state = match self.dataset_info(&open, dataset) {
            Ok(info) => Ok(Arc::new(DatasetState { info, history: Mutex::default() })),
            Err(Unserved::Declined(reason)) => Err(reason),
            Err(failed) => return Err(failed),
        };
        open.by_identifier.insert(dataset, state.clone());
        state.map_err(Unserved::Declined)
    }

    fn reset_after_h5close(&self, open: &mut OpenDatasets) -> Option<()> {
        let is_alive = |sentinel: &Sentinel| {
            self.api.shape(sentinel.space).is_some_and(|shape| shape == sentinel.shape)
        };
        if !open.sentinel.as_ref().is_some_and(is_alive) {
            // The address tells our sentinel from that of another copy of this library.
            let shape = [0, std::ptr::from_ref(self).addr(), new_serial() as usize];
            let space = ManuallyDrop::new(self.api.new_space(&shape)?).id;
            *open =
                OpenDatasets { sentinel: Some(Sentinel { space, shape }), ..Default::default() };
        }
        Some(())
    }

    fn dataset_info(&self, open: &OpenDatasets, dataset: Hid) -> Outcome<Arc<DatasetInfo>> {
        let file = self.file_of(dataset).or_decline(UNDESCRIBED)?;
        let Some(address) = (!file.is_writable).then(|| self.address_of(dataset)).flatten() else {
            return self.describe(dataset, &file).map(Arc::new);
        };
        match open.by_address.get(address) {
            Some(info) => Ok(info),
            None => Ok(open.by_address.insert(address, self.describe(dataset, &file)?, 1 << 10)),
        }
    }

    pub(super) fn address_of(&self, object: Hid) -> Option<ObjectAddress> {
        const BASIC_FIELDS: c_uint = 1;
        let mut info: ObjectInfo = [0; _];
        let get = self.api.H5Oget_info3.or(self.api.H5Oget_info2)?;
        (get(object, &mut info, BASIC_FIELDS) >= 0).then_some(())?;
        let [file_number, low, high, ..] = info;
        Some(ObjectAddress { file_number, token: [low, high] })
    }
}
