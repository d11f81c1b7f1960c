//! A dataset's chunks as they are stored, without HDF5 running any filter.

use deltarice::classic::Options;
use hdf5::Dataset;
use hdf5::filters::Filter;
use hdf5_sys::h5d::{H5Dread_chunk, H5Dwrite_chunk};
use hdf5_sys::h5p::H5P_DEFAULT;

use crate::{Array, Device, Result};

// In HDF5 from 1.10.2 on, but not declared by `hdf5-sys`.
unsafe extern "C" {
    fn H5Dget_chunk_storage_size(dataset: i64, origin: *const u64, bytes: *mut u64) -> i32;
}

enum Stage {
    DeltaRice(Options),
    Fletcher32,
}

/// A dataset's filters, in the order in which they were applied.
pub struct Pipeline(Vec<Stage>);

impl Pipeline {
    pub fn of(dataset: &Dataset) -> Result<Self> {
        let stage = |filter: Filter| match filter {
            Filter::Fletcher32 => Ok(Stage::Fletcher32),
            Filter::User(id, values) if id == i32::from(deltarice::FILTER_ID) => match values[..] {
                [0, ..] => {
                    Err("it is in the adaptive format, and only classic runs on the device".into())
                }
                _ => Ok(Stage::DeltaRice(Options::from_cd_values(&values)?)),
            },
            other => {
                Err(format!("it uses the filter {other:?}, which does not run on the device")
                    .into())
            }
        };
        let stages = dataset.filters().into_iter().map(stage).collect::<Result<Vec<_>>>()?;
        match stages.iter().filter(|stage| matches!(stage, Stage::DeltaRice(_))).count() {
            1 => Ok(Self(stages)),
            _ => Err("it is not compressed with filter 32025".into()),
        }
    }

    /// Brings a stored chunk of `samples` samples to the device.
    pub fn load(&self, device: &Device, chunk: Stored, samples: usize) -> Result<Array<i16>> {
        let Stored { mut bytes, skipped } = chunk;
        let mut decoded = None;
        let applied = self.0.iter().enumerate().filter(|(bit, _)| skipped >> bit & 1 == 0);
        for (_, stage) in applied.rev() {
            // A checksum that came first, as in MATLAB's files, covers the decoded bytes.
            if let Some(array) = decoded.take() {
                bytes = bytemuck::pod_collect_to_vec(&device.download::<i16>(&array, 0)?);
            }
            match stage {
                Stage::DeltaRice(options) => decoded = Some(device.decode(&bytes, options)?),
                Stage::Fletcher32 => strip_fletcher32(&mut bytes)?,
            }
        }
        let array =
            decoded.map_or_else(|| device.upload(&bytemuck::pod_collect_to_vec(&bytes)), Ok)?;
        if array.len != samples {
            return Err(format!("it holds {} samples, not {samples}", array.len).into());
        }
        Ok(array)
    }
}

/// A chunk as it lies in the file.
pub struct Stored {
    bytes: Vec<u8>,
    /// The filter mask: a bit for each filter that was not applied.
    skipped: u32,
}

/// The chunk at `origin`, if there is one. HDF5's own list of chunks is not used, because it is
/// wrong when an axis after the first is unlimited.
pub fn fetch(dataset: &Dataset, origin: &[u64]) -> Option<Stored> {
    assert_eq!(origin.len(), dataset.ndim());
    let id = dataset.id();
    let mut size = 0;
    let mut skipped = 0;
    // SAFETY: `origin` has the dataset's rank, and `bytes` has the size that HDF5 reported.
    unsafe {
        if H5Dget_chunk_storage_size(id, origin.as_ptr(), &mut size) < 0 || size == 0 {
            return None;
        }
        let mut bytes = vec![0_u8; size as usize];
        let status = H5Dread_chunk(
            id,
            H5P_DEFAULT,
            origin.as_ptr(),
            &mut skipped,
            bytes.as_mut_ptr().cast(),
        );
        (status >= 0).then_some(Stored { bytes, skipped })
    }
}

/// Stores an encoded chunk in a dataset whose only filter is ours.
pub fn store(dataset: &Dataset, origin: &[u64], chunk: &[u8]) -> Result<()> {
    assert_eq!(origin.len(), dataset.ndim());
    // SAFETY: `origin` has the dataset's rank, and the size is that of `chunk`.
    let status = unsafe {
        H5Dwrite_chunk(
            dataset.id(),
            H5P_DEFAULT,
            0,
            origin.as_ptr(),
            chunk.len(),
            chunk.as_ptr().cast(),
        )
    };
    if status < 0 { Err("HDF5 cannot write a chunk".into()) } else { Ok(()) }
}

fn strip_fletcher32(bytes: &mut Vec<u8>) -> Result<()> {
    let (data, stored) = bytes.split_last_chunk().ok_or("it is too short for its checksum")?;
    // HDF5 sums big-endian words, and adds each carry back in.
    let fold = |sum: u32| (sum & 0xFFFF) + (sum >> 16);
    let (low, high) = data.chunks(2).fold((0, 0), |(low, high), pair| {
        let low = fold(low + u32::from(u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)])));
        (low, fold(high + low))
    });
    if (high << 16) | low != u32::from_le_bytes(*stored) {
        return Err("it fails its fletcher32 checksum".into());
    }
    bytes.truncate(data.len());
    Ok(())
}
