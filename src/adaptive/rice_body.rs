//! A body of Rice codes, the only kind in version 1: a mode byte, the streams' descriptors and then
//! their words. A constant series has only its value.

use super::bytes::{Checked, Fields, Sink, require};
use super::plan::{Plan, Planner};
use super::preprocess::Preprocessor;
use super::refit::Budget;
use super::sampling::starts;
use super::series::{Series, mode};
use super::stream::{self, Descriptor};
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::base::scratch::{with_scratch, with_values};
use crate::coding::integer::Integer;
use crate::coding::model::{Model, padded};
use crate::coding::rice::{Word, Writer};
use crate::kernels::{Group, Kernel, MAX_GROUP};

pub(super) fn is_constant(data: &[u8], width: usize) -> bool {
    data[width..] == data[..data.len() - width]
}

/// Encodes a series, and gives `emit` its body in two parts.
pub(super) fn encode<T: Integer>(
    series: Series,
    data: &[u8],
    kernel: Kernel,
    emit: &mut dyn FnMut([&[u8]; 2]) -> Result<()>,
) -> Result<()> {
    let width = size_of::<T>();
    let length = series.stream_length;
    if is_constant(data, width) {
        return emit([&[mode::CONSTANT], &data[..width]]);
    }
    let head_bytes = 2 + (data.len() / width).div_ceil(length) * Descriptor::MAX_BYTES + data.len();
    // A stream's codes are kept only if they are smaller than its raw bytes, but the attempt needs
    // space for the worst case, in which every code is an escape.
    let worst_try = padded(length) * (width + 2) + 32 + Writer::SLACK;
    with_scratch(head_bytes + data.len() + worst_try, |scratch| {
        let (head, words) = scratch.split_at_mut(head_bytes);
        let mut head = Sink::new(head);
        let used = with_values(length, |buffer| {
            write_body::<T>(series, data, buffer, &mut head, words, kernel)
        })??;
        emit([head.written(), &words[..used]])
    })?
}

/// Returns the bytes of `words` that it used.
fn write_body<T: Integer>(
    series: Series,
    data: &[u8],
    buffer: &mut [T],
    head: &mut Sink<'_>,
    words: &mut [u8],
    kernel: Kernel,
) -> Result<usize> {
    let planner = &mut Planner::<T>::new(series.stream_length, kernel)?;
    let chosen = Preprocessor::choose::<T>(series, data, kernel);
    if prediction_may_beat_the_row_above(chosen, data, buffer, planner, kernel) {
        // A sample can miss the few loud places that decide, so the whole series is compared.
        let (total, length) = (data.len() / size_of::<T>(), buffer.len());
        let bits = |start: usize| {
            let scratch = &mut buffer[..length.min(total - start)];
            let values = chosen.integers(data, start, scratch, kernel);
            planner.plan(values, None).bits(values)
        };
        let to_beat: u64 = (0..total).step_by(length).map(bits).sum();
        let (used, bits) =
            write_streams(chosen.flat(), data, buffer, planner, head, words, kernel)?;
        if bits < to_beat {
            return Ok(used);
        }
        head.clear();
    }
    Ok(write_streams(chosen, data, buffer, planner, head, words, kernel)?.0)
}

/// `buffer` has the length of a stream. Returns the bytes of `words` that it used, and the bits that
/// the planner estimated.
fn write_streams<T: Integer>(
    preprocessor: Preprocessor,
    data: &[u8],
    buffer: &mut [T],
    planner: &mut Planner<T>,
    head: &mut Sink<'_>,
    words: &mut [u8],
    kernel: Kernel,
) -> Result<(usize, u64)> {
    head.put(&[
        if preprocessor.above.is_some() { mode::VERTICAL } else { mode::FLAT },
        preprocessor.kept_bits as u8,
    ])?;

    let (total, length) = (data.len() / size_of::<T>(), buffer.len());
    let (mut used, mut bits) = (0, 0);
    let mut budget = Budget::default();
    for start in (0..total).step_by(length) {
        let scratch = &mut buffer[..length.min(total - start)];
        let values = preprocessor.integers(data, start, scratch, kernel);
        let plan = planner.plan(values, Some(&mut budget));
        bits += plan.bits(values);
        if let Plan::Coded(trial) = plan {
            let count = stream::write(&trial.parameters, &trial.values, &mut words[used..], kernel);
            let descriptor = Descriptor::Coded(trial.model, count).to_bytes::<T>();
            if descriptor.len() + 4 * count <= size_of_val(values) && count <= u16::MAX.into() {
                head.put(&descriptor)?;
                used += 4 * count;
                continue;
            }
        }
        if let Plan::Constant = plan {
            head.put(&Descriptor::Constant(values[0].into()).to_bytes::<T>())?;
        } else {
            head.put(&Descriptor::Raw.to_bytes::<T>())?;
            if cfg!(target_endian = "big") {
                values.iter().try_for_each(|&value| head.value(value))?;
            } else {
                head.put(bytemuck::cast_slice(values))?;
            }
        }
    }
    Ok((used, bits))
}

/// Whether a sample codes smaller if the row above is not subtracted after all.
///
/// That was chosen from the plain differences. But weights predict a smooth pulse about as well as
/// the pulse in the row above does, and they do not add that row's noise.
fn prediction_may_beat_the_row_above<T: Integer>(
    vertical: Preprocessor,
    data: &[u8],
    buffer: &mut [T],
    planner: &mut Planner<T>,
    kernel: Kernel,
) -> bool {
    let Some(row) = vertical.above else { return false };
    let len = buffer.len().min(512);
    let places = data.len() / size_of::<T>() - row;
    let count = (places / (32 * len)).min(8);
    let [flat_bits, vertical_bits] = [vertical.flat(), vertical].map(|preprocessor| {
        let bits = |start| {
            let values = preprocessor.integers(data, row + start, &mut buffer[..len], kernel);
            planner.plan(values, None).bits(values)
        };
        starts(places, len, count).take(count).map(bits).sum::<u64>()
    });
    flat_bits + flat_bits / 64 < vertical_bits
}

/// Decodes what follows the byte `mode`, which is one of version 1's.
pub(super) fn decode<T: Integer>(
    series: Series,
    mode: u8,
    fields: Fields<'_>,
    values: &mut [T],
    kernel: Kernel,
) -> Checked<()> {
    if mode == mode::CONSTANT {
        require(fields.0.len() == size_of::<T>(), "has a constant of the wrong size")?;
        values.fill(bytemuck::pod_read_unaligned(fields.0));
        return Ok(());
    }
    let mut body = Body::open(series, mode, fields, values)?;
    let mut words = body.words;
    let mut streams = values.chunks_mut(series.stream_length);
    let mut coded = with_capacity(streams.len().min(MAX_GROUP))?;
    while streams.len() > 0 {
        let mut group = Group::new(words);
        let mut end = 0;
        let size = kernel.group_size_for::<T>(streams.len());
        while coded.len() < size
            && let Some(values) = streams.next()
        {
            if let Some((model, count)) = body.next_stream(values)? {
                coded.push((model, values));
                group.push(end..end + count);
                end += count;
            }
        }
        kernel.decode_streams(&group, series.stream_length, &mut coded)?;
        coded.clear();
        words = &words[end..];
    }
    body.finish(values, kernel);
    Ok(())
}

/// A body of streams whose sizes have been checked.
pub(super) struct Body<'a> {
    /// The descriptors of the streams that have not been read yet.
    descriptors: Fields<'a>,
    /// The codes of all the streams, end to end.
    pub(super) words: &'a [Word],
    preprocessor: Preprocessor,
}

impl<'a> Body<'a> {
    /// Checks the bytes that follow a flat or vertical `mode` byte,
    /// for a series that will fill `values`.
    pub(super) fn open<T: Integer>(
        series: Series,
        mode: u8,
        mut fields: Fields<'a>,
        values: &[T],
    ) -> Checked<Self> {
        let kept_bits = fields.u8()?.into();
        require(kept_bits < T::BITS, "has an invalid mode")?;

        // The words start after the last descriptor, so the descriptors are parsed twice. Keeping
        // them in a list would take many times the memory of the values, if the streams are short.
        let descriptors = fields.clone();
        let mut words = 0;
        for values in values.chunks(series.stream_length) {
            match Descriptor::read::<T>(&mut fields)? {
                Descriptor::Constant(_) => {}
                Descriptor::Coded(_, count) => words += count,
                Descriptor::Raw => _ = fields.take(size_of_val(values))?,
            }
        }
        require(4 * words == fields.0.len(), "has streams whose sizes do not add up")?;
        let preprocessor = Preprocessor::new(series, kept_bits, mode == mode::VERTICAL);
        Ok(Self { descriptors, words: fields.0.as_chunks().0, preprocessor })
    }

    /// The next stream's model and number of words. If it has no codes, this fills `values` instead.
    #[inline]
    pub(super) fn next_stream<T: Integer>(
        &mut self,
        values: &mut [T],
    ) -> Checked<Option<(Model, usize)>> {
        match Descriptor::read::<T>(&mut self.descriptors)? {
            Descriptor::Coded(model, words) => return Ok(Some((model, words))),
            Descriptor::Constant(value) => values.fill(T::wrap(value)),
            Descriptor::Raw => {
                let bytes = self.descriptors.take(size_of_val(values))?;
                bytemuck::cast_slice_mut(values).copy_from_slice(bytes);
                little_endian(values);
            }
        }
        Ok(None)
    }

    /// Undoes the preprocessing, once all the streams have been decoded into `values`.
    pub(super) fn finish<T: Integer>(&self, values: &mut [T], kernel: Kernel) {
        kernel.vectorise(
            #[inline(always)]
            || self.preprocessor.undo(values),
        );
    }
}

/// Converts between this CPU's byte order and the format's.
fn little_endian<T: Integer>(values: &mut [T]) {
    if cfg!(target_endian = "big") {
        values.iter_mut().for_each(|value| *value = value.swapped());
    }
}
