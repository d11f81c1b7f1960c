//! A chunk's independent parts, segments or blocks, with one interface for both formats.

use super::filter::{Filter, as_samples};
use crate::adaptive::{self, Header};
use crate::base::error::Result;
use crate::base::write_only::WriteOnly;
use crate::classic::{self, Options};
use crate::coding::framing::{Framing, PartSpan};
use crate::kernels::Kernel;

#[derive(Clone)]
enum Format {
    Classic(Options),
    Adaptive(Header),
}

/// The layout of a chunk's parts, as its header gives it.
#[derive(Clone)]
pub(crate) struct Parts {
    format: Format,
    pub(crate) framing: Framing,
}

impl Parts {
    /// The most bytes that come before the first part, in either format.
    pub(super) const HEAD_BYTES: usize = Header::MAX_BYTES;

    /// Parses the header of a chunk that starts with `head`.
    /// `bytes` is its size without `fletcher32`.
    pub(super) fn from_head(filter: &Filter, head: &[u8], bytes: usize) -> Result<Self> {
        Ok(match filter {
            Filter::Classic(options) => Self {
                framing: classic::framing(head, bytes, options)?,
                format: Format::Classic(options.clone()),
            },
            Filter::Adaptive(_) => {
                let (header, framing) = Header::open(head, bytes)?;
                Self { format: Format::Adaptive(header), framing }
            }
        })
    }

    /// The last decoded bytes, which belong to no part.
    pub(crate) fn tail(&self) -> &[u8] {
        if let Format::Adaptive(header) = &self.format { header.tail() } else { &[] }
    }

    pub(crate) fn decoded_bytes(&self) -> usize {
        self.framing.bytes + self.tail().len()
    }

    /// How many of `wanted` parts to pass to [`Parts::decode`] at a time, on each of `threads`.
    pub(crate) fn group_size(&self, wanted: usize, threads: usize, kernel: Kernel) -> usize {
        match self.format {
            Format::Classic(_) => kernel.group_size(wanted, self.framing.part_bytes / 2, threads),
            Format::Adaptive(ref header) => header.blocks_together(wanted, threads, kernel),
        }
    }

    /// Decodes a group of parts, which lie in `stored` in ascending order, end to end into `out`.
    pub(crate) fn decode(
        &self,
        stored: &[u8],
        group: &[PartSpan],
        out: WriteOnly<'_, u8>,
        kernel: Kernel,
    ) -> Result<()> {
        match &self.format {
            Format::Adaptive(header) => adaptive::decode_blocks(header, stored, group, out, kernel),
            Format::Classic(options) => as_samples(out, |samples| {
                let length = self.framing.part_bytes / 2;
                classic::decode_segments(stored, group, length, options, samples, kernel)
            }),
        }
    }
}
