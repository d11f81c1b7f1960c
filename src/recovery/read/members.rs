//! A group's links and an object's attributes, wherever they are stored.

use std::collections::HashSet;

use super::btree1;
use super::btree2::{self, Item};
use super::checksum::lookup3;
use super::fractal_heap::Heap;
use super::header::{Header, IS_SHARED, kind};
use super::image::{Fields, Findings, Image, NOWHERE, number};
use super::volume::Volume;

pub(crate) const SOME_LINKS: &str = "some of its links";
const SOME_ATTRIBUTES: &str = "some of its attributes";
const DAMAGED_LIST: &str = "their list is damaged";

/// HDF5 gives every index of links or attributes nodes of this size.
pub(crate) const INDEX_NODE_BYTES: usize = 512;
/// The types of B-tree that index links and attributes by the hash of their names.
pub(crate) const LINKS_BY_NAME: u8 = 5;
pub(crate) const ATTRIBUTES_BY_NAME: u8 = 8;

#[derive(Clone)]
pub(crate) enum Target {
    /// With the addresses of a group's B-tree and heap, if the link has a copy of them.
    Object(u64, Option<[u64; 2]>),
    /// A soft or an external link: its type, and its value.
    Other(u8, Vec<u8>),
}

#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) name: Vec<u8>,
    pub(crate) order: Option<u64>,
    pub(crate) character_set: u8,
    pub(crate) target: Target,
}

#[derive(Default)]
pub(crate) struct Group {
    pub(crate) links: Vec<Link>,
    /// Links that are in the group's heap but not in its damaged index. They may have been deleted.
    pub(crate) unlisted: Vec<Link>,
    /// The heap of names, if the B-tree that points into it has lost nodes.
    pub(crate) names: Option<Vec<u8>>,
}

pub(crate) struct Attribute {
    pub(crate) name: Vec<u8>,
    pub(crate) order: u16,
    pub(crate) message: Vec<u8>,
}

impl Link {
    pub(crate) fn to(name: Vec<u8>, address: u64) -> Self {
        Self { name, order: None, character_set: 0, target: Target::Object(address, None) }
    }

    pub(crate) fn address(&self) -> Option<u64> {
        if let Target::Object(address, _) = self.target { Some(address) } else { None }
    }

    pub(crate) fn parse(fields: &mut Fields<'_>) -> Option<Self> {
        *fields = fields.after(&[1])?;
        let flags = fields.byte().filter(|flags| flags >> 5 == 0)?;
        let mut optional =
            |flag: u8, bytes| fields.number(if flags & flag == 0 { 0 } else { bytes });
        let (class, order, character_set) = (optional(8, 1)?, optional(4, 8)?, optional(16, 1)?);
        let name_bytes = fields.number(1 << (flags & 3))?;
        let name = fields.take(name_bytes as usize).filter(|name| is_a_name(name))?.to_vec();
        let target = if class == 0 {
            Target::Object(fields.address()?, None)
        } else {
            let bytes = fields.number(2)?;
            Target::Other(class as u8, fields.take(bytes as usize)?.to_vec())
        };
        Some(Self {
            name,
            order: (flags & 4 != 0).then_some(order),
            character_set: character_set as u8,
            target,
        })
    }
}

fn is_a_name(name: &[u8]) -> bool {
    !name.is_empty() && !name.contains(&0) && !name.contains(&b'/')
}

fn text_at(block: &[u8], at: u64) -> Option<&[u8]> {
    let rest = block.get(at as usize..)?;
    Some(&rest[..rest.iter().take(1 << 16).position(|&byte| byte == 0)?])
}

impl Attribute {
    fn parse(volume: &Volume<'_>, mut message: Vec<u8>, order: u16) -> Option<Self> {
        let at = match message.first()? {
            1 | 2 => 8,
            3 => 9,
            _ => return None,
        };
        // HDF5 goes by the stated length, which includes the final zero.
        let stated = (number(message.get(2..4)?) as usize).checked_sub(1)?;
        let name = message.get(at..at + stated)?.split(|&byte| byte == 0).next();
        let name = name.filter(|name| !name.is_empty())?.to_vec();
        // Its type and its dataspace follow the name. Each may lie in the heap of shared messages.
        let mut at = at + stated + 1;
        for (flag, size_at, kind) in [(1, 4, kind::DATATYPE), (2, 6, kind::DATASPACE)] {
            let mut end = at + number(&message[size_at..][..2]) as usize;
            if let Some([3, 1, id @ ..]) = message.get(at..end)
                && message[0] > 1
                && message[1] & flag != 0
            {
                let own = volume.shared_message(kind, id)?;
                message[size_at..][..2]
                    .copy_from_slice(&u16::try_from(own.len()).ok()?.to_le_bytes());
                message[1] &= !flag;
                let shared = at..std::mem::replace(&mut end, at + own.len());
                message.splice(shared, own);
            }
            at = end;
        }
        Some(Self { name, order, message })
    }
}

/// The addresses of the heap and of its index by name, from a link info or attribute info message.
/// These are taken even from a block that fails its checksum, because their targets have their own.
fn dense_places(image: &Image<'_>, header: &Header, kind: u16) -> Option<[u64; 3]> {
    let mut fields = image.widths.fields(header.body(header.find(kind)?)).skip(1)?;
    let flags = fields.byte()?;
    let order_bytes = if kind == kind::LINK_INFO { 8 } else { 2 };
    fields = fields.skip(usize::from(flags & 1) * order_bytes)?;
    let (heap, by_name) = (fields.address().filter(|&heap| heap != NOWHERE)?, fields.address()?);
    Some([heap, by_name, if flags & 2 == 0 { NOWHERE } else { fields.address()? }])
}

/// Gives `add` each record of a heap's index. `add` says whether the record leads to a good object,
/// with a name of the right hash. That also tells which stray nodes belong to a damaged index.
/// Returns the heap, and whether nothing can be missing.
fn read_dense(
    volume: &Volume<'_>,
    [heap_address, by_name, by_order]: [u64; 3],
    class: u8,
    findings: &mut Findings,
    mut add: impl FnMut(&Heap, &[u8]) -> bool,
) -> (Heap, bool) {
    let image = &volume.image;
    let Some(mut heap) = Heap::read(image, heap_address, findings) else {
        return (Heap::default(), false);
    };
    if heap.has_strays {
        for find in volume.find_all(b"FHDB").filter(|find| find.owner == heap_address) {
            heap.add_direct(image, find.address, findings);
        }
    }
    let more = if class == LINKS_BY_NAME { [4, 8] } else { [9, 5] };
    let record_bytes = heap.id_bytes + more[0];
    let (mut has_gap, mut is_whole) = (false, true);
    btree2::walk(image, by_name, (class, record_bytes), findings, |item| match item {
        Item::Record(record, _) => is_whole &= add(&heap, record),
        Item::Gap { .. } => has_gap = true,
    });
    if by_order != NOWHERE {
        btree2::walk(image, by_order, (class + 1, heap.id_bytes + more[1]), findings, |_| {});
    }
    let shape = btree2::Shape { class, node_bytes: INDEX_NODE_BYTES, record_bytes };
    for signature in [b"BTLF", b"BTIN"].into_iter().filter(|_| has_gap) {
        for find in volume.find_all(signature).filter(|find| find.class == class) {
            let records = shape.stray(image, find.address).unwrap_or_default();
            // A shared attribute is not in this heap, so it says nothing about the node's owner.
            let is_own =
                |record: &&[u8]| class == LINKS_BY_NAME || record[heap.id_bytes] & IS_SHARED == 0;
            _ = records.chunks(record_bytes).filter(is_own).all(|record| add(&heap, record));
        }
    }
    (heap, is_whole && !has_gap)
}

pub(crate) fn attributes(
    volume: &Volume<'_>,
    header: &Header,
    findings: &mut Findings,
) -> Vec<Attribute> {
    let (image, mut found, mut names) = (&volume.image, Vec::new(), HashSet::new());
    let mut keep = |attribute: Option<Attribute>| {
        let is_good = attribute.is_some();
        found.extend(attribute.filter(|each| names.insert(each.name.clone())));
        is_good
    };
    let mut is_whole = true;
    for message in
        header.messages.iter().filter(|each| each.kind == kind::ATTRIBUTE && header.is_sound(each))
    {
        is_whole &= keep(
            volume
                .resolve(header, message)
                .and_then(|body| Attribute::parse(volume, body, message.order)),
        );
    }
    if let Some(places) = dense_places(image, header, kind::ATTRIBUTE_INFO) {
        let add = |heap: &Heap, record: &[u8]| {
            let (id, rest) = record.split_at(heap.id_bytes);
            let is_shared = rest[0] & IS_SHARED != 0;
            let body = if is_shared {
                volume.shared_message(kind::ATTRIBUTE, id)
            } else {
                heap.object(image, id)
            };
            let attribute =
                body.and_then(|body| Attribute::parse(volume, body, number(&rest[1..5]) as u16));
            keep(attribute.filter(|each| lookup3(&each.name).to_le_bytes() == rest[5..]))
        };
        is_whole &= read_dense(volume, places, ATTRIBUTES_BY_NAME, findings, add).1;
    }
    if !is_whole {
        findings.lose(SOME_ATTRIBUTES, DAMAGED_LIST);
    }
    found
}

impl Group {
    /// The links of a group in the format of HDF5 1.8 and later.
    pub(crate) fn read(volume: &Volume<'_>, header: &Header, findings: &mut Findings) -> Self {
        let (image, mut group, mut is_whole) = (&volume.image, Self::default(), true);
        let parse = |body: &[u8]| Link::parse(&mut image.widths.fields(body));
        for message in
            header.messages.iter().filter(|each| each.kind == kind::LINK && header.is_sound(each))
        {
            let link = parse(header.body(message));
            is_whole &= link.is_some();
            group.links.extend(link);
        }
        if let Some(places) = dense_places(image, header, kind::LINK_INFO) {
            let add = |heap: &Heap, record: &[u8]| {
                let link = heap.object(image, &record[4..]).and_then(|body| parse(&body));
                let link = link.filter(|link| lookup3(&link.name).to_le_bytes() == record[..4]);
                link.map(|link| group.links.push(link)).is_some()
            };
            let (heap, is_listed) = read_dense(volume, places, LINKS_BY_NAME, findings, add);
            is_whole &= is_listed;
            for mut fields in
                heap.contents(image).filter(|_| !is_listed).map(|each| image.widths.fields(each))
            {
                group.unlisted.extend(std::iter::from_fn(|| Link::parse(&mut fields)));
            }
        }
        group.finish(is_whole, findings)
    }

    /// The links of a group in the older format: a B-tree, whose leaves point into a heap of names.
    pub(crate) fn read_table(
        volume: &Volume<'_>,
        [tree, heap]: [u64; 2],
        findings: &mut Findings,
    ) -> Self {
        let (image, mut group, mut leaves) = (&volume.image, Self::default(), Vec::new());
        let names = local_heap(image, heap, findings).unwrap_or_default();
        let most = 2 * volume.superblock.halves[1];
        let shape = btree1::Shape { class: 0, key_bytes: image.widths.length, most };
        let mut has_gap = tree == NOWHERE;
        shape.walk(image, tree, findings, |item| match item {
            btree1::Item::Leaf(node, _) => leaves.extend(node.children().map(|(_, child)| child)),
            btree1::Item::Gap { .. } => has_gap = true,
        });
        let mut is_whole = true;
        for leaf in leaves {
            let links = symbols(volume, leaf, &names, findings);
            has_gap |= links.is_empty();
            is_whole &= links.iter().all(Option::is_some);
            group.links.extend(links.into_iter().flatten());
        }
        findings.is_damaged |= names.is_empty();
        group.names = has_gap.then_some(names);
        group.finish(is_whole && !has_gap, findings)
    }

    fn finish(mut self, is_whole: bool, findings: &mut Findings) -> Self {
        let (mut names, count) = (HashSet::new(), self.links.len());
        self.links.retain(|link| names.insert(link.name.clone()));
        if !is_whole || self.links.len() < count {
            findings.lose(SOME_LINKS, DAMAGED_LIST);
        }
        self
    }
}

pub(crate) fn local_heap(
    image: &Image<'_>,
    address: u64,
    findings: &mut Findings,
) -> Option<Vec<u8>> {
    let prefix_bytes = (8 + 2 * image.widths.length + image.widths.address) as u64;
    let prefix = image.read(address, prefix_bytes);
    let mut fields = image.widths.fields(&prefix).after(b"HEAP\0")?.skip(3)?;
    let (bytes, _free, data) = (fields.length()?, fields.length()?, fields.address()?);
    findings.claim(address, prefix_bytes);
    let names = image.read(data, bytes);
    if image.holds(data, bytes) {
        findings.claim(data, bytes);
    } else {
        findings.is_damaged = true;
    }
    Some(names)
}

/// The entries of a leaf of an older group. One that has no name in `names` is `None`.
pub(crate) fn symbols(
    volume: &Volume<'_>,
    address: u64,
    names: &[u8],
    findings: &mut Findings,
) -> Vec<Option<Link>> {
    let image = &volume.image;
    let (each, most) =
        (image.widths.length + image.widths.address + 24, 2 * volume.superblock.halves[0]);
    let bytes = 8 + most * each as u64;
    let node = image.read(address, bytes);
    let count =
        image.widths.fields(&node).after(b"SNOD\x01").and_then(|rest| rest.skip(1)?.number(2));
    let Some(count) = count.filter(|&count| count <= most) else { return Vec::new() };
    findings.claim(address, bytes);
    findings.is_damaged |= !image.holds(address, bytes);
    let link = |place: usize| {
        let mut fields = image.widths.fields(&node).skip(8 + place * each)?;
        let (name_at, address, cached) =
            (fields.length()?, fields.address()?, fields.number(8)? as u32);
        let name = text_at(names, name_at)
            .filter(|name| is_a_name(name) && image.charge(name.len() as u64))?;
        let target = match cached {
            2 => Target::Other(
                1,
                text_at(names, fields.number(4)?).filter(|path| !path.is_empty())?.to_vec(),
            ),
            1 => Target::Object(address, fields.address().zip(fields.address()).map(Into::into)),
            _ => Target::Object(address, None),
        };
        // Names start at multiples of eight bytes, after the zero that ends the one before.
        let is_start = *names.get((name_at as usize).checked_sub(1)?)? == 0;
        is_start.then(|| Link { target, ..Link::to(name.to_vec(), address) })
    };
    (0..count as usize).map(link).collect()
}
