//! Integers on an even grid that is too large for a table: quotients, and remainders.

use super::nesting::{Decoder, Encoder};
use super::probe::Probe;
use crate::adaptive::bytes::Checked;
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;

fn gcd(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

/// The grid of most windows of the sample, and a value on it. Streams find powers of two unaided.
fn grid<T: Integer>(probe: &Probe<'_, T>) -> Option<(u64, T)> {
    let mut leader = (1, T::default());
    let mut lead = 0;
    let mut windows = 0;
    for window in probe.windows().take(8) {
        let mut grid = 0;
        for pair in window.windows(2) {
            grid = gcd(Into::<i64>::into(pair[1].minus(pair[0])).unsigned_abs(), grid);
            if grid.is_power_of_two() {
                break;
            }
        }
        windows += 1;
        (leader, lead) = if lead == 0 || grid == leader.0 {
            ((grid, window[0]), lead + 1)
        } else {
            (leader, lead - 1)
        };
    }
    (2 * lead >= windows && leader.0 > 2 && !leader.0.is_power_of_two()).then_some(leader)
}

pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
) -> Result<bool> {
    let Probe { values, hints, .. } = *probe;
    if !hints.allows(mode::MULTIPLES)
        || hints.element.is_float()
        || 16 * probe.least > probe.still + probe.steps / 16
    {
        return Ok(false);
    }
    let Some((grid, anchor)) = grid(probe) else { return Ok(false) };
    // Exact division is a multiplication by the odd part's inverse. Off the grid it gives
    // nonsense, which still decodes, since the remainders make up for anything.
    let shift = grid.trailing_zeros();
    let odd = grid >> grid.trailing_zeros();
    let inverse = (0..6).fold(odd, |inverse, _| {
        inverse.wrapping_mul(2_u64.wrapping_sub(odd.wrapping_mul(inverse)))
    });
    let grid = T::wrap(grid as i64);
    let inverse = T::wrap(inverse as i64);
    with_values(2 * values.len(), |both: &mut [T]| {
        let (quotients, remainders) = both.split_at_mut(values.len());
        probe.kernel.vectorise_lightly(
            #[inline(always)]
            || {
                for ((quotient, remainder), value) in
                    quotients.iter_mut().zip(&mut *remainders).zip(values)
                {
                    *quotient = value.minus(anchor).times(inverse) >> shift;
                    *remainder = value.minus(quotient.times(grid));
                }
            },
        );
        if probe.rate_of(quotients)? + probe.rate_of(remainders)? >= 0.96 * probe.rate()? {
            return Ok(false);
        }
        let inner = hints.without(&[mode::MULTIPLES]);
        encoder.sink.put(&[mode::MULTIPLES])?;
        encoder.sink.value(grid)?;
        encoder.series(quotients, inner)?;
        encoder.series(remainders, inner).map(|()| true)
    })?
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let grid = decoder.fields.value::<T>()?;
    decoder.with_values(values.len(), |decoder, quotients: &mut [T]| {
        decoder.integers(quotients)?;
        decoder.integers(values)?;
        decoder.kernel.vectorise_lightly(
            #[inline(always)]
            || {
                for (value, quotient) in values.iter_mut().zip(&*quotients) {
                    *value = value.plus(quotient.times(grid));
                }
            },
        );
        Ok(())
    })
}
