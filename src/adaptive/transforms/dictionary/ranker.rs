//! Finds the distinct values of a span, and each value's rank among them.

use std::marker::PhantomData;

use crate::base::error::Result;
use crate::base::memory::{with_capacity, zeroed};
use crate::coding::integer::Integer;
use crate::kernels::Kernel;

const MOST_ENTRIES: usize = 1 << 14;

pub(super) struct Ranker<T> {
    /// Each value's number plus 1, or 0 if it has not been seen. The index is a narrow value's
    /// offset in the range, or a wide value's hash.
    slots: Vec<u16>,
    /// The distinct values, each with the number that it got when it was first seen. They are
    /// widened to 64 bits, so that the sort is compiled once.
    found: Vec<(i64, u16)>,
    element: PhantomData<T>,
    most: usize,
    is_float: bool,
    kernel: Kernel,
}

impl<T: Integer> Ranker<T> {
    pub(super) fn new(span: usize, is_float: bool, kernel: Kernel) -> Result<Self> {
        let most = (span / 3).min(MOST_ENTRIES);
        let slots =
            zeroed(if T::BITS <= 16 { 1 << T::BITS } else { (4 * most).next_power_of_two() })?;
        Ok(Self {
            slots,
            found: with_capacity(most)?,
            element: PhantomData,
            most,
            is_float,
            kernel,
        })
    }

    /// Writes each value's rank and returns the table, unless too many values are distinct.
    pub(super) fn rank(
        &mut self,
        values: &[T],
        ranks: &mut [i16],
    ) -> Option<impl ExactSizeIterator<Item = T>> {
        self.found.clear();
        if T::BITS <= 16 {
            self.by_place(values, ranks)?
        } else {
            self.by_hash(values, ranks)?
        };
        Some(self.found.iter().map(|&(value, _)| T::wrap(value)))
    }

    /// The least value and the range. The values may be signed or unsigned, so this takes whichever
    /// reading gives the shorter range.
    fn range(&self, values: &[T]) -> (T, usize) {
        let with = |sign: T| {
            self.kernel.vectorise_lightly(
                #[inline(always)]
                || {
                    let mut low = values[0] ^ sign;
                    let mut high = values[0] ^ sign;
                    for &value in values {
                        low = low.min(value ^ sign);
                        high = high.max(value ^ sign);
                    }
                    (low ^ sign, high.minus(low).unsigned() as usize)
                },
            )
        };
        let signed = with(T::default());
        if signed.1 >> (T::BITS - 1) == 0 {
            return signed;
        }
        std::cmp::min_by_key(signed, with(T::saturate(i64::MIN)), |&(_, range)| range)
    }

    fn by_place(&mut self, values: &[T], ranks: &mut [i16]) -> Option<()> {
        let (lowest, range) = self.range(values);
        let slots = &mut self.slots[..1 << T::BITS.min(16)];
        let place = |value: T| value.minus(lowest).unsigned() as usize;
        slots[..=range].fill(0);
        values.iter().for_each(|&value| slots[place(value)] = 1);
        for (start, window) in (0..).step_by(64).zip(slots[..=range].chunks_mut(64)) {
            let mut present = self.kernel.vectorise_lightly(
                #[inline(always)]
                || {
                    (0..)
                        .zip(&*window)
                        .fold(0_u64, |bits, (at, &slot)| bits | u64::from(slot) << at)
                },
            );
            while present != 0 {
                let at = present.trailing_zeros() as usize;
                (self.found.len() < self.most).then_some(())?;
                window[at] = self.found.len() as u16;
                self.found.push((lowest.plus(T::wrap((start + at) as i64)).into(), 0));
                present &= present - 1;
            }
        }
        ranks.iter_mut().zip(values).for_each(|(rank, &value)| *rank = slots[place(value)] as i16);
        Some(())
    }

    fn by_hash(&mut self, values: &[T], ranks: &mut [i16]) -> Option<()> {
        self.slots.fill(0);
        let shift = 64 - self.slots.len().ilog2();
        for (&value, number) in values.iter().zip(&mut *ranks) {
            let slot = (value.unsigned().wrapping_mul(0x9E37_79B9_7F4A_7C15) >> shift) as usize;
            *number = match self.found.get(usize::from(self.slots[slot]).wrapping_sub(1)) {
                Some(&(known, number)) if known == value.into() => number,
                _ => self.search(value, slot)?,
            } as i16;
        }

        sort(&mut self.found, self.is_float);
        // Unsigned values on both sides of half their range look like the two extremes of signed
        // values, but are neighbours.
        let last = self.found.len() - 1;
        let negative = self.found.partition_point(|&(value, _)| value < 0);
        let gap =
            |from: usize, to: usize| T::wrap(self.found[to].0.minus(self.found[from].0)).unsigned();
        if !self.is_float
            && (1..=last).contains(&negative)
            && gap(negative - 1, negative) > gap(last, 0)
        {
            self.found.rotate_left(negative);
        }
        for (rank, &(_, number)) in (0..).zip(&self.found) {
            self.slots[usize::from(number)] = rank;
        }
        let by_number = &self.slots[..];
        ranks.iter_mut().for_each(|number| *number = by_number[usize::from(*number as u16)] as i16);
        Some(())
    }

    /// Looks up a value's number, or assigns the next one. The number of probes is limited, so that
    /// no input can make the hash table slow.
    #[cold]
    fn search(&mut self, value: T, start: usize) -> Option<u16> {
        for slot in start..start + 64 {
            let slot = slot & (self.slots.len() - 1);
            match self.found.get(usize::from(self.slots[slot]).wrapping_sub(1)) {
                Some(&(known, number)) if known == value.into() => return Some(number),
                Some(_) => {}
                None => {
                    let number =
                        (self.found.len() < self.most).then_some(self.found.len() as u16)?;
                    self.found.push((value.into(), number));
                    self.slots[slot] = number + 1;
                    return Some(number);
                }
            }
        }
        None
    }
}

/// Sorts by value. The bits of negative floats fall as their values rise.
#[inline(never)]
fn sort(found: &mut [(i64, u16)], is_float: bool) {
    let flips = if is_float { i64::MAX } else { 0 };
    found.sort_unstable_by_key(|&(value, _)| if value < 0 { value ^ flips } else { value });
}
