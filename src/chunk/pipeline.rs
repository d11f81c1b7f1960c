//! Undoes a dataset's filters on one stored chunk, as HDF5's pipeline would.
//!
//! Unlike HDF5 up to 2.0, it bounds what each filter may give, so that the caller can check the size.

use zlib_rs::{Inflate, InflateFlush, Status};

use super::filter::Filter;
use super::fletcher;
use crate::base::error::{Error, Result};
use crate::base::scratch::Scratch;
use crate::kernels::engine::Engine;

/// One filter of a dataset.
#[derive(Clone, Debug)]
pub(crate) enum Stage {
    Ours(Filter),
    Deflate,
    /// With the size of an element.
    Shuffle(usize),
    Fletcher32,
    /// Any other filter, or one of those above with options that only HDF5 can judge.
    Foreign,
}

/// What is wrong with a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// HDF5 cannot find or read its stored bytes.
    Unreadable = 1,
    /// It fails `fletcher32`.
    Checksum,
    /// A filter refuses it.
    Undecodable,
    /// It decodes to another size than a chunk has, which HDF5 may not notice.
    WrongSize,
}

/// A failure to decode a chunk. The error's kind tells damage from a lack of memory.
#[derive(Debug)]
pub(crate) struct Damage {
    pub(crate) cause: Cause,
    pub(crate) error: Error,
}

impl From<Error> for Damage {
    fn from(error: Error) -> Self {
        Self { cause: Cause::Undecodable, error }
    }
}

impl Damage {
    pub(crate) fn wrong_size(found: impl std::fmt::Display, expected: usize) -> Self {
        let text = format_args!("it decodes to {found} bytes, and a chunk has {expected}");
        Self { cause: Cause::WrongSize, error: Error::damaged(text) }
    }
}

/// Decodes the bytes of the foreign filter that has this place in the pipeline.
pub(crate) type ForeignDecoder<'a> = &'a dyn Fn(usize, &[u8]) -> Result<Scratch>;

/// A dataset's filters, in the order in which they are applied.
#[derive(Clone, Debug)]
pub(crate) struct Pipeline {
    pub(crate) stages: Vec<Stage>,
    /// The decoded size of a chunk.
    pub(crate) chunk_bytes: usize,
}

impl Stage {
    pub(crate) fn new(number: i32, options: &[u32]) -> Self {
        const OURS: i32 = crate::FILTER_ID as i32;
        match (number, options) {
            (1, [0..=9]) => Self::Deflate,
            (2, &[bytes @ 1..=u32::MAX]) => Self::Shuffle(bytes as usize),
            (3, _) => Self::Fletcher32,
            (OURS, _) => Filter::for_decoding(options).map_or(Self::Foreign, Self::Ours),
            _ => Self::Foreign,
        }
    }
}

impl Pipeline {
    /// Gives `receive` what `stored` decodes to, whatever its size. `mask` has a bit for each filter
    /// that the chunk skipped.
    pub(crate) fn decode<R>(
        &self,
        stored: &[u8],
        mask: u32,
        engine: Engine,
        foreign: ForeignDecoder<'_>,
        receive: impl FnOnce(&[u8]) -> R,
    ) -> std::result::Result<R, Damage> {
        // No filter expands its input by nearly this much.
        let limit = self.chunk_bytes.saturating_mul(8).saturating_add(1 << 16);
        let (mut latest, mut len) = (None::<Scratch>, stored.len());
        for (at, stage) in self.stages.iter().enumerate().rev() {
            if mask >> at & 1 != 0 {
                continue;
            }
            let data = &latest.as_deref().unwrap_or(stored)[..len];
            let decoded;
            (decoded, len) = match stage {
                Stage::Fletcher32 => {
                    let checked = fletcher::strip(data, engine.kernel());
                    len = checked.map_err(|error| Damage { cause: Cause::Checksum, error })?.len();
                    continue;
                }
                Stage::Ours(filter) => {
                    let size = filter.decoded_bytes(data)?;
                    if size > limit {
                        return Err(Damage::wrong_size(size, self.chunk_bytes));
                    }
                    let mut out = Scratch::new(size)?;
                    filter.decode(data, (&mut out[..]).into(), engine)?;
                    (out, size)
                }
                Stage::Deflate => self.inflate(data, limit)?,
                Stage::Shuffle(bytes) => (unshuffle(data, *bytes)?, len),
                Stage::Foreign => {
                    let out = foreign(at, data)?;
                    let size = out.len();
                    (out, size)
                }
            };
            latest = Some(decoded);
        }
        Ok(receive(&latest.as_deref().unwrap_or(stored)[..len]))
    }

    fn inflate(&self, data: &[u8], limit: usize) -> std::result::Result<(Scratch, usize), Damage> {
        let mut stream = Inflate::new(true, 15);
        let mut out = Scratch::new(self.chunk_bytes + 1024)?;
        loop {
            let (read, written) = (stream.total_in() as usize, stream.total_out() as usize);
            let status =
                stream.decompress(&data[read..], &mut out[written..], InflateFlush::Finish);
            let written = stream.total_out() as usize;
            match status {
                Ok(Status::StreamEnd) => return Ok((out, written)),
                Ok(_) if written >= limit => {
                    return Err(Damage::wrong_size(
                        format_args!("at least {limit}"),
                        self.chunk_bytes,
                    ));
                }
                Ok(_) if written == out.len() => out.grow(limit.min(2 * written), written)?,
                Ok(_) => return Err(Error::damaged("its gzip stream is cut short").into()),
                Err(error) => {
                    let cause = stream.error_message().unwrap_or(error.as_str());
                    return Err(Error::damaged(format_args!("gzip refuses it: {cause}")).into());
                }
            }
        }
    }
}

/// Bytes after the last whole element were not shuffled.
fn unshuffle(data: &[u8], element_bytes: usize) -> Result<Scratch> {
    let mut out = Scratch::new(data.len())?;
    let count = data.len() / element_bytes;
    let (planes, rest) = data.split_at(count * element_bytes);
    for (at, plane) in planes.chunks(count.max(1)).enumerate() {
        out[at..].iter_mut().step_by(element_bytes).zip(plane).for_each(|(to, from)| *to = *from);
    }
    out[planes.len()..].copy_from_slice(rest);
    Ok(out)
}
