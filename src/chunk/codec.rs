//! Chunks as a dataset stores them.

use crate::base::error::{Error, Result};
use crate::base::output::Output;
use crate::base::write_only::WriteOnly;
use crate::chunk::filter::Filter;
use crate::chunk::fletcher::{self, Fletcher};
use crate::kernels::engine::Engine;
use crate::{adaptive, classic};

/// A format with its options, and perhaps HDF5's `fletcher32` after it. It works on bytes.
///
/// ```
/// use deltarice::classic::{Options, SegmentLength};
/// use deltarice::{Codec, Engine};
///
/// let options = Options::new(4)?.with_length(SegmentLength::Samples(1000))?;
/// let (codec, engine) = (Codec::classic(options).with_fletcher32(), Engine::default());
/// let buffers: Vec<Vec<u8>> = (0..8).map(|buffer| [buffer, 0].repeat(32_000)).collect();
/// let chunks = codec.encode_many(&buffers, engine)?;
///
/// let mut waveform = [0; 2000];
/// codec.decode_range(&chunks[5], 7 * 2000, &mut waveform, engine)?;
/// assert_eq!(waveform, buffers[5][7 * 2000..][..2000]);
/// # Ok::<(), deltarice::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Codec {
    pub(crate) filter: Filter,
    pub(crate) has_fletcher32: bool,
}

impl Codec {
    /// The classic format. Samples are little-endian.
    pub fn classic(options: classic::Options) -> Self {
        Self { filter: Filter::Classic(options), has_fletcher32: false }
    }

    /// The adaptive format. Decoding ignores the layout.
    pub fn adaptive(layout: adaptive::Layout) -> Self {
        Self { filter: Filter::Adaptive(layout), has_fletcher32: false }
    }

    /// This codec for a dataset that has `fletcher32` after the filter.
    #[must_use]
    pub fn with_fletcher32(self) -> Self {
        Self { has_fletcher32: true, ..self }
    }

    pub(super) fn checksum_bytes(&self) -> usize {
        usize::from(self.has_fletcher32) * fletcher::BYTES
    }

    pub(crate) fn encoded_bound(&self, bytes: usize) -> Result<usize> {
        Ok(self.filter.encoded_bound(bytes)?.saturating_add(self.checksum_bytes()))
    }

    pub(crate) fn encode(
        &self,
        data: &[u8],
        mut chunk: WriteOnly<'_, u8>,
        engine: Engine,
    ) -> Result<usize> {
        if !self.has_fletcher32 {
            return self.filter.encode(data, chunk, engine);
        }
        // The output must be initialised, because computing the checksum reads it.
        let usable = chunk.len().min(self.encoded_bound(data.len())?);
        let buffer = chunk.part(0..usable).cleared();
        let written = self.filter.encode(data, buffer.into(), engine)?;
        let checksum = Fletcher::of(&buffer[..written], engine.kernel()).to_bytes();
        let mut output = Output::new(buffer.into());
        output.claim(written)?;
        output.put(&checksum)?;
        Ok(output.written())
    }

    pub(crate) fn decode(
        &self,
        chunk: &[u8],
        data: WriteOnly<'_, u8>,
        engine: Engine,
    ) -> Result<usize> {
        self.filter.decode(self.checked(chunk, engine)?, data, engine)
    }

    /// Checks and removes the checksum, if there is one, and returns the filter's own bytes.
    pub(crate) fn checked<'a>(&self, chunk: &'a [u8], engine: Engine) -> Result<&'a [u8]> {
        if self.has_fletcher32 { fletcher::strip(chunk, engine.kernel()) } else { Ok(chunk) }
    }

    pub(crate) fn decoded_bytes(&self, chunk: &[u8], engine: Engine) -> Result<usize> {
        self.filter.decoded_bytes(self.checked(chunk, engine)?)
    }
}

pub(crate) fn expect_size(decoded: usize, expected: usize) -> Result<()> {
    if decoded == expected {
        return Ok(());
    }
    Err(Error::damaged(format_args!("it decodes to {decoded} bytes, and a chunk has {expected}")))
}
