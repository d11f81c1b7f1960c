//! What the encoder is told about the data. A wrong layout compresses worse, but loses no data.

use super::element::Element;
use super::record::Record;
use super::stored_options::StoredOptions;
use crate::coding::split::piece_length;

/// The element type, and the length of a row: one waveform, or one line of an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub(super) element: Element,
    pub(super) row: usize,
    /// The elements in a frame of a stack, or the records in a row of records. 0 if unknown.
    pub(super) outer: usize,
    /// The fields of a compound type. If there are any, each row is one record.
    pub(super) record: Record,
}

const ONE_ROW: usize = i32::MAX as usize;

/// The longest stream in bytes, so that a block stays in cache.
const STREAM_BYTES: usize = 32 << 10;

impl Layout {
    /// Elements of this type, all in one row.
    pub fn new(element: Element) -> Self {
        Self { element, row: ONE_ROW, outer: 0, record: Record::default() }
    }

    /// Records that are these fields end to end, each a type and how many of it. Give padding and
    /// text as [`Element::INT8`].
    pub fn of_fields(fields: &[(Element, usize)]) -> Self {
        let size = |&(element, count): &(Element, usize)| count.saturating_mul(element.bytes());
        let bytes = fields.iter().map(size).fold(0, usize::saturating_add);
        let largest =
            fields.iter().max_by_key(|field| size(field)).map_or(Element::INT8, |field| field.0);
        let word = Element::word_for(bytes);
        let is_alone = fields.len() == 1;
        // A stream must hold a whole record. A record that is too long for that is coded as plain
        // words, since its small fields hardly affect the size.
        if is_alone || bytes / word.bytes() > u16::MAX.into() {
            let is_usable = bytes.is_multiple_of(largest.bytes());
            let element = if is_usable { largest } else { word };
            return Self::new(element).with_row(bytes / element.bytes());
        }
        Self { record: Record::new(fields), ..Self::of_words(bytes) }
    }

    /// This layout with `row` elements, or records, in each row.
    #[must_use]
    pub fn with_row(self, row: usize) -> Self {
        let row = row.clamp(1, ONE_ROW);
        if self.record.is_empty() { Self { row, ..self } } else { self.with_row_of_records(row) }
    }

    /// It has no effect on records that are too long to be split into fields.
    pub(crate) fn with_row_of_records(self, row: usize) -> Self {
        if self.record.is_empty() { self } else { Self { outer: row.min(ONE_ROW), ..self } }
    }

    /// This layout for a stack of images, each of `frame` elements.
    #[must_use]
    pub fn with_frame(self, frame: usize) -> Self {
        if self.record.is_empty() { Self { outer: frame.min(ONE_ROW), ..self } } else { self }
    }

    /// The layout for a type whose fields are unknown. Each element becomes a row of integers.
    pub(crate) fn of_words(bytes: usize) -> Self {
        let word = Element::word_for(bytes);
        Self::new(word).with_row(bytes / word.bytes())
    }

    /// The layout that stored options describe, or `None` if they are invalid. Missing options
    /// default to one row of 16-bit integers.
    pub(crate) fn from_stored(options: &StoredOptions) -> Option<Self> {
        let element = match options.tap_count {
            None => Element::INT16,
            Some(1) => Element::from_code(options.element?)?,
            Some(_) => return None,
        };
        match options.row.map_or(-1, |row| row as i32) {
            -1 => Some(Self::new(element)),
            row @ 1.. => Some(Self {
                outer: options.outer as usize,
                record: Record::from_cd_values(&options.record, row as usize * element.bytes()),
                ..Self::new(element).with_row(row as usize)
            }),
            _ => None,
        }
    }

    pub(crate) fn to_stored(self) -> StoredOptions {
        StoredOptions {
            row: Some(self.row as u32),
            tap_count: Some(1),
            element: Some(self.element.code().into()),
            outer: self.outer as u32,
            record: self.record.to_cd_values().collect(),
            ..StoredOptions::default()
        }
    }

    /// The `cd_values` to give HDF5. The original C filter refuses them with an error.
    pub fn to_cd_values(self) -> Vec<u32> {
        self.to_stored().to_cd_values()
    }

    /// The elements in each stream of a chunk of `total` elements.
    pub(super) fn stream_length(self, total: usize) -> usize {
        let longest = STREAM_BYTES / self.element.bytes();
        // Each stream has about 12 bytes of overhead. Short streams are used only where a chunk
        // would otherwise have too few to fill the vector lanes.
        let shortest = match self.row {
            ..2048 => (total / 32).clamp(512, longest / 2),
            _ => 512,
        };
        let for_half_the_lanes = total.div_ceil(16).max(256);
        piece_length(total, self.row, shortest, longest)
            .min(for_half_the_lanes)
            .min(2 * longest - 1)
    }

    /// A stream length that gives equal blocks of whole rows.
    /// A chunk of up to 1 MiB becomes one block.
    pub(super) fn stream_of_rows(self, total: usize) -> usize {
        let blocks = total.div_ceil(40 * STREAM_BYTES / self.element.bytes()).max(1);
        let rows = total.div_ceil(32 * blocks).max(256).div_ceil(self.row);
        self.row * rows.min(usize::from(u16::MAX) / self.row)
    }

    /// A stream length for blocks of whole frames, if there is one.
    pub(super) fn stream_of_frames(self, total: usize) -> Option<usize> {
        let shortest = self.outer >> self.outer.trailing_zeros().min(32_u32.ilog2());
        let length = Self { row: 1, ..self }.stream_of_rows(total).next_multiple_of(shortest);
        (length <= u16::MAX.into()).then_some(length)
    }

    /// The stream length for a series within a transform. Its rows are channels, or waveforms.
    pub(super) fn inner_stream_length(self, total: usize) -> usize {
        const SHORTEST_ROW: usize = 400;
        let longest = STREAM_BYTES / self.element.bytes();
        // Wide values need only eight streams to fill the vector lanes.
        // More streams would only add descriptors.
        let lanes = if self.element.bytes() > 2 { 8 } else { 32 };
        if (SHORTEST_ROW..=total / lanes).contains(&self.row) {
            return piece_length(total, self.row, SHORTEST_ROW, longest).min(2 * longest - 1);
        }
        total.div_ceil(lanes * total.div_ceil(lanes * longest)).max(total.min(256))
    }
}
