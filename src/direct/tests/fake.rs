//! An in-memory dataset of 16-bit values with two axes, which fails a chosen call.
//!
//! It imitates the ways in which HDF5 loses data after a failed write, so that a test notices if
//! the route triggers one of them.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fs::File;

use crate::base::error::{Error, ErrorKind, Result};
use crate::base::scratch::Scratch;
use crate::chunk::codec::Codec;
use crate::hdf5::{ChunkStatus, Dataset, FileExtent};
use crate::kernels::engine::Engine;

type Offset = [usize; 2];

/// A dirty chunk in HDF5's cache.
struct Cached {
    values: Vec<i16>,
    /// The size of a write that failed. A later write of that size never reaches the index.
    failed_size: Option<usize>,
}

pub(super) struct Fake {
    chunk: Offset,
    codec: Option<Codec>,
    shape: Cell<Offset>,
    index: RefCell<BTreeMap<Offset, Vec<u8>>>,
    /// Whether each chunk that was stored directly has skipped the filters.
    raw: RefCell<BTreeMap<Offset, bool>>,
    cache: RefCell<BTreeMap<Offset, Cached>>,
    pub(super) is_swmr: bool,
    /// The chunk and the size of a direct store that failed, until another chunk is looked up.
    failed_store: Cell<Option<(Offset, usize)>>,
    /// The call with this number fails. From then on the disk is full, until [`Fake::free_space`].
    pub(super) fail_at: Cell<usize>,
    pub(super) calls: Cell<usize>,
    is_full: Cell<bool>,
    pub(super) direct_stores: Cell<usize>,
    /// A resize to fewer rows than this is a fault of the code under test.
    pub(super) protected_rows: Cell<usize>,
}

fn failure() -> Error {
    Error::new(ErrorKind::Internal, "the fake has failed")
}

fn pair(values: &[usize]) -> Offset {
    values.try_into().unwrap()
}

impl Fake {
    pub(super) fn new(shape: Offset, chunk: Offset, codec: Option<Codec>) -> Self {
        Self {
            chunk,
            codec,
            shape: shape.into(),
            index: RefCell::default(),
            raw: RefCell::default(),
            cache: RefCell::default(),
            is_swmr: false,
            failed_store: None.into(),
            fail_at: 0.into(),
            calls: 0.into(),
            is_full: false.into(),
            direct_stores: 0.into(),
            protected_rows: 0.into(),
        }
    }

    /// Returns whether a call had failed.
    pub(super) fn free_space(&self) -> bool {
        self.is_full.replace(false)
    }

    /// The values that a reader would find after the file is closed.
    pub(super) fn values_after_close(&self) -> Vec<i16> {
        self.write_out_all().unwrap();
        self.values([0, 0], self.shape.get())
    }

    pub(super) fn values(&self, first: Offset, lengths: Offset) -> Vec<i16> {
        let mut chunks = BTreeMap::new();
        let value = |(offset, at)| chunks.entry(offset).or_insert_with(|| self.load(offset))[at];
        self.places(first, lengths).map(value).collect()
    }

    /// Writes into the cache, as the program's own call to HDF5 would.
    pub(super) fn edit(&self, first: Offset, lengths: Offset, values: &[i16]) {
        for ((offset, at), &value) in self.places(first, lengths).zip(values) {
            if !self.cache.borrow().contains_key(&offset) {
                let cached = Cached { values: self.load(offset), failed_size: None };
                self.cache.borrow_mut().insert(offset, cached);
            }
            self.cache.borrow_mut().get_mut(&offset).unwrap().values[at] = value;
        }
    }

    /// For each element of a box, its chunk and its place in that chunk.
    fn places(&self, first: Offset, lengths: Offset) -> impl Iterator<Item = (Offset, usize)> {
        let [rows, columns] = self.chunk;
        let all = (0..lengths[0]).flat_map(move |row| (0..lengths[1]).map(move |at| [row, at]));
        all.map(move |[row, at]| [first[0] + row, first[1] + at]).map(move |[row, at]| {
            ([row - row % rows, at - at % columns], row % rows * columns + at % columns)
        })
    }

    fn load(&self, offset: Offset) -> Vec<i16> {
        if let Some(cached) = self.cache.borrow().get(&offset) {
            return cached.values.clone();
        }
        let mut values = vec![0; self.chunk[0] * self.chunk[1]];
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut values);
        let codec = self.codec.as_ref().filter(|_| self.raw.borrow().get(&offset) != Some(&true));
        match (self.index.borrow().get(&offset), codec) {
            (Some(chunk), Some(codec)) => {
                codec.decode(chunk, bytes.into(), Engine::default()).unwrap();
            }
            (Some(chunk), None) => bytes.copy_from_slice(chunk),
            (None, _) => {}
        }
        values
    }

    fn encoded(&self, values: &[i16]) -> Vec<u8> {
        let bytes: &[u8] = bytemuck::cast_slice(values);
        let Some(codec) = &self.codec else { return bytes.to_vec() };
        codec.encode_many(&[bytes], Engine::default()).unwrap().remove(0)
    }

    /// Counts a call, and fails it if it is the chosen one.
    fn call(&self) -> Result<()> {
        self.calls.set(self.calls.get() + 1);
        if self.calls == self.fail_at {
            self.is_full.set(true);
            return Err(failure());
        }
        Ok(())
    }

    fn write_out(&self, offset: Offset) -> Result<()> {
        let cached = self.cache.borrow_mut().remove(&offset).unwrap();
        let chunk = self.encoded(&cached.values);
        let is_in_place = cached.failed_size.is_none()
            && self.index.borrow().get(&offset).is_some_and(|old| old.len() == chunk.len());
        if !is_in_place && (self.call().is_err() || self.is_full.get()) {
            let failed_size = Some(chunk.len());
            self.cache.borrow_mut().insert(offset, Cached { failed_size, ..cached });
            return Err(failure());
        }
        if cached.failed_size != Some(chunk.len()) {
            self.index.borrow_mut().insert(offset, chunk);
            self.raw.borrow_mut().remove(&offset);
        }
        Ok(())
    }

    fn write_out_all(&self) -> Result<()> {
        let dirty: Vec<_> = self.cache.borrow().keys().copied().collect();
        dirty.into_iter().try_for_each(|offset| self.write_out(offset))
    }
}

impl Dataset for Fake {
    fn file(&self) -> Option<&File> {
        None
    }

    fn list(&self, _: &mut dyn FnMut(&[usize], FileExtent) -> bool) -> bool {
        unreachable!("only a dataset with a file is listed")
    }

    fn locate(&self, offset: &[usize]) -> Result<Option<FileExtent>> {
        self.call()?;
        self.write_out_all()?;
        Ok(self.index.borrow().get(offset).map(|chunk| FileExtent { start: 0, len: chunk.len() }))
    }

    fn status(&self, offset: &[usize]) -> Result<ChunkStatus> {
        self.call()?;
        let offset = pair(offset);
        if self.cache.borrow().contains_key(&offset) {
            if self.codec.is_none() {
                return Ok(ChunkStatus::Stored(2 * self.chunk[0] * self.chunk[1]));
            }
            self.write_out(offset).inspect_err(|_| _ = self.cache.borrow_mut().remove(&offset))?;
        }
        self.failed_store.set(self.failed_store.get().filter(|failed| failed.0 == offset));
        let size = self.index.borrow().get(&offset).map(Vec::len);
        let size = self.failed_store.get().map(|failed| failed.1).or(size);
        Ok(size.map_or(ChunkStatus::Unwritten, ChunkStatus::Stored))
    }

    fn fetch(
        &self,
        offset: &[usize],
        _: usize,
        buffer: &mut Scratch,
        at: usize,
    ) -> Result<Option<usize>> {
        let ChunkStatus::Stored(size) = self.status(offset)? else { return Ok(None) };
        buffer.grow(at + size, at)?;
        buffer[at..at + size].copy_from_slice(&self.index.borrow()[offset]);
        Ok(Some(size))
    }

    fn run_filters(&self, chunk: &[u8]) -> Result<Option<(Vec<u8>, u32)>> {
        self.call().map(|()| Some((self.encoded(&bytemuck::pod_collect_to_vec(chunk)), 0)))
    }

    fn store(&self, offset: &[usize], chunk: &[u8], mask: u32) -> Result<()> {
        let offset = pair(offset);
        assert!(!self.cache.borrow().contains_key(&offset), "{offset:?} has unwritten changes");
        if let Some(old) = self.index.borrow().get(&offset) {
            let is_raw = chunk.len() == 2 * self.chunk[0] * self.chunk[1];
            assert!(
                self.is_swmr && (is_raw || old.len() != chunk.len()),
                "{offset:?} is overwritten"
            );
        }
        let earlier = self.failed_store.replace(Some((offset, chunk.len())));
        self.call()?;
        if self.failed_store.take() != earlier {
            self.index.borrow_mut().insert(offset, chunk.to_vec());
            self.raw.borrow_mut().insert(offset, mask != 0);
        }
        self.direct_stores.set(self.direct_stores.get() + 1);
        Ok(())
    }

    fn read_box(&self, first: &[usize], lengths: &[usize], elements: &mut [u8]) -> Result<()> {
        self.call()?;
        elements.copy_from_slice(bytemuck::cast_slice(&self.values(pair(first), pair(lengths))));
        Ok(())
    }

    fn write_box(&self, first: &[usize], lengths: &[usize], elements: &[u8]) -> Result<()> {
        self.call()?;
        assert!(self.failed_store.get().is_none(), "HDF5 would trust a failed store's address");
        self.edit(pair(first), pair(lengths), &bytemuck::pod_collect_to_vec(elements));
        Ok(())
    }

    fn shape(&self) -> Result<Vec<usize>> {
        self.call().map(|()| self.shape.get().to_vec())
    }

    fn resize(&self, shape: &[usize]) -> Result<()> {
        self.call()?;
        let [rows, columns] = pair(shape);
        assert!(rows >= self.protected_rows.get(), "stored rows are deleted");
        let before = self.shape.replace([rows, columns])[0];
        self.index.borrow_mut().retain(|offset, _| offset[0] < rows);
        self.cache.borrow_mut().retain(|offset, _| offset[0] < rows);
        let cut = if rows < before { rows.next_multiple_of(self.chunk[0]) - rows } else { 0 };
        self.edit([rows, 0], [cut, columns], &vec![0; cut * columns]);
        Ok(())
    }

    fn is_swmr(&self) -> bool {
        self.is_swmr
    }

    fn flush_file(&self) -> Result<()> {
        self.call()?;
        self.write_out_all()
    }

    fn sync_file(&self) -> Result<()> {
        self.call()
    }

    fn sync_folder(&self) -> Result<()> {
        self.call()
    }

    fn pause(&self) -> Result<()> {
        self.call()
    }
}
