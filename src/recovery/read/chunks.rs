//! Lists a dataset's chunks, from any kind of index.

use std::ops::Range;

use super::array;
use super::btree1::{self, Node};
use super::btree2;
use super::dataset::{Chunks, Entry, Index, Trust, entry_bytes};
use super::image::{Findings, Image, NOWHERE, number};
use super::volume::Volume;
use crate::chunk::filter::Filter;
use crate::chunk::pipeline::Stage;
use crate::recovery::ranges::Ranges;

pub(crate) const BAD_ENTRY: &str = "its entry in the chunk index is damaged";
pub(crate) const PAST_THE_END: &str = "it lies past the end of the file";

/// An entry of a B-tree, with its chunk's place in the grid.
pub(crate) type Placed = (Vec<u64>, Entry);

/// Follows a B-tree in order, to learn between which chunks its gaps lie.
#[derive(Default)]
struct Gaps {
    next: u64,
    is_open: bool,
}

impl Gaps {
    fn open(&mut self, chunks: &mut Chunks, is_one_leaf: bool) {
        self.is_open = true;
        chunks.has_lost_branch |= !is_one_leaf;
    }

    fn pass(&mut self, chunks: &mut Chunks, (place, entry): Placed, image: &Image<'_>) {
        let Some(number) = chunks.grid.number(&place) else {
            chunks.has_surplus = true;
            return;
        };
        if std::mem::take(&mut self.is_open) {
            chunks.add_unknown(if self.next <= number { self.next..number } else { 0..NOWHERE });
        }
        self.next = number + 1;
        chunks.push(image, Entry { number, ..entry });
    }
}

impl Chunks {
    /// Reads the index at `address`. `None` if it contradicts the dataset's header.
    pub(crate) fn list(
        &mut self,
        volume: &Volume<'_>,
        address: u64,
        findings: &mut Findings,
    ) -> Option<()> {
        let (image, mut gaps, mut own) = (&volume.image, Gaps::default(), Findings::default());
        let plain = self.pipeline.chunk_bytes as u64;
        let sound = |number, address, bytes, mask| Entry {
            number,
            address,
            bytes,
            mask,
            trust: Trust::Sound,
        };
        match self.index {
            _ if address == NOWHERE => {}
            Index::Single(bytes, mask) => self.push(image, sound(0, address, bytes, mask)),
            Index::Implicit => {
                let count = (image.end.saturating_sub(address) / plain).min(self.grid.total);
                (0..count)
                    .filter(|_| image.charge(plain))
                    .for_each(|at| self.push(image, sound(at, address + at * plain, plain, 0)));
                own.claim(address, count * plain);
                self.add_unknown(count..self.grid.total);
                self.has_surplus = false;
            }
            Index::Fixed { page_bits } => {
                array::Walk { volume, header: address, chunks: self, findings }.fixed(page_bits)?;
            }
            Index::Extensible(array) => {
                array::Walk { volume, header: address, chunks: self, findings }
                    .extensible(array)?;
            }
            Index::Tree(shape) => {
                btree2::walk(image, address, (shape.class, shape.record_bytes), &mut own, |item| {
                    match item {
                        btree2::Item::Record(record, is_sound) => {
                            let placed = self.record(
                                image,
                                record,
                                if is_sound { Trust::Sound } else { Trust::Likely },
                            );
                            gaps.pass(self, placed, image);
                        }
                        btree2::Item::Gap { is_one_leaf } => gaps.open(self, is_one_leaf),
                    }
                });
            }
            Index::OldTree => {
                self.old_shape(volume).walk(image, address, &mut own, |item| match item {
                    btree1::Item::Leaf(node, bounds) => {
                        self.add_leaf(volume, node, bounds, &mut gaps)
                    }
                    btree1::Item::Gap { is_one_leaf } => gaps.open(self, is_one_leaf),
                })
            }
        }
        if gaps.is_open {
            self.add_unknown(gaps.next..NOWHERE);
        }
        self.is_damaged |= own.is_damaged || gaps.is_open;
        // A crash can leave a tree halfway through the split of a node.
        let is_linked = |two: &[[u64; 3]]| two[0][2] == two[1][0] && two[1][1] == two[0][0];
        let is_last = self.leaves.last().is_none_or(|last| last[2] == NOWHERE);
        self.is_damaged |=
            volume.has_crashed() && !(is_last && self.leaves.windows(2).all(is_linked));
        findings.blocks.append(&mut own.blocks);
        self.sort();
        Some(())
    }

    pub(crate) fn old_shape(&self, volume: &Volume<'_>) -> btree1::Shape {
        let key_bytes = 16 + 8 * self.grid.shape.len();
        btree1::Shape { class: 1, key_bytes, most: 2 * volume.superblock.halves[2] }
    }

    /// An entry of a B-tree of version 1, unless its key is no chunk's offset.
    pub(crate) fn old_record(&self, key: &[u8], address: u64, trust: Trust) -> Option<Placed> {
        let mut offsets = offsets(key);
        let place = self.grid.chunk.iter().map(|&length| {
            offsets.next().filter(|offset| offset % length == 0).map(|offset| offset / length)
        });
        let place = place.collect::<Option<_>>()?;
        let (bytes, mask) = (number(&key[..4]), number(&key[4..8]) as u32);
        (offsets.next() == Some(0) && bytes > 0)
            .then_some((place, Entry { number: 0, address, bytes, mask, trust }))
    }

    fn add_leaf(
        &mut self,
        volume: &Volume<'_>,
        leaf: &Node,
        [low, high]: [Option<&[u8]>; 2],
        gaps: &mut Gaps,
    ) {
        self.leaves.push([leaf.address, leaf.siblings[0], leaf.siblings[1]]);
        let is_less = |a: &[u8], b: &[u8]| offsets(a).lt(offsets(b));
        let all: Vec<_> = leaf
            .children()
            .map(|(key, address)| (key, self.old_record(key, address, Trust::Sound)))
            .collect();
        let keys: Vec<_> = all.iter().filter(|each| each.1.is_some()).map(|each| each.0).collect();
        let in_order =
            |a: usize, b: usize| keys.get(a).zip(keys.get(b)).is_none_or(|(a, b)| is_less(a, b));
        let is_spoilt = keys.len() < all.len() || !keys.is_sorted_by(|a, b| is_less(a, b));
        let (plain, mut at) = (self.pipeline.chunk_bytes as u64, 0_usize);
        for (child, (key, placed)) in all.into_iter().enumerate() {
            // Of two keys that are out of order, one is wrong if the order is right without it.
            let (before, after) = (at.wrapping_sub(1), at + 1);
            let is_wrong =
                (!in_order(before, at) || !in_order(at, after)) && in_order(before, after);
            at += usize::from(placed.is_some());
            // After a crash, an entry in two sectors may have the key of one child and the address
            // of another.
            let is_split = is_spoilt && leaf.is_in_two_sectors(&volume.image, child);
            let Some((place, mut entry)) =
                placed.filter(|_| !(is_wrong || (is_split && volume.has_crashed())))
            else {
                (gaps.is_open, self.is_damaged) = (true, true);
                continue;
            };
            if low.is_some_and(|low| is_less(key, low))
                || high.is_some_and(|high| !is_less(key, high))
                || is_split
            {
                entry.trust = Trust::Likely;
            }
            let is_plain = u64::from(entry.mask) == (1 << self.pipeline.stages.len()) - 1;
            if is_plain && (entry.bytes ^ plain).is_power_of_two() {
                (entry.bytes, entry.trust) = (plain, Trust::Likely);
            }
            self.is_damaged |= entry.trust != Trust::Sound;
            gaps.pass(self, (place, entry), &volume.image);
        }
    }

    fn entry(&self, image: &Image<'_>, fields: &[u8], trust: Trust) -> Entry {
        let mut fields = image.widths.fields(fields);
        let address = fields.address().unwrap_or(NOWHERE);
        let stored =
            fields.number(self.size_bytes).zip(fields.number(4)).filter(|_| self.size_bytes > 0);
        let (bytes, mask) = stored.unwrap_or((self.pipeline.chunk_bytes as u64, 0));
        Entry { number: 0, address, bytes, mask: mask as u32, trust }
    }

    /// An entry of a B-tree of version 2.
    pub(crate) fn record(&self, image: &Image<'_>, record: &[u8], trust: Trust) -> Placed {
        let (entry, place) = record.split_at(entry_bytes(self.size_bytes, image.widths));
        (place.chunks(8).map(number).collect(), self.entry(image, entry, trust))
    }

    /// Adds an entry of an array, if it is set.
    pub(crate) fn add(&mut self, image: &Image<'_>, number: u64, fields: &[u8], trust: Trust) {
        let entry = Entry { number, ..self.entry(image, fields, trust) };
        if entry.address != NOWHERE {
            self.push(image, entry);
        }
    }

    /// Whether an entry's size is one that a chunk can have.
    pub(crate) fn is_plausible(&self, entry: &Entry) -> bool {
        let plain = self.pipeline.chunk_bytes as u64;
        let most = self.pipeline.most_filtered_bytes() as u64;
        let sizes = if self.pipeline.stages.is_empty() { plain..=plain } else { 1..=most };
        entry.address > 0 && sizes.contains(&entry.bytes)
    }

    pub(crate) fn push(&mut self, image: &Image<'_>, entry: Entry) {
        let is_within = self.grid.is_within(entry.number, &self.grid.shape);
        self.has_surplus |= !is_within;
        if self.is_plausible(&entry) && image.holds(entry.address, entry.bytes) {
            self.entries.push(entry);
        } else if is_within {
            let cause = if self.is_plausible(&entry) { PAST_THE_END } else { BAD_ENTRY };
            self.faults.insert(entry.number, cause.into());
        }
    }

    pub(crate) fn add_unknown(&mut self, numbers: Range<u64>) {
        match self.unknown.last_mut() {
            _ if numbers.is_empty() => return,
            Some(last) if last.end == numbers.start => last.end = numbers.end,
            _ => self.unknown.push(numbers),
        }
        self.is_damaged = true;
    }

    /// Puts the entries in order. Of those that claim one place, only a more trusted one stays.
    pub(crate) fn sort(&mut self) {
        if self.entries.is_sorted_by(|a, b| a.number < b.number) {
            return;
        }
        self.is_damaged = true;
        self.entries.sort_by_key(|entry| (entry.number, std::cmp::Reverse(entry.trust)));
        for rivals in std::mem::take(&mut self.entries).chunk_by(|a, b| a.number == b.number) {
            let best = rivals[0];
            if rivals
                .iter()
                .all(|other| other.trust < best.trust || other.extent() == best.extent())
            {
                self.entries.push(best);
            } else {
                self.faults.insert(best.number, BAD_ENTRY.into());
            }
        }
    }

    pub(crate) fn find(&self, number: u64) -> Option<&Entry> {
        self.entries
            .binary_search_by_key(&number, |entry| entry.number)
            .ok()
            .map(|at| &self.entries[at])
    }

    /// Whether a chunk that skipped the filters in `mask` has a checksum.
    pub(crate) fn is_checked(&self, mask: u32) -> bool {
        let has_one = |stage: &Stage| {
            matches!(stage, Stage::Fletcher32 | Stage::Deflate | Stage::Ours(Filter::Adaptive(_)))
        };
        self.pipeline
            .stages
            .iter()
            .enumerate()
            .any(|(at, stage)| mask >> at & 1 == 0 && has_one(stage))
    }

    /// The rows along `axis` that span the chunks which only a search has found.
    pub(crate) fn found_rows(&self, axis: usize) -> Option<Range<u64>> {
        let found = Ranges::from_iter(self.found.iter().cloned());
        let entries = self.entries.iter().filter(|entry| found.contains(entry.number));
        let places = entries.map(|entry| self.grid.place_on(axis, entry.number));
        let (first, last, each) = (places.clone().min()?, places.max()?, self.grid.chunk[axis]);
        Some(first * each..(last + 1).saturating_mul(each).min(self.grid.shape[axis]))
    }

    pub(crate) fn has_checksum(&self) -> bool {
        self.is_checked(0)
    }
}

fn offsets(key: &[u8]) -> impl Iterator<Item = u64> {
    key[8..].chunks(8).map(number)
}
