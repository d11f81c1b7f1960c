//! The entropy coder, in scalar code: range asymmetric numeral systems, or rANS (Duda, 2013).
//!
//! Each symbol owns `frequency` consecutive slots of 4096, from `first` on. One integer, the state,
//! holds the symbols coded so far, and is kept in 2^15..2^31 by moving 16-bit words out and in:
//!
//! ```text
//! encode(symbol):                                decode():
//!   if state >> 19 >= frequency:                   slot   = state % 4096
//!     emit(state & 0xFFFF)                         symbol = the owner of slot
//!     state >>= 16                                 state  = frequency * (state / 4096)
//!   state = (state / frequency) * 4096                      + slot - first
//!           + state % frequency + first            if state < 2^15:
//!                                                    state = state << 16 | next word
//! ```
//!
//! Decoding undoes encoding exactly, so it gives the last symbol first. The kernels interleave 32
//! states over one stream of words, and are tested against this code.

/// Frequencies sum to 2 to the power of this.
pub(crate) const SLOT_BITS: u32 = 12;
pub(crate) const SLOTS: usize = 1 << SLOT_BITS;

/// The least state, and the first. States stay under 2^31.
pub(crate) const LOWEST: u32 = 1 << 15;

/// Before a symbol is added, the state is renormalised if `state >> RENORMALISE_SHIFT` is at least
/// the symbol's frequency.
pub(crate) const RENORMALISE_SHIFT: u32 = 31 - SLOT_BITS;

/// The states that the kernels work on side by side.
pub(crate) const STATES: usize = 32;

pub(crate) type Frequencies = [u16; 256];

/// For each symbol: its frequency in the low half, and its first slot in the high half.
pub(crate) struct Ranges(pub(crate) [u32; 256]);

impl Ranges {
    pub(crate) fn new(frequencies: &Frequencies) -> Self {
        let mut end = 0;
        Self(frequencies.map(u32::from).map(|frequency| {
            end += frequency;
            (end - frequency) << 16 | frequency
        }))
    }

    /// Encodes a symbol, whose frequency must not be zero. To avoid a branch, `words[count]` is
    /// always written, but `count` advances only if the state was renormalised.
    #[inline(always)]
    pub(crate) fn put(&self, symbol: u8, state: &mut u32, words: &mut [u16], count: &mut usize) {
        let range = self.0[usize::from(symbol)];
        let frequency = range & 0xFFFF;
        let renormalises = *state >> RENORMALISE_SHIFT >= range & 0xFFFF;
        words[*count] = *state as u16;
        *count += usize::from(renormalises);
        let kept = *state >> (16 * u32::from(renormalises));
        *state = ((kept / frequency) << SLOT_BITS) + kept % frequency + (range >> 16);
    }
}

/// The decoding table. Each slot holds, from the low bits up: its symbol, that symbol's frequency
/// minus 1, and the slot's index among that symbol's slots.
pub(crate) struct Slots(pub(crate) [u32; SLOTS]);

impl Slots {
    pub(crate) const FREQUENCY_AT: u32 = 8;
    pub(crate) const PLACE_AT: u32 = 8 + SLOT_BITS;

    /// The frequencies must sum to [`SLOTS`].
    #[inline(always)]
    pub(crate) fn fill(&mut self, frequencies: &Frequencies) {
        let mut start = 0;
        for (symbol, &frequency) in (0..).zip(frequencies).filter(|(_, frequency)| **frequency > 0)
        {
            let entry = symbol | u32::from(frequency - 1) << Self::FREQUENCY_AT;
            for (slot, place) in
                self.0[start..][..frequency.into()].iter_mut().zip(0..u32::from(frequency))
            {
                *slot = entry | place << Self::PLACE_AT;
            }
            start += usize::from(frequency);
        }
    }

    /// Decodes a symbol from `state`. If the state then needs renormalising, it takes the word
    /// `next` and advances `count`.
    #[inline(always)]
    pub(crate) fn get(&self, state: &mut u32, next: u16, count: &mut usize) -> u8 {
        let entry = self.0[*state as usize % SLOTS];
        let frequency = (entry >> Self::FREQUENCY_AT) % SLOTS as u32 + 1;
        let left = frequency * (*state >> SLOT_BITS) + (entry >> Self::PLACE_AT);
        *state = std::hint::select_unpredictable(left < LOWEST, left << 16 | u32::from(next), left);
        *count += usize::from(left < LOWEST);
        entry as u8
    }
}
