//! An instruction set's loops for the entropy coder. A row has one symbol for each state.

use crate::coding::ans::{Ranges, STATES, Slots};

pub(in crate::kernels) type Row = [u8; STATES];

pub(in crate::kernels) trait Entropy: Copy {
    /// Encodes the rows' symbols into the states, and returns how many words were emitted. `words`
    /// must have space for one row more than that.
    #[inline(always)]
    fn put_symbols(
        self,
        ranges: &Ranges,
        rows: &[Row],
        states: &mut [u32; STATES],
        words: &mut [u16],
    ) -> usize {
        let mut count = 0;
        for row in rows {
            for (&symbol, state) in row.iter().zip(&mut *states) {
                ranges.put(symbol, state, words, &mut count);
            }
        }
        count
    }

    /// Fills rows for as long as `words` has one left for each state. Returns how many rows it
    /// filled, and how many words it took.
    #[inline(always)]
    fn get_symbols(
        self,
        slots: &Slots,
        words: &[[u8; 2]],
        states: &mut [u32; STATES],
        rows: &mut [Row],
    ) -> (usize, usize) {
        let mut count = 0;
        for (done, row) in rows.iter_mut().enumerate() {
            let Some(next) = words[count..].first_chunk::<STATES>() else { return (done, count) };
            let mut taken = 0;
            for (symbol, state) in row.iter_mut().zip(&mut *states) {
                *symbol = slots.get(state, u16::from_le_bytes(next[taken % STATES]), &mut taken);
            }
            count += taken;
        }
        (rows.len(), count)
    }
}
