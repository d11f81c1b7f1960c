//! Finds the functions of one HDF5 library instance by name.

use std::ffi::{CStr, c_char, c_void};

use super::Hid;
use crate::base::system::{self, Module};

/// A way to look up one instance's symbols by name.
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

    /// The symbols that ordinary dynamic linking would resolve.
    pub(super) fn global() -> Self {
        Self(&system::global_symbol)
    }

    /// `name` ends with a zero byte.
    pub(super) fn find(self, name: &str) -> Option<*const c_void> {
        Some(self.0(CStr::from_bytes_with_nul(name.as_bytes()).ok()?))
            .filter(|address| !address.is_null())
    }
}

/// Calls `body` with the symbols that a loaded module exports, or gets from the libraries that it links.
pub(super) fn with_exports<R>(
    module: Module,
    body: impl FnOnce(Symbols<'_>) -> Option<R>,
) -> Option<R> {
    module.with_symbols(|symbol| {
        body(Symbols(&|name| {
            let address = symbol(name);
            // A program that refers to one of HDF5's variables gets its own copy, by a copy
            // relocation. HDF5 then uses that copy, and the variable in the library stays unset.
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
pub(crate) struct SymbolEntry {
    name: *const c_char,
    pub(super) address: *const c_void,
}

/// Calls `body` with the symbols of a table. A table of one entry stands for the module that holds it.
///
/// # Safety
/// Each entry must have a C string for its name, and the address of the HDF5 symbol of that name
/// or null.
pub(super) unsafe fn with_table<R>(
    table: &[SymbolEntry],
    body: impl FnOnce(Symbols<'_>) -> Option<R>,
) -> Option<R> {
    if let [only] = table {
        return with_exports(Module::containing(only.address)?, body);
    }
    body(Symbols(&|name| {
        // SAFETY: each name is a C string.
        let named = table.iter().find(|entry| unsafe { CStr::from_ptr(entry.name) } == name);
        named.map_or(std::ptr::null(), |entry| entry.address)
    }))
}

/// What a function returns to report a failure.
pub(super) trait Failure {
    const FAILURE: Self;
}

macro_rules! failures {
    ($($type:ty = $value:expr),*) => {
        $(impl Failure for $type { const FAILURE: Self = $value; })*
    };
}
failures!(i32 = -1, i64 = -1, isize = -1, usize = 0, *mut c_void = std::ptr::null_mut());

/// Defines `Table`, with a field for each symbol. `if (…)` says which builds of HDF5 have a symbol,
/// in the conditions that build.rs sets.
macro_rules! symbol_table {
    (
        [addresses] $($address:ident,)*
        [functions]
        $($name:ident $(if ($($condition:meta),*))?: $(#[$unsafe:tt])? fn($($argument:ty),*) -> $result:ty,)*
    ) => {
        /// The symbols of one HDF5 library instance. A function that the instance lacks is replaced
        /// by a function that always fails.
        #[allow(non_snake_case)]
        pub(crate) struct Table {
            $(pub(super) $address: *const c_void,)*
            $(pub(crate) $name: $($unsafe)? extern "C" fn($($argument),*) -> $result,)*
            pub(crate) has: Present,
        }

        /// Whether each function was found.
        #[allow(non_snake_case, dead_code)]
        pub(crate) struct Present {
            $(pub(crate) $name: bool,)*
        }

        impl Table {
            /// Each name with its conditions.
            pub(super) const SYMBOLS: &[(&str, &[&str])] = &[
                $((stringify!($address), &[]),)*
                $((stringify!($name), &[$($(stringify!($condition)),*)?]),)*
            ];

            /// `None` if one of the addresses is missing.
            #[allow(non_snake_case)]
            pub(super) fn new(symbols: Symbols<'_>) -> Option<Self> {
                $(let $address = symbols.find(concat!(stringify!($address), "\0"))?;)*
                $(let $name = symbols.find(concat!(stringify!($name), "\0"));)*
                Some(Self {
                    $($address,)*
                    $($name: {
                        type Function = $($unsafe)? extern "C" fn($($argument),*) -> $result;
                        extern "C" fn missing($(_: $argument),*) -> $result {
                            Failure::FAILURE
                        }
                        // SAFETY: `Symbols` gives the address of the function of this name, and
                        // the table states that function's type.
                        $name.map_or(missing as Function, |address| unsafe {
                            std::mem::transmute::<*const c_void, Function>(address)
                        })
                    },)*
                    has: Present { $($name: $name.is_some(),)* },
                })
            }

            /// The address of the function of this name in the HDF5 that the program links.
            #[cfg(feature = "hdf5-sys")]
            pub(super) fn linked_function(name: &[u8]) -> Option<*const c_void> {
                // Only their addresses are taken, so their types do not matter here.
                unsafe extern "C" {
                    $(#[cfg(all($($($condition),*)?))] fn $name();)*
                }
                let functions = [
                    $(#[cfg(all($($($condition),*)?))] (stringify!($name), $name as *const c_void),)*
                ];
                functions.into_iter().find(|(each, _)| each.as_bytes() == name).map(|(_, address)| address)
            }
        }
    };
}
pub(super) use symbol_table;
