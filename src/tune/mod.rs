//! Finds the `m` and the taps that make classic chunks smallest.
//!
//! ```
//! use deltarice::classic::SegmentLength;
//!
//! let tone: Vec<i16> = (0..8000).map(|i| [9000, 9400, 9000, 8600][i % 4]).collect();
//! let best = &deltarice::tune::tune(&tone, SegmentLength::Samples(4000))?[0];
//! assert!(best.bits_per_sample < 1.1);
//! let chunk = deltarice::classic::encode(&tone, &best.options)?;
//! assert_eq!(8.0 * chunk.len() as f64, best.bits_per_sample * 8000.0);
//! # Ok::<(), deltarice::Error>(())
//! ```

mod excerpt;
mod search;

use crate::base::error::{Error, Result};
use crate::base::floats::with_default_floats;
use crate::base::scratch::with_scratch;
use crate::classic::{MAX_STORED_TAPS, Options, SegmentLength};
use crate::coding::prefilter::Prefilter;
use crate::coding::rice::Writer;
use crate::kernels::engine::Engine;
use excerpt::Excerpt;
use search::Search;

/// The longest filter that [`tune`] considers.
const LONGEST: usize = 6;

/// A shorter filter wins if it costs at most this much more.
const TOLERANCE: f64 = 1.005;

/// The most filters that one move of [`search`] may try.
const MAX_NEIGHBOURS: u64 = 20_000;

/// Searching uses a small excerpt. The leading filters are then ranked on a large one.
const SEARCH_SAMPLES: usize = 1 << 16;
const RANKING_SAMPLES: usize = 1 << 20;
const FINALISTS: usize = 2;

/// [`cost`] codes this many samples at a time.
const PART_SAMPLES: usize = 1 << 14;

/// Options, and the size that they give.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Candidate {
    /// The taps, their best `m`, and the segment length that was asked for.
    pub options: Options,
    /// Exact for up to 2²⁰ samples. For more, it is estimated from that many, spread evenly.
    pub bits_per_sample: f64,
}

/// The exact size in bits of `samples` as one chunk, with escapes, counts and padding.
pub fn cost(samples: &[i16], options: &Options) -> Result<u64> {
    options.check_lossless(samples)?;
    let length = options.segment_samples(samples.len(), samples.len());
    let kernel = Engine::default().kernel();
    with_scratch(4 * PART_SAMPLES + Writer::SLACK, |codes| {
        let segment_bits = |segment: &[i16]| {
            let part_bits = |start: usize| {
                let part = start..segment.len().min(start + PART_SAMPLES);
                kernel.encode_segment(segment, part, options.prefilter(), options.k, codes) as u64
            };
            let bits: u64 = (0..segment.len()).step_by(PART_SAMPLES).map(part_bits).sum();
            32 + bits.next_multiple_of(32)
        };
        32 + samples.chunks(length).map(segment_bits).sum::<u64>()
    })
}

/// Finds good options with no guess. The choice comes first, then the best of each other length.
///
/// It tries 1 to 6 taps with a lead of 1 or -1, and its time does not grow with the input.
pub fn tune(samples: &[i16], length: SegmentLength) -> Result<Vec<Candidate>> {
    with_default_floats(|| try_all_lengths(samples, length))
}

fn try_all_lengths(samples: &[i16], length: SegmentLength) -> Result<Vec<Candidate>> {
    let base = Options::default().with_length(length)?;
    let data = Data::new(samples, &base)?;
    let excerpt = data.excerpt(SEARCH_SAMPLES)?;
    let mut search = Search::new(&excerpt, |lead| lead.abs() == 1, true)?;
    for taps in 1..=LONGEST {
        for start in search.starts(taps) {
            search.descend(start, 1);
        }
    }

    let ranking = data.excerpt(RANKING_SAMPLES)?;
    let mut finalists = vec![vec![1, -1]];
    for taps in (1..=LONGEST).flat_map(|len| search.leaders(len, FINALISTS)) {
        finalists.extend([taps.iter().map(|tap| -tap).collect(), taps]);
    }
    search.finish()?;
    finalists.sort();
    finalists.dedup();
    let mut ranked: Vec<_> =
        finalists.iter().map(|taps| (taps, ranking.best_parameter(taps).1)).collect();
    // A filter and its negative usually differ only by chance,
    // so the familiar first tap of 1 is preferred.
    ranked.sort_by_key(|&(taps, bits)| (taps.len(), bits + u64::from(taps[0] < 0) * bits / 200));

    let least = ranked.iter().map(|&(_, bits)| bits).min().unwrap_or(0) as f64;
    let choice = ranked.iter().position(|&(_, bits)| bits as f64 <= least * TOLERANCE);
    let choice = ranked[choice.unwrap_or(0)].0;
    ranked.dedup_by_key(|(taps, _)| taps.len());
    let others = ranked.iter().map(|&(taps, _)| taps).filter(|taps| taps.len() != choice.len());
    std::iter::once(choice).chain(others).map(|taps| data.candidate(&ranking, taps)).collect()
}

/// Like [`tune`]'s first result,
/// for data so small that tuning would take far longer than coding it.
///
/// It tries the usual filters and the rounded least-squares fits, and searches further only if a
/// long filter wins.
pub(crate) fn tune_quickly(samples: &[i16], length: SegmentLength) -> Result<Candidate> {
    with_default_floats(|| try_usual_filters(samples, length))
}

fn try_usual_filters(samples: &[i16], length: SegmentLength) -> Result<Candidate> {
    const USUAL: [&[i32]; 5] = [&[1, -1], &[1], &[1, -2, 1], &[1, -1, -1, 1], &[1, 0, -1]];
    let data = Data::new(samples, &Options::default().with_length(length)?)?;
    let excerpt = data.excerpt(SEARCH_SAMPLES)?;
    let mut search = Search::new(&excerpt, |lead| lead.abs() == 1, true)?;
    let mut filters = USUAL.map(<[i32]>::to_vec).to_vec();
    filters.extend((2..=LONGEST).flat_map(|len| search.fitted(len)));
    let mut best = search.best_of(&filters);
    if best.len() > 2 {
        let longer = (best.len() < LONGEST).then(|| [&best[..], &[0]].concat());
        let starts = std::iter::once(best).chain(longer);
        let found: Vec<_> = starts.map(|start| search.descend(start, 1)).collect();
        best = search.best_of(&found);
    }
    search.finish()?;
    data.candidate(&excerpt, &best)
}

/// The published search: from the taps of `start`, move to the best filter of the same length
/// whose taps differ by at most `step`, until none is better. A `step` of 0 only finds `m`.
///
/// A lead other than 1 or -1 is tried if it is lossless on all of `samples`.
pub fn search(samples: &[i16], start: &Options, step: u32) -> Result<Candidate> {
    with_default_floats(|| descend_from(samples, start, step))
}

fn descend_from(samples: &[i16], start: &Options, step: u32) -> Result<Candidate> {
    let taps = start.taps();
    let neighbours = (2 * u64::from(step) + 1).checked_pow(taps.len() as u32);
    if taps.len() > MAX_STORED_TAPS || neighbours.is_none_or(|count| count > MAX_NEIGHBOURS) {
        return Err(Error::options(format!(
            "a search of {} taps in steps of {step} is too large: the limits are \
             {MAX_STORED_TAPS} taps, and {MAX_NEIGHBOURS} for (2 × step + 1) ^ taps",
            taps.len()
        )));
    }
    start.check_lossless(samples)?;
    let data = Data::new(samples, start)?;
    let excerpt = data.excerpt(SEARCH_SAMPLES)?;
    let extremes = std::cell::LazyCell::new(|| {
        [samples.iter().min(), samples.iter().max()].map(|extreme| extreme.copied().unwrap_or(0))
    });
    let is_lossless =
        |lead: i32| lead.unsigned_abs() == 1 || Prefilter(&[lead]).first_loss(&*extremes).is_none();
    let mut search = Search::new(&excerpt, is_lossless, false)?;
    let found = search.descend(taps.to_vec(), step);
    search.finish()?;
    data.candidate(&data.excerpt(RANKING_SAMPLES)?, &found)
}

struct Data<'a> {
    samples: &'a [i16],
    length: SegmentLength,
    segment: usize,
}

impl<'a> Data<'a> {
    fn new(samples: &'a [i16], options: &Options) -> Result<Self> {
        if samples.is_empty() {
            return Err(Error::input("there are no samples to tune on"));
        }
        let segment = options.segment_samples(samples.len(), samples.len());
        Ok(Self { samples, length: options.length(), segment })
    }

    fn excerpt(&self, most: usize) -> Result<Excerpt> {
        Excerpt::new(self.samples, self.segment, most)
    }

    fn candidate(&self, ranking: &Excerpt, taps: &[i32]) -> Result<Candidate> {
        let (k, bits) = ranking.best_parameter(taps);
        let options = Options::new(1 << k)?.with_length(self.length)?.with_taps(taps)?;
        let total = self.samples.len();
        let bits_per_sample = if total <= RANKING_SAMPLES {
            cost(self.samples, &options)? as f64 / total as f64
        } else {
            // A segment adds its count and, on average, half a word of padding.
            let framing = 48.0 * total.div_ceil(self.segment) as f64 / total as f64;
            bits as f64 / ranking.samples() as f64 + framing
        };
        Ok(Candidate { options, bits_per_sample })
    }
}
