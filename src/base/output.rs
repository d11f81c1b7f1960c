//! An output buffer that is handed out front to back.

use crate::base::error::{Error, Result};
use crate::base::memory::zeroed;
use crate::base::write_only::WriteOnly;

pub(crate) struct Output<'a> {
    rest: WriteOnly<'a, u8>,
    capacity: usize,
}

impl<'a> Output<'a> {
    pub(crate) fn new(rest: WriteOnly<'a, u8>) -> Self {
        let capacity = rest.len();
        Self { rest, capacity }
    }

    /// The next `bytes` bytes, which a thread can fill while others claim theirs.
    pub(crate) fn claim(&mut self, bytes: usize) -> Result<WriteOnly<'a, u8>> {
        let place = self.rest.split_off(bytes);
        place.ok_or_else(|| Error::capacity(self.capacity))
    }

    pub(crate) fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.claim(bytes.len())?.write(0, bytes);
        Ok(())
    }

    pub(crate) fn written(&self) -> usize {
        self.capacity - self.rest.len()
    }
}

/// Runs an encoder on a buffer of `bound` bytes, and returns the part that it wrote.
pub(crate) fn encode_to_vec(
    bound: usize,
    encode: impl FnOnce(&mut [u8]) -> Result<usize>,
) -> Result<Vec<u8>> {
    let mut chunk = zeroed(bound)?;
    let written = encode(&mut chunk)?;
    chunk.truncate(written);
    chunk.shrink_to_fit();
    Ok(chunk)
}
