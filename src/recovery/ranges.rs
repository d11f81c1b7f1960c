//! Sets of addresses, rows or chunk numbers.

use std::collections::BTreeMap;
use std::ops::Range;

/// The end of each run, by its start. No two runs touch.
#[derive(Clone, Default)]
pub(crate) struct Ranges(BTreeMap<u64, u64>);

impl Ranges {
    pub(crate) fn add(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&first, &last)) =
            self.0.range(..=end).next_back().filter(|run| *run.1 >= start)
        {
            self.0.remove(&first);
            (start, end) = (start.min(first), end.max(last));
        }
        self.0.insert(start, end);
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> {
        self.0.iter().map(|(&start, &end)| start..end)
    }

    pub(crate) fn overlaps(&self, range: &Range<u64>) -> bool {
        !range.is_empty()
            && self.0.range(..range.end).next_back().is_some_and(|run| *run.1 > range.start)
    }

    pub(crate) fn contains(&self, value: u64) -> bool {
        self.overlaps(&(value..value.saturating_add(1)))
    }

    /// The parts of `whole` that are not in the set.
    pub(crate) fn gaps(&self, whole: Range<u64>) -> Vec<Range<u64>> {
        let (mut gaps, mut next) = (Vec::new(), whole.start);
        let before = self.0.range(..whole.start).next_back();
        let within = self.0.range(whole.start..whole.end.max(whole.start));
        for (&start, &end) in before.into_iter().chain(within).chain([(&whole.end, &whole.end)]) {
            gaps.extend((next < start).then_some(next..start));
            next = next.max(end);
        }
        gaps
    }

    pub(crate) fn without(&self, other: &Self) -> Self {
        self.iter().flat_map(|run| other.gaps(run)).collect()
    }

    /// How many members lie within `range`.
    pub(crate) fn count(&self, range: Range<u64>) -> u64 {
        self.iter()
            .map(|run| run.end.min(range.end).saturating_sub(run.start.max(range.start)))
            .sum()
    }
}

impl Extend<Range<u64>> for Ranges {
    fn extend<I: IntoIterator<Item = Range<u64>>>(&mut self, ranges: I) {
        // Most ranges continue the one before, and need no look-up.
        let mut run = 0..0;
        for range in ranges {
            if (run.start..=run.end).contains(&range.start) {
                run.end = run.end.max(range.end);
            } else {
                self.add(std::mem::replace(&mut run, range));
            }
        }
        self.add(run);
    }
}

impl FromIterator<Range<u64>> for Ranges {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = Self::default();
        set.extend(ranges);
        set
    }
}

#[test]
fn it_agrees_with_a_mask_of_bits() {
    let mut rng = fastrand::Rng::with_seed(0);
    let bits = |range: &Range<u64>| range.clone().map(|bit| 1 << bit).sum::<u64>();
    for _ in 0..1000 {
        let [probe, members @ ..] =
            [(); 6].map(|()| rng.u64(..50)).map(|start| start..start + rng.u64(..9));
        let (set, mask) = (
            Ranges::from_iter(members.clone()),
            members.iter().fold(0, |all, each| all | bits(each)),
        );
        assert_eq!(set.iter().map(|run| bits(&run)).sum::<u64>(), mask);
        assert_eq!(set.overlaps(&probe), mask & bits(&probe) != 0);
        assert_eq!(set.gaps(probe.clone()).iter().map(bits).sum::<u64>(), bits(&probe) & !mask);
        assert_eq!(set.count(probe.clone()), u64::from((mask & bits(&probe)).count_ones()));
    }
}
