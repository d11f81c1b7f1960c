//! What the route remembers of each open dataset. Asking HDF5 again takes longer than a small read.

use std::collections::BTreeMap;
use std::mem::ManuallyDrop;
use std::sync::{Arc, TryLockError};

use super::Host;
use super::cache::Cache;
use super::dataset_state::DatasetState;
use super::describe::{DatasetInfo, UNDESCRIBED, describe, require_tested_version};
use super::file_state::FileState;
use super::outcome::{OrFallBack, Outcome, Unhandled, require};
use super::storage::ChunkCache;
use super::unwritten::Unwritten;
use super::virtual_layout::{VirtualDataset, VirtualLayout};
use crate::hdf5::{Hid, Lock, ObjectAddress, Sentinel};

/// Closed datasets are not removed from the table until it has this many entries.
const FEWEST_TO_PRUNE: usize = 64;

#[derive(Clone)]
pub(super) enum Known {
    Stored(Arc<DatasetState>),
    /// With the reason, if the route cannot handle it.
    Virtual(Result<Arc<VirtualDataset>, &'static str>),
}

/// The datasets of one HDF5 library.
/// Identifiers are safe keys, because HDF5 reuses none until `H5close`.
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
    /// `None` unless the host reports each opening of a dataset and each write.
    unwritten: Option<Unwritten>,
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
        unwritten: None,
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

impl Host<'_> {
    /// `None` if nothing can be remembered. No dataset is then taken to be unwritten either.
    fn watching<R>(self, body: impl FnOnce(&mut Option<Unwritten>) -> R) -> Option<R> {
        remembered(self.hdf5, |open| Ok(body(&mut open.unwritten))).ok()
    }

    /// Says whether the host will call [`Host::note_opened`] and [`Host::note_write`] from now on.
    pub(crate) fn watch_writes(self, is_on: bool) {
        self.watching(|unwritten| *unwritten = is_on.then(Unwritten::default));
    }

    /// To be called just after any object is opened, under the same lock.
    pub(crate) fn note_opened(self, object: Hid) {
        let hdf5 = *self.hdf5;
        if hdf5.is_dataset(object) && hdf5.file_of(object).is_some_and(|file| file.is_writable) {
            self.watching(|all| all.as_mut().map(|all| all.note_opened(hdf5, object)));
        }
    }

    /// To be called before a dataset is written or resized.
    pub(crate) fn note_write(self, dataset: Hid) {
        self.watching(|all| all.as_mut().map(|all| all.note_write(*self.hdf5, dataset)));
    }

    /// Whether a dataset of a writable file is known to have no dirty chunk in HDF5's cache.
    pub(super) fn is_clean(self, dataset: Hid, info: &DatasetInfo) -> bool {
        let holds_none = |cache: &ChunkCache| cache.capacity(&info.storage) == 0;
        let is_unwritten =
            self.watching(|all| all.as_ref().is_some_and(|all| all.contains(dataset)));
        // When SWMR starts, some versions of HDF5 give an open dataset its file's default cache.
        is_unwritten == Some(true)
            || (holds_none(&info.storage.chunk_cache)
                && ChunkCache::of(*self.hdf5, dataset).is_some_and(|now| holds_none(&now)))
    }
}

impl OpenDatasets {
    fn describe(&self, host: Host<'_>, dataset: Hid) -> Outcome<Known> {
        let hdf5 = host.hdf5;
        let stored = |info| Known::Stored(Arc::new(DatasetState::new(info)));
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
