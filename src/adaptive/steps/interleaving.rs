//! Finds channels that are interleaved in a flat array, such as I/Q or a digitiser's raw stream.

use super::columns::{FEWEST_ROWS, is_nearer};
use super::nesting::Hints;
use super::probe::{STRETCH, magnitude, rate, starts};
use crate::adaptive::element::Element;
use crate::adaptive::series::Series;
use crate::adaptive::transform::Transform;
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use crate::kernels::Kernel;

const MOST_CHANNELS: usize = 64;
const RUN: usize = 64;

/// How many channels there seem to be, if coding each apart would be clearly smaller.
pub(super) fn channels<T: Integer>(
    element: Element,
    data: &[u8],
    kernel: Kernel,
) -> Result<Option<usize>> {
    let total = data.len() / size_of::<T>();
    if total < FEWEST_ROWS * MOST_CHANNELS {
        return Ok(None);
    }
    let flat = Transform::new(Series { element, stream_length: RUN, row: 1 }, 0, false);
    let count = kernel.vectorise_lightly(
        #[inline(always)]
        || nearest_lag::<T>(flat, data, kernel),
    );
    if count == 1 || !is_nearer::<T>(element, count, data, 1.0, kernel) {
        return Ok(None);
    }
    // A tone also repeats, but the streams predict it. Only a trial tells the two apart.
    let len = count * (total / count).min(4 * STRETCH);
    with_values(2 * len, |both: &mut [T]| {
        let (values, turned) = both.split_at_mut(len);
        flat.load(data, (total - len) / 2, values, kernel);
        kernel.transpose(values, count, turned);
        let hints = Hints::new(element, 1).flat().of::<T>();
        Ok((rate(turned, hints, kernel)? < 0.9 * rate(values, hints, kernel)?).then_some(count))
    })?
}

/// The distance at which values differ least. Its multiples do about as well, so the first wins.
#[inline(always)]
fn nearest_lag<T: Integer>(flat: Transform, data: &[u8], kernel: Kernel) -> usize {
    let total = data.len() / size_of::<T>();
    let mut bits = [0; MOST_CHANNELS];
    let mut count = 0;
    for start in starts(total, RUN + MOST_CHANNELS, (total >> 15).clamp(1, 8)) {
        let mut values = [T::default(); RUN + MOST_CHANNELS];
        flat.load(data, start, &mut values, kernel);
        for at in 0..RUN {
            for (bits, later) in bits.iter_mut().zip(&values[at + 1..][..MOST_CHANNELS]) {
                *bits += magnitude(later.minus(values[at]));
            }
        }
        count += RUN as u32;
    }
    let least = bits.into_iter().fold(u32::MAX, u32::min);
    1 + bits.iter().position(|&bits| bits <= least + count / 2).unwrap_or(0)
}
