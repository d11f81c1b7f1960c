//! The direct route on a host's HDF5. C, Rust and Python all come to [`Hdf5::serve`].

mod api;
pub(crate) mod copies;
mod dataset;
mod dataset_info;
mod drop_in;
mod quiet;
mod spaces;
mod types;

use std::ffi::c_void;
use std::ops::Range;

pub(crate) use copies::Hdf5;
#[cfg(feature = "hdf5-sys")]
pub(super) use drop_in::Arguments;
pub(crate) use spaces::SpaceSelection;

use super::Hid;
use crate::base::error::{ErrorKind, Result, without_panic};
use crate::base::system::BorrowedFile;
use crate::base::write_only::WriteOnly;
use crate::direct::{self, ArrayLayout, Conversion, Destination, Selection, Target, Transfer};
use crate::ffi::foreign::slice;
use crate::kernels::engine::Engine;
use dataset::OpenDataset;
use dataset_info::DatasetState;

/// The caller's array, and with it the direction.
#[derive(Clone, Copy)]
pub(crate) enum Buffer {
    Read(*mut c_void),
    Write(*const c_void),
}

pub(crate) struct Request<'a> {
    pub(crate) dataset: Hid,
    /// The type of the array's elements.
    pub(crate) datatype: Hid,
    pub(crate) buffer: Buffer,
    /// Gives what is selected of the dataset, and of the array unless that is all of it. It is
    /// called only for a dataset that the route can serve.
    pub(crate) selections: &'a dyn Fn() -> Option<(SpaceSelection, Option<SpaceSelection>)>,
    /// Whether to serve it even if HDF5's cache might be quicker.
    pub(crate) bypasses_cache: bool,
    /// Whether HDF5's file descriptors mean the same to this library.
    pub(crate) shares_descriptors: bool,
    /// Runs the host's signal handlers, and returns whether to go on.
    pub(crate) pause: &'a dyn Fn() -> bool,
}

impl Hdf5 {
    /// Whether the route can serve some transfers of this dataset.
    pub(crate) fn can_serve(&self, dataset: Hid) -> bool {
        self.quietly(|| self.known(dataset)).flatten().is_some_and(|known| known.is_some())
    }

    /// Makes a transfer, or returns false to leave it to HDF5. The only error is a damaged chunk.
    ///
    /// # Safety
    /// The buffer must have room for the array that the request describes, and nothing else may
    /// write to it meanwhile. No other thread may be using this copy of HDF5.
    pub(crate) unsafe fn serve(&self, request: &Request<'_>) -> Result<bool> {
        let attempt = || {
            let known = self.known(request.dataset)?;
            // SAFETY: the buffer has room for the array, and is this call's alone.
            unsafe { self.transfer((*known).as_ref()?, request) }
        };
        match self.quietly(|| without_panic(|| attempt().transpose())) {
            Some(Ok(Some(()))) => Ok(true),
            Some(Err(error)) if error.kind() == ErrorKind::Damaged => {
                Err(error.within(self.name_of(request.dataset)))
            }
            _ => Ok(false),
        }
    }

    /// # Safety
    /// The buffer must have room for the array, and nothing else may write to it meanwhile.
    unsafe fn transfer(&self, known: &DatasetState, request: &Request<'_>) -> Option<Result<()>> {
        let (api, storage) = (&self.api, &known.description.storage);
        let (in_file, in_array) = (request.selections)()?;
        let shape = api.shape(api.own((api.H5Dget_space)(request.dataset))?.id)?;
        let selection = &Selection::new(storage, &shape, in_file.per_axis)
            .filter(|_| in_file.shape == shape)?;
        let is_read = matches!(request.buffer, Buffer::Read(_));
        let record_visit =
            || known.history.try_lock().map(|mut history| history.record(storage, selection)).ok();
        let is_for_hdf5 = |history: &direct::AccessHistory| match is_read {
            true => history.favours_cache(storage, selection),
            false => history.is_repeat(storage, selection),
        };
        if (!is_read && !direct::covers_a_chunk(storage, selection))
            || (!request.bypasses_cache
                && known.history.try_lock().is_ok_and(|history| is_for_hdf5(&history)))
        {
            record_visit();
            return None;
        }

        let stored_type = api.own((api.H5Dget_type)(request.dataset))?;
        let conversion = self.conversion(stored_type.id, request.datatype)?;
        let layout = &match in_array {
            Some(SpaceSelection { shape, per_axis }) => {
                ArrayLayout::new(&shape, per_axis, storage.element_bytes)?
            }
            None => ArrayLayout::dense(selection.bytes()),
        };
        let bytes = layout
            .extent
            .checked_mul(Conversion::growth(conversion))
            .filter(|_| layout.bytes == selection.bytes())?;
        let descriptor =
            known.description.descriptor.filter(|_| is_read && request.shares_descriptors);
        // SAFETY: the dataset is open, so its file is. `pause` checks that again after any handler.
        let file = descriptor.and_then(|descriptor| unsafe {
            BorrowedFile::new(descriptor, storage.cache_id.is_some())
        });
        let dataset = OpenDataset {
            api,
            id: request.dataset,
            datatype: stored_type.id,
            storage,
            file: file.as_deref(),
            pause: request.pause,
        };
        let transfer =
            Transfer { storage, selection, layout, conversion, engine: Engine::default() };
        match request.buffer {
            Buffer::Read(start) => {
                let array = Array { start: std::ptr::NonNull::new(start)?.as_ptr().cast(), bytes };
                Some(direct::read(&dataset, &transfer, &array).inspect(|()| _ = record_visit()))
            }
            Buffer::Write(start) => {
                // Only a change of byte order is its own inverse.
                conversion
                    .is_none_or(|conversion| conversion.target == Target::Swapped)
                    .then_some(())?;
                // SAFETY: the array has at least `bytes`, and nothing writes to it meanwhile.
                let array = unsafe { slice(start.cast(), bytes) }.ok()?;
                Some(direct::write(&dataset, &transfer, array))
            }
        }
    }

    fn name_of(&self, dataset: Hid) -> String {
        let mut name = [0; 256];
        // SAFETY: the size is that of `name`. HDF5 cuts a longer one short.
        let len = self
            .quietly(|| unsafe { (self.api.H5Iget_name)(dataset, name.as_mut_ptr(), name.len()) });
        match len {
            Some(len @ 1..) => {
                String::from_utf8_lossy(&name[..(len as usize).min(name.len() - 1)]).into()
            }
            _ => "a dataset".into(),
        }
    }
}

/// The caller's memory, into which a read goes.
struct Array {
    start: *mut u8,
    bytes: usize,
}

// SAFETY: threads are lent spans that do not overlap. See `with`.
unsafe impl Sync for Array {}

impl Destination for Array {
    fn with(&self, span: Range<usize>, write: &mut dyn FnMut(WriteOnly<'_, u8>)) {
        assert!(span.start <= span.end && span.end <= self.bytes);
        // SAFETY: the span is within the array. Each selected byte lies in one part of one chunk,
        // which one thread decodes, and has a place of its own in the array.
        let slots = unsafe {
            std::slice::from_raw_parts_mut(self.start.add(span.start).cast(), span.len())
        };
        write(WriteOnly::uninitialised(slots).within_output_of(self.bytes));
    }
}
