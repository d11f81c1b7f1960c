//! A layer: the chunks that hold the same rows of a dataset.

use crate::base::error::{Error, Result};

pub(super) struct Layer {
    /// Its length along each axis: a chunk's along the first, and the dataset's along the others.
    pub(super) shape: Vec<usize>,
    chunk: Vec<usize>,
    element_bytes: usize,
    pub(super) row_bytes: usize,
}

impl Layer {
    pub(super) fn new(dataset: &[usize], chunk: Vec<usize>, element_bytes: usize) -> Result<Self> {
        let shape = [&chunk[..1], &dataset[1..]].concat();
        match shape.iter().try_fold(element_bytes, |bytes, &length| bytes.checked_mul(length)) {
            None => Err(Error::input("the dataset's rows are too long to hold in memory")),
            Some(0) => Err(Error::input("the dataset's rows are empty")),
            Some(bytes) => Ok(Self { row_bytes: bytes / shape[0], shape, chunk, element_bytes }),
        }
    }

    pub(super) fn rows(&self) -> usize {
        self.shape[0]
    }

    pub(super) fn bytes(&self) -> usize {
        self.rows() * self.row_bytes
    }

    pub(super) fn chunk_bytes(&self) -> usize {
        self.chunk.iter().product::<usize>() * self.element_bytes
    }

    /// The dataset's shape when it has so many rows.
    pub(super) fn shape_with(&self, rows: usize) -> Vec<usize> {
        [&[rows], &self.shape[1..]].concat()
    }

    /// Gives `visit` the chunk offset of each chunk of the layer that starts at `row`.
    pub(super) fn for_each_chunk_offset(
        &self,
        row: usize,
        mut visit: impl FnMut(&[usize]) -> Result<()>,
    ) -> Result<()> {
        let mut chunk_offset = vec![0; self.shape.len()];
        chunk_offset[0] = row;
        loop {
            visit(&chunk_offset)?;
            let can_move = |&axis: &usize| chunk_offset[axis] + self.chunk[axis] < self.shape[axis];
            let Some(axis) = (1..chunk_offset.len()).rev().find(can_move) else { return Ok(()) };
            chunk_offset[axis] += self.chunk[axis];
            chunk_offset[axis + 1..].fill(0);
        }
    }

    /// Whether `rows` are just the bytes of a chunk.
    pub(super) fn is_one_chunk(&self, rows: &[u8]) -> bool {
        self.shape == self.chunk && rows.len() == self.bytes()
    }

    /// Fills `chunk` from the layer's first `rows`, and with the element `padding` past their edges.
    pub(super) fn gather(
        &self,
        rows: &[u8],
        chunk_offset: &[usize],
        padding: &[u8],
        chunk: &mut [u8],
    ) {
        if padding.iter().all(|&byte| byte == 0) {
            chunk.fill(0);
        } else {
            chunk.chunks_mut(padding.len()).for_each(|element| element.copy_from_slice(padding));
        }
        self.copy(0, rows, chunk_offset, chunk);
    }

    /// `from` and `to` hold the axes from `axis` on, and `from` starts at the chunk along that one.
    fn copy(&self, axis: usize, from: &[u8], chunk_offset: &[usize], to: &mut [u8]) {
        let inner = axis + 1..;
        if self.shape[inner.clone()] == self.chunk[inner.clone()] {
            let bytes = from.len().min(to.len());
            return to[..bytes].copy_from_slice(&from[..bytes]);
        }
        let from_stride = self.shape[inner].iter().product::<usize>() * self.element_bytes;
        let skipped = chunk_offset[axis + 1] * (from_stride / self.shape[axis + 1]);
        let to_stride = to.len() / self.chunk[axis];
        for (from, to) in from.chunks(from_stride).zip(to.chunks_mut(to_stride)) {
            self.copy(axis + 1, &from[skipped..], chunk_offset, to);
        }
    }
}
