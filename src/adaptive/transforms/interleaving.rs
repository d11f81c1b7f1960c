//! Finds channels that are interleaved in a flat array, such as I/Q or a digitiser's raw stream.

use super::columns::{FEWEST_ROWS, is_nearer};
use super::nesting::Hints;
use super::probe::{STRETCH, magnitude, rate};
use crate::adaptive::element::Element;
use crate::adaptive::preprocess::Preprocessor;
use crate::adaptive::sampling::starts;
use crate::adaptive::series::Series;
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;
use crate::kernels::Kernel;

const MOST_CHANNELS: usize = 64;
const RUN: usize = 64;
/// The most channels that are searched for.
/// Counts above `MOST_CHANNELS` get a faster, rougher search.
const MOST_IN_AN_ARRAY: usize = 1 << 14;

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
    let flat = Preprocessor::new(Series { element, stream_length: RUN, row: 1 }, 0, false);
    let (near, is_white) = kernel.vectorise_lightly(
        #[inline(always)]
        || nearest_lag::<T>(flat, data, kernel),
    );
    let is_period =
        |count: &usize| *count > 1 && is_nearer::<T>(element, *count, data, 1.0, kernel);
    let mut count = Some(near).filter(is_period);
    if count.is_none() && is_white {
        count = far_lag::<T>(flat, data, kernel)?.filter(is_period);
    }
    let Some(count) = count else { return Ok(None) };
    // A periodic signal also repeats, but the streams' predictors handle that well. Only trial
    // coding tells it from interleaved channels.
    let len = count * (total / count).min(4 * STRETCH).min((1 << 20) / count);
    with_values(2 * len, |both: &mut [T]| {
        let (values, transposed) = both.split_at_mut(len);
        flat.load(data, (total - len) / 2, values, kernel);
        kernel.transpose(values, count, transposed);
        let hints = Hints::new(element, 1).flat().of::<T>();
        Ok((rate(transposed, hints, kernel)? < 0.9 * rate(values, hints, kernel)?).then_some(count))
    })?
}

/// The lag at which values differ least. Multiples of the true lag do about as well, so the
/// smallest wins. Also returns whether neighbours are hardly closer than other values, as happens
/// with many unrelated channels.
#[inline(always)]
fn nearest_lag<T: Integer>(flat: Preprocessor, data: &[u8], kernel: Kernel) -> (usize, bool) {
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
    let lag = 1 + bits.iter().position(|&bits| bits <= least + count / 2).unwrap_or(0);
    (lag, bits[0] + count > bits[MOST_CHANNELS - 1] && bits[0] > 4 * count)
}

/// The first distance over [`MOST_CHANNELS`] at which a short pattern of values nearly repeats.
fn far_lag<T: Integer>(flat: Preprocessor, data: &[u8], kernel: Kernel) -> Result<Option<usize>> {
    const PATTERN: usize = 16;
    let total = data.len() / size_of::<T>();
    let lags = (total / FEWEST_ROWS).min(MOST_IN_AN_ARRAY) + 1;
    with_values(2 * lags + PATTERN, |both: &mut [T]| {
        let (misfits, values) = both.split_at_mut(lags);
        flat.load(data, total / 2, values, kernel);
        kernel.vectorise_lightly(
            #[inline(always)]
            || {
                // ORing the differences gives the bits of the largest, which is enough to rank them.
                misfits.fill(T::default());
                for (at, value) in values[..PATTERN].iter().enumerate() {
                    for (misfit, later) in misfits.iter_mut().zip(&values[at..]) {
                        *misfit = *misfit | later.minus(*value).zigzag();
                    }
                }
                let far = misfits.get(MOST_CHANNELS + 1..)?;
                let least = far.iter().map(|misfit| misfit.unsigned()).min()?;
                let limit = least.checked_next_power_of_two()?.checked_mul(2)?;
                let position = || far.iter().position(|misfit| misfit.unsigned() < limit);
                (misfits[1].unsigned() / 2 >= limit)
                    .then(position)?
                    .map(|at| at + MOST_CHANNELS + 1)
            },
        )
    })
}
