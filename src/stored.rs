//! The options that a new dataset stores. Every host's types become layouts here, and only here.

use std::ops::RangeInclusive;

use crate::adaptive::{Element, Layout};
use crate::classic::{MAX_STORED_TAPS, SegmentLength};
use crate::error::{Error, Result};
use crate::filter::Filter;

pub(crate) const MAX_STORED_VALUES: usize = 3 + MAX_STORED_TAPS;

const SHUFFLE: i32 = 2;
const FLETCHER32: i32 = 3;
const NBIT: i32 = 5;
const SCALE_OFFSET: i32 = 6;

/// The type of a dataset's elements.
#[derive(Clone, Copy)]
pub(crate) enum Datatype {
    Number(Element),
    /// Any other type, with its size.
    Record(usize),
}

impl Datatype {
    fn bytes(self) -> usize {
        match self {
            Self::Number(element) => element.bytes(),
            Self::Record(bytes) => bytes,
        }
    }
}

/// The type and size of a dataset's chunk.
#[derive(Clone, Copy)]
pub(crate) struct ChunkShape {
    datatype: Datatype,
    /// Elements along the fastest axis that is longer than 1.
    row: usize,
    bytes: usize,
}

impl ChunkShape {
    pub(crate) fn new(datatype: Datatype, dims: &[usize]) -> Self {
        Self {
            datatype,
            row: dims.iter().copied().rfind(|&dim| dim > 1).unwrap_or(1),
            bytes: dims.iter().fold(datatype.bytes(), |bytes, &dim| dim.saturating_mul(bytes)),
        }
    }

    fn layout(self) -> Layout {
        match self.datatype {
            Datatype::Number(element) => Layout::new(element).with_row(self.row),
            Datatype::Record(bytes) => Layout::of_records(bytes),
        }
    }

    /// The fewest and the most bytes that can reach this filter. A chunk may skip an earlier one.
    fn sizes_after(self, earlier: Option<&[i32]>) -> [u32; 2] {
        let has_known_size = |number: &i32| matches!(*number, SHUFFLE | FLETCHER32);
        let (least, most) = match earlier.filter(|earlier| earlier.iter().all(has_known_size)) {
            Some(earlier) => {
                let checksums = earlier.iter().filter(|&&number| number == FLETCHER32).count();
                (self.bytes, self.bytes.saturating_add(4 * checksums))
            }
            // No filter expands its input by nearly this much.
            None => (1, self.bytes.saturating_mul(8).saturating_add(1 << 16)),
        };
        [least, most].map(|bytes| u32::try_from(bytes).unwrap_or(u32::MAX))
    }
}

/// Checks the options that a dataset is created with, and fills in what they leave open.
///
/// `earlier` lists the filters before this one, if they are known. It accepts its own output, with
/// any shape.
pub(crate) fn stored_options(
    given: &[u32],
    shape: ChunkShape,
    earlier: Option<&[i32]>,
) -> Result<Vec<u32>> {
    let filter = Filter::from_cd_values(given)?;
    filter.encoded_bound(shape.bytes)?;
    let Filter::Classic(options) = filter else {
        let mut stored = shape.layout().to_cd_values();
        stored.extend(shape.sizes_after(earlier));
        return Ok(stored);
    };

    let taps = options.taps().len();
    if taps > MAX_STORED_TAPS {
        return Err(Error::options(format!(
            "n = {taps} is not allowed: a dataset can have 1 to {MAX_STORED_TAPS} taps, because \
             some HDF5 readers crash on more"
        )));
    }
    let mut stored = given.to_vec();
    if stored.len() > MAX_STORED_VALUES {
        stored.truncate(3 + taps);
    }
    if given.len() < 2 || options.length() == SegmentLength::Automatic {
        // A row of odd bytes ends inside a sample; two rows do not.
        let row_bytes = shape.row.saturating_mul(shape.datatype.bytes());
        let row = row_bytes / (2 - row_bytes % 2);
        let options = options.with_length(SegmentLength::Automatic)?;
        let length = options.segment_samples(shape.bytes / 2, row) as u32;
        stored.splice(..given.len().min(2), [options.m(), length]);
    }
    Ok(stored)
}

/// The sizes that a chunk of a dataset with these options may have, if they say.
pub(crate) fn allowed_sizes(stored: &[u32]) -> Option<RangeInclusive<usize>> {
    let [0, _, 1, _, least, most, ..] = *stored else { return None };
    (0 < least && least <= most).then_some(least as usize..=most as usize)
}

/// The name of an earlier filter after which this one no longer sees samples.
pub(crate) fn spoiler(earlier: &[i32], shape: ChunkShape) -> Option<&'static str> {
    earlier.iter().find_map(|&number| match number {
        SHUFFLE if shape.datatype.bytes() > 1 => Some("shuffle"),
        NBIT => Some("n-bit"),
        SCALE_OFFSET => Some("scale-offset"),
        _ => None,
    })
}
