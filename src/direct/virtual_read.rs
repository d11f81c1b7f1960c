//! Reads a virtual dataset, by reading each mapping's share of the selection from its source.
//!
//! HDF5 keeps each source open from its first read until the virtual dataset is closed, and gives
//! fill values once it runs out of descriptors. Here a source is open only while it is read.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::array::ArrayLayout;
use super::convert::{Conversion, copy_run};
use super::decode::{Decoder, write_runs};
use super::describe::{Access, UNDESCRIBED};
use super::locate::{Batch, FILE_CHANGED};
use super::open_datasets::{DatasetState, dataset_state};
use super::outcome::{OrFallBack, Outcome, Unhandled, require};
use super::read::{locate_all, read, work};
use super::request::{Array, BAD_ARGUMENTS, Request, Selections};
use super::selection::Selection;
use super::virtual_dataset::{Share, VirtualDataset, find_file, long_axes};
use super::{Host, Transfer, explain};
use crate::base::error::{Result, warn};
use crate::base::pool;
use crate::base::scratch::Scratch;
use crate::base::shared_array::SharedArray;
use crate::base::system::{BorrowedFile, is_same_file, path_from_bytes};
use crate::hdf5::{
    AxisSelection, Dataset, Mapping, OpenDataset, OpenFile, OwnedId, SpaceSelection,
};
use crate::kernels::engine::Engine;

/// Opening a source takes as long as HDF5 needs to read this much from a source that it keeps open.
const SMALL_READ_BYTES: usize = 256 << 10;
const MOST_SMALL_READS: usize = 16;
/// A share with no more work than this is too small to divide among threads. Several such shares,
/// each with its source open, are decoded at the same time.
const SMALL_SHARE_BYTES: usize = 2 << 20;
const MOST_PENDING: usize = 16;

/// A source's share of the read, on the direct route.
struct Source {
    state: Arc<DatasetState>,
    selection: Selection,
    layout: Arc<ArrayLayout>,
    file: Option<BorrowedFile>,
    /// It comes after `file`, whose descriptor it keeps open, so that it is dropped later.
    dataset: OwnedId,
    name: String,
}

impl Source {
    fn transfer(&self, conversion: Option<Conversion>, engine: Engine) -> Transfer<'_> {
        let Self { state, selection, layout, .. } = self;
        Transfer { storage: &state.info.storage, selection, layout, conversion, engine }
    }
}

struct Reader<'a> {
    host: Host<'a>,
    dataset: &'a VirtualDataset,
    request: &'a Request<'a>,
    file: OpenFile,
    /// The absolute path of that file, and the prefix for its sources.
    holder: PathBuf,
    prefix: PathBuf,
    conversion: Option<Conversion>,
    array: SharedArray<'a>,
    /// Small shares whose chunks are located, each with the number of chunks to decode together.
    pending: Vec<(Source, Batch, usize)>,
}

impl VirtualDataset {
    pub(super) fn read<'a>(
        &self,
        host: Host<'_>,
        request: &Request<'_>,
        array: impl FnOnce(usize) -> Option<SharedArray<'a>>,
    ) -> Outcome {
        let (hdf5, layout) = (host.hdf5, &self.layout);
        let Selections { in_file: SpaceSelection { shape, per_axis }, in_array } =
            (request.selections)()?;
        require(hdf5.shape_of(request.dataset).as_ref() == Some(&layout.shape), FILE_CHANGED)?;
        let element_bytes = layout.fill.len();
        let selected = ArrayLayout::new(&shape, per_axis.clone(), element_bytes);
        let bytes = selected.filter(|_| shape == layout.shape).or_fall_back(BAD_ARGUMENTS)?.bytes;
        let mut shares = Vec::new();
        for (at, mapping) in layout.mappings.iter().enumerate() {
            shares.extend(Share::new(&per_axis, &mapping.target)?.map(|share| (at, share)));
        }
        let is_small = bytes < SMALL_READ_BYTES && shares.len() <= 2 && !self.kept_open.is_empty();
        let small_reads = if is_small { layout.small_reads_in_a_row.load(Relaxed) + 1 } else { 0 };
        layout.small_reads_in_a_row.store(small_reads, Relaxed);
        require(
            small_reads <= MOST_SMALL_READS || request.bypasses_cache,
            "HDF5 makes many small reads of a virtual dataset faster",
        )?;

        let Array { layout: whole, conversion, bytes: extent } =
            host.array(request, bytes, element_bytes, in_array)?;
        let file = hdf5.file_of(request.dataset).or_fall_back(UNDESCRIBED)?;
        let mut reader = Reader {
            holder: absolute_path(host, &file)?,
            prefix: path_from_bytes(
                &hdf5.virtual_prefix(request.dataset).or_fall_back(UNDESCRIBED)?,
            ),
            array: array(extent).or_fall_back(BAD_ARGUMENTS)?,
            pending: Vec::new(),
            dataset: self,
            host,
            request,
            file,
            conversion,
        };
        if shares.iter().map(|(_, share)| share.count() * element_bytes).sum::<usize>() < bytes {
            reader.fill(&whole);
        }
        let whole = Arc::new(whole);
        let lengths: Vec<_> = per_axis.iter().map(AxisSelection::len).collect();
        for (at, share) in shares {
            let in_read = ArrayLayout::new(&lengths, share.in_read.clone(), element_bytes);
            let in_array = in_read.or_fall_back(BAD_ARGUMENTS)?.within(whole.clone());
            reader.read_share(at, &share, Arc::new(in_array))?;
            host.dataset(request.dataset).pause()?;
        }
        Ok(reader.decode_pending()?)
    }
}

/// HDF5 looks for sources where the file lay when it was opened, and does not tell where that was.
fn absolute_path(host: Host<'_>, file: &OpenFile) -> Outcome<PathBuf> {
    let hdf5 = host.hdf5;
    let name = path_from_bytes(&hdf5.path_of(file).or_fall_back(UNDESCRIBED)?);
    let is_still_there = || {
        let descriptor = hdf5.descriptor(file).filter(|_| host.shares_descriptors)?;
        let open = descriptor.borrow(hdf5, file.handle.id)?.metadata().ok()?;
        Some(is_same_file(&open, &name.metadata().ok()?))
    };
    let path = std::path::absolute(&name).ok();
    path.filter(|_| name.is_absolute() || is_still_there() == Some(true)).or_fall_back(
        "the virtual dataset's file was opened by a relative name, which may no longer lead to it",
    )
}

impl Reader<'_> {
    fn read_share(&mut self, at: usize, share: &Share, layout: Arc<ArrayLayout>) -> Outcome {
        let hdf5 = self.host.hdf5;
        let mapping = &self.dataset.layout.mappings[at];
        let Some(source) = self.open(at, share)? else {
            self.warn(mapping, "is missing, so its part is the fill value");
            self.fill(&layout);
            return Ok(());
        };
        let shape = hdf5.shape_of(source.id).or_fall_back(UNDESCRIBED)?;
        let all: Vec<_> = shape.iter().map(|&length| AxisSelection::run(0, length)).collect();
        let mapped = mapping.source.as_ref().unwrap_or(&all);
        let count = |per_axis: &[AxisSelection]| {
            per_axis.iter().map(|each| each.len() as u128).product::<u128>()
        };
        let too_short = || {
            self.warn(mapping, &format!("is too short: its shape is {shape:?}"));
            Err(Unhandled::Fallback("a source of the virtual dataset is too short"))
        };
        if count(mapped) < count(&mapping.target) {
            return too_short();
        }
        require(
            !shape.is_empty()
                && mapped.len() == shape.len()
                && long_axes(mapped).eq(long_axes(&mapping.target)),
            "a mapping of the virtual dataset changes the shape of its source",
        )?;
        let per_axis = share.in_source(&mapping.target, mapped)?;
        if per_axis.iter().zip(&shape).any(|(selected, &length)| selected.bounds().end > length) {
            return too_short();
        }
        let types = hdf5.type_of(source.id).zip(hdf5.type_of(self.request.dataset));
        let has_same_type = types.is_some_and(|(a, b)| (hdf5.H5Tequal)(a.id, b.id) > 0);
        require(has_same_type, "a source of the virtual dataset has another type")?;

        let selection = SpaceSelection { shape, per_axis };
        let name = source_name(mapping);
        let outcome = match self.read_directly(&source, &selection, layout.clone(), &name) {
            Err(Unhandled::Fallback(reason)) => {
                self.read_through_hdf5(&source, &selection, &layout, reason)
            }
            outcome => outcome,
        };
        outcome.map_err(|unhandled| match unhandled {
            Unhandled::Failed(error) => error.within(name).into(),
            fallback => fallback,
        })?;
        if self.pending.len() == MOST_PENDING {
            self.decode_pending()?;
        }
        Ok(())
    }

    /// The source of mapping `at`. `None` if its file or its dataset is missing.
    fn open(&self, at: usize, share: &Share) -> Outcome<Option<OwnedId>> {
        const REPLACED: &str = "a source of the virtual dataset was replaced since HDF5 opened it";
        let hdf5 = self.host.hdf5;
        let mapping = &self.dataset.layout.mappings[at];
        let cannot_open = || {
            self.warn(mapping, "cannot be opened, so HDF5 may give fill values for it");
            Unhandled::Fallback("a source of the virtual dataset cannot be opened")
        };
        let kept_open = self.dataset.kept_open.get(at);
        let kept_number = kept_open.map_or(0, |number| number.load(Relaxed));
        let other_file;
        let file = if mapping.file == b"." {
            self.file.handle.id
        } else {
            let name = path_from_bytes(&mapping.file);
            let Some(path) = find_file(&name, &self.holder, "HDF5_VDS_PREFIX", &self.prefix) else {
                return require(kept_number == 0, REPLACED).map(|()| None);
            };
            let path = path.as_os_str().as_encoded_bytes();
            other_file = hdf5.open_source_file(&self.file, path).ok_or_else(cannot_open)?;
            other_file.id
        };
        let Some(source) = hdf5.open_source(file, mapping).map_err(|_| cannot_open())? else {
            return require(kept_number == 0, REPLACED).map(|()| None);
        };
        let address = hdf5.address_of(source.id).filter(|_| hdf5.is_dataset(source.id));
        let number = address.ok_or_else(cannot_open)?.file_number;
        if let Some(kept_open) = kept_open.filter(|_| kept_number == 0) {
            self.keep_open(mapping, share);
            kept_open.store(number, Relaxed);
        }
        require([0, number].contains(&kept_number), REPLACED).map(|()| Some(source))
    }

    /// Makes HDF5 open a source as its own read would, by reading one element through HDF5.
    ///
    /// Later reads then find the file open and its chunks located. And if the file is replaced, HDF5
    /// still has the old one, from which its own reads would go on.
    fn keep_open(&self, mapping: &Mapping, share: &Share) {
        let first = share.first_in(&mapping.target);
        let element = &mut self.dataset.layout.fill.clone();
        // Only the side effect is wanted. If the element's chunk is damaged and is needed, the real
        // read reports that.
        _ = self.host.dataset(self.request.dataset).read_box(
            &first,
            &vec![1; first.len()],
            element,
        );
    }

    fn read_directly(
        &mut self,
        dataset: &OwnedId,
        selection: &SpaceSelection,
        layout: Arc<ArrayLayout>,
        name: &str,
    ) -> Outcome {
        let host = self.host;
        let state = dataset_state(host, dataset.id)?;
        let Access::ReadOnly { shape, file } = &state.info.access else {
            return require(false, "the file is open for writing, so HDF5 makes its reads");
        };
        require(*shape == selection.shape, FILE_CHANGED)?;
        let selected = Selection::new(&state.info.storage, shape, selection.per_axis.clone());
        let source = Source {
            selection: selected.or_fall_back(BAD_ARGUMENTS)?,
            file: file.as_ref().map_or(Ok(None), |file| file.unchanged(host, dataset.id))?,
            dataset: host.hdf5.share(dataset).or_fall_back(UNDESCRIBED)?,
            name: name.into(),
            state,
            layout,
        };
        let dataset =
            &OpenDataset { file: source.file.as_deref(), ..host.dataset(source.dataset.id) };
        let transfer = &source.transfer(self.conversion, Engine::default());
        let chunk_bytes = transfer.storage.chunk_bytes();
        if source.selection.touched_chunks.saturating_mul(chunk_bytes) > SMALL_SHARE_BYTES {
            return read(dataset, transfer, &self.array);
        }
        let (batch, group) = locate_all(dataset, transfer)?;
        self.pending.push((source, batch, group));
        Ok(())
    }

    fn decode_pending(&mut self) -> Result<()> {
        let (conversion, array, engine) = (self.conversion, &self.array, Engine::default());
        let bytes = self.pending.iter().map(|(each, ..)| work(&each.transfer(conversion, engine)));
        pool::for_each(
            engine.threads_for(bytes.sum()),
            self.pending.iter(),
            |(source, batch, group)| {
                let transfer = &source.transfer(conversion, engine);
                let decoder = Decoder { transfer, array, file: source.file.as_deref() };
                decoder.decode_batch(batch, *group).map_err(|error| error.within(&source.name))
            },
        )?;
        self.pending.clear();
        Ok(())
    }

    fn read_through_hdf5(
        &mut self,
        source: &OwnedId,
        selection: &SpaceSelection,
        layout: &ArrayLayout,
        reason: &str,
    ) -> Outcome {
        let hdf5 = self.host.hdf5;
        let dcpl = hdf5.own((hdf5.H5Dget_create_plist)(source.id)).or_fall_back(UNDESCRIBED)?;
        // HDF5 finds the files of such a source with the prefixes of the outer dataset.
        require(
            !hdf5.is_virtual(dcpl.id) && (hdf5.H5Pget_external_count)(dcpl.id) == 0,
            "a source of the virtual dataset has its own data in other files",
        )?;
        explain(*hdf5, source.id, reason);
        let datatype = self.request.datatype;
        let growth = Conversion::growth(self.conversion);
        let mut outcome = Ok(());
        if layout.first_run(0..layout.bytes).len() == layout.bytes {
            write_runs(&mut self.array, layout, growth, |_, out| {
                outcome = hdf5.read_selection(source.id, datatype, selection, out);
            });
            return Ok(outcome?);
        }
        let mut packed = Scratch::new(layout.bytes * growth)?;
        hdf5.read_selection(source.id, datatype, selection, (&mut packed[..]).into())?;
        write_runs(&mut self.array, layout, growth, |at, mut out| {
            out.write(0, &packed[at..][..out.len()])
        });
        Ok(())
    }

    fn fill(&mut self, layout: &ArrayLayout) {
        let growth = Conversion::growth(self.conversion);
        let fill = &self.dataset.layout.fill;
        let stored = fill.repeat(4096_usize.div_ceil(fill.len()));
        let mut converted = vec![0; stored.len() * growth];
        copy_run(self.conversion, &stored, (&mut converted[..]).into(), Engine::default().kernel());
        write_runs(&mut self.array, layout, growth, |_, out| {
            out.chunks(converted.len()).for_each(|mut out| out.write(0, &converted[..out.len()]));
        });
    }

    /// Warns of a missing or short source, for which HDF5 silently gives fill values. Only the
    /// first problem of each virtual dataset is printed.
    fn warn(&self, mapping: &Mapping, problem: &str) {
        if !self.dataset.layout.has_warned.swap(true, Relaxed) {
            let (hdf5, dataset) = (self.host.hdf5, self.request.dataset);
            let (file, name) = (hdf5.file_name_of(dataset), hdf5.name_of(dataset));
            warn(format_args!(
                "deltarice: warning: {file}: {name}: {} {problem}",
                source_name(mapping)
            ));
        }
    }
}

fn source_name(mapping: &Mapping) -> String {
    let file = String::from_utf8_lossy(&mapping.file);
    format!("its source {} in {file}", mapping.dataset.to_string_lossy())
}
