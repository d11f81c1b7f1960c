//! `DELTARICE_EXPLAIN`: says on stderr why a transfer was left to HDF5.

use std::collections::BTreeSet;
use std::sync::{LazyLock, Mutex};

use super::copies::Hdf5;
use crate::api::hdf5::Hid;
use crate::base::environment::variable;
use crate::base::error::warn;
use crate::base::pool::lock;

static IS_ON: LazyLock<bool> = LazyLock::new(|| match variable("DELTARICE_EXPLAIN").as_deref() {
    None | Some("0") => false,
    Some("1") => true,
    Some(other) => {
        warn(format_args!("deltarice: DELTARICE_EXPLAIN={other:?} is not 0 or 1; ignoring it"));
        false
    }
});

/// Each line that was printed, with its dataset's address, since not every dataset has a name.
static PRINTED: Mutex<BTreeSet<(String, Option<[u64; 2]>)>> = Mutex::new(BTreeSet::new());

impl Hdf5 {
    /// Prints `reason` once for each dataset, however often that is opened.
    pub(crate) fn explain(&self, dataset: Hid, reason: &str) {
        if !*IS_ON {
            return;
        }
        let describe = || {
            let file = self.api.H5Fget_name.and_then(|get| name(get, dataset));
            let file = file.as_deref().unwrap_or("a file");
            let line =
                format!("deltarice: {file}: {}: left to HDF5: {reason}", self.name_of(dataset));
            (line, self.address_of(dataset).map(|address| address.token))
        };
        let entry = self.quietly(describe).unwrap_or_else(describe);
        if lock(&PRINTED).insert(entry.clone()) {
            warn(entry.0);
        }
    }

    /// What messages call a dataset.
    pub(super) fn name_of(&self, dataset: Hid) -> String {
        let name = self.quietly(|| name(self.api.H5Iget_name, dataset));
        name.flatten().unwrap_or_else(|| "a dataset".into())
    }
}

/// What `H5Iget_name` or `H5Fget_name` gives. A long name is cut short.
fn name(get: unsafe extern "C" fn(Hid, *mut u8, usize) -> isize, object: Hid) -> Option<String> {
    let mut name = [0; 256];
    // SAFETY: the size is that of `name`.
    let len = unsafe { get(object, name.as_mut_ptr(), name.len()) };
    (len > 0).then(|| String::from_utf8_lossy(&name[..(len as usize).min(name.len() - 1)]).into())
}
