//! Mends a copy of the file.
//!
//! No stored value is changed. New headers and indexes go after the end of the copy, and the start
//! of each old header is replaced by a pointer to the new one, so that references stay valid.

mod header;
mod index;
mod output;
mod trees;
mod values;

use std::collections::HashMap;

pub(crate) use self::output::Output;
use super::object::{Note, Object};
use super::read::global_heap::GlobalHeap;
use super::read::header::{Header, kind};
use super::read::image::{Image, NOWHERE};
use super::read::members::Link;
use super::rows::Account;
use super::survey::Survey;
use crate::base::error::Result;

/// Zeros after a cut, so that no structure that was cut seems to go on in what is added.
const GUARD_BYTES: u64 = 64;

/// Where an object is in the output, and whether it was written anew.
pub(crate) struct Placement {
    pub(crate) address: u64,
    pub(crate) is_new: bool,
}

/// The superblock's extension, with no record of free space: that may list what is now in use.
/// Also gives the size of the file's pages, or 1.
fn extension(image: &Image<'_>, header: &Header) -> (Vec<Note>, u64) {
    let (mut notes, mut page_bytes) = (Vec::new(), 1);
    for kind in [kind::SHARED_TABLE, kind::NODE_SIZES, kind::FILE_SPACE] {
        let Some(mut body) = header.sound(kind).map(<[u8]>::to_vec) else { continue };
        if kind == kind::FILE_SPACE {
            const PAGED: u8 = 1;
            let &[1, strategy, _, ..] = &body[..] else { continue };
            let size = image
                .widths
                .fields(&body)
                .skip(3 + image.widths.length)
                .and_then(|mut rest| rest.length());
            page_bytes =
                size.filter(|size| strategy == PAGED && (1..=1 << 30).contains(size)).unwrap_or(1);
            body[2] = 0;
            body.truncate(5 + 2 * image.widths.length);
            body.resize(body.len() + image.widths.address, 0xFF);
        }
        notes.push(Note { kind, flags: 0, order: 0, body });
    }
    (notes, page_bytes)
}

fn mend_heap(out: &mut Output<'_>, heap: &GlobalHeap) -> Result<()> {
    let good = heap.good_bytes.unwrap_or(heap.bytes);
    out.put(heap.address + 8, &out.start(b"").length(heap.bytes).0)?;
    if good + GlobalHeap::PREFIX_BYTES <= heap.bytes {
        out.put(heap.address + good, &out.start(&[0; 8]).length(heap.bytes - good).0)?;
    }
    out.extend_to(heap.address + heap.bytes);
    Ok(())
}

/// `accounts` has one for each dataset, by its number. Gives a placement for each of `survey.paths`.
pub(crate) fn mend(
    image: &Image<'_>,
    survey: &Survey,
    accounts: &HashMap<usize, Account>,
    out: &mut Output<'_>,
) -> Result<Vec<Placement>> {
    let objects: Vec<_> =
        survey.paths.iter().map(|&(id, _)| (&survey.objects[id], accounts.get(&id))).collect();
    let mut counts = HashMap::from([(survey.objects[0].address, 1)]);
    for address in objects.iter().flat_map(|each| each.0.links()).filter_map(Link::address) {
        *counts.entry(address).or_default() += 1;
    }
    let count_of = |object: &Object| {
        counts.get(&object.address).map_or(1, |&count| object.link_count.max(count))
    };
    let needs_header = |&(object, account): &(&Object, Option<&Account>)| {
        let is_shorter = object
            .dataset
            .as_ref()
            .zip(account)
            .is_some_and(|(each, account)| account.length < each.shape[account.axis]);
        object.is_damaged()
            || is_shorter
            || (survey.is_damaged && count_of(object) > object.link_count)
    };
    let mut placements: Vec<_> = objects
        .iter()
        .map(|each| Placement { address: each.0.address, is_new: needs_header(each) })
        .collect();
    if !survey.is_damaged
        && !survey.superblock.is_damaged
        && !placements.iter().any(|each| each.is_new)
    {
        return Ok(placements);
    }

    for heap in &survey.torn_heaps {
        mend_heap(out, heap)?;
    }
    for (object, _) in &objects {
        values::complete(out, object)?;
    }
    if survey.superblock.end > survey.end {
        out.reserve(GUARD_BYTES)?;
    }
    let mut extension_address = survey.superblock.extension;
    if extension_address != NOWHERE {
        let header = Header::read(image, extension_address);
        let (mut notes, page_bytes) =
            header.as_ref().map_or((Vec::new(), 1), |header| extension(image, header));
        notes.retain(|note| note.kind != kind::SHARED_TABLE || survey.has_shared_messages);
        out.page_bytes = page_bytes;
        extension_address =
            if notes.is_empty() { NOWHERE } else { header::write_anywhere(out, &notes)? };
    }

    // A group whose member has to move needs a new header too, and so may have to move itself.
    let mut moved = HashMap::new();
    let mut is_settled = false;
    while !std::mem::replace(&mut is_settled, true) {
        for ((object, _), placement) in objects.iter().zip(&mut placements).rev() {
            placement.is_new |= object
                .links()
                .iter()
                .filter_map(Link::address)
                .any(|address| moved.contains_key(&address));
            let bytes = header::start_bytes(out, object);
            if placement.is_new && object.room < bytes && !moved.contains_key(&object.address) {
                placement.address = out.reserve(bytes as u64)?;
                moved.insert(object.address, placement.address);
                is_settled = false;
            }
        }
    }
    for ((object, account), placement) in
        objects.iter().zip(&placements).filter(|each| each.1.is_new)
    {
        let mut notes = object.notes.clone();
        if let Some((dataset, account)) = object.dataset.as_ref().zip(*account) {
            values::store(image, out, survey, object, dataset, account, &mut notes)?;
        }
        header::write(out, placement.address, object, notes, count_of(object), &moved)?;
    }
    let end = out.finish()?;
    let root = placements[0].is_new.then_some(placements[0].address);
    out.put(0, &survey.superblock.closed(end, extension_address, root, image.widths))?;
    Ok(placements)
}
