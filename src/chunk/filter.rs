//! The filter on bytes and `cd_values`, in either format: what the plugin and the C API share.

use std::borrow::Cow;

use crate::adaptive::{self, Layout, StoredOptions};
use crate::base::error::{Error, Result};
use crate::base::memory::zeroed;
use crate::base::output::Output;
use crate::base::write_only::WriteOnly;
use crate::classic;
use crate::kernels::engine::Engine;

/// A format with its options.
#[derive(Clone, Debug)]
pub(crate) enum Filter {
    Classic(classic::Options),
    Adaptive(Layout),
}

impl Filter {
    pub(crate) fn from_cd_values(values: &[u32]) -> Result<Self> {
        let Some(options) = StoredOptions::parse(values) else {
            return classic::Options::from_cd_values(values).map(Self::Classic);
        };
        Layout::from_stored(&options).map(Self::Adaptive).ok_or_else(|| {
            Error::options(format!(
                "the options {:?} are not allowed: m = 0 selects the adaptive format, and is \
                 followed by nothing, or by a row length, 1 and an element code",
                bytemuck::cast_slice::<u32, i32>(&values[..values.len().min(8)])
            ))
        })
    }

    /// Like [`Filter::from_cd_values`], for a reader: an adaptive chunk needs no options but the
    /// first, so a later release may give the rest new meanings.
    pub(crate) fn for_decoding(values: &[u32]) -> Result<Self> {
        let is_adaptive = values.first() == Some(&StoredOptions::M);
        Self::from_cd_values(if is_adaptive { &values[..1] } else { values })
    }

    /// Whether encoding can fail because of the samples' values, and not only their number.
    pub(crate) fn may_refuse_samples(&self) -> bool {
        matches!(self, Self::Classic(options) if !options.prefilter().always_inverts())
    }

    pub(crate) fn encoded_bound(&self, bytes: usize) -> Result<usize> {
        match self {
            Self::Classic(options) => classic::encoded_bound(whole_samples(bytes)?, options),
            Self::Adaptive(_) => adaptive::encoded_bound(bytes),
        }
    }

    pub(crate) fn encode(
        &self,
        data: &[u8],
        chunk: WriteOnly<'_, u8>,
        engine: Engine,
    ) -> Result<usize> {
        match self {
            Self::Classic(options) => {
                classic::encode_to(&samples_of(data)?, options, chunk, engine)
            }
            Self::Adaptive(layout) => adaptive::encode_to(data, *layout, chunk, engine),
        }
    }

    pub(crate) fn decoded_bytes(&self, chunk: &[u8]) -> Result<usize> {
        match self {
            Self::Classic(options) => Ok(2 * classic::decoded_len(chunk, options)?),
            Self::Adaptive(_) => adaptive::decoded_len(chunk),
        }
    }

    pub(crate) fn decode(
        &self,
        chunk: &[u8],
        data: WriteOnly<'_, u8>,
        engine: Engine,
    ) -> Result<usize> {
        let Self::Classic(options) = self else {
            return adaptive::decode_to(chunk, data, engine);
        };
        let mut data = Output::new(data).claim(self.decoded_bytes(chunk)?)?;
        as_samples(data.part(0..data.len()), |samples| {
            classic::decode_to(chunk, options, samples, engine).map(drop)
        })?;
        Ok(data.len())
    }
}

fn whole_samples(bytes: usize) -> Result<usize> {
    if bytes.is_multiple_of(2) {
        return Ok(bytes / 2);
    }
    Err(Error::input(format!(
        "a chunk of {bytes} bytes is not allowed: it must be an even number, unless m = 0 selects \
         the adaptive format"
    )))
}

/// `data` as little-endian samples, copied only if it is not aligned.
fn samples_of(data: &[u8]) -> Result<Cow<'_, [i16]>> {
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

/// Lets `decode` fill `data` with little-endian samples, through a copy only if it is not aligned.
pub(crate) fn as_samples(
    mut data: WriteOnly<'_, u8>,
    decode: impl FnOnce(WriteOnly<'_, i16>) -> Result<()>,
) -> Result<()> {
    if let Some(samples) = data.cast().filter(|_| cfg!(target_endian = "little")) {
        return decode(samples);
    }
    let mut samples = zeroed::<i16>(data.len() / 2)?;
    decode((&mut samples[..]).into())?;
    data.write_each(samples.iter().flat_map(|sample| sample.to_le_bytes()));
    Ok(())
}
