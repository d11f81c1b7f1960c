//! The gaps transform, for fill values, zero suppression and runs. Stretches of one value are left
//! out, and only their lengths are stored.
//!
//! A gap holds a fixed value, or repeats the value before it.

use super::entropy;
use super::nesting::{Decoder, Encoder};
use super::probe::{Meter, Probe, STRETCH, log2, stretch_starts};
use crate::adaptive::bytes::{Checked, require};
use crate::adaptive::preprocess::Preprocessor;
use crate::adaptive::series::{Series, mode};
use crate::base::error::Result;
use crate::base::scratch::with_values;
use crate::coding::integer::Integer;

#[derive(Clone, Copy)]
enum Gap<T> {
    Of(T),
    Repeats,
}

impl<T: Integer> Gap<T> {
    #[inline(always)]
    fn value(self, before: T) -> T {
        if let Self::Of(fill) = self { fill } else { before }
    }
}

/// How often a value is in the sample, and how often twice in a row.
#[inline(always)]
fn occurrences<T: Integer>(probe: &Probe<'_, T>, fill: T) -> (usize, usize) {
    let mut all = 0;
    let mut doubled = 0;
    for window in probe.windows() {
        let mut once = 0_u8;
        let mut twice = 0_u8;
        for (&first, &second) in window.iter().zip(&window[1..]) {
            once += u8::from(first == fill);
            twice += u8::from((first == fill) & (second == fill));
        }
        all += usize::from(once);
        doubled += usize::from(twice);
    }
    (all, doubled)
}

/// The value that most often comes three times in a row, by a majority vote.
#[inline(always)]
fn most_repeated<T: Integer>(probe: &Probe<'_, T>) -> T {
    let mut leader = probe.values[0];
    let mut lead = 0_u32;
    for window in probe.windows() {
        for at in [8, 40] {
            if window[at - 1] == window[at] && window[at] == window[at + 1] {
                leader = if lead == 0 { window[at] } else { leader };
                lead = if window[at] == leader { lead + 1 } else { lead - 1 };
            }
        }
    }
    leader
}

/// The least and the greatest value in the sample. To compare them as unsigned, pass the sign bit
/// as `flip`.
#[inline(always)]
fn extremes<T: Integer>(probe: &Probe<'_, T>, flip: T) -> [T; 2] {
    let mut low = probe.values[0] ^ flip;
    let mut high = low;
    for window in probe.windows() {
        for &value in &window[1..] {
            low = low.min(value ^ flip);
            high = high.max(value ^ flip);
        }
    }
    [low ^ flip, high ^ flip]
}

/// The likeliest fill value, with its count in the sample. That is the most repeated value or, in
/// the early pass, a frequent minimum or maximum.
#[inline(always)]
fn likely_fill<T: Integer>(probe: &Probe<'_, T>, is_early: bool) -> Option<(usize, T)> {
    let mut best = None;
    if probe.still > if is_early { probe.differences / 2 } else { 0 } {
        let fill = most_repeated(probe);
        let (count, doubled) = occurrences(probe, fill);
        let is_common = 2 * doubled > count || 2 * count > probe.differences;
        let stands_out = if is_early { is_overwhelming(count, probe) } else { is_common };
        best = stands_out.then_some((count, fill));
    }
    for flip in [T::default(), T::saturate(i64::MIN)].into_iter().filter(|_| is_early) {
        let [low, high] = extremes(probe, flip);
        for fill in [low, high] {
            best = best.max(Some((occurrences(probe, fill).0, fill)));
        }
        // Values of one sign have the same extremes when they are taken as unsigned.
        if low ^ high >= T::default() {
            break;
        }
    }
    best.filter(|&(count, _)| count >= (probe.differences / 100).max(8))
}

/// The bits for each value that this transform would take.
fn rate<T: Integer>(probe: &Probe<'_, T>, gap: Gap<T>) -> Result<f64> {
    let flat = Preprocessor::new(
        Series { element: probe.hints.element, stream_length: STRETCH, row: 1 },
        0,
        false,
    );
    let mut meter = Meter::new(probe.kernel)?;
    let mut bits = 0.0;
    let mut runs = 0_u32;
    let mut kept = 0;
    let mut total = 0;
    for start in stretch_starts(probe.values.len()) {
        let stretch = &probe.values[start..probe.values.len().min(start + STRETCH)];
        let mut rest = [T::default(); STRETCH];
        let mut ordered = [T::default(); STRETCH];
        let mut len = 0;
        let mut was_gap = false;
        for pair in stretch.windows(2) {
            let is_gap = pair[1] == gap.value(pair[0]);
            rest[len] = pair[1];
            len += usize::from(!is_gap);
            runs += u32::from(is_gap && !was_gap);
            was_gap = is_gap;
        }
        flat.load(bytemuck::cast_slice(&rest), 0, &mut ordered[..len], probe.kernel);
        bits += meter.bits(&ordered[..len]);
        kept += len;
        total = total + stretch.len() - 1;
    }
    // The estimate assumes that the lengths have a geometric distribution.
    let length_bits = |sum: usize| {
        let mean = sum as f64 / f64::from(runs.max(1));
        if mean > 1.0 {
            1.05 * (mean * log2(mean) - (mean - 1.0) * log2(mean - 1.0)).min(log2(mean) + 1.5)
        } else {
            0.0
        }
    };
    Ok((bits + f64::from(runs) * (length_bits(kept) + length_bits(total - kept))) / total as f64)
}

/// Whether the gaps cover so much that too few values are left in the sample
/// to estimate their size.
fn is_overwhelming<T>(count: usize, probe: &Probe<'_, T>) -> bool {
    16 * count > 15 * probe.differences
}

fn choose<T: Integer>(probe: &Probe<'_, T>, is_early: bool) -> Result<Option<Gap<T>>> {
    let fill = probe.kernel.vectorise_lightly(
        #[inline(always)]
        || likely_fill(probe, is_early),
    );
    let repeats = (if is_early {
        is_overwhelming(probe.still, probe)
    } else {
        4 * probe.still > probe.differences
    })
    .then_some((probe.still, Gap::Repeats));
    let candidates = [fill.map(|(count, fill)| (count, Gap::Of(fill))), repeats];
    if let Some((_, gap)) =
        candidates.iter().flatten().find(|(count, _)| is_overwhelming(*count, probe))
    {
        return Ok(Some(*gap));
    }
    let mut best = None;
    let mut least = f64::INFINITY;
    for (_, gap) in candidates.into_iter().flatten() {
        // The entropy coder is much faster than gaps, so it wins a close comparison.
        least = least
            .min(0.98 * probe.rate()?)
            .min(0.9 * entropy::rate(probe).unwrap_or(f64::INFINITY));
        let rate = rate(probe, gap)?;
        if rate < least {
            best = Some(gap);
            least = rate;
        }
    }
    Ok(best)
}

/// The length of the run of `value` with which `values` starts.
#[inline(always)]
fn run_of<T: Integer>(value: T, values: &[T]) -> usize {
    let is_all = |window: &&[T; 32]| window.iter().fold(true, |all, &each| all & (each == value));
    let whole = if values.get(1) == Some(&value) {
        32 * values.as_chunks().0.iter().take_while(is_all).count()
    } else {
        0
    };
    whole + values[whole..].iter().take_while(|&&each| each == value).count()
}

/// Writes the transform if it pays. The selector calls this twice. The early pass takes only clear
/// cases and fill values, which would mislead the other transforms' estimates.
pub(super) fn encode<T: Integer>(
    encoder: &mut Encoder<'_, '_>,
    probe: &Probe<'_, T>,
    is_early: bool,
) -> Result<bool> {
    let Some(gap) =
        probe.hints.allows(mode::GAPS).then(|| choose(probe, is_early)).transpose()?.flatten()
    else {
        return Ok(false);
    };
    let values = probe.values;
    let first = gap.value(probe.values[0]);
    let most = values.len() / 2 + 2;
    with_values(2 * most, |lengths: &mut [i32]| {
        with_values(values.len(), |kept: &mut [T]| {
            let (gap_lengths, kept_lengths) = lengths.split_at_mut(most);
            let mut at = 0;
            let mut before = first;
            let mut runs = 0;
            let mut count = 0;
            probe.kernel.vectorise_lightly(
                #[inline(always)]
                || {
                    while at < values.len() {
                        let skipped = run_of(gap.value(before), &values[at..]);
                        let start = at + skipped;
                        at = start;
                        while at < values.len() && values[at] != gap.value(before) {
                            before = values[at];
                            kept[count] = values[at];
                            at += 1;
                            count += 1;
                        }
                        gap_lengths[runs] = skipped as i32;
                        kept_lengths[runs] = (at - start) as i32;
                        runs += 1;
                    }
                },
            );
            encoder.sink.put(&[mode::GAPS, matches!(gap, Gap::Repeats).into()])?;
            encoder.sink.value(first)?;
            encoder.sink.count(runs)?;
            let flat_hints = probe.hints.flat();
            for lengths in [&gap_lengths[..runs], &kept_lengths[..runs]] {
                encoder.series(lengths, flat_hints.of::<i32>().without(&[mode::GAPS]))?;
            }
            // The remaining values may have a second fill value, or runs. That is not tried if this
            // pass removed little.
            let is_much_left = 4 * count > 3 * values.len();
            encoder.series(
                &kept[..count],
                if is_much_left { flat_hints.without(&[mode::GAPS]) } else { flat_hints },
            )
        })?
    })??;
    Ok(true)
}

pub(super) fn decode<T: Integer>(decoder: &mut Decoder<'_>, values: &mut [T]) -> Checked<()> {
    let repeats = decoder.fields.flag()?;
    let mut fill = decoder.fields.value::<T>()?;
    let runs = decoder.fields.count(1..=values.len())?;
    decoder.with_values(2 * runs, |decoder, lengths: &mut [i32]| {
        let (gap_lengths, kept_lengths) = lengths.split_at_mut(runs);
        decoder.integers(gap_lengths)?;
        decoder.integers(kept_lengths)?;
        let [skipped, count] = [&gap_lengths, &kept_lengths]
            .map(|all| all.iter().map(|&length| u64::from(length as u32)).sum::<u64>());
        require(skipped + count == values.len() as u64, "has gaps that do not fill it")?;
        decoder.with_values(count as usize, |decoder, kept: &mut [T]| {
            decoder.elements(kept)?;
            let mut at = 0;
            let mut used = 0;
            decoder.kernel.vectorise_lightly(
                #[inline(always)]
                || {
                    for (&skipped, &count) in gap_lengths.iter().zip(&*kept_lengths) {
                        let skipped = skipped as usize;
                        let count = count as usize;
                        // A short run is written as a fixed 32 values, which is faster. The excess
                        // is overwritten next.
                        match values[at..].first_chunk_mut::<32>() {
                            Some(window) if skipped <= 32 => *window = [fill; 32],
                            _ => values[at..][..skipped].fill(fill),
                        }
                        at += skipped;
                        match (values[at..].first_chunk_mut::<8>(), kept[used..].first_chunk()) {
                            (Some(window), Some(next)) if count <= 8 => *window = *next,
                            _ => values[at..][..count].copy_from_slice(&kept[used..][..count]),
                        }
                        at += count;
                        used += count;
                        if repeats && count > 0 {
                            fill = kept[used - 1];
                        }
                    }
                },
            );
            Ok(())
        })
    })
}
