//! Decides whether the direct route handles a read or a write, and if so makes it.

use std::cell::Cell;

use super::convert::Target;
use super::damage::find_damage;
use super::describe::{Access, UNDESCRIBED};
use super::explain::explain;
use super::history::CACHED;
use super::locate::FILE_CHANGED;
use super::open_datasets::{Known, dataset_state, look_up};
use super::outcome::{OrFallBack, Outcome, Unhandled, require};
use super::read::read;
use super::request::{Array, BAD_ARGUMENTS, OTHER_TYPE, Request, Selections};
use super::selection::Selection;
use super::storage::Storage;
use super::write::{ChunkWriter, require_enough_elements, whole_chunks};
use super::{Host, Transfer};
use crate::base::error::{Error, ErrorKind};
use crate::base::memory::guarded;
use crate::base::shared_array::{InputArray, SharedArray};
use crate::hdf5::{Hid, OpenDataset, SpaceSelection};
use crate::kernels::engine::Engine;

pub(crate) const OLD_ERROR_HANDLER: &str = "the program's error handler was set with H5Eset_auto1";
const MAY_BE_DIRTY: &str =
    "the file is open for writing, and HDF5's chunk cache may hold changes to the dataset";

impl Host<'_> {
    /// Whether the dataset is virtual.
    /// Falls back if it is not, and the route can handle none of its transfers.
    pub(crate) fn is_virtual(self, dataset: Hid) -> Outcome<bool> {
        self.reporting(dataset, || Ok(matches!(look_up(self, dataset)?, Known::Virtual(_))))
    }

    /// Reads the selected elements. `array` gets the number of bytes that the request reaches, and
    /// returns the caller's array. Only the selected elements are written.
    pub(crate) fn read<'a>(
        self,
        request: &Request<'_>,
        array: impl FnOnce(usize) -> Option<SharedArray<'a>>,
    ) -> Outcome {
        self.reporting(request.dataset, || {
            let state = match look_up(self, request.dataset)? {
                Known::Stored(state) => state,
                Known::Virtual(dataset) => {
                    return dataset.map_err(Unhandled::Fallback)?.read(self, request, array);
                }
            };
            let storage = &state.info.storage;
            let (info, dataset) = (&*state.info, request.dataset);
            // Every way to ask HDF5 about a chunk writes it out, if it is dirty in the cache.
            let is_clean =
                || !matches!(info.access, Access::Writable { .. }) || self.is_clean(dataset, info);
            require(is_clean(), MAY_BE_DIRTY)?;
            let Selections { in_file, in_array } = (request.selections)()?;
            // In any other file, HDF5 fetches each chunk, and no address is cached.
            let (has_same_shape, file) = match &info.access {
                Access::ReadOnly { shape, file } => (in_file.shape == *shape, file.as_ref()),
                Access::Live | Access::Writable { .. } => (true, None),
            };
            let selection = &self.selection(request, storage, in_file)?;
            require(has_same_shape, FILE_CHANGED)?;
            let is_cached = state.note_access(selection, |history| {
                history.favours_cache(storage, selection, !info.has_default_driver)
            });
            require(!is_cached || request.bypasses_cache, CACHED)?;

            let file = file.map_or(Ok(None), |file| file.unchanged(self, dataset))?;
            let Array { layout, conversion, bytes } =
                self.array(request, selection.bytes(), selection.element_bytes, in_array)?;
            let engine = Engine::default();
            // A signal handler may write to the dataset in the middle of the read.
            let was_written = Cell::new(false);
            let pause = &|| {
                (self.pause)() && {
                    was_written.set(!is_clean());
                    !was_written.get()
                }
            };
            let is_live = matches!(info.access, Access::Live);
            let outcome = read(
                &OpenDataset { file: file.as_deref(), is_live, pause, ..self.dataset(dataset) },
                &Transfer { storage, selection, layout: &layout, conversion, engine },
                &array(bytes).or_fall_back(BAD_ARGUMENTS)?,
            );
            require(!was_written.get(), MAY_BE_DIRTY)?;
            let has_irregular = outcome?;
            require(!(has_irregular && request.bypasses_cache), "a chunk has an irregular size")
        })
    }

    /// `array` is as for [`Host::read`]. Only the selected elements are read.
    pub(crate) fn write<'a>(
        self,
        request: &Request<'_>,
        array: impl FnOnce(usize) -> Option<InputArray<'a>>,
    ) -> Outcome {
        self.reporting(request.dataset, || {
            self.note_write(request.dataset);
            let state = dataset_state(self, request.dataset)?;
            let storage = &state.info.storage;
            match state.info.access {
                Access::Writable { obstacle: None } => {}
                Access::Writable { obstacle: Some(reason) } => return require(false, reason),
                Access::ReadOnly { .. } | Access::Live => {
                    return require(false, "the file is read-only");
                }
            }
            require_enough_elements(storage, request.most_elements)?;
            let Selections { in_file, in_array } = (request.selections)()?;
            let selection = &self.selection(request, storage, in_file)?;
            let is_cached =
                state.note_access(selection, |history| history.is_repeat(storage, selection));
            let whole = whole_chunks(storage, selection)?;
            require(!is_cached || request.bypasses_cache, CACHED)?;

            let Array { layout, conversion, bytes } =
                self.array(request, selection.bytes(), selection.element_bytes, in_array)?;
            // The conversions are written for reading.
            // Only a byte swap also works in the other direction.
            require(conversion.is_none_or(|each| each.target == Target::Swapped), OTHER_TYPE)?;
            let (layout, engine) = (&layout, Engine::default());
            let writer = ChunkWriter {
                transfer: Transfer { storage, selection, layout, conversion, engine },
                codec: storage.filters.ours(),
                array: array(bytes).or_fall_back(BAD_ARGUMENTS)?,
                whole,
            };
            let dataset = &self.dataset(request.dataset);
            Ok(writer.write_all(dataset, &writer.plan(dataset)?)?)
        })
    }

    /// After HDF5 has failed a read that the route left to it, returns the error of the damaged
    /// chunk, if there is one.
    pub(crate) fn find_damage(self, request: &Request<'_>) -> Option<Error> {
        let search = || -> Outcome<_> {
            let state = dataset_state(self, request.dataset)?;
            let storage = &state.info.storage;
            let selection = self.selection(request, storage, (request.selections)()?.in_file)?;
            Ok(find_damage(&self.dataset(request.dataset), storage, &selection))
        };
        let damage = self.hdf5.quietly(|| guarded(search))?.ok()??;
        Some(damage.within(self.hdf5.name_of(request.dataset)))
    }

    /// Runs `body`. An error gets the dataset's name,
    /// and a reason for falling back goes to `explain`.
    fn reporting<T>(self, dataset: Hid, body: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        match self.hdf5.quietly(|| guarded(body)).or_fall_back(OLD_ERROR_HANDLER)? {
            Err(Unhandled::Fallback(reason)) => {
                explain(*self.hdf5, dataset, reason);
                Err(Unhandled::Fallback(reason))
            }
            // Adding the dataset's name would allocate memory.
            Err(Unhandled::Failed(error)) if error.kind() != ErrorKind::Memory => {
                Err(error.within(self.hdf5.name_of(dataset)).into())
            }
            outcome => outcome,
        }
    }

    fn selection(
        self,
        request: &Request<'_>,
        storage: &Storage,
        in_file: SpaceSelection,
    ) -> Outcome<Selection> {
        let shape = self.hdf5.shape_of(request.dataset).or_fall_back(UNDESCRIBED)?;
        require(in_file.shape == shape, BAD_ARGUMENTS)?;
        Selection::new(storage, &shape, in_file.per_axis).or_fall_back(BAD_ARGUMENTS)
    }
}
