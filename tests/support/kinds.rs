//! Seeded data of the kinds that the adaptive transforms are for.

use deltarice::adaptive::{Element, Layout};
use fastrand::Rng;

pub const ELEMENTS: [(Element, usize); 6] = [
    (Element::INT8, 1),
    (Element::INT16, 2),
    (Element::INT32, 4),
    (Element::INT64, 8),
    (Element::FLOAT32, 4),
    (Element::FLOAT64, 8),
];

/// Counts in rows of `row`, with some mixture of channels, correlation, gaps and runs.
fn counts(rng: &mut Rng, len: usize, row: usize) -> Vec<i64> {
    let noise = 1 << rng.u32(..20);
    let lag = [1, 1, row, 2 * row, 8 * row][rng.usize(..5)];
    let quiet = rng.u8(..4) == 0;
    let repeats = rng.u8(..5) == 0;
    let fills = rng.u8(..4) == 0;
    let share = rng.u8(..);
    let mut counts = Vec::with_capacity(len);
    for at in 0..len {
        let step =
            if quiet { i64::from(rng.u8(..) < share / 8) } else { rng.i64(0..noise) - noise / 2 };
        let value = at
            .checked_sub(lag)
            .map_or(rng.i64(0..64 * noise), |before: usize| counts[before] + step);
        counts.push(if repeats && at > 0 && rng.u8(..) < share { counts[at - 1] } else { value });
    }
    for run in counts.chunks_mut(rng.usize(1..40)).filter(|_| fills) {
        if rng.u8(..) < share {
            run.fill(i64::MAX);
        }
    }
    counts
}

/// Some are event data: bursts of times, flags, packed words, or a gain for each column.
fn numbers(rng: &mut Rng, len: usize, row: usize) -> (Element, Vec<u8>) {
    let (element, width) = ELEMENTS[rng.usize(..6)];
    let big_endian = rng.u8(..4) == 0;
    let grid = [1, 1, 12, 16, 1000][rng.usize(..5)];
    let gain = [1.0, 0.01, rng.f64(), 1e-30][rng.usize(..4)];
    let offset = [0.0, rng.f64()][rng.usize(..2)] * gain;
    let is_noise = rng.u8(..10) == 0;
    let events = rng.u8(..16);
    let bit = rng.u32(..8 * width as u32);
    let mut data = Vec::with_capacity(len * width);
    let mut time = 0_i64;
    for (at, count) in counts(rng, len, row).into_iter().enumerate() {
        time = time.wrapping_add(rng.i64(0..4) << if rng.u8(..5) == 0 { bit } else { 0 });
        let (count, gain) = match events {
            0 => (time, gain),
            1 => (count ^ i64::from(rng.u8(..9) == 0) << bit, gain),
            2 => (count ^ time << bit, gain),
            3 => (count, gain * (1.0 + 0.0137 * (at % row) as f64)),
            _ => (count, gain),
        };
        let float = if is_noise {
            rng.f64() - 0.5
        } else if count == i64::MAX {
            f64::NAN
        } else {
            count as f64 * gain + offset
        };
        let bits = match element {
            _ if rng.u16(..4000) == 0 => rng.u64(..),
            Element::FLOAT32 => (float as f32).to_bits().into(),
            Element::FLOAT64 => float.to_bits(),
            _ => count.wrapping_mul(grid) as u64,
        };
        let little = bits.to_le_bytes();
        let big = bits.to_be_bytes();
        data.extend(if big_endian { &big[8 - width..] } else { &little[..width] });
    }
    (if big_endian { element.big_endian() } else { element }, data)
}

/// Numbers or records, up to about `most` values.
pub fn case(rng: &mut Rng, most: usize) -> (Vec<u8>, Layout) {
    let row = rng.usize(1..=most.min(1 << rng.clone().u32(1..12)));
    let rows = rng.usize(1..=most / row);
    if rng.u8(..6) > 0 {
        let (element, data) = numbers(rng, rows * row, row);
        let shaped = Layout::new(element).with_row(row).with_frame(8 * row);
        return (data, if rng.u8(..5) == 0 { Layout::new(element) } else { shaped });
    }
    let counts: Vec<_> = (0..rng.usize(1..6)).map(|_| [1, 1, row][rng.usize(..3)]).collect();
    let columns: Vec<_> = counts.iter().map(|&count| numbers(rng, rows * count, count)).collect();
    let fields: Vec<_> =
        columns.iter().zip(&counts).map(|(column, &count)| (column.0, count)).collect();
    let record = |at: usize| {
        columns
            .iter()
            .flat_map(move |(_, data)| &data[at * data.len() / rows..][..data.len() / rows])
    };
    ((0..rows).flat_map(record).copied().collect(), Layout::of_fields(&fields))
}

/// The fewest bytes for which the entropy coder uses all its states. They take under 1000.
pub fn many_quiet_bytes() -> (Vec<u8>, Layout) {
    let mut rng = Rng::with_seed(0);
    let data = (0..8192).map(|_| 127 + u8::from(rng.u8(..9) == 0) - u8::from(rng.u8(..20) == 0));
    (data.collect(), Layout::new(Element::INT8))
}

/// Floats of which some are from `sentinels`, or at the edges of their type, at any scale.
pub fn extreme_floats(rng: &mut Rng, most: usize, sentinels: &[f64]) -> (Vec<u8>, Layout) {
    let is_double = rng.bool();
    let (largest, least) =
        if is_double { (f64::MAX, 5e-324) } else { (f32::MAX.into(), f32::from_bits(1).into()) };
    let edges = [largest, largest * rng.f64(), least, least * 1e6, 0.0, f64::INFINITY, f64::NAN];
    let mut pick = || {
        rng.choice(edges.iter().chain(sentinels).collect::<Vec<_>>()).unwrap()
            * [1.0, -1.0][rng.usize(..2)]
    };
    let odd = [pick(), pick(), pick()];
    let gain = [1.0, 0.01, least, least * 1e9, largest / 500.0, largest][rng.usize(..6)];
    let share = rng.u8(..);
    let is_on_grid = rng.bool();
    let row = rng.usize(1..=most / 2);
    let mut data = Vec::new();
    for _ in 0..row * rng.usize(1..=most / row) {
        let usual = if is_on_grid { rng.i32(-500..500).into() } else { rng.f64() - 0.5 };
        let value = if rng.u8(..) < share { odd[rng.usize(..3)] } else { usual * gain };
        match is_double {
            true => data.extend(value.to_le_bytes()),
            false => data.extend((value as f32).to_le_bytes()),
        }
    }
    let element = if is_double { Element::FLOAT64 } else { Element::FLOAT32 };
    (data, Layout::new(element).with_row(row))
}
