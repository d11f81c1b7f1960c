//! Where a chunk's stored bytes are: in memory, or at an offset in a file.

use std::fs::File;

use crate::base::error::{Error, Result};
use crate::base::system;

/// A file is read and not mapped: accessing a map can crash if the file shrinks or is on a network.
#[derive(Clone, Copy)]
pub(crate) enum Source<'a> {
    Memory(&'a [u8]),
    File { file: &'a File, start: u64, len: usize },
}

impl Source<'_> {
    pub(crate) fn len(self) -> usize {
        match self {
            Self::Memory(chunk) => chunk.len(),
            Self::File { len, .. } => len,
        }
    }

    /// Whether `next` starts in the file where this chunk ends.
    pub(crate) fn is_followed_by(self, next: Self) -> bool {
        matches!((self, next), (Self::File { start, len, .. }, Self::File { start: next, .. }) if start + len as u64 == next)
    }

    /// Fills `buffer` with the chunk's bytes from offset `at` on. In a file, it may read on into the
    /// chunks that follow.
    pub(crate) fn read(self, at: usize, buffer: &mut [u8]) -> Result<()> {
        match self {
            Self::Memory(chunk) => buffer.copy_from_slice(&chunk[at..][..buffer.len()]),
            Self::File { file, start, .. } => system::read_at(file, buffer, start + at as u64)
                .map_err(|error| Error::system("cannot read it", &error))?,
        }
        Ok(())
    }
}
