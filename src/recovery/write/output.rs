//! The copy that is being mended.

use std::fs::File;
use std::io::{Seek, SeekFrom, Write};
use std::ops::Range;

use crate::base::error::{Error, Result};
use crate::recovery::read::checksum::sealed;
use crate::recovery::read::image::{Image, Widths};

/// A block that is being put together.
pub(crate) struct Bytes(pub(crate) Vec<u8>, Widths);

impl Bytes {
    pub(crate) fn bytes(mut self, bytes: &[u8]) -> Self {
        self.0.extend(bytes);
        self
    }

    pub(crate) fn number(self, value: u64, bytes: usize) -> Self {
        self.bytes(&value.to_le_bytes()[..bytes])
    }

    pub(crate) fn address(self, address: u64) -> Self {
        let bytes = self.1.address;
        self.number(address, bytes)
    }

    pub(crate) fn length(self, length: u64) -> Self {
        let bytes = self.1.length;
        self.number(length, bytes)
    }

    pub(crate) fn sealed(self) -> Vec<u8> {
        sealed(self.0)
    }
}

pub(crate) struct Output<'a> {
    file: &'a File,
    base: u64,
    pub(crate) widths: Widths,
    /// The addresses at which the input ends, and the output so far.
    input_end: u64,
    end: u64,
    pub(crate) page_bytes: u64,
    /// The input's addresses that have been overwritten.
    changed: &'a mut Vec<Range<u64>>,
}

fn unwritable(error: std::io::Error) -> Error {
    Error::system("cannot write the output", &error)
}

impl<'a> Output<'a> {
    /// Makes `file` a plain copy of `image` again, by undoing what `changed` lists.
    pub(crate) fn new(
        file: &'a File,
        image: &Image<'_>,
        changed: &'a mut Vec<Range<u64>>,
    ) -> Result<Self> {
        let (&Image { base, widths, end, .. }, undone) = (image, std::mem::take(changed));
        let mut out = Self { file, base, widths, input_end: end, end, page_bytes: 1, changed };
        for range in undone {
            out.put(range.start, &image.read_data(range.start, range.end - range.start))?;
        }
        out.changed.clear();
        out.finish().map(|_| out)
    }

    pub(crate) fn start(&self, tag: &[u8]) -> Bytes {
        Bytes(tag.to_vec(), self.widths)
    }

    pub(crate) fn put(&mut self, address: u64, bytes: &[u8]) -> Result<()> {
        if address < self.input_end {
            self.changed.push(address..address + bytes.len() as u64);
        }
        self.file.seek(SeekFrom::Start(self.base + address)).map_err(unwritable)?;
        self.file.write_all(bytes).map_err(unwritable)
    }

    pub(crate) fn extend_to(&mut self, address: u64) {
        self.end = self.end.max(address);
    }

    /// The address of new space. In a file with pages, no small block may lie in two.
    pub(crate) fn reserve(&mut self, bytes: u64) -> Result<u64> {
        let next_page = self.end.checked_next_multiple_of(self.page_bytes).unwrap_or(u64::MAX);
        let address = if self.end.saturating_add(bytes) > next_page { next_page } else { self.end };
        self.end = address.saturating_add(bytes);
        if self.end >= u64::MAX >> (64 - 8 * self.widths.address).max(2) {
            return Err(Error::input("its addresses are too short for what must be added to it"));
        }
        Ok(address)
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) -> Result<u64> {
        let address = self.reserve(bytes.len() as u64)?;
        self.put(address, bytes).map(|()| address)
    }

    /// Gives the file its size, and returns the address at which it ends.
    pub(crate) fn finish(&mut self) -> Result<u64> {
        self.end = self.end.checked_next_multiple_of(self.page_bytes).unwrap_or(u64::MAX);
        self.file.set_len(self.base.saturating_add(self.end)).map_err(unwritable).map(|()| self.end)
    }
}
