//! The local search over taps, and where it starts.

use std::collections::BTreeMap;

use super::excerpt::Excerpt;
use crate::base::error::{Error, Result};
use crate::base::memory::require_headroom;
use crate::coding::lpc::Fit;

type Taps = Vec<i32>;

/// No descent takes more moves than this, which bounds its time on any data.
const MAX_MOVES: usize = 32;

/// Early rejection: a filter is dropped if, on this number of windows, it takes this many more bits
/// for each sample than the best so far. Most filters fail the first test.
const HURDLES: [(usize, f64); 3] = [(1, 3.0), (6, 0.4), (32, 0.06)];

/// The filters to apply before a least-squares fit. Fitting the differences ignores the baseline,
/// and fitting the samples suits data that has none.
const INNER: [&[i32]; 2] = [&[1, -1], &[1]];

pub(super) struct Search<'a, F> {
    excerpt: &'a Excerpt,
    allows_lead: F,
    is_hurried: bool,
    fits: [Vec<Fit>; 2],
    /// The best `k` of every filter measured so far, and its bits.
    costs: BTreeMap<Taps, (u32, u64)>,
    /// Where each move so far led. Descents from different starts soon meet.
    moves: BTreeMap<Taps, Taps>,
    lacked_memory: bool,
}

/// The best filter so far, and its bits for each sample at each of the `HURDLES`.
struct Leader {
    taps: Taps,
    k: u32,
    bits: u64,
    glances: [f64; HURDLES.len()],
}

impl<'a, F: Fn(i32) -> bool> Search<'a, F> {
    pub(super) fn new(excerpt: &'a Excerpt, allows_lead: F, is_hurried: bool) -> Result<Self> {
        let fits = [excerpt.fits(INNER[0])?, excerpt.fits(INNER[1])?];
        Ok(Self {
            excerpt,
            allows_lead,
            is_hurried,
            fits,
            costs: BTreeMap::new(),
            moves: BTreeMap::new(),
            lacked_memory: false,
        })
    }

    /// Fails if memory ran short and some filters were not recorded,
    /// which could have changed the result.
    pub(super) fn finish(self) -> Result<()> {
        if self.lacked_memory { Err(Error::memory()) } else { Ok(()) }
    }

    /// Makes `taps` the leader if they are better.
    fn challenge(&mut self, taps: &[i32], leader: &mut Option<Leader>) {
        // A zero at either end makes it a shorter filter, which this search skips.
        if taps[0] == 0 || taps[taps.len() - 1] == 0 || !(self.allows_lead)(taps[0]) {
            return;
        }
        let excerpt = self.excerpt;
        let falls = |leader: &Leader| {
            HURDLES.iter().zip(leader.glances).any(|(&(windows, margin), best)| {
                excerpt.glance(taps, leader.k, windows) > best + margin
            })
        };
        if self.is_hurried && leader.as_ref().is_some_and(falls) {
            return;
        }
        let (k, bits) =
            self.costs.get(taps).copied().unwrap_or_else(|| excerpt.best_parameter(taps));
        // A `BTreeMap` aborts when memory runs out, so it grows only while there is some to spare.
        if require_headroom().is_ok() {
            self.costs.insert(taps.to_vec(), (k, bits));
        } else {
            self.lacked_memory = true;
        }
        if leader.as_ref().is_none_or(|leader| bits < leader.bits) {
            let glances = HURDLES.map(|(windows, _)| excerpt.glance(taps, k, windows));
            *leader = Some(Leader { taps: taps.to_vec(), k, bits, glances });
        }
    }

    /// The best filter within `step` of `centre` in every tap. A tie goes to `centre`.
    fn best_near(&mut self, centre: &[i32], step: u32) -> Taps {
        let width = 2 * step + 1;
        let mut leader = None;
        let mut taps = centre.to_vec();
        self.challenge(centre, &mut leader);
        for mut digits in (0..width.pow(centre.len() as u32)).rev() {
            for (tap, centre) in taps.iter_mut().zip(centre).rev() {
                *tap = centre.saturating_add((digits % width) as i32 - step as i32);
                digits /= width;
            }
            self.challenge(&taps, &mut leader);
        }
        leader.map_or_else(|| centre.to_vec(), |leader| leader.taps)
    }

    /// The best of `filters`, whatever their lengths. A later filter must be clearly better to win.
    pub(super) fn best_of(&mut self, filters: &[Taps]) -> Taps {
        let mut leader = None;
        for taps in filters {
            self.challenge(taps, &mut leader);
            if let Some(leader) = leader.as_mut().filter(|leader| leader.taps == *taps) {
                leader.bits = (self.costs.get(taps).map_or(0, |cost| cost.1) as f64
                    / super::TOLERANCE) as u64;
            }
        }
        leader.map_or_else(|| INNER[0].to_vec(), |leader| leader.taps)
    }

    pub(super) fn descend(&mut self, mut taps: Taps, step: u32) -> Taps {
        for _ in 0..MAX_MOVES {
            let next =
                self.moves.get(&taps).cloned().unwrap_or_else(|| self.best_near(&taps, step));
            self.moves.insert(taps.clone(), next.clone());
            if next == taps {
                break;
            }
            taps = next;
        }
        taps
    }

    /// The least-squares filters of `len` taps, rounded.
    pub(super) fn fitted(&self, len: usize) -> impl Iterator<Item = Taps> {
        INNER.iter().zip(&self.fits).filter_map(move |(inner, fits)| {
            let fit = fits.get(len.checked_sub(inner.len())?)?;
            Some(rounded_filter(&fit.weights[..fit.order], inner))
        })
    }

    /// Filters of `len` taps to descend from.
    pub(super) fn starts(&mut self, len: usize) -> Vec<Taps> {
        let mut starts = vec![vec![1, -1]];
        starts.extend(self.leaders(len - 1, 1));
        starts.extend(self.fitted(len));
        for start in &mut starts {
            start.resize(len, 0);
        }
        if len <= 4 {
            // Short filters are few enough to try all the small ones, with either lead.
            starts.push(self.best_near(&vec![0; len], 2));
        }
        starts
    }

    /// The cheapest filters of `len` taps that have been tried.
    pub(super) fn leaders(&self, len: usize, count: usize) -> Vec<Taps> {
        let mut leaders = Vec::new();
        for (taps, &(_, bits)) in self.costs.iter().rev().filter(|(taps, _)| taps.len() == len) {
            leaders.insert(leaders.partition_point(|&(_, ahead)| ahead <= bits), (taps, bits));
            leaders.truncate(count);
        }
        leaders.into_iter().map(|(taps, _)| taps.clone()).collect()
    }
}

/// The taps that apply `inner` and then subtract a prediction with the rounded `weights`.
fn rounded_filter(weights: &[f64], inner: &[i32]) -> Taps {
    let outer = std::iter::once(1).chain(weights.iter().map(|weight| -weight.round() as i32));
    let mut taps = vec![0; weights.len() + inner.len()];
    for (age, outer) in outer.enumerate() {
        for (tap, inner) in taps[age..].iter_mut().zip(inner) {
            *tap += outer * inner;
        }
    }
    taps
}
