//! Finds what is remembered of a dataset, and describes one that is new.

use std::ffi::c_uint;
use std::mem::ManuallyDrop;
use std::sync::{Arc, Mutex, TryLockError};

use super::api::ObjectInfo;
use super::copies::Hdf5;
use super::dataset_info::DatasetInfo;
use super::describe::UNDESCRIBED;
use super::open_datasets::{DatasetState, FEWEST_TO_PRUNE, ObjectAddress, OpenDatasets, Sentinel};
use crate::api::hdf5::Hid;
use crate::direct::{OrFallBack, Outcome, Unhandled, require};

impl Hdf5 {
    pub(super) fn dataset_state(&self, dataset: Hid) -> Outcome<Arc<DatasetState>> {
        self.require_tested_version()?;
        // Only one thread at a time is in HDF5, so the lock is held only if `fork` left it so.
        let mut open = match self.open_datasets.try_lock() {
            Ok(open) => open,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => {
                return Err(Unhandled::Fallback("the process forked in the middle of a transfer"));
            }
        };
        self.reset_after_h5close(&mut open).or_fall_back(UNDESCRIBED)?;
        if let Some(state) = open.by_identifier.get(&dataset) {
            return state.clone().map_err(Unhandled::Fallback);
        }
        // An identifier that is not a dataset's now may become one later, so it gets no entry.
        require(self.has_dataset(dataset), "the identifier is not that of an open dataset")?;
        if open.by_identifier.len() >= open.prune_at {
            open.by_identifier.retain(|&id, _| (self.api.H5Iis_valid)(id) > 0);
            open.prune_at = FEWEST_TO_PRUNE.max(2 * open.by_identifier.len());
        }
        let state = match self.dataset_info(&open, dataset) {
            Ok(info) => Ok(Arc::new(DatasetState { info, history: Mutex::default() })),
            Err(Unhandled::Fallback(reason)) => Err(reason),
            Err(failed) => return Err(failed),
        };
        open.by_identifier.insert(dataset, state.clone());
        state.map_err(Unhandled::Fallback)
    }

    fn reset_after_h5close(&self, open: &mut OpenDatasets) -> Option<()> {
        if !open.sentinel.as_ref().is_some_and(|sentinel| sentinel.is_alive(&self.api)) {
            let sentinel = Some(ManuallyDrop::new(Sentinel::new(&self.api)?));
            *open = OpenDatasets { sentinel, ..Default::default() };
        }
        Some(())
    }

    fn dataset_info(&self, open: &OpenDatasets, dataset: Hid) -> Outcome<Arc<DatasetInfo>> {
        let file = self.file_of(dataset).or_fall_back(UNDESCRIBED)?;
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
