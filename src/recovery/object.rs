//! One object of a file, as far as it can be believed.

use std::ops::Range;

use super::read::chunks::PAST_THE_END;
use super::read::dataset::{Dataset, Storage, Trust};
use super::read::grid::{Grid, Region};
use super::read::header::{HAS_ORDER, Header, IS_SHARED, Message, kind, preamble_bytes};
use super::read::image::{Cause, Findings, NOWHERE};
use super::read::members::{self, Attribute, Group, Link};
use super::read::volume::Volume;
use super::torn::{self, Tear};

const BAD_HEADER: &str = "its header is damaged";

/// The messages that a new header takes from the old one, unchanged but for a length or an address.
const KEPT: [u16; 8] = [
    kind::DATASPACE,
    kind::DATATYPE,
    kind::OLD_FILL,
    kind::FILL,
    kind::EXTERNAL_FILES,
    kind::PIPELINE,
    kind::LAYOUT,
    kind::COMMENT,
];

#[derive(Clone)]
pub(crate) struct Note {
    pub(crate) kind: u16,
    pub(crate) flags: u8,
    pub(crate) order: u16,
    pub(crate) body: Vec<u8>,
}

/// Elements of a dataset that are lost.
#[derive(Clone)]
pub(crate) struct Loss {
    pub(crate) region: Region,
    pub(crate) cause: Cause,
}

#[derive(Default)]
pub(crate) struct Object {
    pub(crate) address: u64,
    /// How many bytes at `address` are surely its header's, and may be overwritten.
    pub(crate) room: usize,
    /// The flags of a header of version 2, and the fields that they call for.
    pub(crate) flags: u8,
    pub(crate) preamble: Vec<u8>,
    pub(crate) link_count: u64,
    pub(crate) notes: Vec<Note>,
    pub(crate) attributes: Vec<Attribute>,
    pub(crate) group: Option<Group>,
    /// Whether a group keeps the order in which its links were made.
    pub(crate) has_link_order: bool,
    pub(crate) dataset: Option<Dataset>,
    pub(crate) findings: Findings,
    /// Why none of it can be kept.
    pub(crate) lost: Option<Cause>,
    /// Links in blocks that fail their checksum. They only suggest names for orphans.
    pub(crate) hints: Vec<Link>,
    /// Whether its header is perhaps only torn. It then counts as lost, but goes to `/lost+found`.
    pub(crate) is_doubtful: bool,
    /// The length that a torn header gave, where that is more than can be vouched for.
    pub(crate) claimed_length: u64,
    pub(crate) is_torn: bool,
    /// Whether the header has lost what would say which values unwritten elements have.
    pub(crate) has_unknown_fill: bool,
    /// For contiguous values that the file's end cuts, how many elements are whole.
    pub(crate) whole_elements: Option<u64>,
    /// Elements whose values of variable length HDF5 cannot read.
    pub(crate) erased: Vec<Loss>,
    /// Whether HDF5 has since been given it without those. If it still fails, the cause is another.
    pub(crate) has_been_erased: bool,
    /// For a virtual dataset, the address of each source in this file, and what it maps to.
    pub(crate) sources: Vec<(u64, Region)>,
    /// Whether a virtual dataset needs it to keep its length.
    pub(crate) is_source: bool,
    /// Why HDF5 refused it as it was. It is then written anew, and tried once more.
    pub(crate) refusal: Option<Cause>,
}

impl Object {
    /// A group that the file did not have. `address` only tells it from other objects.
    pub(crate) fn new_group(address: u64) -> Self {
        let findings = Findings { is_damaged: true, ..Findings::default() };
        Self { address, link_count: 1, group: Some(Group::default()), findings, ..Self::default() }
    }

    /// `table` has the addresses of a group's B-tree and heap, if the link to it has a copy of them.
    pub(crate) fn read(volume: &Volume<'_>, address: u64, table: Option<[u64; 2]>) -> Self {
        let mut object = Self { address, link_count: 1, ..Self::default() };
        let mut header = Header::read(&volume.image, address);
        let tear = header.as_mut().and_then(|header| torn::explain(volume, header));
        let has = |kinds: &[u16]| {
            header.iter().any(|header| kinds.iter().any(|&kind| header.find(kind).is_some()))
        };
        let is_dataset = has(&[kind::DATASPACE, kind::LAYOUT, kind::FILL]);
        let is_new_group = has(&[kind::LINK_INFO, kind::LINK]);
        let own_table = header.as_ref().and_then(|header| {
            let mut fields = volume.image.widths.fields(header.sound(kind::SYMBOL_TABLE)?);
            Some([fields.address()?, fields.address()?])
        });
        let is_readable = match (&header, own_table.or(table)) {
            (Some(header), _) if is_dataset && own_table.is_none() && !is_new_group => object
                .take(volume, header)
                .and_then(|()| object.read_dataset(volume, header, tear))
                .is_some(),
            // A group that has been converted to the newer format leaves a stale copy in its link.
            (Some(header), _) if is_new_group && own_table.is_none() => {
                object.read_group(volume, header).is_some()
            }
            (_, Some(table)) => {
                let is_ours = |header: &&Header| {
                    own_table.is_some()
                        || header.gaps.first() == Some(&0) && !header.messages.is_empty()
                };
                match header.as_ref().filter(is_ours) {
                    Some(header) => _ = object.take(volume, header),
                    None => object.findings.lose("its attributes", BAD_HEADER),
                }
                object.group = Some(Group::read_table(volume, table, &mut object.findings));
                true
            }
            (Some(header), None) => {
                header.sound(kind::DATATYPE).and_then(|_| object.take(volume, header)).is_some()
            }
            (None, None) => false,
        };
        if object.group.is_some() {
            object.notes.retain(|note| note.kind == kind::COMMENT);
        }
        if !is_readable {
            let is_cut = address >= volume.image.end
                || header.is_some_and(|header| header.is_cut(&volume.image));
            let cause =
                if is_cut { "its header lies past the end of the file" } else { BAD_HEADER };
            object = Self { address, lost: Some(cause.into()), ..Self::default() };
        }
        object
    }

    /// Takes what any kind of object has.
    fn take(&mut self, volume: &Volume<'_>, header: &Header) -> Option<()> {
        let first = &header.blocks[0];
        self.flags = header.flags.unwrap_or(0);
        if first.is_sound {
            self.preamble = first.bytes.get(6..6 + preamble_bytes(self.flags))?.to_vec();
            self.room = first.bytes.len();
        } else {
            // HDF5 makes no smaller header.
            (self.flags, self.room) = (self.flags & HAS_ORDER, first.bytes.len().min(33));
        }
        self.link_count = header.link_count();
        for block in &header.blocks {
            self.findings.claim(block.address, block.bytes.len() as u64);
        }
        if !header.is_intact() {
            let cause = if header.is_cut(&volume.image) { PAST_THE_END } else { "it is damaged" };
            self.findings.lose("a part of its header, which may hold attributes or links,", cause);
        }
        self.attributes = members::attributes(volume, header, &mut self.findings);
        for message in KEPT.iter().filter_map(|&kind| header.find(kind)) {
            let &Message { kind, flags, .. } = message;
            let (flags, body) = match kind {
                kind::COMMENT if !header.is_sound(message) => continue,
                _ if !header.is_sound(message) => return None,
                // A named type stays shared.
                kind::DATATYPE
                    if flags & IS_SHARED != 0 && !header.body(message).starts_with(&[3, 1]) =>
                {
                    (IS_SHARED, header.body(message).to_vec())
                }
                _ => (0, volume.resolve(header, message)?),
            };
            self.notes.push(Note { kind, flags, order: 0, body });
        }
        Some(())
    }

    fn read_group(&mut self, volume: &Volume<'_>, header: &Header) -> Option<()> {
        self.take(volume, header)?;
        let group = Group::read(volume, header, &mut self.findings);
        self.has_link_order = match header.sound(kind::LINK_INFO) {
            Some(info) => info.get(1)? & 1 != 0,
            None => group.links.iter().any(|link| link.order.is_some()),
        };
        let doubtful =
            header.messages.iter().filter(|each| each.kind == kind::LINK && !header.is_sound(each));
        let parse = |message| Link::parse(&mut volume.image.widths.fields(header.body(message)));
        self.hints = doubtful.filter_map(parse).collect();
        self.group = Some(group);
        Some(())
    }

    fn read_dataset(
        &mut self,
        volume: &Volume<'_>,
        header: &Header,
        tear: Option<(Tear, Vec<u64>)>,
    ) -> Option<()> {
        let image = &volume.image;
        let mut dataset = Dataset::parse(volume, header)?;
        dataset
            .shape
            .iter()
            .zip(&dataset.limits)
            .all(|(length, limit)| length <= limit)
            .then_some(())?;
        let (address, bytes, axis) = (dataset.address, dataset.bytes(), dataset.growing_axis());
        // A message that was moved to another block leaves the pointer to that block in its place.
        // The pipeline's place is after the fill value.
        let follows_fill = |&gap: &usize| gap > 0 && header.messages[gap - 1].kind == kind::FILL;
        let may_lack_filters =
            header.find(kind::PIPELINE).is_none() && header.gaps.iter().any(follows_fill);
        self.has_unknown_fill = !header.is_intact()
            && (header.find(kind::FILL).is_none() || dataset.chunks().is_none());
        match &mut dataset.storage {
            Storage::Chunked(chunks) => {
                (!may_lack_filters || chunks.size_bytes != 4).then_some(())?;
                chunks.list(volume, address, &mut self.findings)?;
            }
            Storage::Contiguous
                if address != NOWHERE && bytes? > 0 && !image.holds(address, bytes?) =>
            {
                // Unless the file is known to have been longer, the address itself is in doubt.
                let was_longer = header.flags.is_some()
                    || address.saturating_add(bytes?) <= volume.superblock.end;
                let left =
                    if was_longer && address > 0 { image.end.saturating_sub(address) } else { 0 };
                self.whole_elements = Some(left / dataset.element_bytes);
                self.findings.is_damaged = true;
            }
            Storage::Elsewhere => {
                let files =
                    header.sound(kind::EXTERNAL_FILES).map(|body| image.widths.fields(body));
                if let Some(heap) = files.and_then(|fields| fields.skip(8)?.address()) {
                    members::local_heap(image, heap, &mut self.findings);
                }
            }
            _ => {}
        }
        if let Some((tear, stated)) = tear {
            (self.is_torn, self.findings.is_damaged) = (tear != Tear::Flipped, true);
            // A dataset that has no index yet has no value that could be wrong.
            self.is_doubtful = tear == Tear::Possible && address != NOWHERE;
            if tear == Tear::Possible && address == NOWHERE {
                self.findings
                    .lose("its first rows", "its header was torn before they were flushed");
            }
            if let Some(axis) = axis.filter(|_| self.is_torn) {
                self.lengthen(&mut dataset, axis, stated[axis]);
            }
        }
        if let Some(chunks) = dataset.chunks_mut() {
            // A longer dataset must not show chunks that nothing vouches for.
            chunks.is_damaged |= (volume.has_crashed() || self.is_torn) && chunks.has_surplus;
            let grid = &chunks.grid;
            chunks.entries.retain(|entry| grid.is_within(entry.number, &grid.shape));
        }
        self.dataset = Some(dataset);
        Some(())
    }

    /// A torn header may have been mended to its older state. A later chunk proves that the dataset
    /// has since grown at least to that chunk's first row, and checksums vouch for the rows between.
    fn lengthen(&mut self, dataset: &mut Dataset, axis: usize, stated: u64) -> Option<()> {
        let (length, limit) = (dataset.shape[axis], dataset.limits[axis]);
        let chunks = dataset.chunks_mut()?;
        let each = chunks.grid.chunk[axis];
        let last =
            chunks.entries.iter().map(|entry| chunks.grid.place_on(axis, entry.number)).max();
        let start = last.unwrap_or(0).saturating_mul(each).min(limit.saturating_sub(1));
        self.claimed_length = if stated <= start.saturating_add(each) { stated } else { 0 };
        if chunks.has_checksum() && start >= length && last.is_some() {
            let mut shape = chunks.grid.shape.clone();
            shape[axis] = start + 1;
            chunks.grid = chunks.grid.lengthened(&shape)?;
            dataset.shape = shape;
        }
        Some(())
    }

    pub(crate) fn links(&self) -> &[Link] {
        self.group.as_ref().map_or(&[], |group| &group.links)
    }

    /// The addresses of its metadata, and of its values as far as they have at least this trust.
    pub(crate) fn extents(&self, least: Trust) -> impl Iterator<Item = Range<u64>> {
        let dataset = self.dataset.as_ref();
        let contiguous =
            dataset.filter(|each| matches!(each.storage, Storage::Contiguous)).and_then(|each| {
                let bytes = self
                    .whole_elements
                    .map_or(each.bytes(), |count| Some(count * each.element_bytes));
                Some(each.address..each.address.checked_add(bytes?)?)
            });
        let entries =
            dataset.and_then(Dataset::chunks).into_iter().flat_map(|chunks| &chunks.entries);
        let chunks = entries.filter(move |entry| entry.trust >= least).map(|entry| entry.extent());
        self.findings.blocks.iter().cloned().chain(contiguous).chain(chunks)
    }

    /// Whether HDF5 cannot be given it as it is.
    pub(crate) fn is_damaged(&self) -> bool {
        let chunks = self.dataset.as_ref().and_then(Dataset::chunks);
        self.lost.is_some()
            || self.findings.is_damaged
            || !self.erased.is_empty()
            || chunks.is_some_and(|chunks| chunks.is_damaged || !chunks.faults.is_empty())
    }
}

/// Numbers a dataset's elements in C order.
pub(crate) fn element_grid(shape: &[u64]) -> Option<Grid> {
    Grid::new(shape, &vec![1; shape.len()], shape, 0)
}
