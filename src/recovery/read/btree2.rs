//! B-trees of version 2. They index chunks with several unlimited axes, and many links or attributes.

use std::collections::HashSet;

use super::checksum::is_sealed;
use super::image::{Findings, Image, NOWHERE, Widths, bytes_for};

/// A signature, a version and the type of record.
const TAG_BYTES: usize = 6;
const CHECKSUM_BYTES: usize = 4;
/// Each level multiplies the number of records.
const MOST_DEPTH: usize = 32;

/// What a tree holds, and the size of its nodes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Shape {
    pub(crate) class: u8,
    pub(crate) node_bytes: usize,
    pub(crate) record_bytes: usize,
}

/// The nodes that lie at one height above the leaves.
#[derive(Clone, Copy)]
pub(crate) struct Level {
    /// The most records in a node, and in a node with all that lies below it.
    pub(crate) most: u64,
    pub(crate) most_below: u64,
    /// The widths of the fields of a pointer to a child: an address, and those two counts.
    pub(crate) pointer: [usize; 3],
}

/// A tree's contents, in order.
pub(crate) enum Item<'a> {
    /// With whether its node passed its checksum as it was.
    Record(&'a [u8], bool),
    /// Stands for any number of records that are lost, which may be just one leaf's.
    Gap { is_one_leaf: bool },
}

impl Shape {
    /// From the leaves up, as far as a node has room for a record.
    pub(crate) fn levels(self, widths: Widths) -> Vec<Level> {
        let mut levels: Vec<Level> = Vec::new();
        while levels.len() < MOST_DEPTH {
            let pointer = match levels[..] {
                [] => [0; 3],
                [leaf] => [widths.address, bytes_for(leaf.most), 0],
                [leaf, .., last] => {
                    [widths.address, bytes_for(leaf.most), bytes_for(last.most_below)]
                }
            };
            let pointer_bytes: usize = pointer.iter().sum();
            let room = self.node_bytes.saturating_sub(TAG_BYTES + CHECKSUM_BYTES + pointer_bytes);
            let most = (room / (self.record_bytes + pointer_bytes).max(1)) as u64;
            if most == 0 || self.record_bytes == 0 {
                break;
            }
            let below = levels.last().map_or(0, |last| last.most_below);
            let most_below = below.saturating_mul(most + 1).saturating_add(most);
            levels.push(Level { most, most_below, pointer });
        }
        levels
    }

    pub(crate) fn tag(self, depth: usize) -> [u8; TAG_BYTES] {
        let [a, b, c, d] = if depth == 0 { *b"BTLF" } else { *b"BTIN" };
        [a, b, c, d, 0, self.class]
    }

    /// How much of a node is in use.
    fn used_bytes(self, level: Level, count: usize) -> usize {
        let pointers = (count + 1) * level.pointer.iter().sum::<usize>();
        TAG_BYTES + count * self.record_bytes + pointers + CHECKSUM_BYTES
    }

    /// The records of a node that no pointer leads to. Only its parent knows how many it has, so
    /// each number is tried against the checksum.
    pub(crate) fn stray(self, image: &Image<'_>, address: u64) -> Option<Vec<u8>> {
        let node = image.read(address, self.node_bytes.min(1 << 16) as u64);
        let levels = self.levels(image.widths).into_iter().enumerate().take(4);
        for (_, level) in levels.filter(|&(depth, _)| node.starts_with(&self.tag(depth))) {
            let is_all =
                |&count: &usize| node.get(..self.used_bytes(level, count)).is_some_and(is_sealed);
            if let Some(count) = (1..=level.most.min(1 << 10) as usize).find(is_all) {
                return Some(node[TAG_BYTES..][..count * self.record_bytes].to_vec());
            }
        }
        None
    }
}

struct Walk<'a, F> {
    image: &'a Image<'a>,
    findings: &'a mut Findings,
    shape: Shape,
    levels: Vec<Level>,
    seen: HashSet<u64>,
    visit: F,
}

/// Visits the tree whose header is at `address`, if its records are of this type and size.
pub(crate) fn walk(
    image: &Image<'_>,
    address: u64,
    (class, record_bytes): (u8, usize),
    findings: &mut Findings,
    mut visit: impl FnMut(Item<'_>),
) {
    let bytes = (22 + image.widths.address + image.widths.length) as u64;
    let root = image
        .sealed(address, bytes, &[b'B', b'T', b'H', b'D', 0, class], findings)
        .and_then(|header| {
            let mut fields = image.widths.fields(&header).skip(TAG_BYTES)?;
            let shape = Shape { class, node_bytes: fields.number(4)? as usize, record_bytes };
            let (size, depth) = (fields.number(2)? as usize, fields.number(4)? as u16);
            (size == record_bytes).then_some((shape, depth, fields.address()?, fields.number(2)?))
        });
    let Some((shape, depth, root, count)) = root else {
        findings.is_damaged = true;
        return visit(Item::Gap { is_one_leaf: false });
    };
    findings.claim(address, bytes);
    if root != NOWHERE {
        let levels = shape.levels(image.widths);
        let mut walk = Walk { image, findings, shape, levels, seen: HashSet::new(), visit };
        walk.node(root, depth.into(), count as usize);
    }
}

impl<F: FnMut(Item<'_>)> Walk<'_, F> {
    fn node(&mut self, address: u64, depth: usize, count: usize) {
        let (image, shape, mut own) = (self.image, self.shape, Findings::default());
        let level = self.levels.get(depth).copied();
        let found = level
            .filter(|level| count as u64 <= level.most && self.seen.insert(address))
            .and_then(|level| {
                let bytes = shape.used_bytes(level, count) as u64;
                Some((level, image.sealed(address, bytes, &shape.tag(depth), &mut own)?))
            });
        self.findings.is_damaged |= own.is_damaged || found.is_none();
        let Some((level, node)) = found else {
            return (self.visit)(Item::Gap { is_one_leaf: depth == 0 });
        };
        self.findings.claim(address, shape.node_bytes as u64);
        let (records, pointers) = node[TAG_BYTES..].split_at(count * shape.record_bytes);
        let (mut records, mut pointers) =
            (records.chunks(shape.record_bytes), image.widths.fields(pointers));
        for _ in 0..=count {
            if let [Some(child), Some(count), _] = level.pointer.map(|bytes| pointers.number(bytes))
                && depth > 0
            {
                self.node(child, depth - 1, count as usize);
            }
            if let Some(record) = records.next() {
                (self.visit)(Item::Record(record, !own.is_damaged));
            }
        }
    }
}
