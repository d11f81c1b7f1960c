//! What the route remembers of a virtual dataset: its mappings, and what reads have found of its sources.

pub(super) mod geometry;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use super::Host;
use super::dataset_state::DatasetState;
use super::describe::UNDESCRIBED;
use super::outcome::{OrFallBack, Outcome, require};
use crate::hdf5::{Hid, Mapping, ObjectAddress, OpenFile};

/// What all identifiers of a virtual dataset share.
pub(super) struct VirtualLayout {
    pub(super) shape: Vec<usize>,
    /// Each with the number of its source, which is the same for mappings that have the same names.
    pub(super) mappings: Vec<(Mapping, usize)>,
    /// How many files the mappings name.
    pub(super) files: usize,
    /// One element, in the dataset's type.
    pub(super) fill: Vec<u8>,
    pub(super) experience: Mutex<Experience>,
}

/// One identifier of a virtual dataset.
pub(super) struct VirtualDataset {
    pub(super) layout: Arc<VirtualLayout>,
    /// The sources that HDF5 has been made to open. It keeps them while the identifier is open.
    pub(super) sources: Mutex<BTreeMap<usize, Source>>,
}

pub(super) enum Source {
    Unexamined,
    /// Only HDF5 reads it.
    Declined,
    Held {
        path: PathBuf,
        address: ObjectAddress,
        state: Arc<DatasetState>,
        is_checked: bool,
    },
}

/// What earlier reads have found, through any identifier of the virtual dataset.
#[derive(Default)]
pub(super) struct Experience {
    /// How many sources have come up since the last one that repaid being examined.
    pub(super) unrewarding: usize,
    /// Whether there were descriptors for all sources, of which HDF5 may hold some by now.
    pub(super) all_fitted: bool,
    pub(super) has_guessed_wrong: bool,
    pub(super) has_warned: bool,
}

impl VirtualDataset {
    pub(super) fn new(layout: Arc<VirtualLayout>) -> Self {
        Self { layout, sources: Mutex::default() }
    }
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
