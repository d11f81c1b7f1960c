//! The multiples transform, for integers on an even grid with too many points for a dictionary. It
//! stores quotients and remainders.

use super::nesting::{Decoder, Encoder};
use super::probe::Probe;
use crate::adaptive::bytes::Checked;
use crate::adaptive::series::mode;
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::integer::{Integer, trailing_zeros};

fn gcd(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

/// The grid spacing that most windows of the sample share, and one value on that grid. Powers of
/// two are left out, because streams remove constant low bits themselves.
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

/// A power of two that divides all but a few differences, and one value on that grid. A stream
/// removes such a factor itself only if all its values have it,
/// which a counter in each row prevents.
fn grid_with_exceptions<T: Integer>(probe: &Probe<'_, T>) -> Option<(u64, T)> {
    const MOST_SCANNED: usize = 1 << 14;
    let Probe { values, hints, kernel, .. } = *probe;
    let low_zeros = |window: &[T]| {
        trailing_zeros(window.iter().fold(T::default(), |all, each| all | each.minus(window[0])))
    };
    let windows = probe.windows().take(8).map(|window| (low_zeros(window), window[0]));
    let (shift, anchor) = windows.filter(|each| each.0 < T::BITS).max_by_key(|each| each.0)?;
    if shift < 2 || 2 * probe.still > probe.differences {
        return None;
    }
    // Exceptions usually come once in each row.
    // The sample may miss them all, but two whole rows cannot.
    let len = hints.row.saturating_mul(2).clamp(1024, MOST_SCANNED).min(values.len());
    let scanned = &values[(values.len() - len) / 2..][..len];
    let low_bits = T::wrap(((1_u64 << shift) - 1) as i64);
    let is_off = |value: &T| u32::from(value.minus(anchor) & low_bits != T::default());
    let exceptions = kernel.vectorise_lightly(
        #[inline(always)]
        || scanned.iter().map(is_off).sum::<u32>(),
    );
    (1..=len / 64).contains(&(exceptions as usize)).then_some((1 << shift, anchor))
}

pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
) -> Result<bool> {
    let Probe { values, hints, .. } = *probe;
    let is_coarse = 16 * probe.least <= probe.still + probe.differences / 16;
    if !hints.allows(mode::MULTIPLES) || hints.element.is_float() || !(is_coarse || probe.shift > 1)
    {
        return Ok(false);
    }
    let found = is_coarse.then(|| grid(probe)).flatten().or_else(|| grid_with_exceptions(probe));
    let Some((grid, anchor)) = found else { return Ok(false) };
    // Trial coding is skipped for a power of two, since its stretches are too short to contain the
    // rare exceptions that make this transform pay.
    let needs_trial = !grid.is_power_of_two();
    // Exact division is a shift and a multiplication by the modular inverse of the odd part. For a
    // value off the grid the quotient is meaningless, but the remainder still corrects it.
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
        if needs_trial
            && probe.rate_of(quotients)? + probe.rate_of(remainders)? >= 0.96 * probe.rate()?
        {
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
