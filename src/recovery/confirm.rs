//! Judges the entries of chunk indexes that no checksum vouches for.

use std::ops::Range;

use super::object::Object;
use super::ranges::Ranges;
use super::read::chunks::BAD_ENTRY;
use super::read::dataset::{Chunks, Dataset, Entry, Trust};
use super::read::image::{Allowance, Cause, Image};
use crate::base::error::ErrorKind;
use crate::chunk::pipeline::{Stage, refuse_foreign};
use crate::kernels::engine::Engine;

/// A larger chunk is left to the scan that follows, which every kept chunk must pass.
const MOST_DECODED_BYTES: usize = 256 << 20;

pub(crate) struct Judge<'a> {
    image: &'a Image<'a>,
    /// Entries that all point to one large chunk exhaust this.
    reading: Allowance,
}

impl<'a> Judge<'a> {
    pub(crate) fn new(image: &'a Image<'a>) -> Self {
        Self { image, reading: Allowance::new(image.end.saturating_mul(8)) }
    }

    /// Whether the chunk's own checksum vouches for it, or else why it does not decode.
    pub(crate) fn decode(&self, chunks: &Chunks, entry: &Entry) -> Result<bool, Cause> {
        let pipeline = &chunks.pipeline;
        let stages =
            || pipeline.stages.iter().enumerate().filter(|(at, _)| entry.mask >> at & 1 != 0);
        // These filters never fail, and a chunk that skipped them would still decode.
        if stages().any(|(_, stage)| matches!(stage, Stage::Fletcher32 | Stage::Shuffle(_))) {
            return Err(BAD_ENTRY.into());
        } else if pipeline.stages.is_empty() || pipeline.chunk_bytes > MOST_DECODED_BYTES {
            return Ok(false);
        } else if !self.reading.spend(entry.bytes) {
            return Err(BAD_ENTRY.into());
        }
        let stored = self.image.read_data(entry.address, entry.bytes);
        // Zeros pass fletcher32, and are also what a disk holds where nothing was written.
        let is_blank = stored.iter().all(|&byte| byte == 0);
        match pipeline.decode(&stored, entry.mask, Engine::default(), &refuse_foreign, <[u8]>::len)
        {
            Ok(bytes) if bytes == pipeline.chunk_bytes => {
                Ok(chunks.is_checked(entry.mask) && !is_blank)
            }
            Ok(_) => Err(BAD_ENTRY.into()),
            Err(damage) => match damage.error.kind() {
                ErrorKind::Input => {
                    Ok(matches!(pipeline.stages.last(), Some(Stage::Fletcher32)) && !is_blank)
                }
                ErrorKind::Memory => Ok(false),
                _ => Err(damage
                    .error
                    .to_string()
                    .trim_start_matches("deltarice: ")
                    .to_owned()
                    .into()),
            },
        }
    }

    /// Turns each doubtful entry into a sound one, whose chunk joins `claims`, or into a fault.
    ///
    /// A chunk must decode, and must overlap nothing that is trusted as much or more. If its entry
    /// may be what was damaged, and it has no checksum, it must also touch something else: HDF5
    /// packs a file tightly, so a wrong address would hardly do that.
    pub(crate) fn confirm(&self, objects: &mut [Object], claims: &mut Ranges) {
        let mut all: Vec<_> = objects
            .iter_mut()
            .filter_map(|each| each.dataset.as_mut().and_then(Dataset::chunks_mut))
            .collect();
        let mut ranks: [Vec<(Range<u64>, usize, usize)>; 4] = Default::default();
        for (owner, chunks) in all.iter_mut().enumerate() {
            for at in 0..chunks.entries.len() {
                let entry = chunks.entries[at];
                if entry.trust == Trust::Sound {
                    continue;
                }
                let outcome = if claims.overlaps(&entry.extent()) {
                    Err(BAD_ENTRY.into())
                } else {
                    self.decode(chunks, &entry)
                };
                match outcome {
                    Ok(is_vouched) => {
                        let rank =
                            2 * usize::from(entry.trust == Trust::Weak) + usize::from(!is_vouched);
                        ranks[rank].push((entry.extent(), owner, at));
                    }
                    Err(cause) => _ = chunks.faults.insert(entry.number, cause),
                }
            }
        }
        for (rank, mut peers) in ranks.into_iter().enumerate() {
            peers.retain(|peer| !claims.overlaps(&peer.0));
            peers.sort_by_key(|peer| peer.0.start);
            let (mut reached, mut accepted) = (0, Vec::new());
            for (place, (extent, owner, at)) in peers.iter().enumerate() {
                let next = peers.get(place + 1).map_or(u64::MAX, |next| next.0.start);
                let touches = reached == extent.start
                    || next == extent.end
                    || claims.overlaps(&(extent.start - 1..extent.end + 1));
                if reached <= extent.start && extent.end <= next && (touches || rank < 3) {
                    all[*owner].entries[*at].trust = Trust::Sound;
                    accepted.push(extent.clone());
                }
                reached = reached.max(extent.end);
            }
            claims.extend(accepted);
        }
        for chunks in all {
            for entry in chunks.entries.extract_if(.., |entry| entry.trust != Trust::Sound) {
                chunks.faults.entry(entry.number).or_insert(BAD_ENTRY.into());
            }
        }
    }
}
