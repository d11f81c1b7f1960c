//! The copies of HDF5 in this process, and which of them a call is meant for.

use std::ffi::{c_int, c_uint, c_void};
use std::ptr::null_mut;
use std::sync::Mutex;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering};

use super::api::{Api, query};
use super::open_datasets::OpenDatasets;
use crate::api::hdf5::Hid;
use crate::api::hdf5::host::Host;
use crate::api::hdf5::symbols::{SymbolEntry, Symbols, with_exports, with_table};
use crate::base::error::{Error, Result};
use crate::base::system::{self, Module};
use crate::direct::{Outcome, require};

/// One copy of HDF5.
pub(crate) struct Hdf5 {
    pub(crate) host: Host,
    pub(super) api: Api,
    version: [c_uint; 3],
    /// Whether it has a lock of its own, so that several threads may call it.
    pub(super) is_thread_safe: bool,
    pub(super) open_datasets: Mutex<OpenDatasets>,
}

impl Hdf5 {
    pub(in crate::api::hdf5) fn new(symbols: Symbols<'_>) -> Option<Self> {
        let api = Api::new(symbols)?;
        let host = Host::new(symbols)?;
        // The registry holds these addresses for good, so they must not be unloaded.
        Module::containing(host.H5Epush2 as *const c_void).inspect(|module| module.pin());
        // The answer is a `bool` in some builds and an `unsigned` in others.
        let is_thread_safe = query(|answer| (api.H5is_library_threadsafe)(answer)) != Some(0);
        let open_datasets = Mutex::default();
        let [mut major, mut minor, mut release] = [0; 3];
        (api.H5get_libversion)(&mut major, &mut minor, &mut release);
        Some(Self { host, api, version: [major, minor, release], is_thread_safe, open_datasets })
    }

    /// The route serves each series of HDF5 from the first version that passed `make test-hdf5`.
    /// Version 1.10.5 forgets the last chunk that was written directly.
    pub(super) fn require_tested_version(&self) -> Outcome {
        let version = self.version;
        let is_tested = ([1, 10, 8]..[1, 11, 0]).contains(&version)
            || ([1, 12, 2]..[1, 13, 0]).contains(&version)
            || version >= [1, 14, 0];
        require(is_tested, "the route is not tested on this version of HDF5")?;
        require(
            self.api.H5Ewalk2.is_some(),
            "the program has a static HDF5, and was compiled with an earlier deltarice.h",
        )
    }

    pub(super) fn has_dataset(&self, id: Hid) -> bool {
        const DATASET: c_int = 5;
        (self.api.H5Iis_valid)(id) > 0 && (self.api.H5Iget_type)(id) == DATASET
    }

    /// A program's address for a shared copy's function may be that of a stub. But a variable has
    /// one address for all.
    fn is_same_copy(&self, other: &Self) -> bool {
        self.host.H5E_ERR_CLS_g == other.host.H5E_ERR_CLS_g
    }
}

/// How a copy was named to us. One copy may be in the registry under several of these.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// By the header's table of symbols, with a digest of all its addresses.
    Table { first_address: usize, digest: u64 },
    /// By an address in the module that exports it.
    Module(usize),
    /// By the address of its `H5Dread`.
    Registered(usize),
}

struct Entry {
    origin: Origin,
    hdf5: Hdf5,
    older: Option<&'static Entry>,
}

/// The newest entry of the registry. It is a list that only grows, so it needs no lock, which `fork`
/// could leave held, and a lookup never misses. A static copy could not be found a second time.
static REGISTRY: AtomicPtr<Entry> = AtomicPtr::new(null_mut());

fn entries() -> impl Iterator<Item = &'static Entry> {
    // SAFETY: the pointer is null or to a leaked entry, which never changes once it is published.
    let newest = unsafe { REGISTRY.load(Ordering::Acquire).as_ref() };
    std::iter::successors(newest, |entry| entry.older)
}

/// The copy with this origin. If it is new, `find` looks up its symbols, which is slow.
fn find_or_add(origin: Origin, find: impl FnOnce() -> Option<Hdf5>) -> Result<&'static Hdf5> {
    if let Some(entry) = entries().find(|entry| entry.origin == origin) {
        return Ok(&entry.hdf5);
    }
    let hdf5 = find().ok_or_else(missing)?;
    let entry = Box::into_raw(Box::new(Entry { origin, hdf5, older: None }));
    let _always_set = REGISTRY.fetch_update(Ordering::AcqRel, Ordering::Acquire, |newest| {
        // SAFETY: `entry` is ours alone until this update succeeds. `newest` is as in `entries`.
        unsafe { (*entry).older = newest.as_ref() };
        Some(entry)
    });
    // SAFETY: the entry is never freed, and no longer written.
    Ok(unsafe { &(*entry).hdf5 })
}

fn missing() -> Error {
    Error::input(
        "cannot find HDF5 1.10 or later in this program: if it is linked statically, call \
         deltarice_register_h5filter() first, from C code that includes deltarice.h",
    )
}

/// The copy whose symbols a table lists.
///
/// # Safety
/// Each entry must have a C string for its name, and the address of the HDF5 symbol of that name.
pub(in crate::api::hdf5) unsafe fn listed(table: &[SymbolEntry]) -> Result<&'static Hdf5> {
    let digest = table.iter().fold(0_u64, |digest, entry| {
        (digest.rotate_left(23) ^ entry.address.addr() as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15)
    });
    let first_address = table.first().map_or(0, |entry| entry.address.addr());
    // SAFETY: each entry has the name and the address of an HDF5 symbol.
    find_or_add(Origin::Table { first_address, digest }, || unsafe { with_table(table, Hdf5::new) })
}

/// The copy that is, or is linked by, the module that holds `address`.
pub(crate) fn containing(address: *const c_void) -> Result<&'static Hdf5> {
    let find = || with_exports(Module::containing(address)?, Hdf5::new);
    find_or_add(Origin::Module(address.addr()), find)
}

/// Lets [`owner_of`] find a copy that exports nothing. One that lacks the route's symbols is left out.
pub(in crate::api::hdf5) fn register(symbols: Symbols<'_>) {
    if let Some(address) = symbols.find("H5Dread\0") {
        let _ = find_or_add(Origin::Registered(address.addr()), || Hdf5::new(symbols));
    }
}

/// Adds the copies in modules that were loaded since the last time.
fn register_loaded() {
    static SCANNED_GENERATION: AtomicU64 = AtomicU64::new(u64::MAX);
    let generation = Module::generation();
    if SCANNED_GENERATION.load(Ordering::Acquire) != generation {
        // A copy that is older than 1.10 is left out.
        system::pinned_exports(c"H5Dread").into_iter().for_each(|address| _ = containing(address));
        register(Symbols::global());
        SCANNED_GENERATION.store(generation, Ordering::Release);
    }
}

/// The copy that `dataset` belongs to, for a caller that cannot say. It never guesses.
pub(super) fn owner_of(dataset: Hid) -> Result<&'static Hdf5> {
    register_loaded();
    let copies = || entries().map(|entry| &entry.hdf5);
    let oldest = copies().last().ok_or_else(missing)?;
    if copies().all(|copy| copy.is_same_copy(oldest)) {
        return Ok(oldest);
    }
    let owner = copies().filter(|copy| copy.has_dataset(dataset)).last().ok_or_else(|| {
        Error::input("no copy of HDF5 in this program has a dataset with that identifier")
    })?;
    if copies().any(|copy| !copy.is_same_copy(owner) && copy.has_dataset(dataset)) {
        return Err(Error::input(
            "several copies of HDF5 in this program have a dataset with that identifier: say which \
             is meant, through deltarice_H5Dread_in or deltarice_H5Dwrite_in",
        ));
    }
    Ok(owner)
}
