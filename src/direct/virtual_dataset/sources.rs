//! Decides which sources of a virtual dataset the route decodes, and opens them.
//!
//! HDF5 does not tell which file it uses for a source, so the route guesses and then checks. It opens
//! the file that the name leads to, makes HDF5 open the source, and closes its own identifier. If the
//! file has the same number when it is opened again, HDF5 has kept that very file open.
//!
//! So between reads only HDF5 holds the sources, and it releases them with the virtual dataset.
//!
//! Once the guess has proved right, further sources may be open only while they are read. That is done
//! if descriptors are short, and for speed if HDF5 cannot be holding an earlier file of the same name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, MutexGuard};

use super::find_file;
use crate::base::error::{Result, warn};
use crate::base::system::{has_spare_descriptors, is_same_file, path_from_bytes};
use crate::direct::dataset_state::DatasetState;
use crate::direct::describe::{Access, ReadOnlyFile, UNDESCRIBED};
use crate::direct::history::CACHED;
use crate::direct::open_datasets::dataset_state;
use crate::direct::outcome::{OrFallBack, Outcome, Unhandled, require};
use crate::direct::request::Request;
use crate::direct::selection::Selection;
use crate::direct::virtual_layout::geometry::{Share, are_congruent, project};
use crate::direct::virtual_layout::{Experience, Source, VirtualDataset, VirtualLayout};
use crate::direct::{Host, explain};
use crate::hdf5::{AxisSelection, Mapping, OpenFile, OwnedId};

/// The descriptors that sources must leave to the rest of the program. If not all sources fit, as many
/// again are left for those that only HDF5 can read.
const RESERVE: usize = 64;
/// A read of more sources than this need not keep them all open. Keeping one takes HDF5 0.3 ms.
const MANY: usize = 64;

/// HDF5's work is counted in decoded bytes, with this much more for each chunk.
const CHUNK_OVERHEAD: usize = 16 << 10;
/// HDF5 does this much work in the time that the route takes to open a source again.
const OPENING_WORK: usize = 512 << 10;
/// Examining a source takes as long as HDF5's read of a small share. So after this many sources that did
/// not repay it, small shares go to HDF5 unexamined. It is also how many sources check a guess.
const FIRST_EXAMINED: usize = 4;

const OTHER_FILE: &str = "its name may not lead to the file that HDF5 has for it";

pub(super) type OpenSource = (OwnedId, Arc<DatasetState>);

/// The sources, during one read.
pub(super) struct Sources<'a> {
    host: Host<'a>,
    request: &'a Request<'a>,
    known: MutexGuard<'a, BTreeMap<usize, Source>>,
    experience: MutexGuard<'a, Experience>,
    element_bytes: usize,
    /// Whether the sources are many, and HDF5 is not known to have opened a file before this read.
    may_skip_checks: bool,
    file: OpenFile,
    /// The absolute path of that file if it is certain, and the prefix for its sources.
    places: Option<(Option<PathBuf>, PathBuf)>,
    /// Whether HDF5 has the descriptors to hold every source.
    pub(super) all_fit: bool,
    /// A share of each new source, with its file, which must stay open until HDF5 has opened it too.
    pub(super) examined: Vec<(&'a Share<'a>, OpenFile)>,
}

pub(super) fn source_name(mapping: &Mapping) -> String {
    let file = String::from_utf8_lossy(&mapping.file);
    format!("its source {} in {file}", mapping.dataset.to_string_lossy())
}

/// The share's elements in its source, and that source's file if it has HDF5's default driver.
pub(super) fn select<'a>(
    share: &Share<'_>,
    state: &'a DatasetState,
) -> Outcome<(Selection, Option<&'a ReadOnlyFile>)> {
    const OTHER_SHAPE: &str = "the mapping does not have the source's shape";
    let Access::ReadOnly { shape, file } = &state.info.access else {
        return Err(Unhandled::Fallback("its file is open for writing, or for SWMR"));
    };
    let (Mapping { target, source, .. }, all) = (share.mapping, AxisSelection::whole(shape));
    let mapped = source.as_ref().unwrap_or(&all);
    require(!shape.contains(&0) && are_congruent(target, mapped), OTHER_SHAPE)?;
    let per_axis = project(&share.in_target, target, mapped)?;
    let selection = Selection::new(&state.info.storage, shape, per_axis);
    Ok((selection.or_fall_back(OTHER_SHAPE)?, file.as_ref()))
}

impl<'a> Sources<'a> {
    pub(super) fn new(
        host: Host<'a>,
        dataset: &'a VirtualDataset,
        request: &'a Request<'a>,
        shares: usize,
    ) -> Outcome<Self> {
        let locks = dataset.sources.try_lock().ok().zip(dataset.layout.experience.try_lock().ok());
        let (known, mut experience) =
            locks.or_fall_back("a signal handler or a fork has interrupted another read")?;
        let VirtualLayout { files, ref fill, .. } = *dataset.layout;
        let needed = if experience.all_fitted { shares.min(files) } else { files };
        let all_fit = has_spare_descriptors(needed + RESERVE);
        experience.all_fitted |= all_fit;
        Ok(Self {
            file: host.hdf5.file_of(request.dataset).or_fall_back(UNDESCRIBED)?,
            element_bytes: fill.len(),
            may_skip_checks: shares.min(files) > MANY,
            places: None,
            examined: Vec::new(),
            host,
            request,
            known,
            experience,
            all_fit,
        })
    }

    /// Falls back if the share is for HDF5. Otherwise estimates the work that HDF5 is spared.
    pub(super) fn choose(&mut self, share: &'a Share<'a>) -> Outcome<usize> {
        let has_room = || self.all_fit || has_spare_descriptors(2 * RESERVE);
        let has_checked_enough = self.may_skip_checks && self.examined.len() >= FIRST_EXAMINED;
        let (state, is_new) = match self.known.get(&share.source) {
            Some(Source::Declined) => return Err(Unhandled::Fallback("it was declined")),
            Some(Source::Held { state, .. }) => (state.clone(), false),
            None if has_checked_enough || !has_room() => return Ok(OPENING_WORK),
            _ => (self.examine(share)?, true),
        };
        let (storage, (selection, _)) = (&state.info.storage, select(share, &state)?);
        let work = selection.touched_chunks.saturating_mul(storage.chunk_bytes() + CHUNK_OVERHEAD);
        // Opening the source again costs about as much as fetching a whole chunk.
        let is_cached = state
            .note_access(&selection, |history| history.favours_cache(storage, &selection, !is_new));
        let pays = share.is_cut() || !is_cached && work >= OPENING_WORK;
        if pays {
            self.experience.unrewarding = 0;
        }
        // Reading a new source checks the guess, on which unchecked sources may depend.
        let is_wanted = is_new && (!is_cached || self.may_skip_checks || !self.all_fit);
        require(pays || is_wanted || self.request.bypasses_cache, CACHED).map(|()| work)
    }

    fn examine(&mut self, share: &'a Share<'a>) -> Outcome<Arc<DatasetState>> {
        let is_small = !share.is_cut() && share.count() * self.element_bytes < OPENING_WORK;
        let is_futile = is_small && self.experience.unrewarding >= FIRST_EXAMINED;
        self.experience.unrewarding += 1;
        if is_futile && self.all_fit && !self.request.bypasses_cache {
            if !self.known.contains_key(&share.source) {
                self.find(share.mapping)?; // For its warning.
            }
            return Err(Unhandled::Fallback(CACHED));
        }
        let path = self.find(share.mapping)?;
        if self.examined.is_empty() && self.may_skip_checks {
            // HDF5 numbers files as it opens them. So it has opened none since the virtual dataset's
            // if opening this source twice takes the next two numbers.
            let number = |id| Some(self.host.hdf5.address_of(id)?.file_number);
            let next = || number(self.open_at(share.mapping, &path)?.id);
            let wanted = number(self.request.dataset).map(|own| (own + 1, own + 2));
            self.may_skip_checks = wanted.is_some() && next().zip(next()) == wanted;
        }
        let (dataset, state) = self.open_new(share.mapping, &path)?;
        let found = self.host.hdf5.address_of(dataset.id).zip(self.host.hdf5.file_of(dataset.id));
        let (address, file) = found.or_fall_back(UNDESCRIBED)?;
        let held = Source::Held { path, address, state: state.clone(), is_checked: false };
        self.known.insert(share.source, held);
        // The dataset is closed first, so that HDF5 opens it with the user's chunk cache settings.
        self.examined.push((share, file));
        Ok(state)
    }

    /// Opens the source of a share that [`Self::choose`] has accepted.
    pub(super) fn open(&mut self, share: &Share<'_>) -> Outcome<OpenSource> {
        let Some(Source::Held { path, address, state, is_checked }) = self.known.get(&share.source)
        else {
            require(!self.known.contains_key(&share.source), OTHER_FILE)?;
            require(!self.experience.has_guessed_wrong, OTHER_FILE)?;
            let path = self.find(share.mapping)?;
            return self.open_new(share.mapping, &path);
        };
        let dataset = self.open_at(share.mapping, path);
        let dataset = dataset.filter(|each| self.host.hdf5.address_of(each.id) == Some(*address));
        self.experience.has_guessed_wrong |= dataset.is_none() && !is_checked;
        let opened = dataset.map(|dataset| (dataset, state.clone()));
        match self.known.get_mut(&share.source) {
            Some(Source::Held { is_checked, .. }) if opened.is_some() => *is_checked = true,
            _ => _ = self.known.insert(share.source, Source::Unexamined),
        }
        opened.or_fall_back(OTHER_FILE)
    }

    /// Notes that HDF5 is to read a share, and so to open its source. A failure is passed on.
    pub(super) fn leave<'b>(
        &mut self,
        share: &'b Share<'b>,
        why: Unhandled,
    ) -> Result<&'b Share<'b>> {
        let reason = match why {
            Unhandled::Failed(error) => return Err(error.within(source_name(share.mapping))),
            Unhandled::Fallback(reason) => reason,
        };
        let source = self.known.entry(share.source).or_insert(Source::Unexamined);
        if reason != CACHED && !matches!(source, Source::Declined) {
            if let Source::Unexamined = source {
                *source = Source::Declined;
            }
            let name = source_name(share.mapping);
            explain(*self.host.hdf5, self.request.dataset, format_args!("{name}: {reason}"));
        }
        Ok(share)
    }

    /// Where HDF5 would look for a mapping's file now.
    fn find(&mut self, mapping: &Mapping) -> Outcome<PathBuf> {
        let name = path_from_bytes(&mapping.file);
        if mapping.file == b"." || name.is_absolute() && name.is_file() {
            return Ok(name);
        }
        if self.places.is_none() {
            let prefix = self.host.hdf5.virtual_prefix(self.request.dataset);
            self.places = prefix.map(|prefix| (self.own_path(), path_from_bytes(&prefix)));
        }
        let Some((Some(holder), prefix)) = &self.places else {
            return Err(Unhandled::Fallback(OTHER_FILE));
        };
        find_file(&name, holder, "HDF5_VDS_PREFIX", prefix)
            .ok_or_else(|| self.warn(mapping, "is missing, so its part is the fill value"))
    }

    /// HDF5 looks for sources where the virtual dataset's file lay when it was opened, and does not
    /// tell where that was. `None` if the name that it was opened by no longer leads to it.
    fn own_path(&self) -> Option<PathBuf> {
        let Self { host: Host { hdf5, shares_descriptors, .. }, file, .. } = self;
        let name = path_from_bytes(&hdf5.path_of(file)?);
        let descriptor = hdf5.descriptor(file).filter(|_| *shares_descriptors)?;
        let open = descriptor.borrow(*hdf5, file.handle.id)?.metadata().ok()?;
        is_same_file(&open, &name.metadata().ok()?).then(|| std::path::absolute(name).ok())?
    }

    fn open_at(&self, mapping: &Mapping, path: &Path) -> Option<OwnedId> {
        let hdf5 = self.host.hdf5;
        if mapping.file == b"." {
            return hdf5.open_source(self.file.handle.id, mapping);
        }
        let file = hdf5.open_source_file(&self.file, path.as_os_str().as_encoded_bytes())?;
        hdf5.open_source(file.id, mapping)
    }

    /// Opens a source, and falls back unless the route handles it as it would any dataset.
    fn open_new(&mut self, mapping: &Mapping, path: &Path) -> Outcome<OpenSource> {
        let hdf5 = self.host.hdf5;
        let dataset = self.open_at(mapping, path).ok_or_else(|| {
            self.warn(mapping, "is missing or cannot be opened, so HDF5 may give fill values")
        })?;
        let shape = hdf5.shape_of(dataset.id).or_fall_back(UNDESCRIBED)?;
        let count =
            |lengths: &mut dyn Iterator<Item = usize>| lengths.fold(1, usize::saturating_mul);
        let is_short = match &mapping.source {
            Some(mapped) => mapped.iter().zip(&shape).any(|(each, &end)| each.bounds().end > end),
            None => {
                count(&mut shape.iter().copied())
                    < count(&mut mapping.target.iter().map(|each| each.len()))
            }
        };
        if is_short {
            self.warn(mapping, &format!("is too short: its shape is {shape:?}"));
        }
        let types = hdf5.type_of(dataset.id).zip(hdf5.type_of(self.request.dataset));
        require(
            types.is_some_and(|(a, b)| (hdf5.H5Tequal)(a.id, b.id) > 0),
            "it has another type",
        )?;
        let state = dataset_state(self.host, dataset.id)?;
        Ok((dataset, state))
    }

    /// Warns of a source for which HDF5 silently gives fill values, once for each virtual dataset.
    fn warn(&mut self, mapping: &Mapping, problem: &str) -> Unhandled {
        if !std::mem::replace(&mut self.experience.has_warned, true) {
            let (hdf5, dataset) = (self.host.hdf5, self.request.dataset);
            let (file, name) = (hdf5.file_name_of(dataset), hdf5.name_of(dataset));
            let source = source_name(mapping);
            warn(format_args!("deltarice: warning: {file}: {name}: {source} {problem}"));
        }
        Unhandled::Fallback("it cannot be opened")
    }
}
