//! The local search over taps, and where it starts.

use std::collections::BTreeMap;

use super::excerpt::Excerpt;
use crate::error::Result;

type Taps = Vec<i32>;

/// No descent takes more moves than this, which bounds its time on any data.
const MAX_MOVES: usize = 32;

pub(super) struct Search<'a, F> {
    excerpt: &'a Excerpt,
    allows_lead: F,
    /// The bits of every filter tried so far, each at its best `m`.
    costs: BTreeMap<Taps, u64>,
}

impl<'a, F: Fn(i32) -> bool> Search<'a, F> {
    pub(super) fn new(excerpt: &'a Excerpt, allows_lead: F) -> Self {
        Self { excerpt, allows_lead, costs: BTreeMap::new() }
    }

    /// A zero at either end makes it a shorter filter, which this search skips.
    fn cost(&mut self, taps: &[i32]) -> u64 {
        if taps[0] == 0 || taps[taps.len() - 1] == 0 || !(self.allows_lead)(taps[0]) {
            return u64::MAX;
        }
        let measure = || self.excerpt.best_parameter(taps).1;
        *self.costs.entry(taps.to_vec()).or_insert_with(measure)
    }

    /// The best filter within `step` of `centre` in every tap. A tie goes to `centre`.
    fn best_near(&mut self, centre: &[i32], step: u32) -> Taps {
        let width = 2 * u64::from(step) + 1;
        let mut best = (self.cost(centre), centre.to_vec());
        for mut digits in (0..width.pow(centre.len() as u32)).rev() {
            let mut taps = centre.to_vec();
            for tap in taps.iter_mut().rev() {
                *tap = tap.saturating_add((digits % width) as i32 - step as i32);
                digits /= width;
            }
            let cost = self.cost(&taps);
            if cost < best.0 {
                best = (cost, taps);
            }
        }
        best.1
    }

    pub(super) fn descend(&mut self, mut taps: Taps, step: u32) -> Taps {
        for _ in 0..MAX_MOVES {
            let next = self.best_near(&taps, step);
            if next == taps {
                break;
            }
            taps = next;
        }
        taps
    }

    /// Filters of `len` taps to descend from.
    pub(super) fn starts(&mut self, len: usize) -> Result<Vec<Taps>> {
        let mut starts = vec![vec![1, -1]];
        starts.extend(self.leaders(len - 1, 1));
        // A fit to the differences ignores the baseline; one to the samples suits data without.
        for inner in [&[1, -1][..], &[1]] {
            let fits = self.excerpt.fits(inner)?;
            let fit = len.checked_sub(inner.len()).and_then(|order| fits.get(order));
            starts.extend(fit.map(|fit| rounded_filter(&fit.weights[..fit.order], inner)));
        }
        for start in &mut starts {
            start.resize(len, 0);
        }
        if len <= 4 {
            // Short filters are few enough to try all the small ones, with either lead.
            starts.push(self.best_near(&vec![0; len], 2));
        }
        Ok(starts)
    }

    /// The cheapest filters of `len` taps that have been tried.
    pub(super) fn leaders(&self, len: usize, count: usize) -> Vec<Taps> {
        let of_len = self.costs.iter().rev().filter(|(taps, _)| taps.len() == len);
        let mut tried: Vec<_> = of_len.collect();
        tried.sort_by_key(|&(_, cost)| cost);
        tried.into_iter().take(count).map(|(taps, _)| taps.clone()).collect()
    }
}

/// The taps that apply `inner` and then take off a prediction with the rounded `weights`.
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
