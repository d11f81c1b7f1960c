//! `DELTARICE_EXPLAIN`: says on stderr why a transfer was left to HDF5.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::sync::{LazyLock, Mutex};

use crate::base::environment::variable;
use crate::base::error::warn;
use crate::base::pool::lock;
use crate::hdf5::{Hdf5, Hid};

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

/// Prints `reason` once for each dataset, however often that dataset is opened.
pub(crate) fn explain(hdf5: Hdf5<'_>, dataset: Hid, reason: impl Display) {
    if !*IS_ON {
        return;
    }
    let (file, name) = (hdf5.file_name_of(dataset), hdf5.name_of(dataset));
    let line = format!("deltarice: {file}: {name}: left to HDF5: {reason}");
    let address = hdf5.quietly(|| hdf5.address_of(dataset)).flatten();
    if lock(&PRINTED).insert((line.clone(), address.map(|address| address.token))) {
        warn(line);
    }
}
