//! Decides whether the route takes a transfer, and hands it to `direct`.

use std::ffi::c_void;

use super::copies::Hdf5;
use super::dataset::OpenDataset;
use super::dataset_info::Access;
use super::describe::UNDESCRIBED;
use super::open_datasets::DatasetState;
use super::spaces::SpaceSelection;
use crate::api::foreign::{guarded, slice, write_only};
use crate::api::hdf5::Hid;
use crate::base::error::{Error, ErrorKind};
use crate::direct::{
    self, AccessHistory, ArrayLayout, Conversion, FILE_CHANGED, OrFallBack, Outcome, Selection,
    Storage, Target, Transfer, Unhandled, require,
};
use crate::kernels::engine::Engine;

pub(super) const OLD_ERROR_HANDLER: &str = "the program's error handler was set with H5Eset_auto1";
const CACHED: &str = "HDF5's chunk cache serves small, repeated transfers faster";
/// HDF5's own function will say what is wrong with them.
const BAD_ARGUMENTS: &str = "the selections or the buffer do not suit the dataset";

/// The caller's array, and with it the direction.
#[derive(Clone, Copy)]
pub(crate) enum Buffer {
    Read(*mut c_void),
    Write(*const c_void),
}

pub(crate) struct Selections {
    pub(crate) in_file: SpaceSelection,
    /// `None` if the array is just the selected elements.
    pub(crate) in_array: Option<SpaceSelection>,
}

pub(crate) struct Request<'a> {
    pub(crate) dataset: Hid,
    /// The type of the array's elements.
    pub(crate) datatype: Hid,
    pub(crate) buffer: Buffer,
    /// It is called only for a dataset that the route can serve.
    pub(crate) selections: &'a dyn Fn() -> Outcome<Selections>,
    /// Whether to serve it even if HDF5's cache might be quicker.
    pub(crate) bypasses_cache: bool,
    /// Whether HDF5's file descriptors mean the same to this library.
    pub(crate) shares_descriptors: bool,
    /// Runs the host's signal handlers, and returns whether to go on.
    pub(crate) pause: &'a dyn Fn() -> bool,
}

/// What a read and a write both need to know of the caller's array.
struct Array {
    layout: ArrayLayout,
    conversion: Option<Conversion>,
    bytes: usize,
}

impl Hdf5 {
    /// Declines a dataset of which the route can serve no transfer.
    pub(crate) fn can_serve(&self, dataset: Hid) -> Outcome {
        self.reporting(dataset, || self.dataset_state(dataset).map(drop))
    }

    /// Makes a transfer, or declines it.
    ///
    /// # Safety
    /// The buffer must have room for the array that the request describes, and nothing else may
    /// write to it meanwhile. No other thread may be using this copy of HDF5.
    pub(crate) unsafe fn serve(&self, request: &Request<'_>) -> Outcome {
        self.reporting(request.dataset, || {
            let state = self.dataset_state(request.dataset)?;
            match request.buffer {
                // SAFETY: the buffer has room for the array, and is this call's alone.
                Buffer::Read(start) => unsafe { self.read(&state, request, start) },
                // SAFETY: the buffer holds the array, and nothing writes to it meanwhile.
                Buffer::Write(start) => unsafe { self.write(&state, request, start) },
            }
        })
    }

    /// After HDF5 has failed a read that the route declined: the damaged chunk, if that was why.
    pub(crate) fn find_damage(&self, request: &Request<'_>) -> Option<Error> {
        let search = || -> Outcome<_> {
            let state = self.dataset_state(request.dataset)?;
            let storage = &state.info.storage;
            let selection = self.selection(request, storage, (request.selections)()?.in_file)?;
            self.with_dataset(request, storage, |dataset| {
                Ok(direct::find_damage(&dataset, storage, &selection))
            })
        };
        let damage = self.quietly(|| guarded(search))?.ok()??;
        Some(damage.within(self.name_of(request.dataset)))
    }

    /// Runs `body`. A failure gets the dataset's name, and a reason for declining is explained.
    fn reporting(&self, dataset: Hid, body: impl FnOnce() -> Outcome) -> Outcome {
        match self.quietly(|| guarded(body)).or_fall_back(OLD_ERROR_HANDLER)? {
            Ok(()) => Ok(()),
            Err(Unhandled::Fallback(reason)) => {
                self.explain(dataset, reason);
                Err(Unhandled::Fallback(reason))
            }
            // A name would take memory.
            Err(Unhandled::Failed(error)) if error.kind() == ErrorKind::Memory => Err(error.into()),
            Err(Unhandled::Failed(error)) => Err(error.within(self.name_of(dataset)).into()),
        }
    }

    /// # Safety
    /// `start` must have room for the request's array, and be this call's alone.
    unsafe fn read(
        &self,
        state: &DatasetState,
        request: &Request<'_>,
        start: *mut c_void,
    ) -> Outcome {
        let storage = &state.info.storage;
        // A chunk may be dirty in HDF5's cache, and every way to ask about it writes it out.
        let Access::ReadOnly { shape, descriptor } = &state.info.access else {
            return Err(Unhandled::Fallback(
                "the file is open for writing, so HDF5 makes its reads",
            ));
        };
        let Selections { in_file, in_array } = (request.selections)()?;
        let has_same_shape = in_file.shape == *shape;
        let selection = &self.selection(request, storage, in_file)?;
        require(has_same_shape, FILE_CHANGED)?;
        let is_cached = state.note_access(selection, |history| {
            history.favours_cache(storage, selection, descriptor.is_none())
        });
        require(!is_cached || request.bypasses_cache, CACHED)?;

        let file = match descriptor {
            // SAFETY: the dataset is open. `Dataset::pause` checks that again after any handler.
            Some(descriptor) if request.shares_descriptors => unsafe {
                descriptor.unchanged_file()?
            },
            _ => None,
        };
        self.with_dataset(request, storage, |dataset| {
            let Array { layout, conversion, bytes } =
                self.array(request, &dataset, selection, in_array)?;
            // SAFETY: the array has at least `bytes`, and is this call's alone.
            let array = unsafe { write_only(start, bytes) }.ok().or_fall_back(BAD_ARGUMENTS)?;
            let engine = Engine::default();
            let transfer = Transfer { storage, selection, layout: &layout, conversion, engine };
            direct::read(
                &OpenDataset { file: file.as_deref(), ..dataset },
                &transfer,
                &array.into(),
            )
        })
    }

    /// # Safety
    /// `start` must hold the request's array, and nothing may write to it meanwhile.
    unsafe fn write(
        &self,
        state: &DatasetState,
        request: &Request<'_>,
        start: *const c_void,
    ) -> Outcome {
        let storage = &state.info.storage;
        match state.info.access {
            Access::Writable { obstacle: None } => {}
            Access::Writable { obstacle: Some(reason) } => return Err(Unhandled::Fallback(reason)),
            Access::ReadOnly { .. } => return Err(Unhandled::Fallback("the file is read-only")),
        }
        let Selections { in_file, in_array } = (request.selections)()?;
        let selection = &self.selection(request, storage, in_file)?;
        let is_cached =
            state.note_access(selection, |history| history.is_repeat(storage, selection));
        let whole = direct::whole_chunks(storage, selection)?;
        require(!is_cached || request.bypasses_cache, CACHED)?;

        self.with_dataset(request, storage, |dataset| {
            let Array { layout, conversion, bytes } =
                self.array(request, &dataset, selection, in_array)?;
            // Only a change of byte order is its own inverse.
            let is_exact = conversion.is_none_or(|conversion| conversion.target == Target::Swapped);
            require(is_exact, "only HDF5 converts between these types")?;
            // SAFETY: the array has at least `bytes`, and nothing writes to it meanwhile.
            let array = unsafe { slice(start.cast(), bytes) }.ok().or_fall_back(BAD_ARGUMENTS)?;
            let engine = Engine::default();
            let transfer = Transfer { storage, selection, layout: &layout, conversion, engine };
            direct::write(&dataset, &transfer, whole, array)
        })
    }

    fn selection(
        &self,
        request: &Request<'_>,
        storage: &Storage,
        in_file: SpaceSelection,
    ) -> Outcome<Selection> {
        let shape = self.shape_of(request.dataset).or_fall_back(UNDESCRIBED)?;
        require(in_file.shape == shape, BAD_ARGUMENTS)?;
        Selection::new(storage, &shape, in_file.per_axis).or_fall_back(BAD_ARGUMENTS)
    }

    fn with_dataset<R>(
        &self,
        request: &Request<'_>,
        storage: &Storage,
        body: impl FnOnce(OpenDataset<'_>) -> Outcome<R>,
    ) -> Outcome<R> {
        let api = &self.api;
        let Request { dataset: id, pause, .. } = *request;
        let datatype = api.own((api.H5Dget_type)(id)).or_fall_back(UNDESCRIBED)?;
        body(OpenDataset { api, id, datatype: datatype.id, storage, file: None, pause })
    }

    fn array(
        &self,
        request: &Request<'_>,
        dataset: &OpenDataset<'_>,
        selection: &Selection,
        in_array: Option<SpaceSelection>,
    ) -> Outcome<Array> {
        let conversion = self.conversion(dataset.datatype, request.datatype);
        let conversion = conversion.or_fall_back("only HDF5 converts between these types")?;
        let layout = match in_array {
            Some(SpaceSelection { shape, per_axis }) => {
                ArrayLayout::new(&shape, per_axis, dataset.storage.element_bytes)
                    .or_fall_back(BAD_ARGUMENTS)?
            }
            None => ArrayLayout::dense(selection.bytes()),
        };
        require(layout.bytes == selection.bytes(), BAD_ARGUMENTS)?;
        let bytes = layout.extent.checked_mul(Conversion::growth(conversion));
        Ok(Array { layout, conversion, bytes: bytes.or_fall_back(BAD_ARGUMENTS)? })
    }
}

impl DatasetState {
    /// Asks `question` of the earlier transfers, and then adds this one to them.
    fn note_access(
        &self,
        selection: &Selection,
        question: impl FnOnce(&AccessHistory) -> bool,
    ) -> bool {
        // The history changes only the speed, so a lock that `fork` left held is not waited for.
        self.history.try_lock().is_ok_and(|mut history| {
            let answer = question(&history);
            history.record(&self.info.storage, selection);
            answer
        })
    }
}
