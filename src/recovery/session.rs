//! One recovery: mends the copy, hears what HDF5 makes of it, and mends it again.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;

use super::json::{list, object, optional, text};
use super::object::{Loss, Object};
use super::read::dataset::{Dataset, Index, Storage};
use super::read::grid::Region;
use super::read::image::{Cause, Image, NOWHERE};
use super::read::volume::Volume;
use super::rows::{Account, Ending, join};
use super::survey::Survey;
use super::write::{Output, mend};
use crate::base::error::{Error, Result};
use crate::chunk::pipeline::Stage;

/// What HDF5 found, about one object of the mended copy.
pub(crate) enum Verdict<'a> {
    /// HDF5 cannot open the file at all.
    File,
    Object,
    /// With its place among the object's attributes when the copy was mended.
    Attribute(usize),
    /// With the chunk's offset.
    Chunk(&'a [u64]),
    /// Values of variable length, all in one chunk if there are chunks.
    Elements(Region),
    /// No fault: these elements of a virtual dataset come from the object at this address.
    Source(u64, Region),
}

pub(crate) struct Recovery {
    input: File,
    output: File,
    survey: Survey,
    ending: Ending,
    changed: Vec<Range<u64>>,
    /// For each dataset, what decided its values when they were last offered for reading.
    offered: HashMap<usize, [usize; 4]>,
    /// The attributes that go before the next mending, by their object and their place.
    condemned: Vec<(usize, usize)>,
}

impl Recovery {
    /// `output` must be a copy of `input` by the time of the first `mend`.
    pub(crate) fn new(input: File, output: File) -> Result<Self> {
        let volume = Volume::new(Image::new(&input)?)?;
        let survey = Survey::new(&volume);
        volume.image.check()?;
        let (changed, offered, condemned) = Default::default();
        Ok(Self { input, output, survey, ending: Ending::Unchanged, changed, offered, condemned })
    }

    fn accounts(&self) -> HashMap<usize, Account> {
        let survey = &self.survey;
        let account = |id: usize, more| {
            let object = &survey.objects[id];
            Some(Account::of(object, object.dataset.as_ref()?, self.ending, more))
        };
        let mut accounts: HashMap<_, _> = survey
            .paths
            .iter()
            .filter_map(|&(id, _)| Some((id, account(id, Vec::new())?)))
            .collect();
        for &(id, _) in &survey.paths {
            let is_harmed = |address: &u64| match survey
                .ids
                .get(address)
                .and_then(|source| accounts.get(source))
            {
                Some(source) => !source.losses.is_empty(),
                None => survey.is_damaged || !survey.lost.is_empty(),
            };
            let harmed = survey.objects[id].sources.iter().filter(|source| is_harmed(&source.0));
            let cause = Cause::from("some or all of its virtual source is lost");
            let more: Vec<_> = harmed
                .map(|source| Loss { region: source.1.clone(), cause: cause.clone() })
                .collect();
            if !more.is_empty() {
                accounts.extend(account(id, more).map(|account| (id, account)));
            }
        }
        accounts
    }

    /// Mends the copy by all that is known. Lists, as JSON, the objects that HDF5 should now try:
    /// all of them at first, and later those that were written anew.
    pub(crate) fn mend(&mut self, ending: Ending) -> Result<String> {
        self.condemned.sort_unstable();
        self.condemned.dedup();
        for (id, at) in self.condemned.drain(..).rev() {
            self.survey.objects[id].attributes.remove(at);
        }
        for chunks in
            self.survey.objects.iter_mut().filter_map(|each| each.dataset.as_mut()?.chunks_mut())
        {
            chunks.entries.retain(|entry| !chunks.faults.contains_key(&entry.number));
        }
        self.survey
            .objects
            .iter_mut()
            .for_each(|each| each.has_been_erased = !each.erased.is_empty());
        self.survey.arrange();
        self.ending = if self.survey.may_shorten() { ending } else { Ending::Unchanged };
        let (image, accounts) = (Image::new(&self.input)?, self.accounts());
        let mut out = Output::new(&self.output, &image, &mut self.changed)?;
        let placements = mend(&image, &self.survey, &accounts, &mut out)?;
        image.check()?;
        let tasks = self.survey.paths.iter().zip(placements).filter_map(|(&(id, _), placement)| {
            let (object, account) = (&self.survey.objects[id], accounts.get(&id));
            let chunks = object.dataset.as_ref().and_then(Dataset::chunks);
            let count = chunks.zip(account).map(|(chunks, account)| {
                let end = account.length.div_ceil(chunks.grid.chunk[account.axis]);
                chunks
                    .entries
                    .iter()
                    .filter(|entry| chunks.grid.place_on(account.axis, entry.number) < end)
                    .count()
            });
            // Its values are read again whenever they are reached in another way.
            let state = [
                count.unwrap_or(0),
                object.erased.len(),
                object.refusal.is_some().into(),
                object.attributes.len(),
            ];
            let must_read = self.offered.insert(id, state) != Some(state);
            // HDF5 visits every slot of an array, and holds a whole chunk.
            let work = chunks.map_or(0, |each| {
                let is_fixed = matches!(each.index, Index::Fixed { .. } | Index::Implicit);
                let last = each.entries.last().map_or(0, |last| last.number);
                (if is_fixed { each.grid.total } else { last })
                    + each.pipeline.chunk_bytes as u64 / 32
            });
            (must_read || placement.is_new).then(|| {
                object! {
                    "id": id,
                    "address": placement.address,
                    "attributes": list(object.attributes.iter().map(|each| text(&each.name))),
                    "links": optional(object.group.as_ref().map(|group| group.links.len())),
                    "chunks": optional(count.filter(|_| placement.is_new)),
                    "must_read": must_read,
                    "is_suspect": self.survey.is_damaged,
                    "work": work + (object.links().len() + object.attributes.len()) as u64,
                }
            })
        });
        Ok(list(tasks))
    }

    /// Fails if nothing more can be done.
    pub(crate) fn hear(&mut self, id: usize, verdict: Verdict<'_>, cause: Cause) -> Result<()> {
        let Some(object) = self.survey.objects.get_mut(id) else {
            return Err(Error::input("there is no such object"));
        };
        let shape = object.dataset.as_ref().map_or(&[][..], |dataset| &dataset.shape);
        let clipped = |region: Region| {
            let ranges = shape.iter().enumerate().map(|(axis, &length)| {
                region.get(axis).map_or(0..length, |range| range.start..range.end.min(length))
            });
            Some(ranges.collect::<Region>())
                .filter(|region| !region.is_empty() && !region.iter().any(Range::is_empty))
        };
        match verdict {
            // The root group is opened with the file, so either may be at fault.
            Verdict::File if !self.survey.superblock.is_renewed => {
                let image = Image::new(&self.input)?;
                self.survey.superblock.renew(image.base, image.widths);
                object.findings.lose("a part of the superblock or of its header", cause);
                self.offered.clear();
            }
            Verdict::File if object.room > 0 => {
                object.lost = Some(cause);
                self.offered.clear();
            }
            Verdict::File => {
                return Err(Error::input(format!("HDF5 cannot open it, even mended: {cause}")));
            }
            Verdict::Object => refuse(object, cause)?,
            Verdict::Attribute(at) => {
                let name = object
                    .attributes
                    .get(at)
                    .ok_or_else(|| Error::input("there is no such attribute"))?;
                object
                    .findings
                    .lose(format!("attribute {}", String::from_utf8_lossy(&name.name)), cause);
                self.condemned.push((id, at));
            }
            Verdict::Chunk(offset) => drop_chunk(object, offset, cause)?,
            Verdict::Elements(region) => {
                let chunks = object.dataset.as_ref().and_then(Dataset::chunks);
                let is_foreign = chunks.is_some_and(|each| {
                    each.pipeline.stages.iter().any(|stage| matches!(stage, Stage::Foreign))
                });
                let start: Vec<_> = region.iter().map(|range| range.start).collect();
                match clipped(region).filter(|_| !object.has_been_erased) {
                    Some(_) if is_foreign => drop_chunk(object, &start, cause)?,
                    Some(region) => join(&mut object.erased, Loss { region, cause }),
                    None => refuse(object, cause)?,
                }
            }
            Verdict::Source(address, region) => {
                let source = clipped(region).map(|region| (address, region));
                object.sources.extend(source);
                if let Some(&source) = self.survey.ids.get(&address) {
                    self.survey.objects[source].is_source = true;
                }
            }
        }
        Ok(())
    }

    /// Whether a checksum covers each of a dataset's chunks.
    fn is_checked(&self, image: &Image<'_>, dataset: &Dataset) -> bool {
        let Storage::Chunked(chunks) = &dataset.storage else { return false };
        // Zeros pass fletcher32, and are also what a disk holds where nothing was written.
        let may_be_blank = chunks
            .pipeline
            .stages
            .iter()
            .all(|stage| matches!(stage, Stage::Fletcher32 | Stage::Shuffle(_)));
        chunks.has_checksum()
            && chunks.entries.iter().all(|entry| {
                chunks.is_checked(entry.mask)
                    && !(may_be_blank
                        && image.read_data(entry.extent().end.saturating_sub(4), 4) == [0; 4])
            })
    }

    /// As JSON, what the last `mend` kept and lost.
    pub(crate) fn report(&self) -> Result<String> {
        let (survey, image, accounts) = (&self.survey, Image::new(&self.input)?, self.accounts());
        let [mut datasets, mut lost, mut torn, mut rebuilt, mut guessed] =
            [const { Vec::new() }; 5];
        let mut unreadable: Vec<_> =
            survey.lost.iter().map(|(path, cause)| (path.clone(), cause)).collect();
        for (id, path) in &survey.paths {
            let (object, path) =
                (&survey.objects[*id], if path.is_empty() { b"/" } else { &path[..] });
            unreadable.extend(
                object
                    .findings
                    .losses
                    .iter()
                    .map(|(part, cause)| ([path, b": ", part.as_bytes()].concat(), cause)),
            );
            rebuilt.extend(object.refusal.as_ref().map(|cause| list([text(path), text(&**cause)])));
            let Some((dataset, account)) = object.dataset.as_ref().zip(accounts.get(id)) else {
                continue;
            };
            let found = dataset.chunks().and_then(|chunks| chunks.found_rows(account.axis));
            guessed.extend(found.filter(|rows| rows.start < account.length).map(|rows| {
                list([text(path), rows.start.to_string(), rows.end.min(account.length).to_string()])
            }));
            torn.extend(object.is_torn.then(|| text(path)));
            datasets.push(object! {
                "name": text(path),
                "rows": account.length + account.dropped,
                "rows_kept": account.kept,
                "rows_dropped": account.dropped,
                "rows_lost": account.lost,
                "rows_never_written": account.never_written,
                "cause": optional(account.cause.as_ref().map(|cause| text(&**cause))),
                "good_rows_behind": account.behind,
                "checksum": self.is_checked(&image, dataset),
            });
            lost.extend(account.losses.iter().map(|Loss { region, cause }| {
                object! {
                    "dataset": text(path),
                    "start": list(region[..dataset.rank].iter().map(|range| range.start)),
                    "stop": list(region[..dataset.rank].iter().map(|range| range.end)),
                    "cause": text(&**cause),
                }
            }));
        }
        unreadable.sort();
        image.check()?;
        Ok(object! {
            "swmr": survey.superblock.is_swmr(),
            "crashed": survey.superblock.is_open(),
            "damaged": survey.is_damaged,
            "datasets": list(datasets),
            "lost": list(lost),
            "unreadable": list(unreadable.iter().map(|(name, cause)| object! {"name": text(name), "cause": text(&***cause)})),
            "orphans": list(survey.orphans.iter().map(text)),
            "torn": list(torn),
            "rebuilt": list(rebuilt),
            "guessed": list(guessed),
            "unexplained_bytes": survey.unexplained_bytes,
        })
    }
}

/// HDF5 may have stumbled over a field that we pass by, so the object is first written anew.
fn refuse(object: &mut Object, cause: Cause) -> Result<()> {
    if object.refusal.is_none() {
        object
            .dataset
            .iter_mut()
            .filter_map(Dataset::chunks_mut)
            .for_each(|chunks| chunks.is_damaged = true);
        (object.refusal, object.findings.is_damaged) = (Some(cause), true);
    } else if object.address < NOWHERE - 2 {
        object.lost = Some(cause);
    } else {
        return Err(Error::input(format!(
            "HDF5 cannot read the group that was made for it: {cause}"
        )));
    }
    Ok(())
}

fn drop_chunk(object: &mut Object, offset: &[u64], cause: Cause) -> Result<()> {
    if let Some(chunks) = object.dataset.as_mut().and_then(Dataset::chunks_mut) {
        let place: Vec<_> =
            offset.iter().zip(&chunks.grid.chunk).map(|(offset, each)| offset / each).collect();
        let number = Some(place)
            .filter(|place| place.len() == chunks.grid.chunk.len())
            .and_then(|place| chunks.grid.number(&place));
        if let Some(number) = number.filter(|&number| chunks.find(number).is_some()) {
            chunks.faults.entry(number).or_insert(cause);
            return Ok(());
        }
    }
    refuse(object, cause)
}
