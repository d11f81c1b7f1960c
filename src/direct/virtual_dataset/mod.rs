//! Virtual datasets: their mappings, if the route can handle them, and reads through those.

mod geometry;
mod read;
mod search;
mod sources;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use super::Host;
use super::describe::UNDESCRIBED;
use super::outcome::{OrFallBack, Outcome, require};
use crate::base::error::{Error, Result};
use crate::base::system::require_descriptors;
use crate::hdf5::{Hdf5, Hid, Mapping, OpenFile};
pub(crate) use search::find_file;
use sources::{Experience, Source};

/// What all identifiers of a virtual dataset share.
pub(super) struct VirtualLayout {
    shape: Vec<usize>,
    /// Each with the number of its source, which is the same for mappings that have the same names.
    mappings: Vec<(Mapping, usize)>,
    /// How many files the mappings name.
    files: usize,
    /// One element, in the dataset's type.
    fill: Vec<u8>,
    experience: Mutex<Experience>,
}

/// One identifier of a virtual dataset.
pub(super) struct VirtualDataset {
    layout: Arc<VirtualLayout>,
    /// The sources that HDF5 has been made to open. It keeps them while the identifier is open.
    sources: Mutex<BTreeMap<usize, Source>>,
}

impl VirtualDataset {
    pub(super) fn new(layout: Arc<VirtualLayout>) -> Self {
        Self { layout, sources: Mutex::default() }
    }
}

/// To be called after HDF5 has read from a virtual dataset. HDF5 gives fill values, and no error, for
/// a source that it had no descriptor for. It keeps the other sources open, so none is free now.
pub(crate) fn check_descriptors() -> Result<()> {
    require_descriptors().map_err(|error| {
        let what = "HDF5 has run out of file descriptors for the virtual dataset's sources: raise \
                    `ulimit -n`";
        Error::system(what, &error)
    })
}

/// [`check_descriptors`], after HDF5 has read from a dataset that need not be virtual.
pub(crate) fn check_fallback(hdf5: Hdf5<'_>, dataset: Hid) -> Result<()> {
    let Err(error) = check_descriptors() else { return Ok(()) };
    let dcpl = hdf5.own((hdf5.H5Dget_create_plist)(dataset));
    if dcpl.is_some_and(|dcpl| hdf5.is_virtual(dcpl.id)) { Err(error) } else { Ok(()) }
}

impl VirtualLayout {
    pub(super) fn describe(
        host: Host<'_>,
        dataset: Hid,
        dcpl: Hid,
        file: &OpenFile,
    ) -> Outcome<Self> {
        let hdf5 = *host.hdf5;
        // HDF5 opens the sources in the same way as the virtual dataset's file.
        require(
            !file.is_writable && !file.is_swmr_reader && hdf5.descriptor(file).is_some(),
            "the virtual dataset's file is open for writing, for SWMR or with another driver",
        )?;
        hdf5.register_filter(host.filter)?;
        let datatype = hdf5.type_of(dataset).or_fall_back(UNDESCRIBED)?;
        let fill = hdf5.is_plain_bytes(datatype.id).then(|| hdf5.fill_value(dcpl, datatype.id));
        let fill = fill.flatten().or_fall_back(
            "the virtual dataset has no fill value, or a type with variable lengths or references",
        )?;
        let mappings = hdf5.mappings(dcpl).or_fall_back(
            "a mapping of the virtual dataset is unlimited, or is an irregular union",
        )?;
        let shape = hdf5.shape_of(dataset).filter(|shape| !shape.is_empty());
        let shape = shape.or_fall_back("the virtual dataset is a scalar")?;
        require(
            mappings.iter().all(|each| each.target.len() == shape.len())
                && geometry::are_disjoint(&mappings, shape.len()),
            "the virtual dataset's mappings overlap, or are too many to tell",
        )?;
        let files = mappings.iter().map(|each| &each.file).collect::<BTreeSet<_>>().len();
        let mut numbers = BTreeMap::new();
        let names = mappings.iter().map(|each| (&each.file, &each.dataset)).zip(0..);
        let sources: Vec<_> = names.map(|(name, at)| *numbers.entry(name).or_insert(at)).collect();
        let mappings = mappings.into_iter().zip(sources).collect();
        Ok(Self { shape, mappings, files, fill, experience: Mutex::default() })
    }

    /// Its approximate size in memory.
    pub(super) fn footprint(&self) -> usize {
        (1 + self.mappings.len()) * 512
    }
}
