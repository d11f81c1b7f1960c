//! Finds the gain and the offset in a sample of floats, if they have any.

use super::line::{Line, to_float};
use crate::adaptive::sampling::starts;
use crate::base::error::Result;
use crate::base::memory::with_capacity;
use crate::coding::integer::Integer;

const RUN: usize = 32;

/// A length, and a bound on its error.
#[derive(Clone, Copy)]
struct Rough(f64, f64);

impl Rough {
    /// The nearest whole number of `unit` in this length, and the remainder.
    fn divide(self, unit: Self) -> (f64, Self) {
        let times = (self.0 / unit.0).round();
        (times, Self((self.0 - times * unit.0).abs(), self.1 + times * unit.1))
    }
}

/// Each division at least halves the unit, and a double has fewer digits than this.
const MOST_DIVISIONS: usize = 128;

/// The greatest common divisor of inexact lengths, by Euclid's algorithm with error bounds. The
/// result is as precise as the longest length whose multiple could be determined.
fn common_unit(ascending: &[f64], error: f64, mut unit: Rough) -> Option<Rough> {
    // An overflow gives NaN, which passes none of the tests that end these loops.
    let mut divisions = 0..MOST_DIVISIONS + ascending.len();
    for &length in ascending {
        let length = Rough(length, error);
        loop {
            divisions.next()?;
            if unit.0 < 4.0 * unit.1 {
                return None;
            }
            let (times, mut rest) = length.divide(unit);
            if 4.0 * rest.1 > unit.0 {
                return Some(unit);
            } else if rest.0 <= rest.1 {
                if times * unit.1 > error {
                    unit = Rough(length.0 / times, error / times);
                }
                break;
            }
            while rest.0 > rest.1 {
                divisions.next()?;
                (unit, rest) = (rest, unit.divide(rest).1);
            }
        }
    }
    Some(unit)
}

pub(super) fn line<T: Integer>(values: &[T]) -> Result<Option<Line>> {
    let runs = starts(values.len(), RUN, (values.len() / (32 * RUN)).clamp(3, 12));
    let mut sample = with_capacity(12 * RUN)?;
    sample.extend(
        runs.flat_map(|start| &values[start..][..RUN])
            .filter(|&&value| to_float(value).is_finite()),
    );
    let is_whole = |&&value: &&T| f64::from(to_float(value) as i32) == to_float(value);
    if 8 * sample.iter().filter(is_whole).count() > 7 * sample.len() {
        return Ok(Some(Line { divides: false, gain: 1.0, offset: 0.0 }));
    }
    // The largest values are dropped, since a huge fill value would dominate the fit.
    sample.sort_unstable_by_key(|&value| value & T::saturate(i64::MAX));
    sample.truncate(sample.len() - sample.len() / 16);
    let mut points = with_capacity(sample.len())?;
    let mut lengths = with_capacity(sample.len())?;
    points.extend(sample.iter().map(|&value| to_float(value)));
    let precision = if T::BITS == 32 { f32::EPSILON.into() } else { f64::EPSILON };
    let error = 2.0 * precision * points.last().map_or(0.0, |largest| largest.abs());
    points.sort_unstable_by(f64::total_cmp);
    points.dedup();
    if points.len() < 8 {
        return Ok(None);
    }

    // The unit is estimated from the gaps between neighbours, and refined with ever longer
    // distances to the middle value.
    lengths.extend(points.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > error));
    lengths.sort_unstable_by(f64::total_cmp);
    let rough =
        lengths.first().and_then(|&least| common_unit(&lengths, error, Rough(least, error)));
    let Some(rough) = rough else { return Ok(None) };
    let middle = points[points.len() / 2];
    lengths.clear();
    lengths.extend(points.iter().map(|point| (point - middle).abs()));
    lengths.sort_unstable_by(f64::total_cmp);
    let Some(unit) = common_unit(&lengths, error, rough) else { return Ok(None) };

    let fitted = least_squares(&points, middle, unit.0);
    let is_near = |&&point: &&f64| {
        Rough((point - fitted.offset).abs(), 0.0).divide(Rough(fitted.gain, 0.0)).1.0 <= error
    };
    if 8 * points.iter().filter(is_near).count() < 7 * points.len() {
        return Ok(None);
    }
    Ok(most_exact(&sample, fitted))
}

fn least_squares(points: &[f64], middle: f64, unit: f64) -> Line {
    // The least-squares fit is made on the residuals of the rough line,
    // so that the sums lose no precision.
    let pairs = points.iter().map(|point| {
        let count = ((point - middle) / unit).round();
        (count, point - middle - count * unit)
    });
    let len = points.len() as f64;
    let (count, rest) =
        pairs.clone().fold((0.0, 0.0), |(a, b), (count, rest)| (a + count / len, b + rest / len));
    let (spread, lean) = pairs.fold((0.0, 0.0), |(a, b), (x, y)| {
        (a + (x - count) * (x - count), b + (x - count) * (y - rest))
    });
    Line {
        divides: false,
        gain: unit + lean / spread,
        offset: middle + (rest - count * lean / spread),
    }
}

/// Of the fitted line and nearby lines with rounder numbers,
/// the one that gives the most values exactly.
fn most_exact<T: Integer>(sample: &[T], fitted: Line) -> Option<Line> {
    let largest = to_float(sample[sample.len() - 1]);
    let through_zero = |gain| Line { divides: false, gain, offset: 0.0 };
    let gain = largest / (largest / fitted.gain).round();
    let lines = [
        Line { divides: true, gain: (1.0 / gain).round(), offset: 0.0 },
        fitted,
        through_zero(fitted.gain),
        through_zero(gain.next_down()),
        through_zero(gain.next_up()),
        through_zero((fitted.gain as f32).into()),
        through_zero(gain),
    ];
    let error_bits = |line: &Line| {
        let mut counts = [0; 12 * RUN];
        let mut corrections = [T::default(); 12 * RUN];
        line.count(sample, &mut counts);
        corrections[..sample.len()].copy_from_slice(sample);
        line.apply(&counts[..sample.len()], 0, &mut corrections, T::minus);
        corrections[..sample.len()]
            .iter()
            .copied()
            .map(crate::adaptive::transforms::probe::magnitude)
            .sum::<u32>()
    };
    // On a tie the last line wins. Lines that divide come first,
    // because they are the slowest to decode.
    lines
        .into_iter()
        .rev()
        .filter(|line| line.is_valid::<T>() && line.gain != 0.0)
        .min_by_key(error_bits)
}
