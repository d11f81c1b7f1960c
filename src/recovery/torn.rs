//! Decides whether a torn write explains why a dataset's header fails its checksum.
//!
//! Appending changes a header's length, its time stamps and, once, the address of its index. After
//! a crash these may be of another age than the checksum. If some values for them give the stored
//! checksum, the header once had those values, and all the rest of it is vouched for.

use std::ops::Range;

use super::read::checksum::{is_sealed, lookup3};
use super::read::dataset::{Dataset, Index};
use super::read::header::{HAS_TIMES, Header, IS_SHARED, kind};
use super::read::image::{Findings, NOWHERE, SECTOR_BYTES, number};
use super::read::volume::Volume;

/// With this many tries, about one header in a thousand that is damaged in several bits would find
/// a checksum by chance.
const MOST_TRIES: u64 = 1 << 22;
/// The times of access and of change, which HDF5 sets together.
const TIMES: [Range<usize>; 2] = [6..10, 14..18];

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Tear {
    /// One bit of a length explains the checksum, and has been corrected.
    Flipped,
    /// The header is now as it once was.
    Explained,
    /// The header may be torn, but the values that it once had were not found.
    Possible,
    Impossible,
}

/// Lengths to try: all the multiples of `step`, by their distance from `centre`.
struct Series {
    field: Range<usize>,
    centre: u64,
    step: u64,
    limit: u64,
}

/// The fields of one block that may have had other values.
#[derive(Default)]
struct Suspects {
    lengths: Vec<Series>,
    address: Range<usize>,
    addresses: Vec<u64>,
    has_times: bool,
}

/// 0, 1, -1, 2, -2 and so on.
fn zigzag(rank: u64) -> i64 {
    if rank % 2 == 1 { rank.div_ceil(2) as i64 } else { -((rank / 2) as i64) }
}

fn put(block: &mut [u8], field: &Range<usize>, value: u64) {
    block[field.clone()].copy_from_slice(&value.to_le_bytes()[..field.len()]);
}

impl Suspects {
    /// Tries each length with each other variation, likely ones first: each round doubles the
    /// product of their two ranks.
    fn search(&self, volume: &Volume<'_>, block: &mut Vec<u8>, rounds: Range<u32>) -> bool {
        let addresses = self.addresses.len() as u64 + 1;
        let variations = if self.has_times { NOWHERE } else { addresses };
        let (series, mut tries) = (self.lengths.len() as u64, 0);
        let mut trial = block.clone();
        for area in rounds.map(|round| 1_u64 << round) {
            for variation in 0..area.min(variations) {
                let last = (area / (variation + 1)).min(if series == 0 { 1 } else { NOWHERE });
                for length in area / 2 / (variation + 1)..last {
                    tries += 1;
                    if tries > MOST_TRIES || !volume.explaining.spend(block.len() as u64) {
                        return false;
                    }
                    trial.copy_from_slice(block);
                    if let Some(at) = (variation % addresses).checked_sub(1) {
                        put(&mut trial, &self.address, self.addresses[at as usize]);
                    }
                    if let Some(rank) = (variation / addresses).checked_sub(1) {
                        let time =
                            number(&block[TIMES[1].clone()]).wrapping_add_signed(zigzag(rank));
                        TIMES.iter().for_each(|field| put(&mut trial, field, time));
                    }
                    if let Some(rank) = length.checked_sub(1) {
                        let Series { field, centre, step, limit } =
                            &self.lengths[(rank % series) as usize];
                        let value = (centre / step).checked_add_signed(zigzag(rank / series));
                        match value.and_then(|value| value.checked_mul(*step)) {
                            Some(value) if value <= *limit => put(&mut trial, field, value),
                            _ => continue,
                        }
                    }
                    if is_sealed(&trial) {
                        *block = trial;
                        return true;
                    }
                }
            }
        }
        false
    }
}

fn suspects(
    volume: &Volume<'_>,
    header: &Header,
    dataset: &Dataset,
    block: usize,
) -> Option<Suspects> {
    let (widths, chunks) = (volume.image.widths, dataset.chunks()?);
    let start = volume.image.base + header.blocks[block].address;
    let sector = |at: usize| (start + at as u64) / SECTOR_BYTES;
    let is_apart = |at: usize| sector(at) != sector(header.blocks[block].bytes.len() - 1);
    let within = |kind| {
        header.find(kind).filter(|found| found.block == block && found.flags & IS_SHARED == 0)
    };
    let mut suspects = Suspects::default();
    for axis in (0..dataset.rank).filter(|&axis| dataset.limits[axis] >= dataset.shape[axis].max(1))
    {
        let Some(space) = within(kind::DATASPACE) else { break };
        let at = space.body.start + dataset.lengths_at + axis * widths.length;
        let (stated, chunk, limit) =
            (dataset.shape[axis], chunks.grid.chunk[axis], dataset.limits[axis]);
        let last =
            chunks.entries.iter().map(|entry| chunks.grid.place_on(axis, entry.number) + 1).max();
        let mut series = vec![(stated, 1), (last.unwrap_or(0).saturating_mul(chunk), 1)];
        series.dedup();
        series.extend((chunk > 1).then_some((stated, chunk)));
        if limit > stated || dataset.growing_axis().is_none() {
            let field = at..at + widths.length;
            suspects.lengths.extend(series.into_iter().map(|(centre, step)| Series {
                field: field.clone(),
                centre,
                step,
                limit,
            }));
        }
    }
    if let Some(at) = within(kind::LAYOUT)
        .map(|layout| layout.body.start + dataset.address_at)
        .filter(|&at| is_apart(at))
    {
        let signature = match chunks.index {
            Index::Extensible(_) => b"EAHD",
            Index::Fixed { .. } => b"FAHD",
            _ => b"BTHD",
        };
        suspects.address = at..at + widths.address;
        suspects.addresses.push(NOWHERE);
        if volume.image.read(dataset.address, 4) != signature {
            suspects.addresses.extend(volume.find_all(signature).map(|find| find.address));
        }
    }
    suspects.has_times = block == 0 && header.flags? & HAS_TIMES != 0 && is_apart(TIMES[0].start);
    Some(suspects)
}

fn explain_block(volume: &Volume<'_>, header: &mut Header, dataset: &Dataset, at: usize) -> Tear {
    let Some(suspects) = suspects(volume, header, dataset, at) else { return Tear::Impossible };
    let block = &mut header.blocks[at];
    let (start, size) = (volume.image.base + block.address, block.bytes.len());
    let is_split = start % SECTOR_BYTES + size as u64 > SECTOR_BYTES;
    // The checksum itself may lie in two sectors. Its first part is then as old as what it covers.
    let vouching = 4_usize.saturating_sub(((start + size as u64) % SECTOR_BYTES) as usize) % 4;
    let sum = lookup3(&block.bytes[..size - 4]).to_le_bytes();
    let is_half_sealed = vouching > 0 && block.bytes[size - 4..].starts_with(&sum[..vouching]);
    if volume.has_crashed() && suspects.search(volume, &mut block.bytes, 0..10) {
        return Tear::Explained;
    }
    let mut corrected = block.bytes.clone();
    if let Some(byte) = volume.image.correct(&mut corrected, is_sealed) {
        let is_in_a_length = suspects.lengths.iter().any(|series| series.field.contains(&byte));
        if !(is_in_a_length || (is_half_sealed && byte >= size - 4)) {
            return Tear::Impossible;
        }
        block.bytes = corrected;
        return Tear::Flipped;
    }
    // The power may also fail just after a file was closed, but that gets a shorter search.
    let rounds = if volume.has_crashed() { 10..23 } else { 0..14 };
    if !is_split {
        Tear::Impossible
    } else if (is_half_sealed && volume.has_crashed())
        || suspects.search(volume, &mut block.bytes, rounds)
    {
        Tear::Explained
    } else if volume.superblock.is_swmr() {
        Tear::Possible
    } else {
        Tear::Impossible
    }
}

/// Mends each block of a chunked dataset's header that a tear explains. Returns the least that was
/// achieved for a block, and the shape that the header gave.
pub(crate) fn explain(volume: &Volume<'_>, header: &mut Header) -> Option<(Tear, Vec<u64>)> {
    let is_changing = |block: &usize| {
        *block == 0
            || [kind::DATASPACE, kind::LAYOUT]
                .iter()
                .any(|&kind| header.find(kind).is_some_and(|found| found.block == *block))
    };
    let failing: Vec<_> = (0..header.blocks.len())
        .filter(|&at| !header.blocks[at].is_sound)
        .filter(is_changing)
        .collect();
    failing.first()?;
    let mut dataset = Dataset::parse(volume, header)?;
    let address = dataset.address;
    dataset.chunks_mut()?.list(volume, address, &mut Findings::default())?;
    let mut worst = Tear::Flipped;
    for at in failing {
        let tear = if header.blocks[at].is_whole {
            explain_block(volume, header, &dataset, at)
        } else {
            Tear::Impossible
        };
        header.blocks[at].is_sound = tear != Tear::Impossible;
        worst = worst.max(tear);
    }
    Some((worst, dataset.shape))
}
