//! Reads a virtual dataset. Each mapping's share of the selection is decoded from its source if
//! `sources.rs` allows that, and HDF5 reads all other shares through the virtual dataset itself.

use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::Arc;

use super::check_descriptors;
use super::sources::{OpenSource, Sources, select, source_name};
use crate::base::error::Result;
use crate::base::pool;
use crate::base::shared_array::SharedArray;
use crate::base::system::BorrowedFile;
use crate::direct::array::ArrayLayout;
use crate::direct::convert::Conversion;
use crate::direct::dataset_state::DatasetState;
use crate::direct::decode::Decoder;
use crate::direct::locate::{Batch, FILE_CHANGED};
use crate::direct::outcome::{OrFallBack, Outcome, require};
use crate::direct::read::{locate_all, read, work};
use crate::direct::request::{Array, BAD_ARGUMENTS, Request, Selections};
use crate::direct::selection::Selection;
use crate::direct::virtual_layout::VirtualDataset;
use crate::direct::virtual_layout::geometry::{Share, are_congruent, batches, project};
use crate::direct::{Host, Transfer};
use crate::hdf5::{AxisSelection, Dataset, Hdf5, OpenDataset, OwnedId, SpaceSelection};
use crate::kernels::engine::Engine;

/// A share with no more work than this is too small to divide among threads. Several such shares,
/// each with its source open, are decoded at the same time.
const SMALL_SHARE_BYTES: usize = 2 << 20;
const MOST_PENDING: usize = 16;

/// Selecting a share for HDF5 takes about as long as HDF5 needs to decode this much.
const SELECTING_BYTES: usize = 16 << 10;

/// A share that the route decodes.
struct Job<'a> {
    share: &'a Share<'a>,
    state: Arc<DatasetState>,
    selection: Selection,
    layout: ArrayLayout,
    conversion: Option<Conversion>,
    file: Option<BorrowedFile>,
}

impl Job<'_> {
    fn transfer(&self) -> Transfer<'_> {
        let Self { state, selection, layout, conversion, .. } = self;
        let (storage, engine) = (&state.info.storage, Engine::default());
        Transfer { storage, selection, layout, conversion: *conversion, engine }
    }

    /// Calls `body` with a decoder of this share. An error gets the source's name.
    fn decode<R>(
        &self,
        array: &SharedArray<'_>,
        body: impl FnOnce(&Decoder<'_>) -> Result<R>,
    ) -> Result<R> {
        body(&Decoder { transfer: &self.transfer(), array, file: self.file.as_deref() })
            .map_err(|error| error.within(source_name(self.share.mapping)))
    }
}

struct Reader<'a, 'b> {
    host: Host<'a>,
    /// The read's selections, which are congruent.
    in_file: &'a SpaceSelection,
    in_array: &'a SpaceSelection,
    conversion: Option<Conversion>,
    array: SharedArray<'b>,
    /// Small shares whose chunks are located, each with the number of chunks to decode together.
    pending: Vec<(Job<'a>, Batch, usize)>,
    /// The sources of those shares, by their numbers.
    open: BTreeMap<usize, OpenSource>,
}

impl VirtualDataset {
    pub(in crate::direct) fn read<'a>(
        &self,
        host: Host<'_>,
        request: &Request<'_>,
        array: impl FnOnce(usize) -> Option<SharedArray<'a>>,
    ) -> Outcome {
        let (hdf5, layout) = (*host.hdf5, &self.layout);
        let Request { dataset, datatype, .. } = *request;
        let Selections { in_file, in_array } = &(request.selections)()?;
        require(hdf5.shape_of(dataset).as_ref() == Some(&layout.shape), FILE_CHANGED)?;
        let element_bytes = layout.fill.len();
        let selected = ArrayLayout::new(&in_file.shape, in_file.per_axis.clone(), element_bytes);
        let selected = selected.filter(|_| in_file.shape == layout.shape);
        let bytes = selected.or_fall_back(BAD_ARGUMENTS)?.bytes;
        let Array { layout: in_memory, conversion, bytes: extent } =
            host.array(request, bytes, element_bytes, in_array.clone())?;
        // Elements that lie end to end are an array of the selection's own shape.
        let (shape, first): (Vec<_>, _) = (
            in_file.per_axis.iter().map(AxisSelection::len).collect(),
            in_memory.first_run(0..bytes),
        );
        let packed = SpaceSelection { per_axis: AxisSelection::whole(&shape), shape };
        let (in_array, start) = match in_array {
            Some(in_array) if first.len() < bytes => (in_array, 0),
            _ => (&packed, first.start * Conversion::growth(conversion)),
        };
        require(
            are_congruent(&in_file.per_axis, &in_array.per_axis),
            "the array's selection has gaps, and another shape than the virtual dataset's",
        )?;
        let mut array = array(extent).or_fall_back(BAD_ARGUMENTS)?.skip(start);

        let mut shares = Vec::new();
        for (mapping, source) in &layout.mappings {
            shares.extend(Share::new(&in_file.per_axis, mapping, *source)?);
        }
        let mut sources = Sources::new(host, self, request, shares.len())?;
        let (mut ours, mut left, mut saved) = (Vec::new(), Vec::new(), 0_usize);
        for share in &shares {
            match sources.choose(share) {
                Ok(work) => {
                    saved = saved.saturating_add(work);
                    ours.push(share);
                }
                Err(unhandled) => left.push(sources.leave(share, unhandled)?),
            }
            host.dataset(dataset).pause()?;
        }
        let firsts = sources.examined.iter().map(|(share, _)| share.first());
        if let Some(space) = union(hdf5, firsts, in_file, in_file)? {
            hdf5.touch_sources(dataset, &space, host.filter)?;
            sources.examined.clear();
        }
        // After a fallback the caller may pass further reads straight to HDF5, so all sources must fit.
        let may_fall_back = sources.all_fit && !request.bypasses_cache;
        require(
            !may_fall_back || saved >= left.len() * SELECTING_BYTES,
            "HDF5 must read these sources of the virtual dataset, or is faster at it",
        )?;

        if shares.iter().map(Share::count).sum::<usize>() * element_bytes < bytes {
            let gaps = hdf5.space_with(in_array).or_fall_back(BAD_ARGUMENTS)?;
            for share in &shares {
                let mapped = project(&share.in_read, &in_file.per_axis, &in_array.per_axis)?;
                hdf5.deselect(&gaps, &mapped).or_fall_back(BAD_ARGUMENTS)?;
            }
            hdf5.fill(dataset, Some(&layout.fill), datatype, &gaps, &mut array)?;
        }
        let (pending, open) = Default::default();
        let mut reader = Reader { host, in_file, in_array, conversion, array, pending, open };
        for share in ours {
            if let Err(unhandled) = reader.read_share(&mut sources, share) {
                left.push(sources.leave(share, unhandled)?);
            }
            if reader.pending.len().max(reader.open.len()) == MOST_PENDING {
                reader.decode_pending()?;
            }
            host.dataset(dataset).pause()?;
        }
        reader.decode_pending()?;
        reader.read_by_hdf5(request, left)
    }
}

/// The dataspace of `to`, with only those elements selected that have some `positions` in `from`.
/// `None` if there are none.
fn union(
    hdf5: Hdf5<'_>,
    positions: impl Iterator<Item = Vec<AxisSelection>>,
    from: &SpaceSelection,
    to: &SpaceSelection,
) -> Outcome<Option<OwnedId>> {
    let parts = positions.map(|each| project(&each, &from.per_axis, &to.per_axis));
    let parts: Vec<_> = parts.collect::<Result<_>>()?;
    if parts.is_empty() {
        return Ok(None);
    }
    hdf5.space_with_union(&to.shape, &parts).or_fall_back(BAD_ARGUMENTS).map(Some)
}

impl<'a> Reader<'a, '_> {
    fn read_share(&mut self, sources: &mut Sources<'_>, share: &'a Share<'a>) -> Outcome {
        let (source, state) = match self.open.entry(share.source) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(sources.open(share)?),
        };
        let (selection, file) = select(share, state)?;
        let file = file.map_or(Ok(None), |file| file.unchanged(self.host, source.id))?;
        let in_array = project(&share.in_read, &self.in_file.per_axis, &self.in_array.per_axis)?;
        let layout = ArrayLayout::new(&self.in_array.shape, in_array, selection.element_bytes);
        let (layout, state) = (layout.or_fall_back(BAD_ARGUMENTS)?, state.clone());
        let job = Job { share, state, selection, layout, conversion: self.conversion, file };
        let dataset = &OpenDataset { file: job.file.as_deref(), ..self.host.dataset(source.id) };
        let transfer = &job.transfer();
        let chunk_bytes = transfer.storage.chunk_bytes();
        if job.selection.touched_chunks.saturating_mul(chunk_bytes) > SMALL_SHARE_BYTES {
            return read(dataset, transfer, &self.array).map(drop);
        }
        let (batch, group) = locate_all(dataset, transfer)?;
        self.pending.push((job, batch, group));
        Ok(())
    }

    fn read_by_hdf5(&mut self, request: &Request<'_>, mut shares: Vec<&Share<'_>>) -> Outcome {
        let (hdf5, in_file) = (*self.host.hdf5, self.in_file);
        // HDF5 merges neighbours as they come, which keeps the selection quick to extend.
        shares.sort_by_key(|share| share.in_read[0].bounds().start);
        for batch in batches(&in_file.per_axis[0]) {
            let parts = shares.iter().filter_map(|share| share.within(&batch).transpose());
            let parts: Vec<_> = parts.collect::<Result<_>>()?;
            let space = |to| union(hdf5, parts.iter().cloned(), in_file, to);
            if let Some(spaces) = space(in_file)?.zip(space(self.in_array)?) {
                if request.is_new {
                    // HDF5 writes nothing for a source's unwritten chunks if its fill time is "never".
                    hdf5.fill(request.dataset, None, request.datatype, &spaces.1, &mut self.array)?;
                }
                hdf5.read_spaces(
                    request.dataset,
                    request.datatype,
                    &spaces.into(),
                    &mut self.array,
                )?;
                check_descriptors()?;
            }
        }
        Ok(())
    }

    fn decode_pending(&mut self) -> Result<()> {
        let bytes = self.pending.iter().map(|(job, ..)| work(&job.transfer())).sum();
        let (threads, array) = (Engine::default().threads_for(bytes), &self.array);
        pool::for_each(threads, self.pending.iter_mut(), |(job, batch, group)| {
            job.decode(array, |decoder| decoder.decode_regular(batch, *group))
                .map(|left| batch.irregular = left)
        })?;
        for (job, batch, _) in &self.pending {
            let source = &self.host.dataset(self.open[&job.share.source].0.id);
            job.decode(array, |decoder| decoder.read_irregular(source, batch))?;
        }
        self.pending.clear();
        self.open.clear();
        Ok(())
    }
}
