//! A virtual dataset's mappings, if the route can handle them. `virtual_read.rs` reads through them.

mod geometry;
mod search;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use super::Host;
use super::describe::{OLD_HEADER, UNDESCRIBED};
use super::outcome::{OrFallBack, Outcome, require};
use crate::hdf5::{Hid, Mapping, OpenFile};
pub(super) use geometry::{Share, long_axes};
pub(crate) use search::find_file;

/// With more mappings than this, HDF5 might run out of descriptors if it kept their sources open.
const MOST_KEPT_OPEN: usize = 64;

pub(super) struct VirtualLayout {
    pub(super) shape: Vec<usize>,
    pub(super) mappings: Vec<Mapping>,
    /// One element, in the dataset's type.
    pub(super) fill: Vec<u8>,
    pub(super) small_reads_in_a_row: AtomicUsize,
    pub(super) has_warned: AtomicBool,
}

/// One identifier of a virtual dataset.
pub(super) struct VirtualDataset {
    pub(super) layout: Arc<VirtualLayout>,
    /// For each mapping, the number of the source file that HDF5 keeps open, or 0 before the first
    /// read. Empty if there are too many mappings. See `Reader::keep_open`.
    pub(super) kept_open: Vec<AtomicU64>,
}

impl VirtualDataset {
    pub(super) fn new(layout: Arc<VirtualLayout>) -> Self {
        let count = Some(layout.mappings.len()).filter(|&count| count <= MOST_KEPT_OPEN);
        Self { kept_open: (0..count.unwrap_or(0)).map(|_| 0.into()).collect(), layout }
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
        require(hdf5.has.H5Pget_virtual_prefix, OLD_HEADER)?;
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
        Ok(Self { shape, mappings, fill, small_reads_in_a_row: 0.into(), has_warned: false.into() })
    }

    /// Its approximate size in memory.
    pub(super) fn footprint(&self) -> usize {
        (1 + self.mappings.len()) * 512
    }
}
