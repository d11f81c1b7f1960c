//! The filter on bytes and `cd_values`: what the plugin and the C API share.

use std::borrow::Cow;

use crate::classic::{self, SegmentLength};
use crate::engine::Engine;
use crate::error::{Error, Result, zeroed};

/// h5py up to 3.15 overruns a buffer when a filter has more stored values.
pub(crate) const MAX_STORED_VALUES: usize = 16;

/// The size of a dataset's chunk.
#[derive(Clone, Copy)]
pub(crate) struct ChunkShape {
    element_bytes: usize,
    /// Elements along the fastest axis that is longer than 1.
    row: usize,
    elements: usize,
}

impl ChunkShape {
    pub(crate) fn new(element_bytes: usize, dims: &[usize]) -> Self {
        Self {
            element_bytes,
            row: dims.iter().copied().rfind(|&dim| dim > 1).unwrap_or(1),
            elements: dims.iter().fold(1, |all, &dim| dim.saturating_mul(all)),
        }
    }
}

/// Checks the options that a dataset is created with, and fills in what they leave open.
///
/// It accepts its own output, with any shape.
pub(crate) fn stored_options(given: &[u32], shape: ChunkShape) -> Result<Vec<u32>> {
    let options = classic::Options::from_cd_values(given)?;
    let most_taps = MAX_STORED_VALUES - 3;
    let taps = options.taps().len();
    if taps > most_taps {
        return Err(Error::options(format!(
            "n = {taps} is not allowed: a dataset can have 1 to {most_taps} taps, because some \
             HDF5 readers crash on more"
        )));
    }
    let total = whole_samples(shape.elements.saturating_mul(shape.element_bytes))?;
    classic::encoded_bound(total, &options)?;

    let mut stored = given.to_vec();
    if stored.len() > MAX_STORED_VALUES {
        stored.truncate(3 + taps);
    }
    if given.len() < 2 || options.length() == SegmentLength::Automatic {
        // A row of odd bytes ends inside a sample; two rows do not.
        let row_bytes = shape.row * shape.element_bytes;
        let row = row_bytes / (2 - row_bytes % 2);
        let options = options.with_length(SegmentLength::Automatic)?;
        let length = options.segment_samples(total, row) as u32;
        stored.splice(..given.len().min(2), [options.m(), length]);
    }
    Ok(stored)
}

/// A format with its options.
pub(crate) struct Filter(classic::Options);

impl Filter {
    pub(crate) fn from_cd_values(values: &[u32]) -> Result<Self> {
        classic::Options::from_cd_values(values).map(Self)
    }

    /// Whether encoding refuses some values, as opposed to some lengths.
    pub(crate) fn may_refuse_samples(&self) -> bool {
        !self.0.prefilter().always_inverts()
    }

    pub(crate) fn encoded_bound(&self, bytes: usize) -> Result<usize> {
        classic::encoded_bound(whole_samples(bytes)?, &self.0)
    }

    pub(crate) fn encode(&self, data: &[u8], chunk: &mut [u8]) -> Result<usize> {
        classic::encode_into(&samples_of(data)?, &self.0, chunk, Engine::default())
    }

    pub(crate) fn decoded_bytes(&self, chunk: &[u8]) -> Result<usize> {
        Ok(2 * classic::decoded_len(chunk, &self.0)?)
    }

    pub(crate) fn decode(&self, chunk: &[u8], data: &mut [u8]) -> Result<usize> {
        let (bytes, capacity) = (self.decoded_bytes(chunk)?, data.len());
        let data = data.get_mut(..bytes);
        let data = data.ok_or_else(|| Error::capacity(capacity))?;
        match bytemuck::try_cast_slice_mut(data) {
            Ok(samples) if cfg!(target_endian = "little") => {
                classic::decode_into(chunk, &self.0, samples, Engine::default())?;
            }
            _ => {
                let samples = classic::decode(chunk, &self.0)?;
                for (bytes, sample) in data.as_chunks_mut().0.iter_mut().zip(samples) {
                    *bytes = sample.to_le_bytes();
                }
            }
        }
        Ok(bytes)
    }
}

fn whole_samples(bytes: usize) -> Result<usize> {
    if bytes.is_multiple_of(2) {
        return Ok(bytes / 2);
    }
    Err(Error::input(format!(
        "a chunk of {bytes} bytes is not allowed: the classic format needs an even number"
    )))
}

/// `data` as little-endian samples, copied only if it is not aligned.
pub(crate) fn samples_of(data: &[u8]) -> Result<Cow<'_, [i16]>> {
    let count = whole_samples(data.len())?;
    match bytemuck::try_cast_slice(data) {
        Ok(samples) if cfg!(target_endian = "little") => Ok(Cow::Borrowed(samples)),
        _ => {
            let mut samples = zeroed(count)?;
            for (sample, bytes) in samples.iter_mut().zip(data.as_chunks().0) {
                *sample = i16::from_le_bytes(*bytes);
            }
            Ok(Cow::Owned(samples))
        }
    }
}
