//! What is known of an open dataset. Asking HDF5 for all of it takes longer than a small read.

use std::ffi::{c_int, c_uint};
use std::sync::{Arc, Mutex};

use super::api::{ObjectInfo, OwnedId, dims, query};
use super::copies::{Hdf5, new_serial};
use crate::base::memory::zeroed;
use crate::chunk::codec::Codec;
use crate::chunk::filter::Filter;
use crate::chunk::stored::allowed_sizes;
use crate::classic::SegmentLength;
use crate::direct::{AccessHistory, Cache, MAX_RANK, Storage};
use crate::ffi::hdf5::{FILTER_ID, Hid};

// Bits of a file's intent.
const READ_WRITE: c_uint = 0x01;
const SWMR_READ: c_uint = 0x40;

/// A dataset that the route can serve.
pub(super) struct DatasetInfo {
    pub(super) storage: Storage,
    /// HDF5's own descriptor of the file, if the chunks can be read through it. It is only a
    /// number: the file cannot close while the dataset is open, and this is used only then.
    pub(super) descriptor: Option<c_int>,
}

/// One identifier of such a dataset.
pub(super) struct DatasetState {
    pub(super) description: Arc<DatasetInfo>,
    pub(super) history: Mutex<AccessHistory>,
}

/// By epoch and identifier. `None` is a dataset that the route cannot serve.
static BY_IDENTIFIER: Cache<Option<DatasetState>> = Cache::new(4 << 20);
/// By epoch, file number and address, in files that cannot change. A program that opens a dataset
/// anew for each read gets a new identifier each time.
static BY_ADDRESS: Cache<DatasetInfo> = Cache::new(1 << 20);

impl Hdf5 {
    pub(super) fn known(&self, dataset: Hid) -> Option<Arc<Option<DatasetState>>> {
        let epoch = self.epoch()?;
        let key = [epoch, dataset as u64, 0, 0];
        BY_IDENTIFIER.get(key).or_else(|| {
            // An identifier that is not a dataset's now may become one later, so it is not kept.
            self.has_dataset(dataset).then_some(())?;
            let description = self.description(epoch, dataset);
            let known = description
                .map(|description| DatasetState { description, history: Mutex::default() });
            let bytes = if known.is_some() { AccessHistory::MOST_BYTES } else { 0 };
            Some(BY_IDENTIFIER.insert(key, known, bytes))
        })
    }

    fn description(&self, epoch: u64, dataset: Hid) -> Option<Arc<DatasetInfo>> {
        let file = self.api.own((self.api.H5Iget_file_id)(dataset))?;
        let intent = query(|intent| (self.api.H5Fget_intent)(file.id, intent))?;
        let is_frozen = intent & (READ_WRITE | SWMR_READ) == 0;
        let key = is_frozen
            .then(|| self.address_of(dataset))
            .flatten()
            .map(|[file, low, high]| [epoch, file, low, high]);
        key.and_then(|key| BY_ADDRESS.get(key)).or_else(|| {
            let description = self.describe(dataset, &file, intent)?;
            Some(match key {
                Some(key) => BY_ADDRESS.insert(key, description, 1 << 10),
                None => Arc::new(description),
            })
        })
    }

    /// The file's number, which is new for each opening of it, and the object's place in the file.
    fn address_of(&self, dataset: Hid) -> Option<[u64; 3]> {
        const BASIC_FIELDS: c_uint = 1;
        let mut info: ObjectInfo = [0; _];
        let get = self.api.H5Oget_info3.or(self.api.H5Oget_info2)?;
        (get(dataset, &mut info, BASIC_FIELDS) >= 0).then_some([info[0], info[1], info[2]])
    }

    fn describe(&self, dataset: Hid, file: &OwnedId, intent: c_uint) -> Option<DatasetInfo> {
        let (api, host) = (&self.api, &self.host);
        let dcpl = api.own((api.H5Dget_create_plist)(dataset))?;
        let has_fletcher32 = self.has_fletcher32_after_us(dcpl.id)?;
        // HDF5's own functions will need the filter, and H5close makes it forget.
        host.add_filter(crate::ffi::hdf5::class()).ok()?;

        // Under SWMR only HDF5 knows what it has seen so far. Under MPI all ranks must take part.
        // Chunks at the edge may be stored unfiltered, and no filter mask says so.
        let is_mpi =
            api.H5Fget_mpi_atomicity.is_some_and(|get| query(|flag| get(file.id, flag)).is_some());
        let skips_edges = query(|options| (api.H5Pget_chunk_opts)(dcpl.id, options))? != 0;
        let datatype = api.own((api.H5Dget_type)(dataset))?;
        if intent & SWMR_READ != 0 || is_mpi || skips_edges || !self.is_plain_bytes(datatype.id) {
            return None;
        }

        let (mut chunk, mut limits) = (dims(&[]), dims(&[]));
        // SAFETY: `chunk` has room for the rank given.
        let rank = unsafe { (host.H5Pget_chunk)(dcpl.id, MAX_RANK as c_int, chunk.as_mut_ptr()) };
        let (rank, space) = (usize::try_from(rank).ok()?, api.own((api.H5Dget_space)(dataset))?);
        ((api.H5Sget_simple_extent_dims)(space.id, &mut dims(&[]), Some(&mut limits))
            == rank as c_int)
            .then_some(())?;
        let [chunk, limits] = [chunk, limits].map(|all| {
            all[..rank]
                .iter()
                .map(|&length| length.try_into().unwrap_or(usize::MAX))
                .collect::<Vec<_>>()
        });
        let element_bytes = (host.H5Tget_size)(datatype.id);
        let chunk_bytes =
            chunk.iter().try_fold(element_bytes, |bytes, &length| bytes.checked_mul(length));
        chunk_bytes.filter(|&bytes| rank > 0 && (1..=u32::MAX as usize).contains(&bytes))?;

        let options = host.options(dcpl.id).ok()?.1;
        let writing = Filter::from_cd_values(&options).ok();
        // After H5Dwrite_chunk to a dataset of a single chunk, HDF5 1.10.8 goes on reading the fill value.
        let forgets_writes = self.version < (1, 14)
            && limits.iter().zip(&chunk).all(|(limit, chunk)| limit <= chunk);
        // If encoding can refuse a chunk, it is for HDF5 to store that raw, or to fail.
        let may_write = intent & READ_WRITE != 0
            && !forgets_writes
            && writing.as_ref().is_some_and(|filter| !filter.may_refuse_samples())
            && allowed_sizes(&options)
                .is_none_or(|sizes| chunk_bytes.is_some_and(|bytes| sizes.contains(&bytes)));
        let filter = writing.or_else(|| Filter::for_decoding(&options).ok())?;
        // A static host may have stored no segment length, and then it takes a whole segment to find it.
        let lacks_length = matches!(&filter, Filter::Classic(options) if options.length() == SegmentLength::Automatic);
        // HDF5 can give wrong corners if the only unlimited axis is not the first.
        let unlimited = limits.iter().filter(|&&limit| limit == usize::MAX).count();
        let has_places = !lacks_length && (unlimited != 1 || limits[0] == usize::MAX);

        let (dapl, mut cache) = (api.own((api.H5Dget_access_plist)(dataset))?, (0, 0));
        (api.H5Pget_chunk_cache)(dapl.id, &mut cache.1, &mut cache.0, &mut 0.0);
        let storage = Storage {
            codec: Codec { filter, has_fletcher32 },
            chunk,
            element_bytes,
            limits,
            padding: may_write.then(|| self.padding(dcpl.id, datatype.id, element_bytes)).flatten(),
            cache,
            cache_id: (intent & READ_WRITE == 0).then(new_serial),
            bytes_looked_up: 0.into(),
        };
        Some(DatasetInfo {
            storage,
            descriptor: has_places.then(|| self.descriptor(file, intent)).flatten(),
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
    fn padding(&self, dcpl: Hid, datatype: Hid, bytes: usize) -> Option<Vec<u8>> {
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

    /// The file's descriptor, if what is read from it at a chunk's address is sure to be that chunk.
    fn descriptor(&self, file: &OwnedId, intent: c_uint) -> Option<c_int> {
        let api = &self.api;
        let access = api.own((api.H5Fget_access_plist)(file.id))?;
        let plain =
            api.defaults_like(access.id).filter(|plain| (api.H5Pset_fapl_sec2)(plain.id) >= 0)?;
        let is_plain = (api.H5Pget_driver)(access.id) == (api.H5Pget_driver)(plain.id);
        // Some versions of HDF5 count a user block in an address, and some do not.
        let creation = api.own((api.H5Fget_create_plist)(file.id))?;
        let has_user_block = query(|size| (api.H5Pget_userblock)(creation.id, size))? != 0;
        // A page buffer may hold chunks that have not reached the file.
        let buffers_writes = intent & READ_WRITE != 0
            && api
                .H5Pget_page_buffer_size
                .is_some_and(|get| query(|size| get(access.id, size, &mut 0, &mut 0)) != Some(0));
        if !is_plain || has_user_block || buffers_writes {
            return None;
        }
        let handle = query(|handle| (api.H5Fget_vfd_handle)(file.id, access.id, handle))?;
        // SAFETY: the driver sec2 gives the address of its descriptor, which lasts while the file is open.
        unsafe { handle.as_ref() }.copied()
    }
}
