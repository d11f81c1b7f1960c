//! A virtual dataset's mappings, and the calls that open and read its sources.

use std::ffi::{CString, c_int, c_uint};

use super::axis_selection::AxisSelection;
use super::file::OpenFile;
use super::identifier::OwnedId;
use super::lock::Hdf5;
use super::spaces::SpaceSelection;
use super::table::GetText;
use super::{DEFAULT, Hid, query, text};
use crate::base::error::Result;
use crate::base::write_only::WriteOnly;

/// Which elements of a virtual dataset come from which elements of a source.
pub(crate) struct Mapping {
    /// What is selected along each axis of the virtual dataset.
    pub(crate) target: Vec<AxisSelection>,
    /// The same for the source. `None` for all of it, whatever its shape.
    pub(crate) source: Option<Vec<AxisSelection>>,
    pub(crate) file: Vec<u8>,
    pub(crate) dataset: CString,
}

impl Hdf5<'_> {
    pub(crate) fn is_virtual(self, dcpl: Hid) -> bool {
        const VIRTUAL: c_int = 3;
        (self.H5Pget_layout)(dcpl) == VIRTUAL
    }

    /// The mappings that select something. `None` if one of them is unlimited, or is not every
    /// combination of some coordinates along each axis.
    pub(crate) fn mappings(self, dcpl: Hid) -> Option<Vec<Mapping>> {
        const NOTHING: c_int = 0;
        const ALL: c_int = 3;
        let mut mappings = Vec::new();
        for at in 0..query(|count| (self.H5Pget_virtual_count)(dcpl, count))? {
            let target = self.own((self.H5Pget_virtual_vspace)(dcpl, at))?;
            if (self.H5Sget_select_type)(target.id) == NOTHING {
                continue;
            }
            let source = self.own((self.H5Pget_virtual_srcspace)(dcpl, at))?;
            let is_all = (self.H5Sget_select_type)(source.id) == ALL;
            let name = |get: GetText| {
                // SAFETY: `text` passes a buffer with its size.
                let mut name = text(|buffer, size| unsafe { get(dcpl, at, buffer, size) })?;
                // In a mapping of a fixed size, a percent sign can only be part of `%%`, which
                // stands for one.
                let mut is_escape = false;
                name.retain(|&byte| {
                    is_escape = byte == b'%' && !is_escape;
                    !is_escape
                });
                Some(name)
            };
            mappings.push(Mapping {
                target: self.space_selection(target.id)?.per_axis,
                source: if is_all { None } else { Some(self.space_selection(source.id)?.per_axis) },
                file: name(self.H5Pget_virtual_filename)?,
                dataset: CString::new(name(self.H5Pget_virtual_dsetname)?).ok()?,
            });
        }
        Some(mappings)
    }

    /// The prefix for source files that HDF5 settled on when it opened the dataset. It may be empty.
    pub(crate) fn virtual_prefix(self, dataset: Hid) -> Option<Vec<u8>> {
        let dapl = self.own((self.H5Dget_access_plist)(dataset))?;
        // SAFETY: `text` passes a buffer with its size.
        text(|buffer, size| unsafe { (self.H5Pget_virtual_prefix)(dapl.id, buffer, size) })
    }

    /// Opens a file for reading, with the access list that HDF5 uses for the sources of `holder`.
    pub(crate) fn open_source_file(self, holder: &OpenFile, path: &[u8]) -> Option<OwnedId> {
        const READ_ONLY: c_uint = 0;
        const CLOSE_WEAKLY: c_int = 1;
        let fapl = self.own((self.H5Fget_access_plist)(holder.handle.id))?;
        ((self.H5Pset_fclose_degree)(fapl.id, CLOSE_WEAKLY) >= 0).then_some(())?;
        let path = CString::new(path).ok()?;
        // SAFETY: the path is a C string.
        self.own(unsafe { (self.H5Fopen)(path.as_ptr(), READ_ONLY, fapl.id) })
    }

    /// `Ok(None)` if the file has no object of the mapping's name.
    pub(crate) fn open_source(self, file: Hid, mapping: &Mapping) -> Result<Option<OwnedId>> {
        let name = mapping.dataset.as_ptr();
        // SAFETY: the name is a C string.
        if let Some(object) = self.own(unsafe { (self.H5Oopen)(file, name, DEFAULT) }) {
            return Ok(Some(object));
        }
        let failure = self.failure("cannot open a source");
        // SAFETY: the same.
        let exists = unsafe { (self.H5Oexists_by_name)(file, name, DEFAULT) } > 0;
        if exists { Err(failure) } else { Ok(None) }
    }

    /// Reads a selection through HDF5's pipeline, into `out` in C order.
    pub(crate) fn read_selection(
        self,
        dataset: Hid,
        datatype: Hid,
        selection: &SpaceSelection,
        mut out: WriteOnly<'_, u8>,
    ) -> Result<()> {
        let lengths: Vec<_> = selection.per_axis.iter().map(AxisSelection::len).collect();
        assert_eq!(out.len(), lengths.iter().product::<usize>() * (self.H5Tget_size)(datatype));
        let spaces = self.new_space(&lengths).zip(self.space_with(selection));
        let (in_memory, in_file) = spaces.ok_or_else(|| self.failure("cannot select elements"))?;
        let out = out.as_mut_ptr().cast();
        // SAFETY: `out` has the size of the selected elements.
        let status =
            unsafe { (self.H5Dread)(dataset, datatype, in_memory.id, in_file.id, DEFAULT, out) };
        self.check(status, "cannot read elements")
    }
}
