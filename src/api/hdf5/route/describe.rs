//! Asks HDF5 how a dataset is stored, and decides whether the route can serve it.

use std::ffi::{c_int, c_uint};

use super::api::{OwnedId, dims, query};
use super::copies::Hdf5;
use super::dataset_info::{Access, DatasetInfo, Descriptor};
use super::open_datasets::new_serial;
use crate::api::hdf5::{FILTER_ID, Hid};
use crate::base::memory::zeroed;
use crate::chunk::codec::Codec;
use crate::chunk::filter::Filter;
use crate::chunk::stored::allowed_sizes;
use crate::classic::SegmentLength;
use crate::direct::{ChunkCache, MAX_RANK, OrFallBack, Outcome, Storage, require};

/// The reason for declining when HDF5 refuses a question. Its own function will say what is wrong.
pub(super) const UNDESCRIBED: &str = "HDF5 could not describe the dataset";

pub(super) struct OpenFile {
    pub(super) handle: OwnedId,
    pub(super) is_writable: bool,
    is_swmr_reader: bool,
}

impl Hdf5 {
    pub(super) fn file_of(&self, dataset: Hid) -> Option<OpenFile> {
        const READ_WRITE: c_uint = 0x01;
        const SWMR_READ: c_uint = 0x40;
        let handle = self.api.own((self.api.H5Iget_file_id)(dataset))?;
        let intent = query(|intent| (self.api.H5Fget_intent)(handle.id, intent))?;
        let is_writable = intent & READ_WRITE != 0;
        Some(OpenFile { handle, is_writable, is_swmr_reader: intent & SWMR_READ != 0 })
    }

    pub(super) fn describe(&self, dataset: Hid, file: &OpenFile) -> Outcome<DatasetInfo> {
        let api = &self.api;
        let dcpl = api.own((api.H5Dget_create_plist)(dataset)).or_fall_back(UNDESCRIBED)?;
        let has_fletcher32 = self.has_fletcher32_after_us(dcpl.id).or_fall_back(
            "the dataset is virtual, or its filters are not this one alone or before fletcher32",
        )?;
        // HDF5's own functions will need the filter, and H5close makes it forget.
        self.host.add_filter(crate::api::hdf5::class())?;

        // Only HDF5 knows how much of a growing file it has seen. Under MPI all ranks must take part.
        require(!file.is_swmr_reader, "the file is open for SWMR reading")?;
        require(!self.is_mpi(file), "the file is open through MPI")?;
        // No filter mask says which chunks those are.
        let chunk_options = query(|options| (api.H5Pget_chunk_opts)(dcpl.id, options));
        require(chunk_options == Some(0), "chunks at the dataset's edge are stored unfiltered")?;
        let datatype = api.own((api.H5Dget_type)(dataset)).or_fall_back(UNDESCRIBED)?;
        require(
            self.is_plain_bytes(datatype.id),
            "the dataset's type has variable lengths or references",
        )?;

        let options = self.host.options(dcpl.id)?.1;
        let filter = Filter::from_cd_values(&options).or_else(|_| Filter::for_decoding(&options));
        let filter = filter.ok().or_fall_back("the dataset's options are not valid")?;
        let codec = Codec { filter, has_fletcher32 };
        let storage =
            self.storage(dataset, dcpl.id, datatype.id, codec).or_fall_back(UNDESCRIBED)?;
        let access = if file.is_writable {
            Access::Writable { obstacle: obstacle_to_writing(&storage, &options) }
        } else {
            let shape = self.shape_of(dataset).or_fall_back(UNDESCRIBED)?;
            Access::ReadOnly { shape, descriptor: self.descriptor(file, &storage) }
        };
        Ok(DatasetInfo { storage, access })
    }

    pub(super) fn is_mpi(&self, file: &OpenFile) -> bool {
        let get = self.api.H5Fget_mpi_atomicity;
        get.is_some_and(|get| query(|flag| get(file.handle.id, flag)).is_some())
    }

    pub(super) fn shape_of(&self, dataset: Hid) -> Option<Vec<usize>> {
        self.api.shape(self.api.own((self.api.H5Dget_space)(dataset))?.id)
    }

    /// The length to which each axis can grow. `usize::MAX` stands for no limit.
    pub(super) fn limits_of(&self, dataset: Hid) -> Option<Vec<usize>> {
        let space = self.api.own((self.api.H5Dget_space)(dataset))?;
        let mut limits = dims(&[]);
        let rank =
            (self.api.H5Sget_simple_extent_dims)(space.id, &mut dims(&[]), Some(&mut limits));
        Some(lengths(&limits[..usize::try_from(rank).ok()?]))
    }

    /// A chunk's length along each axis.
    pub(super) fn chunk_of(&self, dcpl: Hid) -> Option<Vec<usize>> {
        let mut chunk = dims(&[]);
        // SAFETY: `chunk` has room for the rank given.
        let rank = unsafe { (self.host.H5Pget_chunk)(dcpl, MAX_RANK as c_int, chunk.as_mut_ptr()) };
        Some(lengths(&chunk[..usize::try_from(rank).ok()?]))
    }

    fn storage(&self, dataset: Hid, dcpl: Hid, datatype: Hid, codec: Codec) -> Option<Storage> {
        let api = &self.api;
        let chunk = self.chunk_of(dcpl)?;
        let limits = self.limits_of(dataset).filter(|limits| limits.len() == chunk.len())?;
        let element_bytes = (self.host.H5Tget_size)(datatype);
        let chunk_bytes =
            chunk.iter().try_fold(element_bytes, |bytes, &length| bytes.checked_mul(length))?;
        (!chunk.is_empty() && (1..=u32::MAX as usize).contains(&chunk_bytes)).then_some(())?;

        let dapl = api.own((api.H5Dget_access_plist)(dataset))?;
        let mut chunk_cache = ChunkCache::default();
        (api.H5Pget_chunk_cache)(dapl.id, &mut chunk_cache.slots, &mut chunk_cache.bytes, &mut 0.0);
        Some(Storage {
            codec,
            chunk,
            element_bytes,
            limits,
            padding: self.padding(dcpl, datatype, element_bytes)?,
            chunk_cache,
            cache_id: new_serial(),
            bytes_looked_up: 0.into(),
        })
    }

    /// `None` unless the pipeline is our filter, alone or followed by `fletcher32`.
    fn has_fletcher32_after_us(&self, dcpl: Hid) -> Option<bool> {
        const FLETCHER32: c_int = 3;
        let count = (self.api.H5Pget_nfilters)(dcpl);
        let has = |index, wanted| self.host.filter_number(dcpl, index) == Some(wanted);
        ((1..=2).contains(&count) && has(0, FILTER_ID) && (count == 1 || has(1, FLETCHER32)))
            .then_some(count == 2)
    }

    /// The element with which HDF5 fills the part of a new chunk that lies past the dataset's edge.
    pub(super) fn padding(&self, dcpl: Hid, datatype: Hid, bytes: usize) -> Option<Vec<u8>> {
        const USER_DEFINED: c_int = 2;
        const NEVER: c_int = 1;
        let mut element = zeroed(bytes).ok()?;
        let is_used = query(|status| (self.api.H5Pfill_value_defined)(dcpl, status))?
            == USER_DEFINED
            && query(|time| (self.api.H5Pget_fill_time)(dcpl, time))? != NEVER;
        // SAFETY: `element` has the size of `datatype`.
        let failed = is_used
            && unsafe { (self.api.H5Pget_fill_value)(dcpl, datatype, element.as_mut_ptr()) } < 0;
        (!failed).then_some(element)
    }

    fn descriptor(&self, file: &OpenFile, storage: &Storage) -> Option<Descriptor> {
        let api = &self.api;
        let access = api.own((api.H5Fget_access_plist)(file.handle.id))?;
        let sec2 =
            api.defaults_like(access.id).filter(|list| (api.H5Pset_fapl_sec2)(list.id) >= 0)?;
        ((api.H5Pget_driver)(access.id) == (api.H5Pget_driver)(sec2.id)).then_some(())?;
        let handle = query(|handle| (api.H5Fget_vfd_handle)(file.handle.id, access.id, handle))?;
        // SAFETY: the driver sec2 gives the address of its descriptor, which lasts while the file is open.
        let number = *unsafe { handle.as_ref() }?;

        // Some versions of HDF5 count a user block in an address, and some do not.
        let creation = api.own((api.H5Fget_create_plist)(file.handle.id))?;
        let has_user_block = query(|size| (api.H5Pget_userblock)(creation.id, size))? != 0;
        // HDF5 can give wrong chunk offsets if the only unlimited axis is not the first.
        let unlimited = storage.limits.iter().filter(|&&limit| limit == usize::MAX).count();
        let has_wrong_chunk_offsets = unlimited == 1 && storage.limits[0] != usize::MAX;
        // A static host may have stored no segment length. Finding it takes the chunk's first
        // segment whole, so such a chunk is fetched.
        let lacks_length = matches!(
            &storage.codec.filter,
            Filter::Classic(options) if options.length() == SegmentLength::Automatic
        );
        let has_true_addresses = !(has_user_block || has_wrong_chunk_offsets || lacks_length);
        Some(Descriptor::new(number, has_true_addresses))
    }
}

fn obstacle_to_writing(storage: &Storage, options: &[u32]) -> Option<&'static str> {
    let has_right_size =
        allowed_sizes(options).is_none_or(|sizes| sizes.contains(&storage.chunk_bytes()));
    if Filter::from_cd_values(options).is_err()
        || !has_right_size
        || storage.codec.encoded_bound(storage.chunk_bytes()).is_err()
    {
        Some("the dataset's options do not suit its chunks")
    } else if storage.codec.filter.may_refuse_samples() {
        // It is for HDF5 to store a refused chunk raw, or to fail.
        Some("with a first tap other than 1 or -1, the encoder may refuse a chunk")
    } else if storage.limits.iter().zip(&storage.chunk).all(|(limit, chunk)| limit <= chunk) {
        // Recovering from a failed store takes a second chunk: see direct/store.rs. And after a store
        // that succeeds, HDF5 before 1.14 goes on reading such a dataset's fill value.
        Some("the dataset is a single chunk")
    } else {
        None
    }
}

fn lengths(dims: &[u64]) -> Vec<usize> {
    dims.iter().map(|&length| length.try_into().unwrap_or(usize::MAX)).collect()
}
