//! Range asymmetric numeral systems (Duda, 2013), a symbol at a time: the reference for the kernels.
//!
//! A state takes in symbols and renormalises 16-bit words. Decoding undoes that, last symbol first.

/// Frequencies sum to 2 to the power of this.
pub(crate) const SLOT_BITS: u32 = 12;
pub(crate) const SLOTS: usize = 1 << SLOT_BITS;

/// The least state, and the first. States stay under 2^31.
pub(crate) const LOWEST: u32 = 1 << 15;

/// A state renormalises a word if, less so many low bits, it reaches the symbol's frequency.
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

    /// Adds a symbol that has a frequency. The word at `count` is written even if it is not counted.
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

/// For each slot, from the low bits up: its symbol, that symbol's frequency less 1, and the
/// slot's place among those of the symbol.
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

    /// Takes a symbol from a state, and counts the `next` word if it needs that.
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
