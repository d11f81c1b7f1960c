//! An output buffer that is handed out front to back.

use crate::error::{Error, Result};

pub(crate) struct Output<'a> {
    rest: &'a mut [u8],
    capacity: usize,
}

impl<'a> Output<'a> {
    pub(crate) fn new(rest: &'a mut [u8]) -> Self {
        let capacity = rest.len();
        Self { rest, capacity }
    }

    /// The next `bytes` bytes, which a thread can fill while others claim theirs.
    pub(crate) fn claim(&mut self, bytes: usize) -> Result<&'a mut [u8]> {
        let place = self.rest.split_off_mut(..bytes);
        place.ok_or_else(|| Error::capacity(self.capacity))
    }

    pub(crate) fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.claim(bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    pub(crate) fn written(&self) -> usize {
        self.capacity - self.rest.len()
    }
}
