//! Completes the options that a new dataset stores. This is the only place where an HDF5 or NumPy
//! type becomes an adaptive layout.

use std::ops::RangeInclusive;

use crate::adaptive::{Element, Layout, StoredOptions};
use crate::base::error::{Error, Result};
use crate::chunk::filter::Filter;
use crate::classic::{MAX_STORED_TAPS, SegmentLength};

pub(crate) const MAX_STORED_VALUES: usize = 3 + MAX_STORED_TAPS;

const SHUFFLE: i32 = 2;
const FLETCHER32: i32 = 3;
const NBIT: i32 = 5;
const SCALE_OFFSET: i32 = 6;

/// The type of a dataset's elements.
pub(crate) struct Datatype {
    pub(crate) bytes: usize,
    /// The numbers in it, in order of their offsets. Text and padding are not listed.
    pub(crate) numbers: Vec<Numbers>,
    /// If it is an array of numbers, the array's axes.
    pub(crate) dims: Vec<usize>,
}

/// Numbers of one type that lie together.
#[derive(Clone, Copy)]
pub(crate) struct Numbers {
    pub(crate) offset: usize,
    pub(crate) element: Element,
    pub(crate) count: usize,
}

impl From<Element> for Datatype {
    fn from(element: Element) -> Self {
        Self {
            bytes: element.bytes(),
            numbers: vec![Numbers { offset: 0, element, count: 1 }],
            dims: Vec::new(),
        }
    }
}

impl Datatype {
    /// The fields that cover the type. Padding and text between the numbers become byte fields.
    fn fields(&self) -> Vec<(Element, usize)> {
        let mut fields = Vec::new();
        let mut end = 0;
        for &Numbers { offset, element, count } in &self.numbers {
            if offset >= end && offset + count * element.bytes() <= self.bytes {
                fields.extend([(Element::INT8, offset - end), (element, count)]);
                end = offset + count * element.bytes();
            }
        }
        fields.push((Element::INT8, self.bytes - end));
        fields.retain(|&(_, count)| count > 0);
        fields
    }
}

/// The type and size of a dataset's chunk.
pub(crate) struct ChunkShape {
    datatype: Datatype,
    /// The axes that are longer than 1.
    dims: Vec<usize>,
    bytes: usize,
}

impl ChunkShape {
    pub(crate) fn new(datatype: Datatype, dims: &[usize]) -> Self {
        let bytes = dims.iter().fold(datatype.bytes, |bytes, &dim| dim.saturating_mul(bytes));
        Self { datatype, dims: dims.iter().copied().filter(|&dim| dim > 1).collect(), bytes }
    }

    /// Whether each element is a pair of numbers of one type, as a complex or an I/Q sample is.
    pub(crate) fn is_complex(&self) -> bool {
        match self.datatype.fields()[..] {
            [(_, 2)] => !self.datatype.numbers.is_empty(),
            [(first, 1), (second, 1)] => first == second && self.datatype.numbers.len() == 2,
            _ => false,
        }
    }

    fn row(&self) -> usize {
        self.dims.last().copied().unwrap_or(1)
    }

    fn layout(&self) -> Layout {
        match self.datatype.fields()[..] {
            _ if self.datatype.numbers.is_empty() => Layout::of_words(self.datatype.bytes),
            [(element, count)] => {
                let inner = if self.datatype.dims.iter().product::<usize>() == count {
                    &self.datatype.dims[..]
                } else {
                    &[count]
                };
                let dims: Vec<_> =
                    self.dims.iter().chain(inner).copied().filter(|&dim| dim > 1).collect();
                let frame =
                    if let [_, .., rows, row] = dims[..] { rows.saturating_mul(row) } else { 0 };
                Layout::new(element).with_row(dims.last().copied().unwrap_or(1)).with_frame(frame)
            }
            ref fields if self.dims.len() > 1 => {
                Layout::of_fields(fields).with_row_of_records(self.row())
            }
            ref fields => Layout::of_fields(fields),
        }
    }

    /// The fewest and the most bytes that can reach this filter. A chunk may skip an earlier filter.
    fn sizes_after(&self, earlier: Option<&[i32]>) -> [u32; 2] {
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
/// `earlier` lists the filters before this one, if they are known. The result is also valid as
/// input for any other shape, which HDF5 needs when it copies a dataset's options.
pub(crate) fn stored_options(
    given: &[u32],
    shape: &ChunkShape,
    earlier: Option<&[i32]>,
) -> Result<Vec<u32>> {
    let filter = Filter::from_cd_values(given)?;
    filter.encoded_bound(shape.bytes)?;
    let Filter::Classic(options) = filter else {
        let mut stored = shape.layout().to_stored();
        [stored.least_bytes, stored.most_bytes] = shape.sizes_after(earlier);
        return Ok(stored.to_cd_values());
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
        // A row with an odd number of bytes ends in the middle of a sample,
        // so two rows are taken together.
        let row_bytes = shape.row().saturating_mul(shape.datatype.bytes);
        let row = row_bytes / (2 - row_bytes % 2);
        let options = options.with_length(SegmentLength::Automatic)?;
        let total = shape.bytes / 2;
        let length = even_length(options.segment_samples(total, row), total, row) as u32;
        stored.splice(..given.len().min(2), [options.m(), length]);
    }
    Ok(stored)
}

/// A segment length near `length` that divides a small chunk of `total` samples evenly. Equal
/// segments let several chunks fill the decoder's lanes together. Whole rows are preferred.
fn even_length(length: usize, total: usize, row: usize) -> usize {
    const FEW_SEGMENTS: usize = 64;
    if total.is_multiple_of(length) || total / length >= FEW_SEGMENTS {
        return length;
    }
    // At `length`, the segments' overhead is under 1%,
    // so 1.5 times as many segments add under 0.5%.
    let counts = (2 * total).div_ceil(3 * length).max(1)..=3 * total / (2 * length);
    let even = counts.filter(|&count| total.is_multiple_of(count)).map(|count| total / count);
    even.min_by_key(|each| (!each.is_multiple_of(row), each.abs_diff(length))).unwrap_or(length)
}

/// The sizes that a chunk of a dataset with these options may have, if they say.
pub(crate) fn allowed_sizes(stored: &[u32]) -> Option<RangeInclusive<usize>> {
    StoredOptions::parse(stored)?.allowed_sizes()
}

/// Whether an earlier filter, with these options, can turn an even number of bytes into an odd one.
pub(crate) fn may_give_odd_length(filter: i32, options: &[u32]) -> bool {
    const BITSHUFFLE: i32 = 32008;
    const BIT_GROOM: i32 = 32022;
    const GRANULAR_BIT_ROUND: i32 = 32023;
    match filter {
        SHUFFLE | FLETCHER32 | BIT_GROOM | GRANULAR_BIT_ROUND => false,
        // This option says that the type uses all its bits, so that n-bit does nothing.
        NBIT => options.get(1) != Some(&1),
        // This option chooses a compressor.
        BITSHUFFLE => options.get(4).is_some_and(|&compressor| compressor != 0),
        _ => true,
    }
}

/// The name of an earlier filter after which this one no longer sees samples.
pub(crate) fn obscuring_filter(earlier: &[i32], shape: &ChunkShape) -> Option<&'static str> {
    earlier.iter().find_map(|&number| match number {
        SHUFFLE if shape.datatype.bytes > 1 => Some("shuffle"),
        NBIT => Some("n-bit"),
        SCALE_OFFSET => Some("scale-offset"),
        _ => None,
    })
}
