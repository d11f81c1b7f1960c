//! Finds all that a file holds: what its links reach, and then what lies between those things.

use std::collections::{HashMap, HashSet};

use super::confirm::Judge;
use super::object::Object;
use super::ranges::Ranges;
use super::read::dataset::Trust;
use super::read::global_heap::GlobalHeap;
use super::read::header::Header;
use super::read::image::{Cause, NOWHERE};
use super::read::members::{Link, Target};
use super::read::search::{Find, OLD_HEADER, is_blank, search};
use super::read::superblock::Superblock;
use super::read::volume::Volume;
use super::strays;

const LOST_AND_FOUND: &[u8] = b"lost+found";
/// Stand for the addresses of groups that are yet to be written.
const NEW_ROOT: u64 = NOWHERE - 1;
const NEW_LOST_AND_FOUND: u64 = NOWHERE - 2;
/// Paths are only for the report. A longer one loses its start.
const MOST_PATH_BYTES: usize = 4096;

pub(crate) struct Survey {
    pub(crate) superblock: Superblock,
    /// The address at which the file ends.
    pub(crate) end: u64,
    /// The first is the root group.
    pub(crate) objects: Vec<Object>,
    pub(crate) ids: HashMap<u64, usize>,
    pub(crate) torn_heaps: Vec<GlobalHeap>,
    /// Whether the file has crashed, is truncated, or has damaged metadata.
    pub(crate) is_damaged: bool,
    pub(crate) unexplained_bytes: u64,
    /// False if the file's table of shared messages is damaged.
    pub(crate) has_shared_messages: bool,
    /// Each object that the output has, with its first path.
    pub(crate) paths: Vec<(usize, Vec<u8>)>,
    /// The paths of the objects that no link reached.
    pub(crate) orphans: Vec<Vec<u8>>,
    /// The path of each object that is lost, and why it is.
    pub(crate) lost: Vec<(Vec<u8>, Cause)>,
}

impl Survey {
    pub(crate) fn new(volume: &Volume<'_>) -> Self {
        let (image, superblock) = (&volume.image, &volume.superblock);
        let mut survey = Self {
            superblock: superblock.clone(),
            end: image.end,
            objects: Vec::new(),
            ids: HashMap::new(),
            torn_heaps: Vec::new(),
            is_damaged: false,
            unexplained_bytes: 0,
            has_shared_messages: true,
            paths: Vec::new(),
            orphans: Vec::new(),
            lost: Vec::new(),
        };
        let mut root = Object::read(volume, superblock.root, superblock.root_table);
        if root.group.is_none() {
            root = Object::new_group(NEW_ROOT);
            root.findings.lose("its attributes and links", "its header is damaged");
        }
        survey.add(root);
        survey.follow_links(volume, 0, |_| true);

        let extension =
            Header::read(image, superblock.extension).into_iter().flat_map(|header| header.blocks);
        let mut claims: Ranges = extension
            .map(|block| block.address..block.address + block.bytes.len() as u64)
            .collect();
        claims.extend(volume.findings.blocks.iter().cloned());
        claims.extend(survey.objects.iter().flat_map(|each| each.extents(Trust::Sound)));
        let mut used = claims.clone();
        used.extend(
            survey
                .objects
                .iter()
                .filter(|each| each.is_damaged())
                .flat_map(|each| each.extents(Trust::Weak)),
        );
        let gaps = used.gaps(0..image.end);
        let mut finds = search(image, &gaps);
        let mut reached = 0;
        for find in finds.iter().filter(|find| &find.signature == b"GCOL") {
            let limit = gaps[gaps.partition_point(|gap| gap.end <= find.address)].end;
            if let Some(heap) = (find.address >= reached)
                .then(|| GlobalHeap::read(image, find.address, limit))
                .flatten()
            {
                reached = heap.address + heap.bytes;
                claims.add(heap.address..reached);
                survey.torn_heaps.extend(heap.good_bytes.map(|_| heap));
            }
        }
        let judge = Judge::new(image);
        judge.confirm(&mut survey.objects, &mut claims);

        let last = claims.iter().next_back().map_or(0, |run| run.end);
        survey.superblock.is_damaged |= last > superblock.end;
        survey.is_damaged = survey.may_shorten()
            || survey.superblock.is_damaged
            || !survey.torn_heaps.is_empty()
            || survey.objects.iter().any(Object::is_damaged);
        survey.is_damaged |= volume.findings.is_damaged;
        if survey.is_damaged {
            survey.add_orphans(volume, &finds, &mut claims, &judge);
            finds.retain(|find| !claims.contains(find.address));
            strays::adopt_links(volume, &finds, &mut survey.objects);
            strays::adopt_chunks(volume, &finds, &mut survey.objects, &mut claims, &judge);
            judge.confirm(&mut survey.objects, &mut claims);
        }
        // A new header has its own copy of each shared message, so that their heap can go.
        survey.has_shared_messages = !volume.findings.is_damaged;
        for object in &mut survey.objects {
            object.findings.is_damaged |= volume.findings.is_damaged;
        }
        // Zeros between two things are padding. What follows a closed file's end is not HDF5's.
        let end = if volume.has_crashed() { image.end } else { image.end.min(superblock.end) };
        let gaps =
            claims.gaps(0..end).into_iter().filter(|gap| gap.end == end || !is_blank(image, gap));
        survey.unexplained_bytes = gaps.map(|gap| gap.end - gap.start).sum();
        survey
    }

    /// Whether the file has crashed or is truncated, so that its growing datasets may end early.
    pub(crate) fn may_shorten(&self) -> bool {
        let is_torn = self.objects.iter().any(|each| each.is_torn);
        self.superblock.is_open() || self.superblock.end > self.end || is_torn
    }

    fn add(&mut self, object: Object) {
        self.ids.insert(object.address, self.objects.len());
        self.objects.push(object);
    }

    /// Reads all that the objects from number `next` on lead to. One that `admit` refuses is lost.
    fn follow_links(
        &mut self,
        volume: &Volume<'_>,
        mut next: usize,
        mut admit: impl FnMut(&Object) -> bool,
    ) {
        while let Some(object) = self.objects.get(next) {
            for link in object.links().to_vec() {
                if let Target::Object(address, table) = link.target
                    && !self.ids.contains_key(&address)
                {
                    let lost = || Object {
                        address,
                        lost: Some("its space has been used again".into()),
                        ..Object::default()
                    };
                    self.add(
                        Some(Object::read(volume, address, table))
                            .filter(&mut admit)
                            .unwrap_or_else(lost),
                    );
                }
            }
            next += 1;
        }
    }

    /// A deleted object's header may still be in the file. It is taken only if no other object has
    /// any of its space.
    fn add_orphans(
        &mut self,
        volume: &Volume<'_>,
        finds: &[Find],
        claims: &mut Ranges,
        judge: &Judge<'_>,
    ) {
        let admit = |object: &Object, claims: &mut Ranges| {
            let is_free = !object.extents(Trust::Sound).any(|extent| claims.overlaps(&extent));
            claims.extend(object.extents(Trust::Sound).filter(|_| is_free));
            is_free
        };
        let first = self.objects.len();
        for find in finds.iter().filter(|find| [*b"OHDR", OLD_HEADER].contains(&find.signature)) {
            if !claims.contains(find.address) && !self.ids.contains_key(&find.address) {
                let object = Object::read(volume, find.address, None);
                let has_contents = !object.links().is_empty()
                    || (object.group.is_some() && !object.attributes.is_empty());
                if (object.dataset.is_some() || has_contents) && admit(&object, claims) {
                    self.add(object);
                }
            }
        }
        self.follow_links(volume, first, |object| admit(object, claims));
        judge.confirm(&mut self.objects[first..], claims);
    }

    /// Removes the links to lost objects, and links all that is then out of reach into `/lost+found`.
    pub(crate) fn arrange(&mut self) {
        if let Some(cause) = self.objects[0].lost.take() {
            self.ids.remove(&self.objects[0].address);
            self.objects[0] = Object::new_group(NEW_ROOT);
            self.objects[0].findings.lose("its attributes and links", cause);
            self.ids.insert(NEW_ROOT, 0);
        }
        let mut is_reached = vec![false; self.objects.len() + 1];
        self.paths.clear();
        self.visit(0, Vec::new(), &mut is_reached);
        let mut left: Vec<_> = (0..self.objects.len())
            .filter(|&id| !is_reached[id] && self.objects[id].lost.is_none())
            .collect();
        // Members of orphaned groups come last, by when they have been reached through those.
        let members: HashSet<_> = left
            .iter()
            .flat_map(|&id| self.objects[id].links())
            .filter_map(Link::address)
            .collect();
        left.sort_by_key(|&id| members.contains(&self.objects[id].address));
        let hints = self.objects.iter().flat_map(|each| &each.hints);
        let mut hints: HashMap<_, _> =
            hints.filter_map(|link| Some((link.address()?, link.name.clone()))).collect();
        let mut folder = None;
        for id in left {
            let address = self.objects[id].address;
            if is_reached[id] || address >= NEW_LOST_AND_FOUND {
                continue;
            }
            let (group, path) = folder.get_or_insert_with(|| self.lost_and_found(&mut is_reached));
            let mut name = address.to_string().into_bytes();
            name.extend(
                hints.remove(&address).into_iter().flat_map(|hint| [b"_", &hint[..]].concat()),
            );
            let path = [path, &b"/"[..], &name].concat();
            self.objects[*group].group.get_or_insert_default().links.push(Link::to(name, address));
            self.orphans.push(path.clone());
            self.visit(id, path, &mut is_reached);
        }
    }

    /// The group for orphans, and its path. A group of that name from an earlier run stays as it is.
    fn lost_and_found(&mut self, is_reached: &mut [bool]) -> (usize, Vec<u8>) {
        let id = self.ids.get(&NEW_LOST_AND_FOUND).copied().unwrap_or(self.objects.len());
        if id == self.objects.len() {
            self.add(Object::new_group(NEW_LOST_AND_FOUND));
        }
        let root = &mut self.objects[0];
        let links = &mut root.group.get_or_insert_default().links;
        if let Some(link) = links.iter().find(|link| link.address() == Some(NEW_LOST_AND_FOUND)) {
            return (id, [b"/", &link.name[..]].concat());
        }
        let mut name = LOST_AND_FOUND.to_vec();
        while links.iter().any(|link| link.name == name) {
            name.push(b'+');
        }
        let path = [b"/", &name[..]].concat();
        links.push(Link::to(name, NEW_LOST_AND_FOUND));
        root.findings.is_damaged = true;
        self.visit(id, path.clone(), is_reached);
        (id, path)
    }

    fn visit(&mut self, id: usize, path: Vec<u8>, is_reached: &mut [bool]) {
        let mut pending = vec![(id, path)];
        while let Some((id, path)) = pending.pop() {
            if std::mem::replace(&mut is_reached[id], true) {
                continue;
            }
            let is_for_orphans = self.objects[id].address == NEW_LOST_AND_FOUND;
            let mut links = self.objects[id]
                .group
                .as_mut()
                .map(|group| std::mem::take(&mut group.links))
                .unwrap_or_default();
            let (count, first) = (links.len(), pending.len());
            links.retain(|link| {
                let Some(address) = link.address() else { return true };
                let path = [&path[path.len().saturating_sub(MOST_PATH_BYTES)..], b"/", &link.name]
                    .concat();
                let Some(&member) = self.ids.get(&address) else { return false };
                let object = &mut self.objects[member];
                let mut cause = object.lost.clone();
                if object.is_doubtful && !is_for_orphans {
                    object.hints.push(link.clone());
                    cause = cause.or(Some(
                        "its header fails its checksum, and may be torn: see /lost+found".into(),
                    ));
                }
                let is_kept = cause.is_none();
                match cause {
                    Some(cause) => self.lost.push((path, cause)),
                    None => pending.push((member, path)),
                }
                is_kept
            });
            pending[first..].reverse();
            let object = &mut self.objects[id];
            object.findings.is_damaged |= links.len() < count;
            object.group.iter_mut().for_each(|group| group.links = std::mem::take(&mut links));
            self.paths.push((id, path));
        }
    }
}
