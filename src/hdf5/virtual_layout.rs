//! A virtual dataset's mappings, and the calls that open and read its sources.

use std::ffi::{CString, c_int, c_uint, c_void};
use std::sync::OnceLock;

use super::axis_selection::AxisSelection;
use super::creation_list::FilterClass;
use super::file::OpenFile;
use super::identifier::OwnedId;
use super::lock::Hdf5;
use super::spaces::SpaceSelection;
use super::table::GetText;
use super::{DEFAULT, Hid, dims, query, text};
use crate::base::error::Result;
use crate::base::scratch::Scratch;
use crate::base::shared_array::SharedArray;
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

    pub(crate) fn open_source(self, file: Hid, mapping: &Mapping) -> Option<OwnedId> {
        // SAFETY: the name is a C string.
        self.own(unsafe { (self.H5Oopen)(file, mapping.dataset.as_ptr(), DEFAULT) })
    }

    /// Reads from a virtual dataset in order to make HDF5 open the sources that `space` touches.
    ///
    /// HDF5 opens them all before it reads from the first. So a filter that refuses to decode takes
    /// the place of `filter` meanwhile, and ends the read at the first chunk. It still encodes, because
    /// a read can evict a dirty chunk of a source that the program has open for writing.
    pub(crate) fn touch_sources(
        self,
        dataset: Hid,
        space: &OwnedId,
        filter: &'static FilterClass,
    ) -> Result<()> {
        static REPLACED: OnceLock<&FilterClass> = OnceLock::new();

        unsafe extern "C" fn refuse(
            flags: c_uint,
            count: usize,
            options: *const c_uint,
            bytes: usize,
            capacity: *mut usize,
            buffer: *mut *mut c_void,
        ) -> usize {
            const DECODE: c_uint = 0x100;
            let Some(class) = REPLACED.get().filter(|_| flags & DECODE == 0) else { return 0 };
            // SAFETY: these are HDF5's own arguments for a filter.
            unsafe { (class.filter)(flags, count, options, bytes, capacity, buffer) }
        }

        REPLACED.get_or_init(|| filter);
        let count = (self.H5Sget_select_npoints)(space.id).max(0) as usize;
        let described = self.type_of(dataset).zip(self.new_space(&[count]));
        let (datatype, in_array) = described.ok_or_else(|| self.failure("cannot open sources"))?;
        let mut elements = Scratch::new(count * (self.H5Tget_size)(datatype.id))?;
        let out = elements.as_mut_ptr().cast();
        // SAFETY: HDF5 copies the class, and `out` holds the selected elements.
        unsafe {
            (self.H5Zregister)(
                std::ptr::from_ref(&FilterClass { filter: refuse, ..*filter }).cast(),
            );
            (self.H5Dread)(dataset, datatype.id, in_array.id, space.id, DEFAULT, out);
        }
        self.register_filter(filter)
    }

    /// `H5Dread`. The elements for which HDF5 has no value stay as they are.
    pub(crate) fn read_spaces(
        self,
        dataset: Hid,
        datatype: Hid,
        [in_file, in_array]: &[OwnedId; 2],
        array: &mut SharedArray<'_>,
    ) -> Result<()> {
        let out = array.as_mut_ptr(self.reach(in_array, datatype)).cast();
        // SAFETY: the array holds the selected elements.
        let status =
            unsafe { (self.H5Dread)(dataset, datatype, in_array.id, in_file.id, DEFAULT, out) };
        self.check(status, "cannot read the dataset")
    }

    /// Sets the selected elements of an array of `datatype` to `value`, which has the dataset's type,
    /// or else to zero.
    pub(crate) fn fill(
        self,
        dataset: Hid,
        value: Option<&[u8]>,
        datatype: Hid,
        in_array: &OwnedId,
        array: &mut SharedArray<'_>,
    ) -> Result<()> {
        let stored = self.type_of(dataset).ok_or_else(|| self.failure("cannot get its type"))?;
        assert!(value.is_none_or(|value| value.len() == (self.H5Tget_size)(stored.id)));
        let value = value.map_or(std::ptr::null(), <[u8]>::as_ptr);
        let out = array.as_mut_ptr(self.reach(in_array, datatype)).cast();
        // SAFETY: `value` is null or one element, and the array holds the selected ones.
        let status = unsafe { (self.H5Dfill)(value.cast(), stored.id, out, datatype, in_array.id) };
        self.check(status, "cannot write the fill value")
    }

    /// The bytes of an array up to the end of its selection's bounding box.
    fn reach(self, space: &OwnedId, datatype: Hid) -> usize {
        let mut last = dims(&[]);
        assert!((self.H5Sget_select_bounds)(space.id, &mut dims(&[]), &mut last) >= 0);
        let axes = self.shape(space.id).into_iter().flatten().zip(last);
        let before = axes.fold(0, |before, (length, last)| before * length + last as usize);
        (before + 1) * (self.H5Tget_size)(datatype)
    }

    /// Reads a selection through HDF5's pipeline, into `out` in C order.
    #[cfg_attr(not(feature = "hdf5"), allow(dead_code))]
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
