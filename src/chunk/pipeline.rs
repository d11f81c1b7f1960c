//! Undoes a dataset's filters on one stored chunk, as HDF5's pipeline would.
//!
//! Unlike HDF5 up to 2.0, it bounds what each filter may give, so that the caller can check the size.

use super::filter::Filter;
use super::fletcher;
use super::inflate::{inflate, inflate_exactly};
use super::shuffle::unshuffle;
use crate::base::error::{Error, Result};
use crate::base::scratch::Scratch;
use crate::base::write_only::WriteOnly;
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

/// A [`ForeignDecoder`] for a caller that cannot run other plugins.
pub(crate) fn refuse_foreign(_: usize, _: &[u8]) -> Result<Scratch> {
    Err(Error::input("the filter is not known here"))
}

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
    /// A limit on a chunk's size at any stage. No filter expands its input by nearly this much.
    pub(crate) fn most_filtered_bytes(&self) -> usize {
        self.chunk_bytes.saturating_mul(8).saturating_add(1 << 16)
    }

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
        let limit = self.most_filtered_bytes();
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
                Stage::Deflate => inflate(data, self.chunk_bytes, limit)?.ok_or_else(|| {
                    Damage::wrong_size(format_args!("at least {limit}"), self.chunk_bytes)
                })?,
                Stage::Shuffle(1) => continue,
                Stage::Shuffle(bytes) => {
                    let mut out = Scratch::new(len)?;
                    unshuffle(data, *bytes, (&mut out[..]).into(), engine.kernel());
                    (out, len)
                }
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

    /// Decodes a chunk that skipped no filter straight into `out`, which has the size of a chunk.
    /// Returns false if that has failed, or would spare no copy. `out` may then hold anything.
    pub(crate) fn decode_into(
        &self,
        stored: &[u8],
        out: WriteOnly<'_, u8>,
        engine: Engine,
    ) -> bool {
        const ALL_BUT_THE_FIRST: u32 = 1;
        let finish = |data: &[u8]| match self.stages[0] {
            Stage::Shuffle(bytes) if data.len() == out.len() => {
                unshuffle(data, bytes, out, engine.kernel());
                true
            }
            Stage::Deflate => inflate_exactly(data, out),
            _ => false,
        };
        matches!(self.stages.first(), Some(Stage::Shuffle(_) | Stage::Deflate))
            && self
                .decode(stored, ALL_BUT_THE_FIRST, engine, &refuse_foreign, finish)
                .unwrap_or(false)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What zlib makes of the bytes 1, 1, 1, 1, 2, 2, 2, 2.
    const STREAM: [u8; 14] = [120, 156, 99, 100, 100, 100, 100, 2, 2, 0, 0, 54, 0, 13];

    fn straight(stages: &[Stage], chunk_bytes: usize) -> Option<Vec<u8>> {
        let pipeline = Pipeline { stages: stages.to_vec(), chunk_bytes };
        let mut out = vec![0; chunk_bytes];
        pipeline.decode_into(&STREAM, (&mut out[..]).into(), Engine::default()).then_some(out)
    }

    #[test]
    fn only_a_chunk_of_the_right_size_goes_straight_into_the_output() {
        let (plain, shuffled) = ([Stage::Deflate], [Stage::Shuffle(2), Stage::Deflate]);
        for size in [7, 9] {
            assert_eq!((straight(&plain, size), straight(&shuffled, size)), (None, None));
        }
        assert_eq!(straight(&plain, 8).unwrap(), [1, 1, 1, 1, 2, 2, 2, 2]);
        assert_eq!(straight(&shuffled, 8).unwrap(), [1, 2, 1, 2, 1, 2, 1, 2]);
    }
}
