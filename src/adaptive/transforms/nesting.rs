//! Series nested within transforms: how each is framed, and which hints its encoder gets.

use crate::adaptive::bytes::{Checked, Fields, Sink, require};
use crate::adaptive::element::Element;
use crate::adaptive::layout::Layout;
use crate::adaptive::rice_body;
use crate::adaptive::series::Series;
use crate::base::error::Result;
use crate::base::scratch::Scratch;
use crate::coding::integer::Integer;
use crate::coding::rounding::Rounding;
use crate::kernels::Kernel;

/// The deepest nesting of series within a block.
const MAX_DEPTH: usize = 10;

/// The limits on a block's working memory, as multiples of its decoded size: for all buffers in use
/// at once, and for any one buffer. The deepest nesting that the encoder can choose needs less than
/// 24 and 4.
const MOST_MEMORY: usize = 32;
const LARGEST_BUFFER: usize = 4;
/// This is added to a block's size before the limits are applied,
/// so that a tiny block can be decoded.
const MEMORY_SLACK: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct Hints {
    /// The element type, in this CPU's byte order.
    pub(super) element: Element,
    pub(super) row: usize,
    /// The elements in a frame, or 0.
    pub(super) frame: usize,
    /// A bit for each mode that is not to be tried.
    pub(super) spent: u16,
    /// Whether the series is the output of a transform. Ranks, counts and lengths can have any
    /// distribution, whereas raw samples are usually bell-shaped.
    pub(super) is_within_transform: bool,
}

impl Hints {
    pub(super) fn new(element: Element, row: usize) -> Self {
        Self { element, row, frame: 0, spent: 0, is_within_transform: false }
    }

    pub(super) fn allows(self, mode: u8) -> bool {
        self.spent & (1 << mode) == 0
    }

    pub(super) fn without(self, modes: &[u8]) -> Self {
        Self { spent: modes.iter().fold(self.spent, |spent, mode| spent | (1 << mode)), ..self }
    }

    /// The hints for values that no longer form rows.
    pub(super) fn flat(self) -> Self {
        Self { row: i32::MAX as usize, frame: 0, ..self }
    }

    /// The hints for a series of integers of type `T` that has the same shape.
    pub(super) fn of<T>(self) -> Self {
        Self { element: Element::integer(size_of::<T>()), is_within_transform: true, ..self }
    }

    pub(super) fn series(self, total: usize) -> Series {
        let stream_length = Layout::new(self.element).with_row(self.row).inner_stream_length(total);
        Series { element: self.element, stream_length, row: self.row }
    }
}

pub(super) struct Encoder<'a, 's> {
    pub(super) sink: &'a mut Sink<'s>,
    pub(super) kernel: Kernel,
    /// The version that the transforms written so far need.
    pub(super) version: u8,
    depth: usize,
}

impl<'a, 's> Encoder<'a, 's> {
    pub(super) fn new(sink: &'a mut Sink<'s>, kernel: Kernel) -> Self {
        Self { sink, kernel, version: 2, depth: 0 }
    }

    pub(super) fn may_nest(&self) -> bool {
        self.depth < MAX_DEPTH
    }

    /// Writes a series with its frame. An empty one takes no bytes.
    pub(super) fn series<T: Integer>(&mut self, values: &[T], hints: Hints) -> Result<()> {
        if values.is_empty() {
            return Ok(());
        }
        let series = hints.series(values.len());
        let data = bytemuck::cast_slice(values);
        let start = self.sink.written().len();
        self.sink.count(0)?;
        self.sink.put(&(series.stream_length as u16).to_le_bytes())?;
        self.sink.count(series.row)?;

        self.depth += 1;
        if rice_body::is_constant(data, size_of::<T>())
            || !super::encode_transform(self, values, hints)?
        {
            rice_body::encode::<T>(series, data, self.kernel, &mut |parts| {
                parts.iter().try_for_each(|part| self.sink.put(part))
            })?;
        }
        self.depth -= 1;
        let framed = &mut self.sink.written()[start..];
        let size = (framed.len() - FRAME_BYTES) as u32;
        framed[..4].copy_from_slice(&size.to_le_bytes());
        Ok(())
    }
}

const FRAME_BYTES: usize = 10;

pub(super) struct Decoder<'a> {
    /// The rest of the body.
    pub(super) fields: Fields<'a>,
    pub(super) series: Series,
    pub(super) kernel: Kernel,
    pub(super) version: u8,
    /// The rounding mode in which the scale transform was computed.
    pub(super) rounding: Rounding,
    depth: usize,
    /// The bytes of working memory that this transform and those within it may still take.
    memory_left: usize,
    largest_buffer: usize,
}

impl<'a> Decoder<'a> {
    /// For a block that decodes to `bytes`.
    pub(super) fn new(
        body: &'a [u8],
        series: Series,
        bytes: usize,
        version: u8,
        rounding: Rounding,
        kernel: Kernel,
    ) -> Self {
        let [memory_left, largest_buffer] =
            [MOST_MEMORY, LARGEST_BUFFER].map(|times| times * (bytes + MEMORY_SLACK));
        Self {
            fields: Fields(body),
            series,
            kernel,
            version,
            rounding,
            depth: 0,
            memory_left,
            largest_buffer,
        }
    }

    /// Counts `bytes` against the block's memory, until this transform ends.
    pub(super) fn charge(&mut self, bytes: usize) -> Checked<()> {
        let fits = bytes <= self.memory_left.min(self.largest_buffer);
        require(fits, "has transforms that need too much memory")?;
        self.memory_left -= bytes;
        Ok(())
    }

    /// Calls `body` with a buffer of `count` values, which counts against the block's memory limit.
    pub(super) fn with_values<T: bytemuck::Pod>(
        &mut self,
        count: usize,
        body: impl FnOnce(&mut Self, &mut [T]) -> Checked<()>,
    ) -> Checked<()> {
        let before = self.memory_left;
        let bytes = count.saturating_mul(size_of::<T>());
        self.charge(bytes)?;
        body(self, bytemuck::cast_slice_mut(&mut Scratch::new(bytes)?))?;
        self.memory_left = before;
        Ok(())
    }

    /// Reads a nested series that has the same element type as this one.
    pub(super) fn elements<T: Integer>(&mut self, values: &mut [T]) -> Checked<()> {
        self.series(self.series.element, values)
    }

    pub(super) fn integers<T: Integer>(&mut self, values: &mut [T]) -> Checked<()> {
        self.series(Element::integer(size_of::<T>()), values)
    }

    pub(super) fn series<T: Integer>(&mut self, element: Element, values: &mut [T]) -> Checked<()> {
        if values.is_empty() {
            return Ok(());
        }
        let size = self.fields.u32()? as usize;
        let stream_length = self.fields.u16()?.into();
        let row = self.fields.u32()? as usize;
        require(
            (1..=values.len()).contains(&stream_length) && row > 0,
            "has a series with an invalid frame",
        )?;
        require(self.depth < MAX_DEPTH, "has transforms that nest too deeply")?;
        let series = Series { element: element.native(), stream_length, row };
        let fields = Fields(self.fields.take(size)?);
        super::decode(Self { fields, series, depth: self.depth + 1, ..*self }, values)
    }
}
