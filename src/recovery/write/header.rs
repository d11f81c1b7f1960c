//! Writes an object's header anew, with its links and attributes. The header is of version 2.

use std::collections::HashMap;

use super::output::{Bytes, Output};
use super::trees;
use crate::base::error::Result;
use crate::recovery::object::{Note, Object};
use crate::recovery::read::btree2::Shape;
use crate::recovery::read::checksum::lookup3;
use crate::recovery::read::header::{HAS_ATTRIBUTE_LIMITS, HAS_ORDER, HAS_TIMES, kind};
use crate::recovery::read::image::NOWHERE;
use crate::recovery::read::members::{
    ATTRIBUTES_BY_NAME, INDEX_NODE_BYTES, LINKS_BY_NAME, Link, Target,
};

/// HDF5 moves links or attributes out of the header when there are more.
const MOST_IN_HEADER: usize = 8;

/// A link or an attribute.
struct Member<'a> {
    name: &'a [u8],
    order: u16,
    message: Vec<u8>,
}

fn note(kind: u16, body: Bytes) -> Note {
    Note { kind, flags: 0, order: 0, body: body.0 }
}

fn add(block: Bytes, note: &Note, flags: u8) -> Bytes {
    let prefix =
        block.number(note.kind.into(), 1).number(note.body.len() as u64, 2).bytes(&[note.flags]);
    prefix.number(note.order.into(), if flags & HAS_ORDER == 0 { 0 } else { 2 }).bytes(&note.body)
}

/// A header's first block, whose only message points to the block that has all the others.
fn start(out: &Output<'_>, object: &Object, address: u64, bytes: usize) -> Vec<u8> {
    let flags = object.flags & (HAS_ORDER | HAS_ATTRIBUTE_LIMITS | HAS_TIMES);
    let pointer = note(kind::CONTINUATION, out.start(b"").address(address).length(bytes as u64));
    let message = add(out.start(b""), &pointer, flags).0;
    let prefix = out.start(b"OHDR\x02").bytes(&[flags]).bytes(&object.preamble);
    prefix.number(message.len() as u64, 1).bytes(&message).sealed()
}

pub(super) fn start_bytes(out: &Output<'_>, object: &Object) -> usize {
    start(out, object, 0, 0).len()
}

/// Writes the block of messages, and gives the first block.
fn append_messages(out: &mut Output<'_>, object: &Object, notes: &[Note]) -> Result<Vec<u8>> {
    let block = notes
        .iter()
        .fold(out.start(b"OCHK"), |block, note| add(block, note, object.flags))
        .sealed();
    let address = out.append(&block)?;
    Ok(start(out, object, address, block.len()))
}

/// Gives the address of a new header that has only these messages.
pub(super) fn write_anywhere(out: &mut Output<'_>, notes: &[Note]) -> Result<u64> {
    let first = append_messages(out, &Object::default(), notes)?;
    out.append(&first)
}

/// Stores messages in a fractal heap, with an index by name, and gives the addresses of both. Each
/// is one of the heap's "huge" objects, which may have any size and need no blocks.
fn dense(out: &mut Output<'_>, members: &mut [Member<'_>], class: u8) -> Result<[u64; 2]> {
    const HUGE: u8 = 0x10;
    // These are the sizes that HDF5 uses.
    let (id_bytes, smallest_block, bits) =
        if class == LINKS_BY_NAME { (7, 512, 32) } else { (8, 1024, 40) };
    members.sort_by_cached_key(|member| (lookup3(member.name), member.name));
    let (mut by_id, mut by_name, mut total) = (out.start(b""), out.start(b""), 0);
    for (id, member) in (1..).zip(&*members) {
        let (hash, bytes) = (lookup3(member.name).into(), member.message.len() as u64);
        by_id = by_id.address(out.append(&member.message)?).length(bytes).length(id);
        total += bytes;
        let id = out.start(&[HUGE]).number(id, id_bytes - 1).0;
        by_name = match class {
            LINKS_BY_NAME => by_name.number(hash, 4).bytes(&id),
            _ => by_name.bytes(&id).bytes(&[0]).number(member.order.into(), 4).number(hash, 4),
        };
    }
    let count = members.len();
    let mut tree = |class, records: Bytes| {
        trees::new(
            out,
            Shape { class, node_bytes: INDEX_NODE_BYTES, record_bytes: records.0.len() / count },
            &records.0,
        )
    };
    let (by_id, by_name) = (tree(1, by_id)?, tree(class, by_name)?);
    // No filters, checksums in its blocks, and the largest object that a block may hold.
    let start = out.start(b"FRHP\0").number(id_bytes as u64, 4).bytes(&[2]).number(4096, 4);
    let indexes = start.length(count as u64).address(by_id).length(0).address(NOWHERE);
    let counts = [0, 0, 0, 0, total, count as u64, 0, 0].into_iter().fold(indexes, Bytes::length);
    let table =
        counts.number(4, 2).length(smallest_block).length(1 << 16).number(bits, 2).number(1, 2);
    Ok([out.append(&table.address(NOWHERE).number(0, 2).sealed())?, by_name])
}

/// Adds the members, after the message that says where they are. `info` is that message's start.
fn add_members(
    out: &mut Output<'_>,
    notes: &mut Vec<Note>,
    mut members: Vec<Member<'_>>,
    info: Bytes,
    class: u8,
) -> Result<()> {
    let [info_kind, kind] = if class == LINKS_BY_NAME {
        [kind::LINK_INFO, kind::LINK]
    } else {
        [kind::ATTRIBUTE_INFO, kind::ATTRIBUTE]
    };
    let is_large = members.len() > MOST_IN_HEADER
        || members.iter().any(|each| each.message.len() > u16::MAX.into());
    // With shorter fields, huge objects would be stored in another way. None can be large then.
    let is_dense = is_large && out.widths.address + out.widths.length >= 8;
    let [heap, index] = if is_dense { dense(out, &mut members, class)? } else { [NOWHERE; 2] };
    notes.push(note(info_kind, info.address(heap).address(index)));
    let inline = members.into_iter().filter(|_| !is_dense);
    notes.extend(inline.map(|each| Note { kind, flags: 0, order: each.order, body: each.message }));
    Ok(())
}

fn link_message(
    out: &Output<'_>,
    link: &Link,
    order: Option<u64>,
    moved: &HashMap<u64, u64>,
) -> Vec<u8> {
    // Its flags say that it has a type, a character set and four bytes for the name's length.
    let flags = 0x1A | if order.is_some() { 4 } else { 0 };
    let class = if let Target::Other(class, _) = link.target { class } else { 0 };
    let start = out
        .start(&[1, flags, class])
        .number(order.unwrap_or(0), if order.is_some() { 8 } else { 0 });
    let named =
        start.bytes(&[link.character_set & 1]).number(link.name.len() as u64, 4).bytes(&link.name);
    match &link.target {
        Target::Object(address, _) => named.address(*moved.get(address).unwrap_or(address)).0,
        Target::Other(_, value) => named.number(value.len() as u64, 2).bytes(value).0,
    }
}

/// `moved` has the new address of each object whose header could not stay where it was.
pub(super) fn write(
    out: &mut Output<'_>,
    address: u64,
    object: &Object,
    mut notes: Vec<Note>,
    link_count: u64,
    moved: &HashMap<u64, u64>,
) -> Result<()> {
    // Both kinds of member keep their order of creation, but lose the index by that order.
    let info = |out: &Output<'_>, next: Option<u64>, bytes| {
        out.start(&[0, next.is_some().into()])
            .number(next.unwrap_or(0), if next.is_some() { bytes } else { 0 })
    };
    if let Some(group) = &object.group {
        let known = group.links.iter().filter_map(|link| link.order).max();
        let mut next = known.map_or(0, |last| last.saturating_add(1));
        let members = group.links.iter().map(|link| {
            let order = link.order.unwrap_or(next);
            next = next.max(order.saturating_add(1));
            Member {
                name: &link.name,
                order: 0,
                message: link_message(out, link, object.has_link_order.then_some(order), moved),
            }
        });
        let members = members.collect();
        add_members(
            out,
            &mut notes,
            members,
            info(out, object.has_link_order.then_some(next), 8),
            LINKS_BY_NAME,
        )?;
        notes.push(note(kind::GROUP_INFO, out.start(&[0, 0])));
    }
    if !object.attributes.is_empty() {
        let last = object.attributes.iter().map(|each| each.order.saturating_add(1).into()).max();
        let members = object.attributes.iter().map(|each| Member {
            name: &each.name,
            order: each.order,
            message: each.message.clone(),
        });
        let info = info(out, last.filter(|_| object.flags & HAS_ORDER != 0), 2);
        add_members(out, &mut notes, members.collect(), info, ATTRIBUTES_BY_NAME)?;
    }
    if link_count > 1 {
        notes.push(note(kind::LINK_COUNT, out.start(&[0]).number(link_count, 4)));
    }
    let first = append_messages(out, object, &notes)?;
    out.put(address, &first)
}
