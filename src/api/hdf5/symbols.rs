//! Finds the functions of one copy of HDF5, since this library is linked to none.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};

use super::Hid;
use crate::base::system::{self, Module};

/// A way to look up one copy's symbols by name.
#[derive(Clone, Copy)]
pub(super) struct Symbols<'a>(&'a dyn Fn(&CStr) -> *const c_void);

impl<'a> Symbols<'a> {
    /// # Safety
    /// `lookup` must give null, or the address of the HDF5 symbol of that name, which stays loaded
    /// for as long as anything that is made from this value is used.
    #[cfg(feature = "hdf5-sys")]
    pub(super) unsafe fn new(lookup: &'a dyn Fn(&CStr) -> *const c_void) -> Self {
        Self(lookup)
    }

    /// Those that ordinary dynamic linking would have given us.
    pub(super) fn global() -> Self {
        Self(&system::global_symbol)
    }

    /// `name` ends with a zero byte.
    pub(super) fn find(self, name: &str) -> Option<*const c_void> {
        Some(self.0(CStr::from_bytes_with_nul(name.as_bytes()).ok()?))
            .filter(|address| !address.is_null())
    }

    /// HDF5's major, minor and release number, or zeros.
    pub(super) fn version(self) -> [c_uint; 3] {
        type Version = extern "C" fn(&mut c_uint, &mut c_uint, &mut c_uint) -> c_int;
        let [mut major, mut minor, mut release] = [0; 3];
        if let Some(address) = self.find("H5get_libversion\0") {
            // SAFETY: the function has this type in every version.
            let get_version = unsafe { std::mem::transmute::<*const c_void, Version>(address) };
            get_version(&mut major, &mut minor, &mut release);
        }
        [major, minor, release]
    }
}

/// Lends `body` the symbols that a loaded module exports, or gets from the libraries that it links.
pub(super) fn with_exports<R>(
    module: Module,
    body: impl FnOnce(Symbols<'_>) -> Option<R>,
) -> Option<R> {
    module.with_symbols(|symbol| {
        body(Symbols(&|name| {
            let address = symbol(name);
            // A program that names one of HDF5's variables gets a copy of it, and HDF5 then uses
            // that copy and never sets its own.
            let is_variable = name.to_bytes().ends_with(b"_g") && !address.is_null();
            // SAFETY: every variable that we look up is a `hid_t`.
            let is_unset = is_variable && unsafe { *address.cast::<Hid>() } <= 0;
            let copy = if is_unset { system::global_symbol(name) } else { address };
            if copy.is_null() { address } else { copy }
        }))
    })
}

/// `deltarice_symbol`: an entry of the table by which the header passes on its program's HDF5.
#[repr(C)]
pub(super) struct SymbolEntry {
    name: *const c_char,
    pub(super) address: *const c_void,
}

/// Lends `body` the symbols of a table. A table of one entry stands for the module that holds it.
///
/// # Safety
/// Each entry must have a C string for its name, and the address of the HDF5 symbol of that name.
pub(super) unsafe fn with_table<R>(
    table: &[SymbolEntry],
    body: impl FnOnce(Symbols<'_>) -> Option<R>,
) -> Option<R> {
    if let [only] = table {
        return with_exports(Module::containing(only.address)?, body);
    }
    let in_table = |name: &CStr| {
        // SAFETY: each name is a C string.
        let named = table.iter().find(|entry| unsafe { CStr::from_ptr(entry.name) } == name);
        named.map(|entry| entry.address)
    };
    // An earlier release's header lists fewer symbols. A shared HDF5 exports the others.
    let exported = |name: &CStr| {
        let read = in_table(c"H5Dread")?;
        Module::containing(read)?
            .with_symbols(|symbol| (symbol(c"H5Dread") == read).then(|| symbol(name)))
    };
    body(Symbols(&|name| in_table(name).or_else(|| exported(name)).unwrap_or(std::ptr::null())))
}

/// Defines a struct with a field for each symbol, and `new`, which looks them all up.
///
/// These tables are the only list of HDF5's symbols. `linked.rs` takes its addresses from them, and
/// `make header` writes the header's table from them. `if (…)` says which builds of HDF5 have a
/// symbol, in the conditions that build.rs sets.
///
/// A function that takes no pointer is declared safe to call: HDF5 checks identifiers itself.
macro_rules! symbol_table {
    (
        $(#[$doc:meta])* $table:ident:
        $($name:ident: $type:ty,)*
        [variables] $($variable:ident,)*
        [optional] $($extra:ident $(if ($($condition:meta),*))?: $extra_type:ty,)*
    ) => {
        $(#[$doc])*
        #[derive(Clone, Copy)]
        #[allow(non_snake_case)]
        pub(crate) struct $table {
            $(pub(in crate::api::hdf5) $name: $type,)*
            $(
                /// An identifier that HDF5 changes when it is closed and opened again.
                pub(in crate::api::hdf5) $variable: *const Hid,
            )*
            $(pub(in crate::api::hdf5) $extra: Option<$extra_type>,)*
        }

        #[allow(non_snake_case)]
        impl $table {
            /// Each name with its conditions.
            #[cfg(test)]
            pub(in crate::api::hdf5) const SYMBOLS: &[(&str, &[&str])] = &[
                $((stringify!($name), &[]),)*
                $((stringify!($variable), &[]),)*
                $((stringify!($extra), &[$($(stringify!($condition)),*)?]),)*
            ];

            /// `None` if a symbol that is not optional is missing, or if HDF5 is too old.
            pub(in crate::api::hdf5) fn new(symbols: Symbols<'_>) -> Option<Self> {
                use std::mem::transmute;
                // Identifiers have 64 bits from this version on.
                (symbols.version() >= [1, 10, 0]).then_some(())?;
                $(let $name = symbols.find(concat!(stringify!($name), "\0"))?;)*
                $(let $variable = symbols.find(concat!(stringify!($variable), "\0"))?.cast();)*
                $(let $extra = symbols.find(concat!(stringify!($extra), "\0"));)*
                // SAFETY: `Symbols` gives the address of the symbol of each name, and the table
                // states that symbol's type.
                Some(unsafe {
                    Self {
                        $($name: transmute::<*const c_void, $type>($name),)*
                        $($variable,)*
                        $($extra: $extra.map(|address| transmute::<*const c_void, $extra_type>(address)),)*
                    }
                })
            }

            /// The address of the function of this name in the HDF5 that the program links.
            #[cfg(feature = "hdf5-sys")]
            pub(in crate::api::hdf5) fn linked_function(name: &[u8]) -> Option<*const c_void> {
                // Only their addresses are taken, so their types do not matter here.
                unsafe extern "C" {
                    $(fn $name();)*
                    $(#[cfg(all($($($condition),*)?))] fn $extra();)*
                }
                let functions = [
                    $((stringify!($name), $name as *const c_void),)*
                    $(#[cfg(all($($($condition),*)?))] (stringify!($extra), $extra as *const c_void),)*
                ];
                functions.into_iter().find(|(each, _)| each.as_bytes() == name).map(|(_, address)| address)
            }
        }
    };
}
pub(super) use symbol_table;
