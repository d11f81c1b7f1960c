//! The registry of the HDF5 library instances in this process, and which instance a call is for.
//!
//! A process can hold several instances, none with global symbols: the wheels of h5py, PyTables and
//! netCDF4 each bring their own.

use std::any::Any;
use std::ffi::{c_uint, c_void};
use std::ptr::null_mut;
use std::sync::Mutex;
use std::sync::atomic::{AtomicPtr, Ordering};

use super::query;
use super::symbols::{SymbolEntry, Symbols, with_exports, with_table};
use super::table::{Allocate, Free, Table};
use crate::base::error::{Error, Result};
use crate::base::system::Module;

/// One instance of HDF5, version 1.10 or later.
pub(crate) struct Library {
    pub(super) table: Table,
    pub(crate) version: [c_uint; 3],
    /// Whether it has a lock of its own, so that several threads may call it.
    pub(crate) is_thread_safe: bool,
    module: Option<Module>,
    remembered: Remembered,
}

type Remembered = Mutex<Option<Box<dyn Any + Send>>>;

// SAFETY: `module` is an address that is only compared. The other fields are `Sync`.
unsafe impl Sync for Library {}

/// How an instance was identified. One instance may be in the registry under several origins.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Origin {
    /// By the header's table of symbols, with a digest of all its addresses.
    Table { first_address: usize, digest: u64 },
    /// By an address within it.
    Address(usize),
}

struct Entry {
    origin: Origin,
    library: Library,
    older: Option<&'static Entry>,
}

/// The newest entry of the registry. The list only grows, so it needs no lock, which `fork` could
/// leave held. A statically linked instance could not be found a second time, so none is evicted.
static REGISTRY: AtomicPtr<Entry> = AtomicPtr::new(null_mut());

fn entries() -> impl Iterator<Item = &'static Entry> {
    // SAFETY: the pointer is null or to a leaked entry, which never changes once it is published.
    let newest = unsafe { REGISTRY.load(Ordering::Acquire).as_ref() };
    std::iter::successors(newest, |entry| entry.older)
}

/// The instance with this origin. If it is new, `find` looks up its symbols, which is slow.
fn find_or_add(origin: Origin, find: impl FnOnce() -> Option<Library>) -> Result<&'static Library> {
    if let Some(entry) = entries().find(|entry| entry.origin == origin) {
        return Ok(&entry.library);
    }
    let library = find().ok_or_else(missing)?;
    // The registry holds the instance's addresses for good, so it must not be unloaded.
    library.module.inspect(|module| module.pin());
    let entry = Box::into_raw(Box::new(Entry { origin, library, older: None }));
    loop {
        let newest = REGISTRY.load(Ordering::Acquire);
        // SAFETY: `entry` is ours alone until the exchange succeeds. `newest` is as in `entries`.
        unsafe { (*entry).older = newest.as_ref() };
        if REGISTRY.compare_exchange(newest, entry, Ordering::AcqRel, Ordering::Acquire).is_ok() {
            // SAFETY: the entry is never freed, and no longer written.
            return Ok(unsafe { &(*entry).library });
        }
    }
}

fn missing() -> Error {
    Error::input(
        "cannot find HDF5 1.10 or later in this program: if it is linked statically, call \
         deltarice_register_h5filter() first, from C code that includes deltarice.h",
    )
}

impl Library {
    /// `None` if HDF5 is too old, or hides a function that the plugin cannot do without.
    fn new(symbols: Symbols<'_>) -> Option<Self> {
        let table = Table::new(symbols)?;
        let [mut major, mut minor, mut release] = [0; 3];
        (table.H5get_libversion)(&mut major, &mut minor, &mut release);
        let version = [major, minor, release];
        let has = &table.has;
        let can_describe = has.H5Pget_chunk && has.H5Tget_size && has.H5Tget_class;
        let has_options = has.H5Pget_filter_by_id2 && has.H5Pmodify_filter;
        // Identifiers have 64 bits from 1.10 on.
        (version >= [1, 10, 0] && can_describe && has.H5Tget_order && has_options).then_some(())?;
        // The answer is a `bool` in some builds and an `unsigned` in others.
        let is_thread_safe = query(|answer| (table.H5is_library_threadsafe)(answer)) != Some(0);
        let module = Module::containing(table.H5Epush2);
        Some(Self { table, version, is_thread_safe, module, remembered: Mutex::default() })
    }

    /// The instance whose symbols a table lists.
    ///
    /// # Safety
    /// Each entry must have a C string for its name, and the address of the HDF5 symbol of that name.
    pub(crate) unsafe fn listed(table: &[SymbolEntry]) -> Result<&'static Self> {
        const LENGTH: usize = Table::SYMBOLS.len();
        if ![1, LENGTH].contains(&table.len()) {
            return Err(Error::input(
                "this program was compiled with the deltarice.h of another release: recompile it",
            ));
        }
        let digest = table.iter().fold(0_u64, |digest, entry| {
            let address = entry.address.addr() as u64;
            (digest.rotate_left(23) ^ address).wrapping_mul(0x9E37_79B9_7F4A_7C15)
        });
        let first_address = table.first().map_or(0, |entry| entry.address.addr());
        // SAFETY: each entry has the name and the address of an HDF5 symbol.
        let find = || unsafe { with_table(table, Self::new) };
        find_or_add(Origin::Table { first_address, digest }, find)
    }

    /// The instance that is, or is linked by, the module that holds `address`.
    pub(crate) fn containing(address: *const c_void) -> Result<&'static Self> {
        let find = || with_exports(Module::containing(address)?, Self::new);
        find_or_add(Origin::Address(address.addr()), find)
    }

    /// The instance that ordinary dynamic linking would have given us.
    pub(crate) fn global() -> Result<&'static Self> {
        let address = Symbols::global().find("H5Zregister\0").ok_or_else(missing)?;
        find_or_add(Origin::Address(address.addr()), || Self::new(Symbols::global()))
    }

    /// The instance that `hdf5-sys` links, shared or static.
    #[cfg(feature = "hdf5-sys")]
    pub(crate) fn linked() -> Result<&'static Self> {
        use hdf5_sys::h5e;
        let lookup = |name: &std::ffi::CStr| match name.to_bytes() {
            b"H5Epush2" => h5e::H5Epush2 as *const c_void,
            b"H5E_ERR_CLS_g" => std::ptr::from_ref(h5e::H5E_ERR_CLS).cast(),
            b"H5E_PLINE_g" => std::ptr::from_ref(h5e::H5E_PLINE).cast(),
            b"H5E_BADVALUE_g" => std::ptr::from_ref(h5e::H5E_BADVALUE).cast(),
            name => Table::linked_function(name).unwrap_or_default(),
        };
        let origin = Origin::Address((hdf5_sys::h5d::H5Dread as *const c_void).addr());
        // SAFETY: each name is paired with the symbol of that name, which the program links for good.
        find_or_add(origin, || Self::new(unsafe { Symbols::new(&lookup) }))
    }

    /// Calls `body` with the instance that holds the code at `caller`, if that can be found.
    ///
    /// An instance that is new is not registered, so that its host can still unload it.
    pub(crate) fn with_caller<R>(
        caller: *const c_void,
        body: impl FnOnce(&Self) -> R,
    ) -> Option<R> {
        let module = Module::containing(caller)?;
        let is_caller = |library: &Self| library.module == Some(module);
        if let Some(library) = entries().map(|entry| &entry.library).find(|each| is_caller(each)) {
            return Some(body(library));
        }
        let exported = with_exports(module, Self::new).filter(is_caller);
        exported.or_else(|| Self::new(Symbols::global()).filter(is_caller)).as_ref().map(body)
    }

    /// What the direct route remembers about this instance's files and datasets. An instance that
    /// is registered under several origins keeps that in its oldest entry.
    pub(crate) fn remembered(&self) -> &Remembered {
        let entries = entries().filter(|entry| entry.library.is_same_instance(self));
        &entries.last().map_or(self, |entry| &entry.library).remembered
    }

    /// `H5allocate_memory` and `H5free_memory`, which need no lock.
    pub(crate) fn allocator(&self) -> Option<(Allocate, Free)> {
        let Table { has, H5allocate_memory: allocate, H5free_memory: free, .. } = &self.table;
        (has.H5allocate_memory && has.H5free_memory).then_some((*allocate, *free))
    }

    /// Compares the address of a variable and not of a function, because a program may see a shared
    /// library's function through a stub of its own.
    pub(crate) fn is_same_instance(&self, other: &Self) -> bool {
        self.table.H5E_ERR_CLS_g == other.table.H5E_ERR_CLS_g
    }
}

#[cfg(not(target_family = "wasm"))]
impl Library {
    /// Every instance that is loaded and has the functions to read a dataset, newest first.
    pub(crate) fn loaded() -> impl Iterator<Item = &'static Self> {
        use std::sync::atomic::AtomicU64;
        static SCANNED_GENERATION: AtomicU64 = AtomicU64::new(u64::MAX);
        let generation = Module::generation();
        if SCANNED_GENERATION.load(Ordering::Acquire) != generation {
            // The errors are those of instances older than 1.10, which are left out.
            let addresses = crate::base::system::pinned_exports(c"H5Dread");
            addresses.into_iter().for_each(|address| _ = Self::containing(address));
            _ = Self::global();
            SCANNED_GENERATION.store(generation, Ordering::Release);
        }
        entries().map(|entry| &entry.library).filter(|library| library.table.has.H5Dread)
    }

    /// The instance that `dataset` belongs to, for a caller that cannot say.
    /// It fails if that is ambiguous.
    pub(crate) fn owner_of(dataset: super::Hid) -> Result<&'static Self> {
        let oldest = Self::loaded().last().ok_or_else(missing)?;
        if Self::loaded().all(|library| library.is_same_instance(oldest)) {
            return Ok(oldest);
        }
        let owners = || Self::loaded().filter(|library| library.table.is_dataset(dataset));
        let owner = owners().last().ok_or_else(|| {
            Error::input(
                "no HDF5 library instance in this program has a dataset with that identifier",
            )
        })?;
        if owners().any(|library| !library.is_same_instance(owner)) {
            return Err(Error::input(
                "several HDF5 library instances in this program have a dataset with that identifier: say \
                 which is meant, through deltarice_H5Dread_in or deltarice_H5Dwrite_in",
            ));
        }
        Ok(owner)
    }
}

impl Table {
    pub(crate) fn is_dataset(&self, id: super::Hid) -> bool {
        const DATASET: std::ffi::c_int = 5;
        (self.H5Iis_valid)(id) > 0 && (self.H5Iget_type)(id) == DATASET
    }
}
