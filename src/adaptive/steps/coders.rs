//! Steps that a sample can only suggest. Each is tried on the whole series, and replaces what the
//! usual steps or Rice codes made of it only if it is clearly smaller.

use super::nesting::{Encoder, Hints};
use super::probe::Probe;
use super::sample::{Bits, Sample};
use super::{bins, columns, fields, planes, scale};
use crate::adaptive::bytes::Sink;
use crate::adaptive::series::{Series, mode};
use crate::base::error::{ErrorKind, Result};
use crate::base::scratch::Scratch;
use crate::coding::integer::{Integer, trailing_zeros};

/// The most that a rival may take of the leader's bytes. It is slower, and may need version 3.
const MARGIN: f64 = 0.97;
/// The bytes that it must save beyond that, so that a trifle does not cost a chunk its version.
const LEAST_SAVING: f64 = 64.0;

/// The place in the output where a series starts, and the version that was needed until then.
#[derive(Clone, Copy)]
pub(super) struct Start {
    at: usize,
    version: u8,
}

impl Start {
    pub(super) fn here(encoder: &mut Encoder<'_, '_>) -> Self {
        Self { at: encoder.sink.written().len(), version: encoder.version }
    }

    /// What has been written since.
    fn body<'a>(self, encoder: &'a mut Encoder<'_, '_>) -> &'a [u8] {
        &encoder.sink.written()[self.at..]
    }

    /// Puts what `write` writes in the place of the body, if it is clearly smaller. It does not
    /// try unless the `estimate` of its bits is smaller too.
    fn offer(self, encoder: &mut Encoder<'_, '_>, estimate: f64, write: Write<'_>) -> Result<()> {
        let bytes = self.body(encoder).len() as f64 - LEAST_SAVING;
        if estimate / 8.0 >= (1.0 + MARGIN) / 2.0 * bytes {
            return Ok(());
        }
        let mut room = Scratch::new((MARGIN * bytes) as usize)?;
        let mut sink = Sink::new(&mut room);
        let mut trial = encoder.aside(&mut sink, self.version);
        match write(&mut trial) {
            Ok(true) => {
                encoder.version = trial.version;
                encoder.sink.truncate(self.at);
                encoder.sink.put(sink.written())
            }
            Err(error) if error.kind() != ErrorKind::Capacity => Err(error),
            _ => Ok(()),
        }
    }
}

type Write<'a> = &'a dyn Fn(&mut Encoder<'_, '_>) -> Result<bool>;

/// Lets the rivals try the series that begins at `start`. False means that nothing stands there,
/// and Rice codes are still to be written.
pub(super) fn challenge<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    start: Start,
    probe: &Probe<'_, T>,
    series: Series,
) -> Result<bool> {
    let Probe { values, hints, kernel, .. } = *probe;
    let data: &[u8] = bytemuck::cast_slice(values);
    let total = values.len() as f64;
    // The entropy step already gives each byte its own frequency.
    if const { T::BITS == 8 } || (T::BITS == 16 && !bins::looks_irregular(probe)) {
        return Ok(!start.body(encoder).is_empty());
    }
    if start.body(encoder).is_empty() {
        encoder.rice_codes::<T>(series, data)?;
    }

    let leader = start.body(encoder)[0];
    let Hints { element, row, .. } = hints;
    if hints.allows(mode::COLUMNS) && values.len().is_multiple_of(row) {
        // A few columns may be different quantities, such as a point's coordinates.
        let may_be_record = T::BITS > 16 && row <= 4 && !hints.is_within_step;
        if may_be_record
            && hints.allows(mode::FIELDS)
            && columns::wins::<T>(element, row, data, kernel)
        {
            let elements = || std::iter::repeat_n((element, 1), row);
            let inner = Hints::new(element, 0).without(&[mode::FIELDS]);
            let bytes = row * size_of::<T>();
            start.offer(encoder, 0.0, &|to| {
                fields::write(to, data, bytes, &mut elements(), inner)
            })?;
        } else if leader != mode::COLUMNS
            && scale::has_a_gain_for_each_column::<T>(element, row, data)?
        {
            start.offer(encoder, 0.0, &|to| columns::write(to, values, hints))?;
        }
    }

    let sample = Sample::new(values, (values.len() / 8).clamp(256, 1024))?;
    let changed =
        sample.runs.as_flattened().iter().fold(0, |all, value| all | (value ^ sample.first));
    let shift = trailing_zeros(changed) % 64;
    let bits = Bits { lowest: shift, count: T::BITS - shift };
    let mut whole = bins::estimate(&sample, bits)?;
    // A close call is worth a larger sample, since the trial costs several times what Rice codes do.
    let ratio = whole.rate * total / (8 * start.body(encoder).len()) as f64;
    if values.len() >= 1 << 14 && (0.85..1.0).contains(&ratio) {
        whole = whole.again(&Sample::new(values, (values.len() / 8).min(8192))?, bits)?;
        // 16-bit data is mostly waveforms, whose users want speed.
        whole.rate *= if T::BITS == 16 { 1.03 } else { 1.015 };
    }
    // A float's sign changes often, and its exponent seldom.
    let changes = planes::Changes::count(&sample, T::BITS - u32::from(hints.element.is_float()));
    // Pieces of an inner step's numbers could nest past the decoder's bound on memory.
    if !hints.is_within_step && changes.look_packed() {
        let mut least = whole.rate;
        if hints.allows(mode::FIELDS) {
            let (sizes, rate) = planes::best_bytes(&sample, Bits { lowest: 0, count: T::BITS })?;
            if rate < 1.1 * least {
                least = least.min(rate);
                start.offer(encoder, rate * total, &|encoder| {
                    planes::encode(encoder, data, &sizes, hints.row)
                })?;
            }
        }
        // Both sides are decoded at full width, so a cut must gain more than whole bytes do.
        let (bit, rate) = changes.best_bit(&sample, T::BITS)?;
        if rate < 0.94 * least {
            start.offer(encoder, rate * total, &|encoder| {
                planes::encode_cut(encoder, values, hints, bit)
            })?;
        }
    }
    start.offer(encoder, whole.rate * total, &|encoder| bins::encode(encoder, values, whole))?;
    Ok(true)
}
