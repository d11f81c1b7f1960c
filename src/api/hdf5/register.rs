//! Registration, for programs that link this library instead of using the plugin path.

use std::ffi::c_int;

use super::host::Host;
use super::route::copies;
use super::symbols::{SymbolEntry, Symbols, with_table};
use crate::api::foreign::{slice, status};
use crate::base::error::{Error, ErrorKind, Result};

pub(super) fn register(host: Option<Host>) -> Result<()> {
    let missing = "cannot find HDF5 1.10 or later in this program: if it is linked statically, \
                   include deltarice.h where the filter is registered";
    host.ok_or_else(|| Error::new(ErrorKind::Internal, missing))?.register(super::class())
}

/// Registers with every copy of HDF5 that is loaded, and is not older than 1.10.
#[cfg(feature = "exports")]
pub(crate) extern "C" fn register_with_all() -> c_int {
    use super::symbols::with_exports;
    use crate::base::system::{Module, pinned_exports};

    status(|| {
        // Each module that links a copy gives the same address for it.
        let mut addresses = pinned_exports(c"H5Zregister");
        addresses.sort_unstable();
        addresses.dedup();
        let host = |address| with_exports(Module::containing(address)?, Host::new);
        addresses.into_iter().filter_map(host).try_for_each(|host| host.add_filter(super::class()))
    })
}

/// The original's entry point, for programs that were compiled without our header.
#[cfg_attr(feature = "exports", unsafe(no_mangle))]
extern "C" fn deltarice_register_h5filter() -> c_int {
    status(|| register(Host::global()))
}

/// Registers with the copy of HDF5 whose symbols the header lists.
///
/// # Safety
/// `symbols` must point to `count` entries, each with the name and address of an HDF5 symbol.
#[cfg_attr(feature = "exports", unsafe(no_mangle))]
unsafe extern "C" fn deltarice_register_symbols(
    symbols: *const SymbolEntry,
    count: usize,
) -> c_int {
    status(|| {
        // SAFETY: there are `count` entries.
        let table = unsafe { slice(symbols, count) }?;
        let both = |symbols: Symbols<'_>| {
            // A static copy can be found in no other way, by callers that have no header.
            copies::register(symbols);
            Host::new(symbols)
        };
        // SAFETY: each entry has the name and the address of an HDF5 symbol.
        register(unsafe { with_table(table, both) })
    })
}
