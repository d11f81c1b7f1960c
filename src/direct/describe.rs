//! Asks HDF5 how a dataset is stored, and decides whether the route can handle it.

use std::sync::OnceLock;
use std::time::SystemTime;

use super::Host;
use super::locate::FILE_CHANGED;
use super::outcome::{OrFallBack, Outcome, require};
use super::storage::{ChunkCache, Chunking, Filters, Storage};
use crate::base::system::BorrowedFile;
use crate::chunk::codec::Codec;
use crate::chunk::filter::Filter;
use crate::chunk::pipeline::{Pipeline, Stage};
use crate::chunk::stored::allowed_sizes;
use crate::classic::SegmentLength;
use crate::hdf5::{Descriptor, FILTER_ID, Hdf5, Hid, OpenFile, OwnedId, new_serial};

/// The reason for falling back when a query of HDF5 fails.
/// HDF5's own function will report the cause.
pub(super) const UNDESCRIBED: &str = "HDF5 could not describe the dataset";

const OTHER_FILTERS: &str = "the dataset's filters are neither this one, alone or before \
    fletcher32, nor gzip with at most shuffle and fletcher32";

const DEFLATE: i32 = 1;
const FLETCHER32: i32 = 3;

pub(super) struct DatasetInfo {
    pub(super) storage: Storage,
    pub(super) access: Access,
    pub(super) has_default_driver: bool,
}

pub(super) enum Access {
    ReadOnly {
        /// The dataset's shape when it was described.
        shape: Vec<usize>,
        /// `None` if the file's driver is not HDF5's default one.
        file: Option<ReadOnlyFile>,
    },
    /// Another program may be writing the file, under SWMR. Only HDF5 knows how much of it has been seen.
    Live,
    Writable {
        /// Why the route may not write this dataset, if it may not.
        obstacle: Option<&'static str>,
    },
}

pub(super) struct ReadOnlyFile {
    descriptor: Descriptor,
    /// Whether chunks can be read from the file at the addresses that HDF5 gives.
    has_true_addresses: bool,
    /// The file's size and time at the first read, which show if another program writes to it.
    first_stamp: OnceLock<(u64, SystemTime)>,
}

impl ReadOnlyFile {
    /// The file, if its chunks can be read from it. Falls back if the file has changed since the
    /// route first read it, because all that is cached about it may then be stale.
    pub(super) fn unchanged(&self, host: Host<'_>, dataset: Hid) -> Outcome<Option<BorrowedFile>> {
        let file = host.shares_descriptors.then(|| self.descriptor.borrow(host.hdf5, dataset));
        let Some(file) = file.flatten() else { return Ok(None) };
        let stamp = file.metadata().and_then(|found| Ok((found.len(), found.modified()?)));
        let Ok(stamp) = stamp else { return Ok(None) };
        require(*self.first_stamp.get_or_init(|| stamp) == stamp, FILE_CHANGED)?;
        Ok(self.has_true_addresses.then_some(file))
    }
}

/// The route handles each series of HDF5 from the first version that passed `make test-hdf5`.
/// Version 1.10.5 forgets the last chunk that was written directly.
pub(super) fn require_tested_version(hdf5: Hdf5<'_>) -> Outcome {
    let version = hdf5.library.version;
    let is_tested = ([1, 10, 8]..[1, 11, 0]).contains(&version)
        || ([1, 12, 2]..[1, 13, 0]).contains(&version)
        || version >= [1, 14, 0];
    require(is_tested, "the route is not tested on this version of HDF5")
}

pub(super) fn describe(
    host: Host<'_>,
    dataset: Hid,
    dcpl: &OwnedId,
    file: &OpenFile,
) -> Outcome<DatasetInfo> {
    let hdf5 = *host.hdf5;
    let count = usize::try_from((hdf5.H5Pget_nfilters)(dcpl.id)).unwrap_or(0);
    let numbers: Vec<_> = hdf5.filters(dcpl.id).take(count).collect();
    let gzip = if let [FILTER_ID] | [FILTER_ID, FLETCHER32] = numbers[..] {
        // HDF5's own functions will need the filter, and H5close makes HDF5 forget it.
        hdf5.register_filter(host.filter)?;
        None
    } else {
        Some(gzip_stages(hdf5, dcpl.id, &numbers).or_fall_back(OTHER_FILTERS)?)
    };

    // Under MPI all ranks must take part.
    require(!hdf5.is_mpi(file), "the file is open through MPI")?;
    // A dataset can store its edge chunks unfiltered, and no filter mask marks those chunks.
    require(
        hdf5.filters_edge_chunks(dcpl.id),
        "chunks at the dataset's edge are stored unfiltered",
    )?;
    let datatype = hdf5.type_of(dataset).or_fall_back(UNDESCRIBED)?;
    let is_plain = hdf5.is_plain_bytes(datatype.id);
    require(is_plain, "the dataset's type has variable lengths or references")?;

    let chunk_cache = ChunkCache::of(hdf5, dataset).or_fall_back(UNDESCRIBED)?;
    let chunking = chunking(hdf5, dataset, dcpl.id, datatype.id)
        .filter(|chunking| u32::try_from(chunking.chunk_bytes()).is_ok());
    let chunking = chunking.or_fall_back(UNDESCRIBED)?;
    let mut obstacle = Some("the dataset has gzip, so HDF5 makes its writes");
    let filters = match gzip {
        Some(stages) => Filters::Gzip(Pipeline { stages, chunk_bytes: chunking.chunk_bytes() }),
        None => {
            let options = &hdf5.options(dcpl.id)?.1;
            let filter = Filter::from_cd_values(options).or_else(|_| Filter::for_decoding(options));
            let filter = filter.ok().or_fall_back("the dataset's options are not valid")?;
            let codec = Codec { filter, has_fletcher32: count == 2 };
            if file.is_writable {
                obstacle = obstacle_to_writing(&chunking, &codec, options);
            }
            Filters::Ours(codec)
        }
    };
    let storage = Storage {
        chunking,
        filters,
        chunk_cache,
        cache_id: new_serial(),
        bytes_looked_up: 0.into(),
    };
    let descriptor = hdf5.descriptor(file);
    let access = if file.is_writable {
        Access::Writable { obstacle }
    } else if file.is_swmr_reader {
        Access::Live
    } else {
        let shape = hdf5.shape_of(dataset).or_fall_back(UNDESCRIBED)?;
        let file =
            descriptor.and_then(|descriptor| read_only_file(hdf5, file, descriptor, &storage));
        Access::ReadOnly { shape, file }
    };
    Ok(DatasetInfo { storage, access, has_default_driver: descriptor.is_some() })
}

/// `None` if the dataset is not chunked.
pub(super) fn chunking(hdf5: Hdf5<'_>, dataset: Hid, dcpl: Hid, datatype: Hid) -> Option<Chunking> {
    let chunk = hdf5.chunk_shape(dcpl)?;
    let limits = hdf5.limits_of(dataset).filter(|limits| limits.len() == chunk.len())?;
    let element_bytes = (hdf5.H5Tget_size)(datatype);
    let bytes = chunk.iter().try_fold(element_bytes, |bytes, &length| bytes.checked_mul(length))?;
    (!chunk.is_empty() && bytes > 0).then_some(())?;
    Some(Chunking { chunk, element_bytes, limits, padding: hdf5.padding(dcpl, datatype)? })
}

/// `None` unless the filters are gzip, and at most shuffle and `fletcher32` besides.
fn gzip_stages(hdf5: Hdf5<'_>, dcpl: Hid, numbers: &[i32]) -> Option<Vec<Stage>> {
    numbers.contains(&DEFLATE).then_some(())?;
    let stage = |(at, number): (usize, &i32)| {
        // HDF5 gives the options of a filter's first use alone.
        (!numbers[..at].contains(number)).then_some(())?;
        let stage = Stage::new(*number, &hdf5.options_of(dcpl, *number).ok()?.1);
        matches!(stage, Stage::Deflate | Stage::Shuffle(_) | Stage::Fletcher32).then_some(stage)
    };
    numbers.iter().enumerate().map(stage).collect()
}

fn read_only_file(
    hdf5: Hdf5<'_>,
    file: &OpenFile,
    descriptor: Descriptor,
    storage: &Storage,
) -> Option<ReadOnlyFile> {
    // Some versions of HDF5 count a user block in an address, and some do not.
    let has_user_block = hdf5.user_block_bytes(file)? != 0;
    // HDF5 can give wrong chunk offsets if the only unlimited axis is not the first.
    let unlimited = storage.limits.iter().filter(|&&limit| limit == usize::MAX).count();
    let has_wrong_offsets = unlimited == 1 && storage.limits[0] != usize::MAX;
    // A host that links HDF5 statically may have stored no segment length. Finding the length needs
    // the whole first segment in memory, so HDF5 fetches such chunks.
    let lacks_length = matches!(
        storage.filters.ours().map(|codec| &codec.filter),
        Some(Filter::Classic(options)) if options.length() == SegmentLength::Automatic
    );
    let has_true_addresses = !(has_user_block || has_wrong_offsets || lacks_length);
    Some(ReadOnlyFile { descriptor, has_true_addresses, first_stamp: OnceLock::new() })
}

fn obstacle_to_writing(
    chunking: &Chunking,
    codec: &Codec,
    options: &[u32],
) -> Option<&'static str> {
    let has_right_size =
        allowed_sizes(options).is_none_or(|sizes| sizes.contains(&chunking.chunk_bytes()));
    if Filter::from_cd_values(options).is_err()
        || !has_right_size
        || codec.encoded_bound(chunking.chunk_bytes()).is_err()
    {
        Some("the dataset's options do not suit its chunks")
    } else if codec.filter.may_refuse_samples() {
        // When the filter refuses a chunk, HDF5 must decide whether to store it raw or to fail.
        Some("with a first tap other than 1 or -1, the encoder may refuse a chunk")
    } else if chunking.limits.iter().zip(&chunking.chunk).all(|(limit, chunk)| limit <= chunk) {
        // In a dataset of one chunk, HDF5 before 1.14 keeps reading the fill value
        // after a direct store.
        Some("the dataset is a single chunk")
    } else {
        None
    }
}
