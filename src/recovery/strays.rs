//! Gives nodes of B-trees that nothing points to back to their owners. No node names its owner.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::confirm::Judge;
use super::object::Object;
use super::ranges::Ranges;
use super::read::btree1::Node;
use super::read::chunks::Placed;
use super::read::dataset::{Chunks, Dataset, Entry, Index, Trust};
use super::read::image::{Allowance, Findings, NOWHERE};
use super::read::members::{Link, symbols};
use super::read::search::Find;
use super::read::volume::Volume;

/// Nodes that have one owner: a run of leaves of version 1 that are each other's siblings, or a
/// single node of version 2.
struct Run {
    first: Find,
    addresses: Vec<u64>,
    /// The sibling before the first leaf, and the one after the last.
    ends: [u64; 2],
}

fn runs(volume: &Volume<'_>, finds: &[Find]) -> Vec<Run> {
    let image = &volume.image;
    let leaf = |find: &Find| {
        let start = image.read(find.address, 24);
        let mut fields = image.widths.fields(&start).after(b"TREE\x01\0")?.skip(2)?;
        Some((find.address, (*find, [fields.address()?, fields.address()?])))
    };
    let leaves: BTreeMap<_, _> =
        finds.iter().filter(|find| &find.signature == b"TREE").filter_map(leaf).collect();
    // The leaf on one side of this one, if each points to the other.
    let beside = |address: u64, side: usize| {
        let other = leaves[&address].1[side];
        leaves.get(&other).filter(|found| found.1[1 - side] == address).map(|_| other)
    };
    let old = leaves.iter().filter(|(address, _)| beside(**address, 0).is_none()).map(
        |(&address, &(first, [left, _]))| {
            let addresses: Vec<_> =
                std::iter::successors(Some(address), |&address| beside(address, 1)).collect();
            Run { first, ends: [left, leaves[&addresses[addresses.len() - 1]].1[1]], addresses }
        },
    );
    let is_new = |find: &&Find| {
        matches!(&find.signature, b"BTLF" | b"BTIN") && matches!(find.class, 10 | 11)
    };
    old.chain(finds.iter().filter(is_new).map(|&first| Run {
        first,
        addresses: vec![first.address],
        ends: [NOWHERE; 2],
    }))
    .collect()
}

/// A run's contents, as read for each size of key that has been asked for.
#[derive(Default)]
struct Contents {
    old: HashMap<usize, Vec<Node>>,
    new: HashMap<(usize, usize), Option<Vec<u8>>>,
}

impl Contents {
    /// The run's entries, unless they cannot be this dataset's. Those outside its shape, which it
    /// may have reached before a crash, are left out.
    fn entries(
        &mut self,
        volume: &Volume<'_>,
        run: &Run,
        dataset: &Dataset,
        effort: &Allowance,
    ) -> Option<Vec<Entry>> {
        let (image, chunks, mut entries) = (&volume.image, dataset.chunks()?, Vec::new());
        let mut add = |(place, entry): Placed| {
            let axes = place.iter().zip(&chunks.grid.chunk).zip(&dataset.limits);
            let is_allowed =
                axes.into_iter().all(|((&place, &chunk), &limit)| place < limit.div_ceil(chunk));
            let number = chunks
                .grid
                .number(&place)
                .filter(|&number| chunks.grid.is_within(number, &dataset.shape));
            let is_free =
                number.map_or(volume.has_crashed(), |number| chunks.find(number).is_none());
            entries.extend(number.map(|number| Entry { number, ..entry }));
            (is_allowed && is_free && chunks.is_plausible(&entry) && effort.spend(1)).then_some(())
        };
        match chunks.index {
            Index::OldTree if &run.first.signature == b"TREE" => {
                let shape = chunks.old_shape(volume);
                let read = || {
                    run.addresses.iter().filter_map(|&address| shape.node(image, address)).collect()
                };
                for (key, address) in self
                    .old
                    .entry(shape.key_bytes)
                    .or_insert_with(read)
                    .iter()
                    .flat_map(|leaf| leaf.children())
                {
                    add(chunks.old_record(key, address, Trust::Likely)?)?;
                }
            }
            Index::Tree(shape)
                if shape.class == run.first.class && &run.first.signature != b"TREE" =>
            {
                let read = || shape.stray(image, run.first.address);
                let records =
                    self.new.entry((shape.node_bytes, shape.record_bytes)).or_insert_with(read);
                for record in records.as_ref()?.chunks(shape.record_bytes) {
                    add(chunks.record(image, record, Trust::Likely))?;
                }
            }
            _ => return None,
        }
        entries.is_sorted_by(|a, b| a.number < b.number).then_some(entries)
    }
}

/// Adds the entries of each run to the only dataset that can own it. They still need confirming.
pub(crate) fn adopt_chunks(
    volume: &Volume<'_>,
    finds: &[Find],
    objects: &mut [Object],
    claims: &mut Ranges,
    judge: &Judge<'_>,
) {
    let image = &volume.image;
    // A dataset whose header is lost could own any run.
    let has_unknown_owner =
        objects.iter().any(|each| each.lost.is_some() && each.address < image.end);
    let (mut candidates, mut neighbours) = (Vec::new(), HashMap::new());
    for (id, object) in objects.iter().enumerate() {
        let Some((dataset, chunks)) =
            object.dataset.as_ref().and_then(|each| Some((each, each.chunks()?)))
        else {
            continue;
        };
        if matches!(chunks.index, Index::OldTree | Index::Tree(_))
            && (volume.has_crashed() || !chunks.unknown.is_empty())
        {
            neighbours.extend(
                chunks.leaves.iter().map(|leaf| (leaf[0], (candidates.len(), [leaf[1], leaf[2]]))),
            );
            candidates.push((
                id,
                dataset,
                chunks,
                Ranges::from_iter(chunks.unknown.iter().cloned()),
            ));
        }
    }
    let (effort, mut adopted) = (Allowance::new(image.end.saturating_mul(16)), Vec::new());
    for run in runs(volume, finds).into_iter().filter(|_| !candidates.is_empty()) {
        let mut contents = Contents::default();
        let outer = [run.addresses[0], run.addresses[run.addresses.len() - 1]];
        let anchor = (0..2).find_map(|side| {
            neighbours.get(&run.ends[side]).filter(|leaf| leaf.1[1 - side] == outer[side])
        });
        let rivals = anchor.map_or(&candidates[..], |&(at, _)| &candidates[at..=at]);
        let mut owners = rivals.iter().filter(|_| effort.spend(1)).filter_map(
            |(id, dataset, chunks, unknown)| {
                let entries = contents.entries(volume, &run, dataset, &effort)?;
                let mut sample = entries
                    .iter()
                    .filter(|entry| image.holds(entry.address, entry.bytes))
                    .take(3)
                    .peekable();
                let decodes = sample.peek().is_none()
                    || sample.any(|entry| judge.decode(chunks, entry).is_ok());
                let is_missed = entries.iter().any(|entry| unknown.contains(entry.number));
                (decodes && (is_missed || volume.has_crashed())).then_some((
                    *id,
                    entries,
                    is_missed && (chunks.has_lost_branch || volume.has_crashed()),
                ))
            },
        );
        let (Some((id, entries, is_missed)), None) = (owners.next(), owners.next()) else {
            continue;
        };
        // A node that has been replaced points to chunks that its successor has.
        let is_stale = entries.iter().any(|entry| claims.overlaps(&entry.extent()));
        if effort.spend(1) && (anchor.is_some() || (is_missed && !has_unknown_owner && !is_stale)) {
            adopted.push((id, run, entries, anchor.is_some()));
        }
    }
    let mut known: BTreeMap<usize, Ranges> = BTreeMap::new();
    for (id, run, entries, is_anchored) in adopted {
        let Some(chunks) = objects[id].dataset.as_mut().and_then(Dataset::chunks_mut) else {
            continue;
        };
        let bytes = node_bytes(volume, chunks);
        claims.extend(run.addresses.iter().map(|&address| address..address + bytes));
        let ends = entries.first().zip(entries.last());
        let span = ends.map(|(first, last)| first.number..last.number + 1);
        chunks.found.extend(span.clone().filter(|_| !is_anchored));
        known.entry(id).or_default().extend(span.filter(|_| &run.first.signature != b"BTIN"));
        entries.into_iter().for_each(|entry| chunks.push(image, entry));
    }
    for (id, known) in known {
        let Some(chunks) = objects[id].dataset.as_mut().and_then(Dataset::chunks_mut) else {
            continue;
        };
        chunks.unknown =
            Ranges::from_iter(chunks.unknown.drain(..)).without(&known).iter().collect();
        chunks.is_damaged = true;
        chunks.sort();
    }
}

fn node_bytes(volume: &Volume<'_>, chunks: &Chunks) -> u64 {
    match chunks.index {
        Index::Tree(shape) => shape.node_bytes as u64,
        _ => chunks.old_shape(volume).node_bytes(volume.image.widths.address),
    }
}

/// Gives groups the links that their damaged indexes no longer list, to objects that no other link
/// reaches. A leaf of an older group goes to the only group whose heap has all its names.
pub(crate) fn adopt_links(volume: &Volume<'_>, finds: &[Find], objects: &mut [Object]) {
    let linked: HashSet<_> =
        objects.iter().flat_map(Object::links).filter_map(Link::address).collect();
    let mut orphans: HashSet<_> = objects[1..]
        .iter()
        .map(|each| each.address)
        .filter(|each| !linked.contains(each))
        .collect();
    let mut groups: Vec<_> = objects.iter_mut().filter_map(|each| each.group.as_mut()).collect();
    groups.retain(|group| group.names.is_some() || !group.unlisted.is_empty());
    let mut names: Vec<HashSet<_>> = groups
        .iter()
        .map(|group| group.links.iter().map(|link| link.name.clone()).collect())
        .collect();
    // With more damaged groups than this, the owner of a leaf is anyone's guess.
    for find in finds.iter().filter(|find| &find.signature == b"SNOD" && names.len() <= 8) {
        let mut owners =
            groups.iter().zip(&names).enumerate().filter_map(|(at, (group, taken))| {
                let links =
                    symbols(volume, find.address, group.names.as_ref()?, &mut Findings::default());
                let links: Vec<_> = links.into_iter().collect::<Option<_>>()?;
                let fits = links.is_sorted_by(|a, b| a.name < b.name)
                    && !links.iter().any(|link| taken.contains(&link.name));
                fits.then_some((at, links))
            });
        if let (Some((at, links)), None) = (owners.next(), owners.next()) {
            groups[at].unlisted.extend(links.into_iter().filter(|link| link.address().is_some()));
        }
    }
    for (group, names) in groups.into_iter().zip(&mut names) {
        for link in std::mem::take(&mut group.unlisted) {
            if !names.contains(&link.name)
                && link.address().is_some_and(|address| orphans.remove(&address))
            {
                names.insert(link.name.clone());
                group.links.push(link);
            }
        }
    }
}
