//! Gives a damaged dataset storage that has only its good values.

use std::collections::BTreeMap;
use std::ops::Range;

use super::index::{PAGE_BITS, Writer};
use super::output::Output;
use crate::base::error::Result;
use crate::chunk::pipeline::refuse_foreign;
use crate::kernels::engine::Engine;
use crate::recovery::object::{Loss, Note, Object};
use crate::recovery::read::dataset::{Chunks, Dataset, Entry, Index, Storage};
use crate::recovery::read::header::kind;
use crate::recovery::read::image::{Image, NOWHERE};
use crate::recovery::rows::Account;
use crate::recovery::survey::Survey;

const PIECE_BYTES: u64 = 1 << 20;

fn fill(out: &mut Output<'_>, addresses: Range<u64>, pattern: &[u8]) -> Result<()> {
    let count = (addresses.end - addresses.start).min(PIECE_BYTES) as usize / pattern.len();
    let piece = pattern.repeat(count.max(1));
    for address in addresses.clone().step_by(piece.len()) {
        out.put(address, &piece[..piece.len().min((addresses.end - address) as usize)])?;
    }
    Ok(())
}

/// Goes on with the fill value where the end of the file cuts a contiguous dataset.
pub(super) fn complete(out: &mut Output<'_>, object: &Object) -> Result<()> {
    let Some((dataset, count @ 1..)) = object.dataset.as_ref().zip(object.whole_elements) else {
        return Ok(());
    };
    let start = dataset.address + count * dataset.element_bytes;
    let end = dataset.address.saturating_add(dataset.bytes().unwrap_or(NOWHERE));
    out.extend_to(end);
    out.finish()?;
    if dataset.fill.is_empty() {
        fill(out, start..start + dataset.element_bytes, &[0])
    } else {
        fill(out, start..end, &dataset.fill)
    }
}

/// Calls `visit` with the place of the first element of each run along the last axis, and the
/// run's length. No run crosses a multiple of `step`.
fn for_each_run(losses: &[Loss], step: u64, mut visit: impl FnMut(&[u64], u64)) {
    for Loss { region, .. } in losses {
        let (last, mut place) =
            (region.len() - 1, region.iter().map(|range| range.start).collect::<Vec<_>>());
        while place[0] < region[0].end {
            let count = (region[last].end - place[last]).min(step - place[last] % step);
            visit(&place, count);
            place[last] += count;
            for axis in (1..=last).rev() {
                if place[axis] == region[axis].end {
                    (place[axis], place[axis - 1]) = (region[axis].start, place[axis - 1] + 1);
                }
            }
        }
    }
}

/// The bytes of a run of elements, in an array of this shape.
fn span(place: &[u64], count: u64, shape: &[u64], element_bytes: u64) -> Range<u64> {
    let first =
        place.iter().zip(shape).fold(0, |all, (place, length)| all * length + place % length);
    first * element_bytes..(first + count) * element_bytes
}

/// A chunk that has erased elements is stored again, with no filter.
fn erase_in_chunks(
    image: &Image<'_>,
    out: &mut Output<'_>,
    object: &Object,
    element_bytes: u64,
    chunks: &Chunks,
    entries: &mut [Entry],
) -> Result<()> {
    let (chunk, mut spans) = (&chunks.grid.chunk, BTreeMap::<_, Vec<_>>::new());
    for_each_run(&object.erased, chunk[chunk.len() - 1], |place, count| {
        let number = chunks
            .grid
            .number(&place.iter().zip(chunk).map(|(place, each)| place / each).collect::<Vec<_>>());
        spans.entry(number).or_default().push(span(place, count, chunk, element_bytes));
    });
    for entry in entries {
        let Some(spans) = spans.get(&Some(entry.number)) else { continue };
        let stored = image.read_data(entry.address, entry.bytes);
        let decoded = chunks.pipeline.decode(
            &stored,
            entry.mask,
            Engine::default(),
            &refuse_foreign,
            <[u8]>::to_vec,
        );
        let mut values = decoded.map_err(|damage| damage.error)?;
        values.resize(chunks.pipeline.chunk_bytes, 0);
        spans.iter().for_each(|span| values[span.start as usize..span.end as usize].fill(0));
        let mask = ((1_u64 << chunks.pipeline.stages.len()) - 1) as u32;
        *entry =
            Entry { address: out.append(&values)?, bytes: values.len() as u64, mask, ..*entry };
    }
    Ok(())
}

/// Writes what is needed, and brings the dataspace and layout messages among `notes` up to date.
/// Zeros stand for an empty value of variable length, and for a null reference.
pub(super) fn store(
    image: &Image<'_>,
    out: &mut Output<'_>,
    survey: &Survey,
    object: &Object,
    dataset: &Dataset,
    account: &Account,
    notes: &mut [Note],
) -> Result<()> {
    let (mut shape, widths, mut address) = (dataset.shape.clone(), out.widths, dataset.address);
    shape[account.axis] = account.length;
    let mut spans = Vec::new();
    if matches!(dataset.storage, Storage::Compact | Storage::Contiguous) {
        for_each_run(&object.erased, NOWHERE, |place, count| {
            spans.push(span(place, count, &shape, dataset.element_bytes))
        });
    }
    if let Some(space) = notes.iter_mut().find(|note| note.kind == kind::DATASPACE) {
        let lengths =
            shape[..dataset.rank].iter().fold(out.start(b""), |all, &length| all.length(length)).0;
        space.body[dataset.lengths_at..][..lengths.len()].copy_from_slice(&lengths);
    }
    let Some(layout) =
        notes.iter_mut().find(|note| note.kind == kind::LAYOUT).map(|note| &mut note.body)
    else {
        return Ok(());
    };
    let mut at = dataset.address_at;
    match &dataset.storage {
        Storage::Elsewhere => return Ok(()),
        Storage::Compact => {
            spans
                .into_iter()
                .for_each(|span| layout[at + span.start as usize..at + span.end as usize].fill(0));
            return Ok(());
        }
        Storage::Contiguous if object.whole_elements == Some(0) => address = NOWHERE,
        // A copy is erased, in case the address is wrong and these are another dataset's values.
        Storage::Contiguous if !spans.is_empty() => {
            let bytes = dataset.bytes().unwrap_or(NOWHERE);
            let good = object.whole_elements.map_or(bytes, |count| count * dataset.element_bytes);
            address = out.reserve(bytes)?;
            for offset in (0..good).step_by(PIECE_BYTES as usize) {
                out.put(
                    address + offset,
                    &image.read_data(dataset.address + offset, PIECE_BYTES.min(good - offset)),
                )?;
            }
            spans
                .into_iter()
                .try_for_each(|span| fill(out, address + span.start..address + span.end, &[0]))?;
        }
        Storage::Contiguous => {}
        Storage::Chunked(chunks) => {
            let mut entries = chunks.entries.clone();
            entries.retain(|entry| chunks.grid.is_within(entry.number, &shape));
            let is_same = entries.len() == chunks.entries.len() && object.erased.is_empty();
            if is_same && !chunks.is_damaged && chunks.faults.is_empty() {
                return Ok(());
            }
            erase_in_chunks(image, out, object, dataset.element_bytes, chunks, &mut entries)?;
            address = Writer { out, chunks, entries: &entries }
                .write(dataset.element_bytes, survey.superblock.halves[2])?;
            match (chunks.index, entries.first()) {
                (Index::Implicit, _) => {
                    const FIXED_ARRAY: u8 = 3;
                    layout.splice(at - 1..at, [FIXED_ARRAY, PAGE_BITS]);
                    at += 1;
                }
                // A flag says whether the size and the mask come before the address.
                (Index::Single(..), Some(entry)) if layout[2] & 2 != 0 => {
                    let fields = out.start(b"").length(entry.bytes).number(entry.mask.into(), 4).0;
                    layout[at - fields.len()..at].copy_from_slice(&fields);
                }
                _ => {}
            }
        }
    }
    layout[at..at + widths.address].copy_from_slice(&out.start(b"").address(address).0);
    Ok(())
}
