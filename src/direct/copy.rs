//! Copies a dataset's values block by block, with the stages of several blocks overlapping.
//!
//! The calling thread locates a block's chunks in the source. Any thread then reads and decodes them,
//! hashes the values and encodes the target's chunks, while the block is in its cache. The calling
//! thread stores those in order. A stage that the route does not handle is left to the caller.

use std::sync::Arc;

use twox_hash::XxHash3_128;

use super::array::ArrayLayout;
use super::dataset_state::DatasetState;
use super::decode::Decoder;
use super::describe::{Access, UNDESCRIBED};
use super::locate;
use super::open_datasets::dataset_state;
use super::outcome::{OrFallBack, Outcome, Unhandled, require};
use super::read::locate_all;
use super::request::BAD_ARGUMENTS;
use super::selection::Selection;
use super::storage::Storage;
use super::write::{self, ChunkWriter, WholeChunks, whole_chunks};
use super::{Host, Transfer};
use crate::base::error::Result;
use crate::base::pool;
use crate::base::system::BorrowedFile;
use crate::base::write_only::WriteOnly;
use crate::hdf5::{AxisSelection, Hid, OpenDataset};
use crate::kernels::engine::Engine;

/// The most memory for the values of the blocks that are under way, unless two blocks need more.
const HELD_BYTES: usize = 48 << 20;

/// A box of elements, at the same place in the source and in the target.
pub(crate) struct Block<'a> {
    pub(crate) per_axis: Vec<AxisSelection>,
    /// In C order.
    pub(crate) values: &'a mut [u8],
    /// Whether `values` holds them already.
    pub(crate) is_read: bool,
}

/// How far a block has got.
#[derive(Clone, Copy, Default)]
pub(crate) struct Done {
    /// `None` if the values could not be read.
    pub(crate) digest: Option<u128>,
    pub(crate) is_stored: bool,
}

/// The caller's side of a copy. Blocks are finished in the order in which they were given.
pub(crate) trait Blocks<'a> {
    fn next(&self) -> Result<Option<Block<'a>>>;
    fn finish(&self, done: Done) -> Result<()>;
}

pub(crate) fn digest(values: &[u8]) -> u128 {
    XxHash3_128::oneshot(values)
}

/// The source or the target.
struct End {
    id: Hid,
    state: Arc<DatasetState>,
    shape: Vec<usize>,
}

#[derive(Default)]
struct Slot<'a> {
    values: &'a mut [u8],
    is_read: bool,
    /// With the number of chunks to decode together.
    reading: Option<(Selection, locate::Batch, usize)>,
    writing: Option<(Selection, WholeChunks)>,
    encoded: write::Batch,
    done: Done,
}

/// A fallback leaves the stage to the caller.
fn if_handled<T>(outcome: Outcome<T>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(Unhandled::Fallback(_)) => Ok(None),
        Err(Unhandled::Failed(error)) => Err(error),
    }
}

impl End {
    fn new(host: Host<'_>, id: Hid) -> Outcome<Self> {
        let state = dataset_state(host, id)?;
        Ok(Self { id, state, shape: host.hdf5.shape_of(id).or_fall_back(UNDESCRIBED)? })
    }

    fn storage(&self) -> &Storage {
        &self.state.info.storage
    }

    fn select(&self, block: &Block<'_>) -> Outcome<Selection> {
        let selection = Selection::new(self.storage(), &self.shape, block.per_axis.clone());
        selection.filter(|found| found.bytes() == block.values.len()).or_fall_back(BAD_ARGUMENTS)
    }

    fn with_transfer<R>(&self, selection: &Selection, body: impl FnOnce(&Transfer<'_>) -> R) -> R {
        let layout = &ArrayLayout::dense(selection.bytes());
        let engine = Engine::default().with_threads(1);
        body(&Transfer { storage: self.storage(), selection, layout, conversion: None, engine })
    }

    fn with_writer<R>(
        &self,
        (selection, whole): &(Selection, WholeChunks),
        values: &[u8],
        body: impl FnOnce(&ChunkWriter<'_>) -> R,
    ) -> R {
        self.with_transfer(selection, |&Transfer { storage, selection, layout, engine, .. }| {
            body(&ChunkWriter {
                transfer: Transfer { storage, selection, layout, conversion: None, engine },
                codec: storage.filters.ours(),
                array: values.into(),
                whole: whole.clone(),
            })
        })
    }
}

impl Host<'_> {
    fn source(self, id: Hid) -> Outcome<(End, Option<BorrowedFile>)> {
        let end = End::new(self, id)?;
        let Access::ReadOnly { file, .. } = &end.state.info.access else {
            return Err(Unhandled::Fallback("the source is open for writing, or for SWMR"));
        };
        let file = file.as_ref().map_or(Ok(None), |file| file.unchanged(self, id))?;
        Ok((end, file))
    }

    fn target(self, id: Hid) -> Outcome<End> {
        self.note_write(id);
        let end = End::new(self, id)?;
        let is_writable = matches!(end.state.info.access, Access::Writable { obstacle: None });
        require(is_writable, "HDF5 must write the target").map(|()| end)
    }

    /// Copies `blocks`, none of which has over `block_bytes`. The datasets have the same type. An
    /// identifier that is not a dataset's leaves that end to the caller.
    pub(crate) fn copy<'a>(
        self,
        source: Hid,
        target: Hid,
        block_bytes: usize,
        blocks: &dyn Blocks<'a>,
    ) -> Result<()> {
        let (source, file) = if_handled(self.source(source))?.unzip();
        let file = file.as_ref().and_then(Option::as_deref);
        let target = if_handled(self.target(target))?;
        let threads = Engine::default().threads();
        let slots = (HELD_BYTES / block_bytes.max(1)).clamp(2, 2 * threads);
        pool::pipeline(
            threads.min(slots),
            &mut Vec::from_iter(std::iter::repeat_with(Slot::default).take(slots)),
            &mut |slot| {
                let Some(block) = blocks.next()? else { return Ok(false) };
                // The caller reads a block that fails here or below, and names the cause.
                slot.reading = source.as_ref().filter(|_| !block.is_read).and_then(|source| {
                    let selection = source.select(&block).ok()?;
                    let dataset = &OpenDataset { file, ..self.dataset(source.id) };
                    let located =
                        source.with_transfer(&selection, |each| locate_all(dataset, each));
                    located.ok().map(|(batch, group)| (selection, batch, group))
                });
                slot.writing = target.as_ref().and_then(|target| {
                    let selection = target.select(&block).ok()?;
                    whole_chunks(target.storage(), &selection).ok().map(|whole| (selection, whole))
                });
                (slot.values, slot.is_read) = (block.values, block.is_read);
                Ok(true)
            },
            &|slot| {
                if let Some((source, (selection, batch, group))) =
                    source.as_ref().zip(slot.reading.as_ref())
                {
                    let array = &WriteOnly::from(&mut *slot.values).into();
                    slot.is_read = source.with_transfer(selection, |transfer| {
                        Decoder { transfer, array, file }.decode_batch(batch, *group).is_ok()
                    });
                }
                slot.done =
                    Done { digest: slot.is_read.then(|| digest(slot.values)), is_stored: false };
                match target.as_ref().zip(slot.writing.as_ref()).filter(|_| slot.is_read) {
                    Some((target, writing)) => target.with_writer(writing, slot.values, |writer| {
                        writer.encode_into(&mut slot.encoded)
                    }),
                    None => Ok(()),
                }
            },
            &mut |slot| {
                let values = std::mem::take(&mut slot.values);
                if let Some((target, writing)) =
                    target.as_ref().zip(slot.writing.as_ref()).filter(|_| slot.is_read)
                {
                    let dataset = &self.dataset(target.id);
                    let stored = target.with_writer(writing, values, |writer| {
                        Ok(writer.store(dataset, &writer.plan(dataset)?, &slot.encoded)?)
                    });
                    slot.done.is_stored = if_handled(stored)?.is_some();
                }
                blocks.finish(slot.done)
            },
        )
    }
}
