//! The copies of HDF5 in this process, and which of them a call is meant for.

use std::ffi::{c_int, c_uint, c_void};
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::api::Api;
use crate::base::error::{Error, Result};
use crate::base::system::Module;
use crate::direct::Cache;
use crate::ffi::hdf5::Hid;
use crate::ffi::hdf5::host::Host;
use crate::ffi::hdf5::symbols::{SymbolEntry, Symbols, with_exports, with_table};

/// One copy of HDF5.
pub(crate) struct Hdf5 {
    pub(crate) host: Host,
    pub(super) api: Api,
    pub(super) version: (c_uint, c_uint),
    /// Whether it has a lock of its own, so that several threads may call it.
    pub(super) is_thread_safe: bool,
    /// A dataspace whose shape spells out the number in `epoch`. Only one thread at a time is in
    /// the route for a copy, so these two need no lock.
    sentinel: AtomicI64,
    epoch: AtomicU64,
}

/// A number that this process has never used before, for a key of what is kept.
pub(super) fn new_serial() -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_add(1, Relaxed) + 1
}

impl Hdf5 {
    pub(in crate::ffi::hdf5) fn new(symbols: Symbols<'_>) -> Option<Self> {
        let (api, host) = (Api::new(symbols)?, Host::new(symbols)?);
        // What is kept holds these addresses, so they must not be unloaded.
        Module::containing(host.H5Epush2 as *const c_void).inspect(|module| module.pin());
        // The answer is a `bool` in some builds and an `unsigned` in others.
        let is_thread_safe =
            super::api::query(|answer| (api.H5is_library_threadsafe)(answer)) != Some(0);
        Some(Self {
            host,
            api,
            version: symbols.version(),
            is_thread_safe,
            sentinel: (-1).into(),
            epoch: 0.into(),
        })
    }

    /// A number that stands for this copy from now until `H5close`.
    ///
    /// Within an epoch HDF5 never gives an identifier or a file number a second meaning. After
    /// `H5close` they start again, and the witness is gone, or is some other dataspace.
    pub(super) fn epoch(&self) -> Option<u64> {
        // The address tells our witness from that of another copy of this library.
        let shape = |epoch: u64| [0, std::ptr::from_ref(&LISTED).addr(), epoch as usize];
        let (sentinel, epoch) = (self.sentinel.load(Relaxed), self.epoch.load(Relaxed));
        if sentinel > 0 && self.api.shape(sentinel).is_some_and(|found| found == shape(epoch)) {
            return Some(epoch);
        }
        let epoch = new_serial();
        let sentinel = std::mem::ManuallyDrop::new(self.api.new_space(&shape(epoch))?);
        self.sentinel.store(sentinel.id, Relaxed);
        self.epoch.store(epoch, Relaxed);
        Some(epoch)
    }

    pub(super) fn has_dataset(&self, id: Hid) -> bool {
        const DATASET: c_int = 5;
        (self.api.H5Iis_valid)(id) > 0 && (self.api.H5Iget_type)(id) == DATASET
    }
}

/// Looking up a copy's symbols takes longer than a small read. These are by a digest of the table
/// that named them, by their `H5Dread`, and by the order in which programs registered them.
static LISTED: Cache<Hdf5> = Cache::new(64 << 10);
static LOADED: Cache<Hdf5> = Cache::new(64 << 10);
static REGISTERED: Cache<Hdf5> = Cache::new(64 << 10);
static REGISTERED_COUNT: AtomicUsize = AtomicUsize::new(0);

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
pub(in crate::ffi::hdf5) unsafe fn listed(table: &[SymbolEntry]) -> Result<Arc<Hdf5>> {
    let addresses = || table.iter().map(|entry| entry.address.addr() as u64);
    let digest = addresses().fold(0_u64, |digest, address| {
        (digest.rotate_left(23) ^ address).wrapping_mul(0x9E37_79B9_7F4A_7C15)
    });
    let key = [addresses().next().unwrap_or(0), digest, table.len() as u64, 0];
    // SAFETY: each entry has the name and the address of an HDF5 symbol.
    let find = || Some(LISTED.insert(key, unsafe { with_table(table, Hdf5::new) }?, 0));
    LISTED.get(key).or_else(find).ok_or_else(missing)
}

/// The copy that is, or is linked by, the module that holds `address`.
pub(crate) fn containing(address: *const c_void) -> Result<Arc<Hdf5>> {
    let key = [address.addr() as u64, 0, 0, 0];
    let find =
        || Some(LOADED.insert(key, with_exports(Module::containing(address)?, Hdf5::new)?, 0));
    LOADED.get(key).or_else(find).ok_or_else(missing)
}

fn registered() -> impl Iterator<Item = Arc<Hdf5>> {
    (0..REGISTERED_COUNT.load(Relaxed) as u64)
        .filter_map(|number| REGISTERED.get([number, 0, 0, 0]))
}

/// Lets [`owner_of`] find a copy that exports nothing.
pub(in crate::ffi::hdf5) fn introduce(symbols: Symbols<'_>) {
    let address = symbols.find("H5Dread\0");
    if !registered().any(|known| Some(known.api.H5Dread as *const c_void) == address)
        && let Some(copy) = Hdf5::new(symbols)
    {
        REGISTERED.insert([REGISTERED_COUNT.fetch_add(1, Relaxed) as u64, 0, 0, 0], copy, 0);
    }
}

/// Every copy that can be reached, each once.
fn all() -> Arc<Vec<Arc<Hdf5>>> {
    static ALL: Cache<Vec<Arc<Hdf5>>> = Cache::new(1 << 10);
    let key = [Module::generation(), REGISTERED_COUNT.load(Relaxed) as u64, 0, 0];
    ALL.get(key).unwrap_or_else(|| {
        let exported = |module| with_exports(module, |symbols| symbols.find("H5Dread\0"));
        let mut addresses: Vec<_> = Module::all().into_iter().filter_map(exported).collect();
        addresses.sort_unstable();
        addresses.dedup();
        let mut copies: Vec<_> =
            addresses.into_iter().filter_map(|address| containing(address).ok()).collect();
        // A program's address for a shared copy's function may be that of a stub. But a variable
        // has one address for all.
        for copy in registered().chain(Hdf5::new(Symbols::global()).map(Arc::new)) {
            if copies.iter().all(|known| known.host.H5E_ERR_CLS_g != copy.host.H5E_ERR_CLS_g) {
                copies.push(copy);
            }
        }
        ALL.insert(key, copies, 0)
    })
}

/// The copy that `dataset` belongs to, for a caller that cannot say. It never guesses.
pub(super) fn owner_of(dataset: Hid) -> Result<Arc<Hdf5>> {
    let copies = all();
    let mut owners = copies.iter().filter(|copy| copies.len() == 1 || copy.has_dataset(dataset));
    match (owners.next(), owners.next()) {
        (Some(only), None) => Ok(Arc::clone(only)),
        (None, _) if copies.is_empty() => Err(missing()),
        (None, _) => {
            Err(Error::input("no copy of HDF5 in this program has a dataset with that identifier"))
        }
        _ => Err(Error::input(
            "several copies of HDF5 in this program have a dataset with that identifier: say which \
             is meant, through deltarice_H5Dread_in or deltarice_H5Dwrite_in",
        )),
    }
}
