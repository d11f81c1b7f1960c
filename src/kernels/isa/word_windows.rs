//! The words that each lane loads for one batch.

use std::mem::MaybeUninit;

use crate::coding::rice::Word;

/// How many of a window's words still matter after each code of a batch, at 25 bits a code.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) const LIVE_WORDS: [usize; 8] = [6, 5, 4, 4, 3, 2, 1, 0];

/// The longest code that `read_easy` accepts. Two such codes always fit in one word.
#[cfg(target_arch = "x86_64")]
pub(super) const EASY_CODE_BITS: i16 = 15;

/// How many bits four words always hold, wherever in the first word the batch starts.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
pub(super) const EASY_BITS: i32 = 96;

/// Where the next 8 words of `N` lanes are.
///
/// Near the end of the chunk they are copied and padded, so that no load passes the buffer.
pub(super) struct Windows<'a, const N: usize> {
    words: &'a [Word],
    starts: &'a [u32; N],
}

pub(super) type Padded<const N: usize> = MaybeUninit<[[Word; 8]; N]>;

/// The last index at which a window lies wholly within `words`. It may be negative.
#[inline(always)]
pub(super) fn last_window(words: &[Word]) -> i32 {
    words.len().min(i32::MAX as usize) as i32 - 8
}

impl<'a, const N: usize> Windows<'a, N> {
    /// Windows at the word indexes `starts`.
    ///
    /// # Safety
    /// `near_end` must be true if a start is past [`last_window`]. Kernels test that in a vector.
    #[inline(always)]
    pub(super) unsafe fn new(
        words: &'a [Word],
        starts: &'a mut [u32; N],
        near_end: bool,
        spare: &'a mut Padded<N>,
    ) -> Self {
        let words = if near_end { pad(words, starts, spare) } else { words };
        // Reading these back from memory is faster than extracting each from a vector.
        Self { words, starts: std::hint::black_box(starts) }
    }

    /// The address of 32 readable bytes.
    #[inline(always)]
    pub(super) fn of(&self, lane: usize) -> *const u8 {
        self.words.as_ptr().wrapping_add(self.starts[lane] as usize).cast()
    }
}

#[cold]
#[inline(never)]
fn pad<'a, const N: usize>(
    words: &[Word],
    starts: &mut [u32; N],
    spare: &'a mut Padded<N>,
) -> &'a [Word] {
    let padded = spare.write([[[0; 4]; 8]; N]);
    for (lane, start) in starts.iter_mut().enumerate() {
        let rest = words.get(*start as usize..).unwrap_or_default();
        match rest.first_chunk() {
            Some(window) => padded[lane] = *window,
            None => padded[lane][..rest.len()].copy_from_slice(rest),
        }
        *start = 8 * lane as u32;
    }
    padded.as_flattened()
}
