//! How an adaptive stream's values follow from its codes: what the format and its kernels share.

use crate::coding::integer::Integer;
use crate::coding::lpc::MAX_ORDER;
use crate::coding::rice::{Fault, Reader, Word, unzigzag};

/// The number of residuals that share a Rice parameter.
pub(crate) const PARTITION: usize = 64;

/// Weights are fixed-point numbers with this many fractional bits.
pub(crate) const WEIGHT_BITS: u32 = 7;

/// Runs of codes are padded to a multiple of 8, which is what a lane reads at a time.
pub(crate) fn padded(codes: usize) -> usize {
    codes.next_multiple_of(8)
}

/// How a stream's values follow from its residuals.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Model {
    /// Whether each difference is from the value before, or from `base`.
    pub(crate) accumulates: bool,
    /// The value before the first.
    pub(crate) base: i64,
    /// Constant low bits: every difference is shifted left by this.
    pub(crate) shift: u32,
    /// The weights that predict a difference from the differences before it, latest first.
    pub(crate) weights: [i16; MAX_ORDER],
    /// The partition parameter before the first: 0 for a partition of zeros, else `k + 1`.
    pub(crate) parameter: u8,
}

impl Model {
    /// The initial value of a weighted sum, which makes the final shift round to nearest.
    pub(crate) const ROUNDING: i64 = 1 << (WEIGHT_BITS - 1);

    /// The prediction for a weighted sum.
    #[inline(always)]
    pub(crate) fn scaled<T: Integer>(sum: i64) -> T {
        T::saturate(sum >> WEIGHT_BITS)
    }

    pub(crate) fn order(&self) -> usize {
        self.weights.iter().rposition(|&weight| weight != 0).map_or(0, |last| last + 1)
    }

    /// The prediction from the last differences, oldest first.
    #[inline(always)]
    pub(crate) fn predict<T: Integer>(&self, history: &[T]) -> T {
        let mut sum = Self::ROUNDING;
        for (&difference, &weight) in history[..MAX_ORDER].iter().zip(self.weights.iter().rev()) {
            sum = sum.wrapping_add(i64::from(weight).wrapping_mul(difference.into()));
        }
        Self::scaled(sum)
    }
}

/// Reads the partition parameters with which a stream's words start.
#[derive(Clone, Copy)]
pub(crate) struct Parameters<'a> {
    reader: Reader<'a>,
    last: u32,
    largest: u32,
}

impl<'a> Parameters<'a> {
    #[inline(always)]
    pub(crate) fn new<T: Integer>(words: &'a [Word], model: &Model) -> Self {
        Self { reader: Reader::new(words), last: model.parameter.into(), largest: T::MAX_K + 1 }
    }

    #[inline(always)]
    pub(crate) fn next(&mut self) -> Result<u32, Fault> {
        self.last = self.last.wrapping_add_signed(unzigzag(self.reader.code(0)?).into());
        if self.last <= self.largest { Ok(self.last) } else { Err(Fault::Code) }
    }

    /// The bit after the parameters read so far.
    #[inline(always)]
    pub(crate) fn bit(&self) -> u64 {
        self.reader.bit
    }

    /// The bit at which the residuals start, in a stream that was coded for `length` values.
    #[inline(always)]
    pub(crate) fn end(mut self, length: usize) -> Result<u64, Fault> {
        for _ in 0..padded(length.div_ceil(PARTITION)) {
            self.next()?;
        }
        Ok(self.bit())
    }
}

/// Decodes a stream that was coded for `length` values, and writes as many as fit to `out`.
///
/// This is the scalar reference that the kernels are tested against.
#[inline(always)]
pub(crate) fn read_stream<T: Integer>(
    words: &[Word],
    model: &Model,
    length: usize,
    out: &mut [T],
) -> Result<(), Fault> {
    let mut parameters = Parameters::new::<T>(words, model);
    let mut reader = Reader { words, bit: parameters.end(length)? };

    // The last differences of the previous partition, followed by those of this partition.
    let mut differences = [T::default(); MAX_ORDER + PARTITION];
    let mut level = T::wrap(model.base);
    let predicts = model.order() > 0;
    let mut partitions = out.chunks_mut(PARTITION);
    for start in (0..padded(length)).step_by(PARTITION) {
        let parameter = parameters.next()?;
        differences.copy_within(PARTITION.., 0);
        for at in 0..PARTITION.min(padded(length) - start) {
            let value = match parameter.checked_sub(1) {
                Some(k) => reader.wide_code(k, T::BITS)?,
                None => 0,
            };
            let residual = T::wrap(value as i64).unzigzag();
            let predicted = if predicts { model.predict(&differences[at..]) } else { T::default() };
            differences[MAX_ORDER + at] = residual.plus(predicted);
        }
        for (value, &difference) in
            partitions.next().unwrap_or_default().iter_mut().zip(&differences[MAX_ORDER..])
        {
            *value = level.plus(difference << model.shift);
            if model.accumulates {
                level = *value;
            }
        }
    }
    reader.finish()
}
