//! Runs any dataset's filters on a chunk, without touching its file.
//!
//! HDF5 has no function for that. So the chunk is written to a like dataset in a file in memory, and
//! its stored bytes are read back.

use std::ffi::c_uint;

use super::identifier::OwnedId;
use super::lock::Hdf5;
use super::{DEFAULT, Hid};
use crate::base::error::Result;

/// A file in memory, with a dataset of one chunk. The dataset is closed first.
pub(super) struct Replica {
    pub(super) dataset: OwnedId,
    pub(super) _file: OwnedId,
}

impl Hdf5<'_> {
    /// A new, empty file. Any open `object` serves to find the class of access lists.
    pub(super) fn file_in_memory(self, object: Hid) -> Result<OwnedId> {
        const TRUNCATE: c_uint = 2;
        let failure = || self.failure("cannot make a file in memory");
        let access = self.file_of(object).and_then(|file| {
            self.defaults_like(self.own((self.H5Fget_access_plist)(file.handle.id))?.id)
        });
        let access = access.filter(|list| (self.H5Pset_fapl_core)(list.id, 1 << 16, 0) >= 0);
        let access = access.ok_or_else(failure)?;
        // HDF5 would load a file of this name, if there were one. The slash rules that out.
        // SAFETY: the name is a C string.
        let file =
            unsafe { (self.H5Fcreate)(c"deltarice/".as_ptr(), TRUNCATE, DEFAULT, access.id) };
        self.own(file).ok_or_else(failure)
    }

    /// A dataset of one chunk that stores the same bytes as a chunk of `dataset` would. `None` if its
    /// filters cannot be given the same options.
    pub(super) fn replica(self, dataset: Hid) -> Result<Option<Replica>> {
        let failure = || self.failure("cannot run its filters in memory");
        let dcpl = self.own((self.H5Dget_create_plist)(dataset)).ok_or_else(failure)?;
        if !self.filters_edge_chunks(dcpl.id) {
            return Ok(None);
        }
        let file = self.file_in_memory(dataset)?;
        let space = self.chunk_shape(dcpl.id).and_then(|shape| self.new_space(&shape));
        let datatype = self.type_of(dataset).and_then(|found| self.own((self.H5Tcopy)(found.id)));
        let (space, datatype) = space.zip(datatype).ok_or_else(failure)?;

        let wanted = self.all_options(dcpl.id)?;
        // At creation a filter may put values before its options, as bitshuffle does. The second
        // try leaves those out, so that they are there once.
        for _ in 0..2 {
            let created = (self.H5Dcreate_anon)(file.id, datatype.id, space.id, dcpl.id, DEFAULT);
            let Some(dataset) = self.own(created) else { break };
            let list = self.own((self.H5Dget_create_plist)(dataset.id)).ok_or_else(failure)?;
            let found = self.all_options(list.id)?;
            if found == wanted {
                return Ok(Some(Replica { dataset, _file: file }));
            }
            for ((filter, flags, wanted), (.., found)) in wanted.iter().zip(&found) {
                let added = found.len().saturating_sub(wanted.len()).min(wanted.len());
                self.set_options_of(dcpl.id, *filter, *flags, &wanted[added..])?;
            }
        }
        Ok(None)
    }

    /// Each filter's number, flags and options.
    pub(crate) fn all_options(self, dcpl: Hid) -> Result<Vec<(i32, c_uint, Vec<u32>)>> {
        let filters = self.filters(dcpl).take((self.H5Pget_nfilters)(dcpl).max(0) as usize);
        let describe =
            |filter| self.options_of(dcpl, filter).map(|(flags, values)| (filter, flags, values));
        filters.map(describe).collect()
    }
}
