//! Writes whole B-trees of both versions, from records that are in order.

use super::output::Output;
use crate::base::error::{Error, Result};
use crate::recovery::read::image::NOWHERE;
use crate::recovery::read::{btree1, btree2};

/// The tree of version 1 whose leaves have these keys and children. `last_key` follows them all.
pub(super) fn old(
    out: &mut Output<'_>,
    shape: btree1::Shape,
    mut children: Vec<(Vec<u8>, u64)>,
    last_key: &[u8],
) -> Result<u64> {
    for level in 0.. {
        let nodes: Vec<_> = children.chunks(shape.most as usize).collect();
        let bytes = shape.node_bytes(out.widths.address);
        let addresses = nodes.iter().map(|_| out.reserve(bytes)).collect::<Result<Vec<_>>>()?;
        for (at, node) in nodes.iter().enumerate() {
            let [left, right] = [at.wrapping_sub(1), at + 1]
                .map(|at| addresses.get(at).copied().unwrap_or(NOWHERE));
            let start = out
                .start(b"TREE")
                .bytes(&[shape.class, level])
                .number(node.len() as u64, 2)
                .address(left)
                .address(right);
            let block =
                node.iter().fold(start, |block, (key, child)| block.bytes(key).address(*child));
            out.put(
                addresses[at],
                &block.bytes(nodes.get(at + 1).map_or(last_key, |next| &next[0].0)).0,
            )?;
        }
        children = nodes.iter().map(|node| node[0].0.clone()).zip(addresses).collect();
        if children.len() < 2 {
            break;
        }
    }
    Ok(children.first().map_or(NOWHERE, |root| root.1))
}

/// The header of the tree of version 2 that has these records, which lie end to end.
pub(super) fn new(out: &mut Output<'_>, shape: btree2::Shape, records: &[u8]) -> Result<u64> {
    const SPLIT_AND_MERGE_PERCENT: [u8; 2] = [100, 40];
    let (levels, count) = (shape.levels(out.widths), (records.len() / shape.record_bytes) as u64);
    let depth = levels.iter().position(|level| level.most_below >= count);
    let depth =
        depth.ok_or_else(|| Error::input("the nodes of one of its indexes are too small"))?;
    let (root, own) =
        if count == 0 { (NOWHERE, 0) } else { node(out, shape, &levels[..=depth], records)? };
    let start = out.start(b"BTHD\0").bytes(&[shape.class]).number(shape.node_bytes as u64, 4);
    let sizes = start
        .number(shape.record_bytes as u64, 2)
        .number(depth as u64, 2)
        .bytes(&SPLIT_AND_MERGE_PERCENT);
    out.append(&sizes.address(root).number(own, 2).length(count).sealed())
}

/// Gives the node's address, and how many of the records it holds itself.
fn node(
    out: &mut Output<'_>,
    shape: btree2::Shape,
    levels: &[btree2::Level],
    mut records: &[u8],
) -> Result<(u64, u64)> {
    let (mut block, mut pointers) = (out.start(&shape.tag(levels.len() - 1)), out.start(b""));
    let mut own = (records.len() / shape.record_bytes) as u64;
    if let [.., below, level] = levels {
        let children = (own + 1).div_ceil(below.most_below + 1).max(2);
        let shared = own.saturating_sub(children - 1);
        for child in 0..children {
            let count = (shared + child) / children;
            let (theirs, rest) = records.split_at(count as usize * shape.record_bytes);
            let (address, direct) = node(out, shape, &levels[..levels.len() - 1], theirs)?;
            for (value, bytes) in [address, direct, count].into_iter().zip(level.pointer) {
                pointers = pointers.number(value, bytes);
            }
            let separator;
            (separator, records) = rest.split_at(shape.record_bytes.min(rest.len()));
            block = block.bytes(separator);
        }
        own = children - 1;
    }
    let address = out.reserve(shape.node_bytes as u64)?;
    out.put(address, &block.bytes(records).bytes(&pointers.0).sealed()).map(|()| (address, own))
}
