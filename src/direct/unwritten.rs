//! Knows which datasets of writable files have no dirty chunk, in a host that reports each opening
//! of a dataset and each write.
//!
//! HDF5 cannot be asked. But a dataset's chunk cache starts empty when its first identifier is
//! opened, and only a write or a resize makes a chunk dirty.

use std::collections::BTreeMap;

use crate::hdf5::{Hdf5, Hid, ObjectAddress};

/// Each opening looks at every open dataset of the process. With more than this, none is trusted.
const MOST_OPEN: usize = 1000;

struct Identifier {
    /// The dataset whose chunks it can make or keep dirty. `None` if that may be any dataset: HDF5
    /// holds the sources of a virtual one open, with no identifiers.
    reach: Option<ObjectAddress>,
    is_unwritten: bool,
}

impl Identifier {
    fn new(hdf5: Hdf5<'_>, dataset: Hid) -> Self {
        let dcpl = hdf5.own((hdf5.H5Dget_create_plist)(dataset));
        let reach = dcpl.filter(|dcpl| !hdf5.is_virtual(dcpl.id));
        Self { reach: reach.and_then(|_| hdf5.address_of(dataset)), is_unwritten: false }
    }
}

/// Any entry may be dropped at any time: an identifier that has none is not trusted.
#[derive(Default)]
pub(super) struct Unwritten(BTreeMap<Hid, Identifier>);

impl Unwritten {
    pub(super) fn contains(&self, dataset: Hid) -> bool {
        self.0.get(&dataset).is_some_and(|known| known.is_unwritten)
    }

    /// Trusts a new identifier, if all the others that can reach its dataset are trusted.
    pub(super) fn note_opened(&mut self, hdf5: Hdf5<'_>, dataset: Hid) {
        let Some(mut open) = hdf5.open_datasets(MOST_OPEN) else { return };
        open.sort_unstable();
        self.0.retain(|id, _| open.binary_search(id).is_ok());
        let mut new = Identifier::new(hdf5, dataset);
        new.is_unwritten = new.reach.is_some()
            && open.into_iter().filter(|&id| id != dataset).all(|id| {
                let other = self.0.entry(id).or_insert_with(|| Identifier::new(hdf5, id));
                other.is_unwritten || (other.reach.is_some() && other.reach != new.reach)
            });
        self.0.insert(dataset, new);
    }

    pub(super) fn note_write(&mut self, hdf5: Hdf5<'_>, dataset: Hid) {
        if !self.0.values().any(|known| known.is_unwritten) || !hdf5.is_dataset(dataset) {
            return;
        }
        if self.0.len() > 2 * MOST_OPEN {
            self.0.retain(|_, known| known.is_unwritten);
        }
        let reach = self.0.entry(dataset).or_insert_with(|| Identifier::new(hdf5, dataset)).reach;
        for known in self.0.values_mut().filter(|known| reach.is_none() || known.reach == reach) {
            known.is_unwritten = false;
        }
    }
}
