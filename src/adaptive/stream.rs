//! A stream's descriptor, and the writing of its codes.

use super::bytes::{Checked, Fields, Flaw, require};
use crate::coding::integer::Integer;
use crate::coding::lpc::MAX_ORDER;
use crate::coding::model::{Model, padded};
use crate::coding::rice::{Writer, zigzag};
use crate::kernels::Kernel;

/// Weights are stored in a byte each, after dropping up to this many zero bits.
pub(super) const MAX_COARSENESS: u32 = 3;

pub(super) enum Descriptor {
    /// The values follow, uncompressed.
    Raw,
    Constant(i64),
    /// Rice codes: the model, and the number of 32-bit words.
    Coded(Model, usize),
}

const RAW: u8 = 0;
const CONSTANT: u8 = 1;
const LEVEL: u8 = 2;
const DELTA: u8 = 3;
/// A linear predictor's tag is this value plus `8 × coarseness + order - 1`.
const LINEAR: u8 = 32;
const SHIFTED: u8 = 128;

impl Descriptor {
    pub(super) const MAX_BYTES: usize = 1 + 1 + 8 + MAX_ORDER + 1 + 2;

    pub(super) fn to_bytes<T: Integer>(&self) -> Vec<u8> {
        let integer = |value: i64| value.to_le_bytes().into_iter().take(size_of::<T>());
        let (model, words) = match *self {
            Self::Raw => return vec![RAW],
            Self::Constant(value) => return [CONSTANT].into_iter().chain(integer(value)).collect(),
            Self::Coded(model, words) => (model, words),
        };
        let weights = &model.weights[..model.order()];
        let fits =
            |coarseness| weights.iter().all(|weight| i8::try_from(weight >> coarseness).is_ok());
        let coarseness =
            (0..MAX_COARSENESS).find(|&coarseness| fits(coarseness)).unwrap_or(MAX_COARSENESS);
        let mut bytes = Vec::with_capacity(Self::MAX_BYTES);
        bytes.push(match weights.len() as u8 {
            0 if model.accumulates => DELTA,
            0 => LEVEL,
            order => LINEAR + 8 * coarseness as u8 + order - 1,
        });
        if model.shift > 0 {
            bytes[0] |= SHIFTED;
            bytes.push(model.shift as u8);
        }
        bytes.extend(integer(model.base));
        bytes.extend(weights.iter().map(|weight| (weight >> coarseness) as u8));
        bytes.push(model.parameter);
        bytes.extend((words as u16).to_le_bytes());
        bytes
    }

    pub(super) fn read<T: Integer>(fields: &mut Fields<'_>) -> Checked<Self> {
        let [tag] = fields.array()?;
        let (order, coarseness) = match (tag, tag & !SHIFTED) {
            (RAW, _) => return Ok(Self::Raw),
            (CONSTANT, _) => return fields.value::<T>().map(|value| Self::Constant(value.into())),
            (_, LEVEL | DELTA) => (0, 0),
            (_, kind @ LINEAR..64) => (kind % 8 + 1, (kind - LINEAR) / 8),
            _ => return Err(Flaw::Invalid("has a stream of an unknown kind")),
        };
        let [shift] = if tag & SHIFTED != 0 { fields.array()? } else { [0] };
        let base = fields.value::<T>()?.into();
        let mut weights = [0; MAX_ORDER];
        for (weight, &byte) in weights.iter_mut().zip(fields.take(order.into())?) {
            *weight = i16::from(byte as i8) << coarseness;
        }
        let [parameter] = fields.array()?;
        let is_valid = u32::from(shift) < T::BITS && u32::from(parameter) <= T::MAX_K + 1;
        require(is_valid, "has a stream with an invalid shift or parameter")?;
        let accumulates = tag & !SHIFTED != LEVEL;
        let model = Model { accumulates, base, shift: shift.into(), weights, parameter };
        Ok(Self::Coded(model, fields.u16()?.into()))
    }
}

/// Writes the differences between the partitions' parameters, then the zigzag `values`. Returns the
/// number of words written.
pub(super) fn write<T: Integer>(
    parameters: &[u8],
    values: &[T],
    out: &mut [u8],
    kernel: Kernel,
) -> usize {
    let mut writer = Writer::new(out);
    writer.put_code(0, 0);
    for pair in parameters.windows(2) {
        writer.put_code(zigzag(i16::from(pair[1]) - i16::from(pair[0])), 0);
    }
    for _ in parameters.len()..padded(parameters.len()) {
        writer.put_code(0, 0);
    }
    kernel.pack_partitions(writer, parameters, values).div_ceil(32)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::coding::model::{PARTITION, read_stream};
    use crate::coding::rice::Word;
    use crate::kernels::Group;

    /// Properties that the streams of a test group share. They decide which path a kernel takes.
    struct Style {
        parameters: std::ops::RangeInclusive<u8>,
        escape_one_in: u16,
    }

    /// Any model and any codes, not only those that the encoder would choose.
    fn random_stream<T: Integer>(
        rng: &mut Rng,
        length: usize,
        style: &Style,
    ) -> (Model, Vec<Word>) {
        let parameters: Vec<_> = (0..length.div_ceil(PARTITION))
            .map(|_| rng.u8(style.parameters.clone()) * rng.u8(0..3).min(1))
            .collect();
        let bits = |rng: &mut Rng, at: usize| {
            (u32::from(parameters[at / PARTITION]) + rng.u32(..3)).min(T::BITS)
        };
        let value = |at| {
            let bits = if rng.u16(..style.escape_one_in) == 0 { T::BITS } else { bits(rng, at) };
            T::wrap(rng.u64(..).unbounded_shr(64 - bits) as i64)
        };
        let values: Vec<_> = (0..padded(length)).map(value).collect();
        let mut out = vec![0; 10 * padded(length) + 200];
        let words = write(&parameters, &values, &mut out, Kernel::available()[0]);
        for kernel in Kernel::available() {
            let mut again = vec![0; out.len()];
            write(&parameters, &values, &mut again, kernel);
            assert!(again[..4 * words] == out[..4 * words], "{kernel:?}");
        }
        if rng.u8(..40) == 0 {
            out[rng.usize(..4 * words)] ^= 1 << rng.u8(..8);
        }
        let order = rng.usize(..=MAX_ORDER);
        let model = Model {
            accumulates: rng.bool(),
            base: rng.i64(..),
            shift: rng.u32(..T::BITS),
            weights: std::array::from_fn(|age| if age < order { rng.i16(-1024..=1016) } else { 0 }),
            parameter: parameters[0],
        };
        (model, out.as_chunks().0[..words].to_vec())
    }

    #[test]
    fn every_kernel_decodes_as_the_scalar_reader_does() {
        for bytes in [1, 2, 4, 8] {
            crate::coding::integer::with_integer!(bytes, compare_kernels());
        }
    }

    fn compare_kernels<T: Integer>() {
        for (kernel, seed) in
            Kernel::available().into_iter().flat_map(|k| (0..500).map(move |seed| (k, seed)))
        {
            let rng = &mut Rng::with_seed(seed);
            let length = rng.usize(1..700);
            let count = rng.usize(1..=kernel.group_size_for::<T>(3 * kernel.lanes()));
            let most = rng.u8(1..=T::MAX_K as u8 + 1);
            let style = Style {
                parameters: if rng.bool() { most } else { 0 }..=most,
                escape_one_in: [1, 3, 50, 2000, 2000][rng.usize(..5)],
            };
            let streams: Vec<_> =
                (0..count).map(|_| random_stream::<T>(rng, length, &style)).collect();
            let words: Vec<_> = streams.iter().flat_map(|(_, words)| words.clone()).collect();
            let mut group = Group::new(&words);
            let mut expected = vec![vec![T::default(); length]; count];
            expected[count - 1].truncate(rng.usize(1..=length));
            let mut found = expected.clone();

            let mut valid = true;
            let mut start = 0;
            for ((model, words), out) in streams.iter().zip(&mut expected) {
                valid &= read_stream(words, model, length, out).is_ok();
                group.push(start..start + words.len());
                start += words.len();
            }
            let lanes =
                streams.iter().zip(&mut found).map(|((model, _), out)| (*model, &mut out[..]));
            let outcome = kernel.decode_streams(&group, length, &mut lanes.collect::<Vec<_>>());
            assert_eq!(outcome.is_ok(), valid, "{kernel:?}, seed {seed}");
            assert!(!valid || found == expected, "{kernel:?}, seed {seed}");
        }
    }
}
