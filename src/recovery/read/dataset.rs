//! What a dataset's header says: its shape, and how its values are stored.

use std::collections::BTreeMap;
use std::ops::Range;

use super::btree2;
use super::grid::Grid;
use super::header::{Header, filters, kind};
use super::image::{Cause, Fields, NOWHERE, Widths, number};
use super::volume::Volume;
use crate::chunk::pipeline::{Pipeline, Stage};

pub(crate) struct Dataset {
    /// 0 for a scalar, whose `shape` has one axis all the same.
    pub(crate) rank: usize,
    pub(crate) shape: Vec<u64>,
    pub(crate) limits: Vec<u64>,
    /// Where in the dataspace message the lengths are.
    pub(crate) lengths_at: usize,
    pub(crate) element_bytes: u64,
    /// Empty for zeros.
    pub(crate) fill: Vec<u8>,
    pub(crate) storage: Storage,
    /// Of the values, or of their index.
    pub(crate) address: u64,
    /// Where in the layout message that address is, or else the values themselves.
    pub(crate) address_at: usize,
}

pub(crate) enum Storage {
    Compact,
    Contiguous,
    Chunked(Box<Chunks>),
    /// In external files, or in other datasets.
    Elsewhere,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Index {
    OldTree,
    /// With the chunk's size and mask.
    Single(u64, u32),
    /// The chunks lie end to end.
    Implicit,
    Fixed {
        page_bits: u8,
    },
    Extensible(Extensible),
    Tree(btree2::Shape),
}

/// The parameters of an extensible array.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Extensible {
    /// It has up to 2^`bits` entries.
    pub(crate) bits: u8,
    /// The index block holds `inline` of them, and the first data block `shortest`.
    pub(crate) inline: u8,
    pub(crate) shortest: u8,
    /// Levels with fewer than `direct` data blocks need no secondary block.
    pub(crate) direct: u8,
    pub(crate) page_bits: u8,
}

/// How far an entry of a chunk index can be believed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Trust {
    /// It is in a damaged block, and may be what was damaged.
    Weak,
    /// It is in a damaged or stray block, but the damage that is known cannot have changed it.
    Likely,
    Sound,
}

#[derive(Clone, Copy)]
pub(crate) struct Entry {
    /// In the dataset's grid.
    pub(crate) number: u64,
    pub(crate) address: u64,
    pub(crate) bytes: u64,
    /// A bit for each filter that the chunk skipped.
    pub(crate) mask: u32,
    pub(crate) trust: Trust,
}

pub(crate) struct Chunks {
    pub(crate) index: Index,
    pub(crate) grid: Grid,
    pub(crate) pipeline: Pipeline,
    /// The width of a chunk's size in an entry. Without filters an entry has no size and no mask.
    pub(crate) size_bytes: usize,
    /// In order of their numbers.
    pub(crate) entries: Vec<Entry>,
    /// The numbers whose part of the index is lost.
    pub(crate) unknown: Vec<Range<u64>>,
    /// The chunks that the index lists, and that are bad.
    pub(crate) faults: BTreeMap<u64, Cause>,
    /// Whether the index lists chunks outside the shape.
    pub(crate) has_surplus: bool,
    /// For a B-tree of version 1, each leaf's address and the addresses of its siblings.
    pub(crate) leaves: Vec<[u64; 3]>,
    /// Whether a B-tree has lost pointers to nodes, which may then still be in the file.
    pub(crate) has_lost_branch: bool,
    /// The numbers whose part of the index was found by a search. HDF5 leaves the blocks that it frees
    /// as they are, so that part could be one that was deleted.
    pub(crate) found: Vec<Range<u64>>,
    pub(crate) is_damaged: bool,
}

impl Entry {
    pub(crate) fn extent(&self) -> Range<u64> {
        self.address..self.address.saturating_add(self.bytes)
    }
}

impl Dataset {
    /// Also takes messages from blocks that fail their checksum. `None` if one is missing, or if
    /// they contradict each other.
    pub(crate) fn parse(volume: &Volume<'_>, header: &Header) -> Option<Self> {
        let widths = volume.image.widths;
        let optional = |kind| {
            header.find(kind).map_or(Some(None), |found| volume.resolve(header, found).map(Some))
        };
        let space = optional(kind::DATASPACE)??;
        let (&[version @ 1..=2, rank @ 0..=32, flags, class], _) = space.split_first_chunk()?
        else {
            return None;
        };
        let lengths_at = if version == 1 { 8 } else { 4 };
        let mut fields = widths.fields(&space).skip(lengths_at)?;
        let mut lengths = || (0..rank).map(|_| fields.length()).collect::<Option<Vec<_>>>();
        let mut shape = lengths()?;
        let mut limits = if flags & 1 == 0 { shape.clone() } else { lengths()? };
        if rank == 0 {
            let is_null = version == 2 && class == 2;
            (shape, limits) = (vec![(!is_null).into()], vec![(!is_null).into()]);
        }
        let fill = match (optional(kind::FILL)?, optional(kind::OLD_FILL)?) {
            (Some(new), _) => fill_value(new.get(if new.first() == Some(&3) { 2 } else { 4 }..)),
            (_, old) => fill_value(old.as_deref()),
        };
        let element_bytes = number(optional(kind::DATATYPE)??.get(4..8)?);
        let mut dataset = Self {
            rank: rank.into(),
            shape,
            limits,
            lengths_at,
            element_bytes,
            fill: if fill.len() as u64 == element_bytes { fill } else { Vec::new() },
            storage: Storage::Elsewhere,
            address: NOWHERE,
            address_at: 0,
        };
        let filters = optional(kind::PIPELINE)?.map_or(Some(Vec::new()), |body| filters(&body))?;
        let stages = filters.iter().map(|each| Stage::new(each.number.into(), &each.options));
        dataset.parse_layout(header.body(header.find(kind::LAYOUT)?), stages.collect(), widths)?;
        if header.find(kind::EXTERNAL_FILES).is_some() {
            dataset.storage = Storage::Elsewhere;
        }
        (element_bytes > 0).then_some(dataset)
    }

    fn parse_layout(&mut self, layout: &[u8], stages: Vec<Stage>, widths: Widths) -> Option<()> {
        let mut fields = widths.fields(layout);
        let version = fields.byte().filter(|version| (1..=5).contains(version))?;
        let mut axes = if version < 3 { fields.byte()? } else { 0 };
        let class = fields.byte()?;
        fields = fields.skip(if version < 3 { 5 } else { 0 })?;
        let mut address = |fields: &mut Fields<'_>| {
            self.address_at = layout.len() - fields.rest.len();
            fields.address().map(|address| self.address = address)
        };
        let lengths = |fields: &mut Fields<'_>, axes: u8, bytes: u8| {
            (0..axes).map(|_| fields.number(bytes.min(8).into())).collect::<Option<Vec<_>>>()
        };
        self.storage = match (class, version) {
            (0, _) => {
                fields = fields.skip(if version < 3 { 4 * usize::from(axes) + 4 } else { 2 })?;
                self.address_at = layout.len() - fields.rest.len();
                fields.take(self.bytes()? as usize)?;
                Storage::Compact
            }
            (1, _) => {
                address(&mut fields)?;
                let stated = if version < 3 { NOWHERE } else { fields.length()? };
                self.bytes().filter(|&bytes| bytes <= stated || self.address == NOWHERE)?;
                Storage::Contiguous
            }
            (2, ..=3) => {
                axes = if version == 3 { fields.byte()? } else { axes };
                address(&mut fields)?;
                self.chunked(&lengths(&mut fields, axes, 4)?, Index::OldTree, stages, 4)?
            }
            (2, _) => {
                let (flags, axes, length_bytes) = (fields.byte()?, fields.byte()?, fields.byte()?);
                let lengths = lengths(&mut fields, axes, length_bytes)?;
                let bytes = lengths.iter().try_fold(1_u64, |all, &each| all.checked_mul(each))?;
                let size_bytes = match version {
                    _ if stages.is_empty() => 0,
                    4 => (2 + bytes.checked_ilog2()? as usize / 8).min(8),
                    _ => widths.length,
                };
                let index = match fields.byte()? {
                    1 if flags & 2 != 0 => {
                        Index::Single(fields.length()?, fields.number(4)? as u32)
                    }
                    1 => Index::Single(bytes, 0),
                    2 => Index::Implicit,
                    3 => Index::Fixed {
                        page_bits: fields.byte().filter(|bits| (1..=20).contains(bits))?,
                    },
                    4 => Index::Extensible(Extensible::parse(fields.take(5)?)?),
                    5 => {
                        let record_bytes = entry_bytes(size_bytes, widths) + 8 * self.rank;
                        let (class, node_bytes) =
                            (10 + u8::from(size_bytes > 0), fields.number(6)? as u32);
                        let shape =
                            btree2::Shape { class, node_bytes: node_bytes as usize, record_bytes };
                        shape
                            .levels(widths)
                            .get(1)
                            .filter(|level| level.most > 1 && node_bytes < 1 << 24)?;
                        Index::Tree(shape)
                    }
                    _ => return None,
                };
                address(&mut fields)?;
                self.chunked(&lengths, index, stages, size_bytes)?
            }
            (3, 4..) => Storage::Elsewhere,
            _ => return None,
        };
        Some(())
    }

    /// `lengths` has the chunk's shape, and then the size of an element.
    fn chunked(
        &self,
        lengths: &[u64],
        index: Index,
        stages: Vec<Stage>,
        size_bytes: usize,
    ) -> Option<Storage> {
        let bytes = lengths.iter().try_fold(1_u64, |all, &each| all.checked_mul(each))?;
        let (&element_bytes, chunk) = lengths.split_last()?;
        let is_sane =
            chunk.len() == self.rank && self.rank > 0 && element_bytes == self.element_bytes;
        if !is_sane || !(1..1 << 48).contains(&bytes) {
            return None;
        }
        let chunks = Chunks {
            index,
            grid: self.grid(index, chunk)?,
            pipeline: Pipeline { stages, chunk_bytes: bytes as usize },
            size_bytes,
            entries: Vec::new(),
            unknown: Vec::new(),
            faults: BTreeMap::new(),
            has_surplus: false,
            leaves: Vec::new(),
            has_lost_branch: false,
            found: Vec::new(),
            is_damaged: false,
        };
        Some(Storage::Chunked(Box::new(chunks)))
    }

    /// An array numbers the chunks of the largest shape, with an unlimited axis first.
    fn grid(&self, index: Index, chunk: &[u64]) -> Option<Grid> {
        let (shape, mut extent, mut slowest) = (&self.shape, self.limits.clone(), 0);
        match index {
            Index::OldTree | Index::Tree(_) | Index::Single(..) => extent.clone_from(shape),
            Index::Implicit | Index::Fixed { .. } => {}
            Index::Extensible(_) => {
                slowest = extent.iter().position(|&limit| limit == NOWHERE)?;
                extent[slowest] = shape[slowest];
            }
        }
        Grid::new(shape, chunk, &extent, slowest)
    }

    /// The size of all its values, without filters.
    pub(crate) fn bytes(&self) -> Option<u64> {
        self.shape.iter().try_fold(self.element_bytes, |all, &each| all.checked_mul(each))
    }

    pub(crate) fn chunks(&self) -> Option<&Chunks> {
        if let Storage::Chunked(chunks) = &self.storage { Some(chunks) } else { None }
    }

    pub(crate) fn chunks_mut(&mut self) -> Option<&mut Chunks> {
        if let Storage::Chunked(chunks) = &mut self.storage { Some(chunks) } else { None }
    }

    /// The first unlimited axis, or else the first that is short of its limit.
    pub(crate) fn growing_axis(&self) -> Option<usize> {
        self.chunks()?;
        let unlimited = self.limits.iter().position(|&limit| limit == NOWHERE);
        unlimited.or((0..self.rank).find(|&axis| self.limits[axis] > self.shape[axis]))
    }
}

/// Without the key that an entry of a B-tree also has.
pub(crate) fn entry_bytes(size_bytes: usize, widths: Widths) -> usize {
    widths.address + if size_bytes == 0 { 0 } else { size_bytes + 4 }
}

/// From a field that has a size, and then the value.
fn fill_value(field: Option<&[u8]>) -> Vec<u8> {
    let value = field.and_then(|field| field.get(4..)?.get(..number(&field[..4]) as usize));
    value.filter(|value| value.iter().any(|&byte| byte != 0)).unwrap_or_default().to_vec()
}

impl Extensible {
    fn parse(fields: &[u8]) -> Option<Self> {
        let &[bits @ 20..=40, inline, direct @ 2..=16, shortest, page_bits @ 8..=20] = fields
        else {
            return None;
        };
        let is_sane = shortest.is_power_of_two() && direct.is_power_of_two();
        // The data blocks that the index block points to have no bitmap, and so no pages.
        (is_sane && u32::from(shortest) * u32::from(direct) <= 1 << page_bits).then_some(Self {
            bits,
            inline,
            shortest,
            direct,
            page_bits,
        })
    }
}
