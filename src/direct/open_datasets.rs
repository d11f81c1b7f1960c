//! What the route remembers of each open dataset. Asking HDF5 again takes longer than a small read.

use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::sync::{Arc, Mutex, TryLockError};

use super::Host;
use super::cache::Cache;
use super::describe::{DatasetInfo, UNDESCRIBED, describe, require_tested_version};
use super::file_state::FileState;
use super::history::AccessHistory;
use super::outcome::{OrFallBack, Outcome, Unhandled, require};
use super::selection::Selection;
use super::virtual_dataset::{VirtualDataset, VirtualLayout};
use crate::hdf5::{Hid, Lock, ObjectAddress, Sentinel};

/// Closed datasets are not removed from the table until it has this many entries.
const FEWEST_TO_PRUNE: usize = 64;

/// One identifier of a dataset that the route can handle.
pub(super) struct DatasetState {
    pub(super) info: Arc<DatasetInfo>,
    history: Mutex<AccessHistory>,
}

#[derive(Clone)]
pub(super) enum Known {
    Stored(Arc<DatasetState>),
    /// With the reason, if the route cannot handle it.
    Virtual(Result<Arc<VirtualDataset>, &'static str>),
}

/// The datasets of one HDF5 library. Identifiers are safe keys, because HDF5 reuses none until
/// `H5close`.
struct OpenDatasets {
    /// Detects `H5close`. It is never dropped while HDF5 still has it open.
    sentinel: ManuallyDrop<Sentinel>,
    /// Every open dataset stays here, with the reason if the route cannot handle it.
    by_identifier: BTreeMap<Hid, Result<Known, &'static str>>,
    /// The size at which closed datasets are next removed: twice what the last pruning left.
    prune_at: usize,
    /// Datasets of read-only files, for programs that open a dataset anew for each read.
    by_address: Cache<ObjectAddress, DatasetInfo>,
    virtual_by_address: Cache<ObjectAddress, VirtualLayout>,
    /// The files that appenders write, by HDF5's file number.
    appended_files: BTreeMap<u64, Arc<FileState>>,
}

/// Calls `body` with what has been remembered since the last `H5close`.
fn remembered<R>(hdf5: Lock<'_>, body: impl FnOnce(&mut OpenDatasets) -> Outcome<R>) -> Outcome<R> {
    // HDF5's lock is held, so this mutex is locked only if `fork` left it so.
    let mut slot = match hdf5.library.remembered().try_lock() {
        Ok(slot) => slot,
        Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
        Err(TryLockError::WouldBlock) => {
            return Err(Unhandled::Fallback("the process forked in the middle of a transfer"));
        }
    };
    let open = slot.as_mut().and_then(|open| open.downcast_mut::<OpenDatasets>());
    if let Some(open) = open.filter(|open| open.sentinel.is_alive(*hdf5)) {
        return body(open);
    }
    let mut open = Box::new(OpenDatasets {
        sentinel: ManuallyDrop::new(Sentinel::new(*hdf5).or_fall_back(UNDESCRIBED)?),
        by_identifier: BTreeMap::new(),
        prune_at: FEWEST_TO_PRUNE,
        by_address: Cache::new(2 << 20),
        virtual_by_address: Cache::new(16 << 20),
        appended_files: BTreeMap::new(),
    });
    let outcome = body(&mut open);
    *slot = Some(open);
    outcome
}

/// The state that the appenders of a file share, whichever language's API opened them.
pub(super) fn file_state(hdf5: Lock<'_>, file_number: u64) -> Outcome<Arc<FileState>> {
    remembered(hdf5, |open| {
        let files = &mut open.appended_files;
        if !files.contains_key(&file_number) {
            files.retain(|_, file| Arc::strong_count(file) > 1 || file.is_worth_keeping());
        }
        Ok(files.entry(file_number).or_default().clone())
    })
}

pub(super) fn dataset_state(host: Host<'_>, dataset: Hid) -> Outcome<Arc<DatasetState>> {
    match look_up(host, dataset)? {
        Known::Stored(state) => Ok(state),
        Known::Virtual(_) => Err(Unhandled::Fallback("the dataset is virtual")),
    }
}

pub(super) fn look_up(host: Host<'_>, dataset: Hid) -> Outcome<Known> {
    let hdf5 = host.hdf5;
    require_tested_version(*hdf5)?;
    remembered(hdf5, |open| {
        if let Some(state) = open.by_identifier.get(&dataset) {
            return state.clone().map_err(Unhandled::Fallback);
        }
        // An identifier that is not a dataset's now may become one later, so it gets no entry.
        require(hdf5.is_dataset(dataset), "the identifier is not that of an open dataset")?;
        if open.by_identifier.len() >= open.prune_at {
            open.by_identifier.retain(|&id, _| (hdf5.H5Iis_valid)(id) > 0);
            open.prune_at = FEWEST_TO_PRUNE.max(2 * open.by_identifier.len());
        }
        let state = match open.describe(host, dataset) {
            Ok(known) => Ok(known),
            Err(Unhandled::Fallback(reason)) => Err(reason),
            Err(failed) => return Err(failed),
        };
        open.by_identifier.insert(dataset, state.clone());
        state.map_err(Unhandled::Fallback)
    })
}

impl OpenDatasets {
    fn describe(&self, host: Host<'_>, dataset: Hid) -> Outcome<Known> {
        let hdf5 = host.hdf5;
        let stored =
            |info| Known::Stored(Arc::new(DatasetState { info, history: Mutex::default() }));
        let mapped = |layout| Known::Virtual(Ok(Arc::new(VirtualDataset::new(layout))));
        let file = hdf5.file_of(dataset).or_fall_back(UNDESCRIBED)?;
        let address = if file.is_writable { None } else { hdf5.address_of(dataset) };
        let cached = address.and_then(|address| {
            let known = self.by_address.get(address).map(stored);
            known.or_else(|| self.virtual_by_address.get(address).map(mapped))
        });
        if let Some(known) = cached {
            return Ok(known);
        }
        let dcpl = hdf5.own((hdf5.H5Dget_create_plist)(dataset)).or_fall_back(UNDESCRIBED)?;
        if hdf5.is_virtual(dcpl.id) {
            let layout = match VirtualLayout::describe(host, dataset, dcpl.id, &file) {
                Err(Unhandled::Fallback(reason)) => return Ok(Known::Virtual(Err(reason))),
                layout => layout?,
            };
            let (address, bytes) = (address.or_fall_back(UNDESCRIBED)?, layout.footprint());
            return Ok(mapped(self.virtual_by_address.insert(address, layout, bytes)));
        }
        let info = describe(host, dataset, &dcpl, &file)?;
        Ok(stored(match address {
            Some(address) => self.by_address.insert(address, info, 1 << 10),
            None => Arc::new(info),
        }))
    }
}

impl DatasetState {
    /// Evaluates `question` on the history of earlier transfers, and then records this transfer.
    pub(super) fn note_access(
        &self,
        selection: &Selection,
        question: impl FnOnce(&AccessHistory) -> bool,
    ) -> bool {
        // The history changes only the speed, so a lock that `fork` left held is not waited for.
        self.history.try_lock().is_ok_and(|mut history| {
            let answer = question(&history);
            history.record(&self.info.storage, selection);
            answer
        })
    }
}
