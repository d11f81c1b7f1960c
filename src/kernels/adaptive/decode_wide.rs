//! Decodes streams of 32-bit or 64-bit values, eight side by side.
//!
//! Their codes are too long for vector lanes. So the streams take turns in plain registers, which
//! lets the processor overlap them, and the prediction that follows is done in vectors.

use std::array::from_fn;

use super::predict_wide::{LANES, Predictor};
use crate::integer::Integer;
use crate::kernels::isa::unroll;
use crate::kernels::{Group, Kernel};
use crate::model::{BLOCK, Model, Parameters, padded};
use crate::rice::{ESCAPE_ZEROS, Fault, Reader};
use crate::scratch::with_values;

/// One load gives 57 bits, which is two plain codes up to this `k`.
const PAIRED_K: u64 = 57 / 2 - ESCAPE_ZEROS as u64;

/// A window of at least this starts with a plain code, and not an escape.
const PLAIN: u64 = 1 << (64 - ESCAPE_ZEROS);

/// Zeros after the codes. They cover the longest code, and a load from its end.
const PADDING_WORDS: usize = 8;

pub(super) fn decode<T: Integer>(
    kernel: Kernel,
    group: &Group<'_>,
    length: usize,
    streams: &mut [(Model, &mut [T])],
) -> Result<(), Fault> {
    let words = &group.words[..group.spans[streams.len() - 1].1];
    with_values(words.len() + PADDING_WORDS, |turned: &mut [u32]| {
        kernel.vectorise(
            #[inline(always)]
            || {
                for (turned, word) in turned.iter_mut().zip(words) {
                    *turned = u32::from_le_bytes(*word).to_be();
                }
            },
        );
        turned[words.len()..].fill(0);
        decode_blocks(kernel, Bits(bytemuck::cast_slice(turned)), group, length, streams)
    })
    .map_err(|_| Fault::Memory)?
}

fn decode_blocks<T: Integer>(
    kernel: Kernel,
    bits: Bits<'_>,
    group: &Group<'_>,
    length: usize,
    streams: &mut [(Model, &mut [T])],
) -> Result<(), Fault> {
    // Spare lanes repeat the first stream.
    let stream = |lane: usize| if lane < streams.len() { lane } else { 0 };
    let models: [Model; LANES] = from_fn(|lane| streams[stream(lane)].0);
    let mut parameters: [_; LANES] =
        from_fn(|lane| Parameters::new::<T>(group.stream(stream(lane)), &models[lane]));
    let starts: [u64; LANES] = from_fn(|lane| 32 * group.spans[stream(lane)].0 as u64);
    let mut cursors = starts;
    for (cursor, parameters) in cursors.iter_mut().zip(&parameters) {
        *cursor += parameters.end(length)?;
    }

    let mut predictor = Predictor::new(&models);
    let mut values = [[T::default(); LANES]; BLOCK];
    for done in (0..padded(length)).step_by(BLOCK) {
        let rows = &mut values[..BLOCK.min(padded(length) - done)];
        let mask = kernel.vectorise(
            #[inline(always)]
            || {
                let mut block = [0; LANES];
                for (parameter, parameters) in block.iter_mut().zip(&mut parameters) {
                    *parameter = parameters.next()?;
                }
                bits.read_block(&mut cursors, block, rows)
            },
        )?;
        kernel.predict_lanes(&mut predictor, mask, rows);
        for (lane, (_, out)) in streams.iter_mut().enumerate().take(LANES) {
            let start = done.min(out.len());
            match out[start..].first_chunk_mut::<BLOCK>() {
                Some(block) => {
                    block.iter_mut().zip(&values).for_each(|(value, row)| *value = row[lane])
                }
                None => {
                    out[start..].iter_mut().zip(&values).for_each(|(value, row)| *value = row[lane])
                }
            }
        }
    }
    (0..streams.len()).try_for_each(|lane| {
        Reader { words: group.stream(lane), bit: cursors[lane] - starts[lane] }.finish()
    })
}

/// Words with their bytes in reading order, and then [`PADDING_WORDS`] of zeros.
#[derive(Clone, Copy)]
struct Bits<'a>(&'a [u8]);

impl Bits<'_> {
    /// At least 57 bits, at the top.
    ///
    /// # Safety
    /// `at` must be at most 128 bits past the last word.
    #[inline(always)]
    unsafe fn peek(self, at: u64) -> u64 {
        // SAFETY: the padding is 256 bits, and this reads 64.
        let bytes = unsafe { self.0.as_ptr().add((at / 8) as usize).cast::<[u8; 8]>().read() };
        u64::from_be_bytes(bytes) << (at % 8)
    }

    /// Reads a block's zigzag values in each lane, and returns a mask of the lanes that have any.
    #[inline(always)]
    fn read_block<T: Integer>(
        self,
        cursors: &mut [u64; LANES],
        parameters: [u32; LANES],
        rows: &mut [[T; LANES]],
    ) -> Result<[T; LANES], Fault> {
        let mask = parameters.map(|parameter| T::wrap(-i64::from(parameter != 0)));
        let Some(leader) = parameters.iter().position(|&parameter| parameter != 0) else {
            return Ok(mask);
        };
        // A lane whose block is all zeros has no codes. It follows one that has.
        let followed: [usize; LANES] =
            from_fn(|lane| if parameters[lane] == 0 { leader } else { lane });
        let (mut at, k) = (
            followed.map(|lane| cursors[lane]),
            followed.map(|lane| u64::from(parameters[lane] - 1)),
        );
        if at.iter().any(|&at| at > 8 * self.0.len() as u64 - 32 * PADDING_WORDS as u64) {
            return Err(Fault::End);
        }
        // SAFETY: the cursors were just checked.
        unsafe {
            let lanes = std::hint::black_box(k.map(Lane::new));
            match k.into_iter().max().unwrap_or(0) {
                ..=PAIRED_K => self.read_pairs(&mut at, &lanes, rows)?,
                _ => self.read_rows(&mut at, &lanes, rows)?,
            }
        }
        for lane in (0..LANES).filter(|&lane| parameters[lane] != 0) {
            cursors[lane] = at[lane];
        }
        Ok(mask)
    }

    /// # Safety
    /// No cursor may be past the last word. A code holds a one and the padding none, so a cursor
    /// then passes that word by at most 64 bits, and the next code is an error.
    #[inline(always)]
    unsafe fn read_pairs<T: Integer>(
        self,
        at: &mut [u64; LANES],
        lanes: &[Lane; LANES],
        rows: &mut [[T; LANES]],
    ) -> Result<(), Fault> {
        for [first, second] in rows.as_chunks_mut().0 {
            unroll!(lane in 0 1 2 3 4 5 6 7 => {
                // SAFETY: see above.
                let window = unsafe { self.peek(at[lane]) };
                let (value, len) = lanes[lane].plain(window);
                let rest = window.wrapping_shl(len as u32);
                let (next, more) = lanes[lane].plain(rest);
                if window.min(rest) >= PLAIN {
                    (first[lane], second[lane]) = (T::wrap(value as i64), T::wrap(next as i64));
                    at[lane] += len + more;
                } else {
                    // SAFETY: as above.
                    unsafe {
                        (first[lane], at[lane]) = self.any_code(at[lane], lanes[lane].k)?;
                        (second[lane], at[lane]) = self.any_code(at[lane], lanes[lane].k)?;
                    }
                }
            });
        }
        Ok(())
    }

    /// # Safety
    /// As for [`Bits::read_pairs`].
    #[inline(always)]
    unsafe fn read_rows<T: Integer>(
        self,
        at: &mut [u64; LANES],
        lanes: &[Lane; LANES],
        rows: &mut [[T; LANES]],
    ) -> Result<(), Fault> {
        for row in rows {
            unroll!(lane in 0 1 2 3 4 5 6 7 => {
                // SAFETY: see above.
                let mut window = unsafe { self.peek(at[lane]) };
                if T::BITS == 64 {
                    // SAFETY: as above. This makes all 64 bits true ones.
                    window |= unsafe { self.peek(at[lane] + 56) } >> 56;
                }
                if window >= lanes[lane].least {
                    let (value, len) = lanes[lane].plain(window);
                    (row[lane], at[lane]) = (T::wrap(value as i64), at[lane] + len);
                } else {
                    // SAFETY: as above.
                    (row[lane], at[lane]) = unsafe { self.any_code(at[lane], lanes[lane].k) }?;
                }
            });
        }
        Ok(())
    }

    /// The value of a code of any kind, and the bit after it.
    ///
    /// # Safety
    /// As for [`Bits::read_pairs`].
    #[cold]
    #[inline(always)]
    unsafe fn any_code<T: Integer>(self, at: u64, k: u64) -> Result<(T, u64), Fault> {
        // SAFETY: the caller vouches for it.
        let zeros = unsafe { self.peek(at) }.leading_zeros();
        let (quotient, bits) = match zeros {
            ..ESCAPE_ZEROS => (u64::from(zeros) << k, k),
            ESCAPE_ZEROS => (0, T::BITS.into()),
            _ => return Err(Fault::Code),
        };
        let start = at + u64::from(zeros) + 1;
        // SAFETY: the code's one lies within the words.
        let low_bits = unsafe { (self.peek(start) >> 32 << 32) | (self.peek(start + 32) >> 32) };
        Ok((T::wrap((quotient | low_bits.unbounded_shr(64 - bits as u32)) as i64), start + bits))
    }
}

/// What follows from a lane's `k`.
#[derive(Clone, Copy)]
struct Lane {
    k: u64,
    shortest: u64,
    scale: u64,
    /// The least window whose code is plain and at most 64 bits long.
    least: u64,
}

impl Lane {
    #[inline(always)]
    fn new(k: u64) -> Self {
        Self { k, shortest: k + 1, scale: 1 << k, least: PLAIN.max(1 << k) }
    }

    /// The value and the length of the code at the top of `window`, if it is plain.
    #[inline(always)]
    fn plain(&self, window: u64) -> (u64, u64) {
        let zeros = u64::from(window.leading_zeros());
        let len = zeros + self.shortest;
        // The marker bit counts as a quotient of 1.
        let marked = window.wrapping_shr((len as u32).wrapping_neg());
        (marked.wrapping_add(zeros.wrapping_sub(1).wrapping_mul(self.scale)), len)
    }
}
