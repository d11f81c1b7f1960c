//! A band's body: its mode, its streams' descriptors, then their words.

use super::header::{Fields, Flaw, Header, STREAMS};
use super::plan::{Plan, Planner};
use super::stream::{self, Descriptor};
use super::transform::Transform;
use crate::error::{with_capacity, zeroed};
use crate::integer::Integer;
use crate::kernels::{Group, Kernel};
use crate::rice::{Fault, Writer};

pub(super) const NO_MEMORY: Flaw = "needs more memory";

const FLAT: u8 = 0;
const VERTICAL: u8 = 1;
const CONSTANT: u8 = 2;

/// Room for the descriptors with every stream plain.
fn head_bytes(band_bytes: usize) -> usize {
    2 + STREAMS * Descriptor::MAX_BYTES + band_bytes
}

pub(super) fn scratch_bytes(header: &Header, band_bytes: usize) -> usize {
    // A stream's words are kept only if they are fewer than its bytes, but the try may be all escapes.
    let worst_try = crate::model::padded(header.stream_length) * (header.element.bytes() + 2) + 32;
    head_bytes(band_bytes) + band_bytes + worst_try + Writer::SLACK
}

/// Encodes a band in `scratch`, and returns its body in two parts.
pub(super) fn encode<'a, T: Integer>(
    header: &Header,
    band: &[u8],
    scratch: &'a mut [u8],
    kernel: Kernel,
) -> crate::error::Result<[&'a [u8]; 2]> {
    let (head, words) = scratch.split_at_mut(head_bytes(band.len()));
    let (mut head_len, mut words_len) = (0, 0);
    let mut put = |bytes: &[u8]| {
        head[head_len..][..bytes.len()].copy_from_slice(bytes);
        head_len += bytes.len();
    };

    let width = size_of::<T>();
    if band[width..] == band[..band.len() - width] {
        put(&[CONSTANT]);
        put(&band[..width]);
        return Ok([&head[..head_len], &[]]);
    }
    let transform = kernel.vectorise(
        #[inline(always)]
        || Transform::choose::<T>(header, band),
    );
    put(&[if transform.above.is_some() { VERTICAL } else { FLAT }, transform.kept_bits as u8]);

    let total = band.len() / width;
    let mut planner = Planner::<T>::new(header.stream_length, kernel)?;
    let mut buffer = zeroed::<T>(header.stream_length)?;
    for start in (0..total).step_by(header.stream_length) {
        let values = &mut buffer[..header.stream_length.min(total - start)];
        let plan = kernel.vectorise(
            #[inline(always)]
            || {
                transform.load(band, start, values);
                planner.plan(values)
            },
        );
        if let Plan::Coded(trial) = plan {
            let count =
                stream::write(&trial.parameters, &trial.values, &mut words[words_len..], kernel);
            let descriptor = Descriptor::Coded(trial.model, count).to_bytes::<T>();
            if descriptor.len() + 4 * count <= size_of_val(values) {
                put(&descriptor);
                words_len += 4 * count;
                continue;
            }
        }
        if let Plan::Constant = plan {
            put(&Descriptor::Constant(values[0].into()).to_bytes::<T>());
        } else {
            put(&Descriptor::Plain.to_bytes::<T>());
            little_endian(values);
            put(bytemuck::cast_slice(values));
        }
    }
    Ok([&head[..head_len], &words[..words_len]])
}

pub(super) fn decode<T: Integer>(
    header: &Header,
    body: &[u8],
    band: &mut [u8],
    kernel: Kernel,
) -> Result<(), Flaw> {
    if let Ok(values) = bytemuck::try_cast_slice_mut::<u8, T>(band) {
        return decode_aligned(header, body, values, kernel);
    }
    let mut values = zeroed::<T>(band.len() / size_of::<T>()).map_err(|_| NO_MEMORY)?;
    decode_aligned(header, body, &mut values, kernel)?;
    band.copy_from_slice(bytemuck::cast_slice(&values));
    Ok(())
}

fn decode_aligned<T: Integer>(
    header: &Header,
    body: &[u8],
    values: &mut [T],
    kernel: Kernel,
) -> Result<(), Flaw> {
    let mut fields = Fields(body);
    let [mode] = fields.array()?;
    if mode == CONSTANT && fields.0.len() == size_of::<T>() {
        values.fill(bytemuck::pod_read_unaligned(fields.0));
        return Ok(());
    }
    let [kept_bits] = fields.array()?;
    if mode > VERTICAL || u32::from(kept_bits) >= T::BITS {
        return Err("has an invalid mode");
    }

    let mut coded = with_capacity(STREAMS).map_err(|_| NO_MEMORY)?;
    for values in values.chunks_mut(header.stream_length) {
        match Descriptor::read::<T>(&mut fields)? {
            Descriptor::Constant(value) => values.fill(T::wrap(value)),
            Descriptor::Coded(model, count) => coded.push((model, count, values)),
            Descriptor::Plain => {
                let bytes = fields.take(size_of_val(values))?;
                bytemuck::cast_slice_mut(values).copy_from_slice(bytes);
                little_endian(values);
            }
        }
    }
    if 4 * coded.iter().map(|(_, count, _)| count).sum::<usize>() != fields.0.len() {
        return Err("has streams that do not end at its end");
    }

    let mut words = fields.0.as_chunks().0;
    for streams in coded.chunks_mut(kernel.lanes_for::<T>()) {
        let (mut group, mut end) = (Group::new(words), 0);
        for (_, count, _) in streams.iter() {
            group.push(end..end + count);
            end += count;
        }
        words = &words[end..];
        let outcome = if streams.len() > kernel.lanes_for::<T>() / 16 {
            let lanes = streams.iter_mut().map(|(model, _, out)| (*model, &mut **out));
            let mut listed = with_capacity(STREAMS).map_err(|_| NO_MEMORY)?;
            listed.extend(lanes);
            kernel.decode_streams(&group, header.stream_length, &mut listed)
        } else {
            streams.iter_mut().enumerate().try_for_each(|(lane, (model, _, out))| {
                kernel.vectorise(
                    #[inline(always)]
                    || stream::read(group.stream(lane), model, header.stream_length, out),
                )
            })
        };
        outcome.map_err(|fault| {
            if fault == Fault::Memory { NO_MEMORY } else { "has a stream with invalid codes" }
        })?;
    }
    let transform = Transform::new(header, kept_bits.into(), mode == VERTICAL);
    kernel.vectorise(
        #[inline(always)]
        || transform.undo(values),
    );
    Ok(())
}

/// Converts between this CPU's byte order and the format's.
fn little_endian<T: Integer>(values: &mut [T]) {
    if cfg!(target_endian = "big") {
        values.iter_mut().for_each(|value| *value = value.swapped());
    }
}
