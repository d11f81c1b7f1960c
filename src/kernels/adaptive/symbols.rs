//! Interleaved rANS (Giesen, "Interleaved entropy coders", 2014). `coding/ans.rs` explains the
//! coder itself.
//!
//! ```text
//! symbol   0  1  2 … 31 | 32 33 34 … 63 | …      a row has one symbol for each state
//! state    0  1  2 … 31 |  0  1  2 … 31 | …
//!
//! decode a row:
//!     in all states at once: look up the slot, output its symbol, update the state
//!     mask = the states that fell below 2^15
//!     those states take the next popcount(mask) words of the shared stream, in order
//! ```
//!
//! The symbols of a row do not depend on each other, so the instruction set codes them in vectors.
//! A partial row, and a span that has fewer than 32 states, go through the scalar coder.

use crate::coding::ans::{Ranges, STATES, Slots};
use crate::kernels::Kernel;
use crate::kernels::isa::{Job, Simd};

impl Kernel {
    /// Encodes the symbols into the states, so that the last state gets the last symbol. Returns
    /// how many words were emitted. `words` must have space for [`STATES`] more
    /// than there are symbols.
    pub(crate) fn put_symbols(
        self,
        ranges: &Ranges,
        symbols: &[u8],
        states: &mut [u32],
        words: &mut [u16],
    ) -> usize {
        self.run(Put { ranges, symbols, states, words })
    }

    /// Decodes `symbols` from the states, starting with the first state. Returns how many words
    /// that took, which is more than `words` has if they ran out.
    pub(crate) fn get_symbols(
        self,
        slots: &Slots,
        words: &[[u8; 2]],
        states: &mut [u32],
        symbols: &mut [u8],
    ) -> usize {
        self.run(Get { slots, words, states, symbols })
    }
}

struct Put<'a> {
    ranges: &'a Ranges,
    symbols: &'a [u8],
    states: &'a mut [u32],
    words: &'a mut [u16],
}

impl Job for Put<'_> {
    type Output = usize;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> usize {
        let Self { ranges, symbols, states, words } = self;
        let (scalar, rows) =
            if states.len() == STATES { symbols.as_rchunks() } else { (symbols, &[][..]) };
        let mut next_state = (states.len() - scalar.len() % states.len()) % states.len();
        let mut count = 0;
        for &symbol in scalar {
            ranges.put(symbol, &mut states[next_state], words, &mut count);
            next_state = if next_state + 1 < states.len() { next_state + 1 } else { 0 };
        }
        if let Some(states) = states.first_chunk_mut() {
            count += simd.put_symbols(ranges, rows, states, &mut words[count..]);
        }
        count
    }
}

struct Get<'a> {
    slots: &'a Slots,
    words: &'a [[u8; 2]],
    states: &'a mut [u32],
    symbols: &'a mut [u8],
}

impl Job for Get<'_> {
    type Output = usize;

    #[inline(always)]
    fn run<S: Simd>(self, simd: S) -> usize {
        let Self { slots, words, states, symbols } = self;
        let mut done = 0;
        let mut count = 0;
        if let Some(states) = states.first_chunk_mut() {
            let rows = symbols.as_chunks_mut().0;
            (done, count) = simd.get_symbols(slots, words, states, rows);
            // The last few words may be enough for many more rows, so they are padded and decoded
            // in vectors too.
            let mut padded = [[0; 2]; 2 * STATES];
            padded.iter_mut().zip(&words[count..]).for_each(|(place, word)| *place = *word);
            let (more, taken) = simd.get_symbols(slots, &padded, states, &mut rows[done..]);
            done += more;
            count += taken;
        }
        for row in symbols[done * STATES..].chunks_mut(states.len()) {
            for (symbol, state) in row.iter_mut().zip(&mut *states) {
                let next = words.get(count).map_or(0, |word| u16::from_le_bytes(*word));
                *symbol = slots.get(state, next, &mut count);
            }
        }
        count
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::ans::{LOWEST, RENORMALISE_SHIFT, SLOTS};

    /// Symbol `symbol` has this frequency, and its neighbour the rest.
    fn tables(symbol: u8, frequency: u16) -> (Ranges, Slots) {
        let mut frequencies = [0; 256];
        let mut slots = Slots([0; SLOTS]);
        frequencies[usize::from(symbol)] = frequency;
        frequencies[usize::from(symbol ^ 1)] = SLOTS as u16 - frequency;
        slots.fill(&frequencies);
        (Ranges::new(&frequencies), slots)
    }

    #[test]
    fn every_kernel_divides_exactly_by_every_frequency() {
        let mut rng = fastrand::Rng::with_seed(1);
        for frequency in (1..=SLOTS as u32).flat_map(|frequency| [frequency; 8]) {
            let symbol = rng.u8(..);
            let (ranges, _) = tables(symbol, frequency as u16);
            // Multiples of the frequency and their neighbours,
            // up to the largest state that is not renormalised.
            let start: [u32; STATES] = std::array::from_fn(|at| {
                let quotient = if at < 3 {
                    1 << RENORMALISE_SHIFT
                } else {
                    rng.u32(LOWEST..1 << RENORMALISE_SHIFT)
                };
                (quotient * frequency + 1 - at as u32 % 3).min(i32::MAX as u32)
            });
            let mut expected = start;
            let mut words = [0; 2 * STATES];
            let mut count = 0;
            expected.iter_mut().for_each(|state| ranges.put(symbol, state, &mut words, &mut count));
            for kernel in Kernel::available() {
                let mut states = start;
                let mut found = [0; 2 * STATES];
                let emitted =
                    kernel.put_symbols(&ranges, &[symbol; STATES], &mut states, &mut found);
                assert_eq!((states, &found[..emitted]), (expected, &words[..count]), "{kernel:?}");
            }
        }
    }

    #[test]
    fn every_kernel_gets_back_what_was_put() {
        for (kernel, seed) in
            Kernel::available().into_iter().flat_map(|k| (0..400).map(move |seed| (k, seed)))
        {
            let mut rng = fastrand::Rng::with_seed(seed);
            let common = rng.u8(..);
            let rare = 1 << rng.u8(..12);
            let (ranges, slots) = tables(common ^ 1, rare);
            let symbols: Vec<_> =
                (0..rng.usize(..9000)).map(|_| common ^ u8::from(rng.u16(..4096) < rare)).collect();
            let mut states = vec![LOWEST; if rng.bool() { STATES } else { rng.usize(1..STATES) }];
            let mut words = vec![0; symbols.len() + STATES];
            let count = kernel.put_symbols(&ranges, &symbols, &mut states, &mut words);

            let words: Vec<_> =
                words[..count].iter().rev().map(|word| word.to_le_bytes()).collect();
            let mut found = vec![0; symbols.len()];
            states.reverse();
            assert_eq!(kernel.get_symbols(&slots, &words, &mut states, &mut found), count);
            assert!(found.iter().rev().eq(&symbols), "{kernel:?}, seed {seed}");
            assert!(states.iter().all(|&state| state == LOWEST));
        }
    }
}
