//! The options of the classic format, and their form as HDF5 `cd_values`.

use crate::base::error::{Error, Result};
use crate::coding::prefilter::Prefilter;
use crate::coding::split::{LANES, piece_length};

/// The value of `l` that asks for an automatic length when taps follow it. The dataset stores the
/// chosen length in its place.
const AUTOMATIC: i32 = -32025;

/// How a chunk is cut into independent segments: the option `l`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum SegmentLength {
    /// Chosen for speed when encoding, and found from the chunk when decoding.
    Automatic,
    /// The chunk is one segment: `l = -1`.
    WholeChunk,
    /// This many samples, usually one waveform. The last segment may be shorter.
    Samples(usize),
}

/// Valid options: the Rice parameter `m`, the segment length `l` and the prefilter's taps.
///
/// A chunk does not hold them, so decoding needs those that encoded it. The default is `m = 8`,
/// an automatic length and the taps `[1, -1]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Options {
    pub(crate) k: u32,
    length: SegmentLength,
    taps: Vec<i32>,
}

impl Default for Options {
    fn default() -> Self {
        Self { k: 3, length: SegmentLength::Automatic, taps: vec![1, -1] }
    }
}

impl Options {
    /// The defaults with the Rice parameter `m`, a power of two from 1 to 32768.
    pub fn new(m: u32) -> Result<Self> {
        if !m.is_power_of_two() || m > 32768 {
            let m = m as i32;
            return Err(Error::options(format!(
                "m = {m} is not allowed: m must be a power of two from 1 to 32768"
            )));
        }
        let k = m.ilog2();
        Ok(Self { k, ..Self::default() })
    }

    /// These options with another segment length.
    pub fn with_length(self, length: SegmentLength) -> Result<Self> {
        match length {
            SegmentLength::Samples(l) if l == 0 || l > super::MAX_SAMPLES => Err(bad_length(l)),
            _ => Ok(Self { length, ..self }),
        }
    }

    /// These options with other taps.
    ///
    /// A first tap of 1 or -1 suits any data. With another, encoding refuses a chunk in which
    /// some sample times that tap does not fit 16 bits.
    pub fn with_taps(self, taps: &[i32]) -> Result<Self> {
        match taps.first() {
            None => Err(bad_tap_count(0)),
            Some(0) => Err(Error::options(
                "a first tap of 0 is not allowed: it must not be zero, and 1 or -1 suits any data",
            )),
            Some(_) => Ok(Self { taps: taps.to_vec(), ..self }),
        }
    }

    /// Reads HDF5's `cd_values`: `m, l, n, n taps`. A missing `l` is -1, as in stored files.
    pub fn from_cd_values(values: &[u32]) -> Result<Self> {
        let options = values.first().map_or(Ok(Self::default()), |&m| Self::new(m))?;
        let options = options.with_length(match values.get(1).map(|&l| l as i32) {
            None | Some(-1) => SegmentLength::WholeChunk,
            Some(AUTOMATIC) => SegmentLength::Automatic,
            Some(l) => SegmentLength::Samples(usize::try_from(l).map_err(|_| bad_length(l))?),
        })?;
        let [_, _, count, rest @ ..] = values else {
            return Ok(options);
        };
        let count = *count as i32;
        let wanted = usize::try_from(count).map_err(|_| bad_tap_count(count))?;
        let taps = rest.get(..wanted).ok_or_else(|| {
            Error::options(format!(
                "n = {count} is not allowed: n must be the number of taps that follow it, here {}",
                rest.len()
            ))
        })?;
        options.with_taps(bytemuck::cast_slice(taps))
    }

    /// The `cd_values` to give HDF5.
    pub fn to_cd_values(&self) -> Vec<u32> {
        let length = match self.length {
            SegmentLength::Automatic => AUTOMATIC,
            SegmentLength::WholeChunk => -1,
            SegmentLength::Samples(l) => l as i32,
        };
        let mut values = vec![self.m(), length as u32];
        if !self.prefilter().is_delta() {
            values.push(self.taps.len() as u32);
            values.extend_from_slice(bytemuck::cast_slice(&self.taps));
        }
        values
    }

    /// The Rice parameter.
    pub fn m(&self) -> u32 {
        1 << self.k
    }

    /// The segment length.
    pub fn length(&self) -> SegmentLength {
        self.length
    }

    /// The prefilter's taps.
    pub fn taps(&self) -> &[i32] {
        &self.taps
    }

    pub(crate) fn prefilter(&self) -> Prefilter<'_> {
        Prefilter(&self.taps)
    }

    /// Refuses samples that would not read back.
    pub(crate) fn check_lossless(&self, samples: &[i16]) -> Result<()> {
        let Some(index) = self.prefilter().first_loss(samples) else {
            return Ok(());
        };
        Err(Error::input(format!(
            "sample {index} is {}, and times the first tap {} it does not fit 16 bits, so it \
             would not read back: use a first tap of 1 or -1",
            samples[index], self.taps[0]
        )))
    }

    /// The samples per segment, at least 1, in a chunk of `total` samples in rows of `row`.
    pub(crate) fn segment_samples(&self, total: usize, row: usize) -> usize {
        match self.length {
            SegmentLength::Samples(l) => l,
            SegmentLength::WholeChunk => total.max(1),
            SegmentLength::Automatic => {
                // A segment's overhead is its count, half a word of padding, and escapes for its
                // first samples. Each sample takes more than `k` bits, so this length keeps the
                // overhead under 1%.
                let overhead_bits = 48 + 25 * (self.taps.len() - 1);
                let shortest = 100 * overhead_bits / (self.k as usize + 1);
                // If even the shortest segments would leave half the lanes empty, few long segments
                // decode faster.
                let shortest =
                    if total / shortest < LANES / 2 { shortest.max(row) } else { shortest };
                piece_length(total, row, shortest, shortest.max(1 << 17))
            }
        }
    }
}

fn bad_length(l: impl std::fmt::Display) -> Error {
    Error::options(format!(
        "l = {l} is not allowed: l must be from 1 to {} samples, or -1 for the whole chunk",
        super::MAX_SAMPLES
    ))
}

fn bad_tap_count(n: i32) -> Error {
    Error::options(format!("n = {n} is not allowed: there must be at least 1 tap"))
}
