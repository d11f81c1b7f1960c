//! B-trees of version 1, which index chunks and groups under the default `libver`.
//! They have no checksums.

use std::collections::HashSet;

use super::image::{Findings, Image, NOWHERE, SECTOR_BYTES, is_nearly, number};

/// What a tree holds, and the size of its nodes.
#[derive(Clone, Copy)]
pub(crate) struct Shape {
    /// 0 for a group, and 1 for chunks.
    pub(crate) class: u8,
    pub(crate) key_bytes: usize,
    /// The most children of a node.
    pub(crate) most: u64,
}

pub(crate) struct Node {
    pub(crate) address: u64,
    pub(crate) level: u8,
    pub(crate) siblings: [u64; 2],
    /// Each child's key and address, end to end.
    body: Vec<u8>,
    entry_bytes: usize,
    key_bytes: usize,
    /// False if the file ends within it.
    pub(crate) is_whole: bool,
    /// Whether a bit of its signature is flipped.
    is_misspelt: bool,
}

/// A tree's contents, in order.
pub(crate) enum Item<'a> {
    /// With the keys between which its ancestors say that it lies.
    Leaf(&'a Node, [Option<&'a [u8]>; 2]),
    /// Stands for any number of leaves that are lost, or for just one whose address is known.
    Gap { is_one_leaf: bool },
}

impl Node {
    pub(crate) fn is_in_two_sectors(&self, image: &Image<'_>, child: usize) -> bool {
        let at = 8 + 2 * image.widths.address + child * self.entry_bytes;
        (image.base + self.address + at as u64) % SECTOR_BYTES + self.entry_bytes as u64
            > SECTOR_BYTES
    }

    /// Each child's left key, and its address.
    pub(crate) fn children(&self) -> impl Iterator<Item = (&[u8], u64)> {
        let entries = self.body.chunks_exact(self.entry_bytes);
        entries.map(|entry| (&entry[..self.key_bytes], number(&entry[self.key_bytes..])))
    }
}

impl Shape {
    pub(crate) fn node_bytes(self, address_bytes: usize) -> u64 {
        (8 + 2 * address_bytes + self.key_bytes) as u64
            + self.most * (self.key_bytes + address_bytes) as u64
    }

    pub(crate) fn node(self, image: &Image<'_>, address: u64) -> Option<Node> {
        let (start_bytes, entry_bytes) =
            (8 + 2 * image.widths.address, self.key_bytes + image.widths.address);
        let start = image.read(address, start_bytes as u64);
        let tag = [b'T', b'R', b'E', b'E', self.class];
        let mut fields = image.widths.fields(&start).skip(tag.len())?;
        (is_nearly(&start, &tag) && start[4] == self.class).then_some(())?;
        let (level, count) =
            (fields.byte()?, fields.number(2).filter(|&count| count <= self.most)?);
        let siblings = [fields.address()?, fields.address()?];
        let (address_of_body, bytes) = (address + start_bytes as u64, count * entry_bytes as u64);
        let body = image.read(address_of_body, bytes);
        let is_whole = body.len() as u64 == bytes;
        Some(Node {
            address,
            level,
            siblings,
            body,
            entry_bytes,
            key_bytes: self.key_bytes,
            is_whole,
            is_misspelt: !start.starts_with(&tag),
        })
    }

    pub(crate) fn walk(
        self,
        image: &Image<'_>,
        root: u64,
        findings: &mut Findings,
        visit: impl FnMut(Item<'_>),
    ) {
        if root != NOWHERE {
            Walk { image, findings, shape: self, seen: HashSet::new(), visit }
                .node(root, None, [None; 2]);
        }
    }
}

struct Walk<'a, F> {
    image: &'a Image<'a>,
    findings: &'a mut Findings,
    shape: Shape,
    seen: HashSet<u64>,
    visit: F,
}

impl<F: FnMut(Item<'_>)> Walk<'_, F> {
    fn gap(&mut self, is_one_leaf: bool) {
        self.findings.is_damaged = true;
        (self.visit)(Item::Gap { is_one_leaf });
    }

    fn node(&mut self, address: u64, level: Option<u8>, bounds: [Option<&[u8]>; 2]) {
        let node =
            self.seen.insert(address).then(|| self.shape.node(self.image, address)).flatten();
        // Only the root may be empty.
        let fits =
            |node: &Node| level.is_none_or(|level| level == node.level && !node.body.is_empty());
        let Some(node) = node.filter(fits) else {
            return self.gap(level == Some(0) && address != 0);
        };
        let bytes = self.shape.node_bytes(self.image.widths.address);
        // HDF5 reads the unused part of a node too.
        self.findings.is_damaged |= node.is_misspelt || !self.image.holds(address, bytes);
        self.findings.claim(address, bytes);
        if node.level == 0 {
            (self.visit)(Item::Leaf(&node, bounds));
        } else {
            let mut children = node.children().peekable();
            while let Some((key, child)) = children.next() {
                let next = children.peek().map(|next| next.0).or(bounds[1]);
                self.node(child, Some(node.level - 1), [Some(key), next]);
            }
        }
        if !node.is_whole {
            self.gap(node.level == 0);
        }
    }
}
