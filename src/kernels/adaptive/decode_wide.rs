//! Decodes streams of 32-bit or 64-bit values, eight side by side.
//!
//! Their codes are too long for vector lanes. So the streams take turns in plain registers, which
//! lets the processor overlap them, and the prediction that follows is done in vectors.

use std::array::from_fn;

use crate::integer::Integer;
use crate::kernels::isa::unroll;
use crate::kernels::{Group, Kernel};
use crate::lpc::MAX_ORDER;
use crate::model::{BLOCK, Model, Parameters, padded};
use crate::rice::{ESCAPE_ZEROS, Fault, Reader};
use crate::scratch::with_values;

pub(super) const LANES: usize = 8;

/// One load gives 57 bits, which is a whole plain code up to this `k`.
const SHORT_K: u64 = 57 - ESCAPE_ZEROS as u64;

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
                turned[words.len()..].fill(0);
                decode_blocks(Bits(bytemuck::cast_slice(turned)), group, length, streams)
            },
        )
    })
    .map_err(|_| Fault::Memory)?
}

#[inline(always)]
fn decode_blocks<T: Integer>(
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

    let order = models.iter().map(Model::order).max().unwrap_or(0);
    let weights: [[T; LANES]; MAX_ORDER] =
        from_fn(|age| from_fn(|lane| T::wrap(models[lane].weights[age].into())));
    let mut levels = Levels::new(&models);
    // The last steps of the block before, then this block's.
    let mut steps = [[T::default(); LANES]; MAX_ORDER + BLOCK];
    let mut values = [[T::default(); LANES]; BLOCK];
    for done in (0..padded(length)).step_by(BLOCK) {
        let rows = BLOCK.min(padded(length) - done);
        let mut block = [0; LANES];
        for (parameter, parameters) in block.iter_mut().zip(&mut parameters) {
            *parameter = parameters.next()?;
        }
        steps.copy_within(BLOCK.., 0);
        let mask = bits.read_block(&mut cursors, block, &mut values[..rows])?;
        match order {
            0 => predict::<T, 0>(&weights, mask, &mut steps, &mut values[..rows], &mut levels),
            1..=3 => predict::<T, 3>(&weights, mask, &mut steps, &mut values[..rows], &mut levels),
            _ => predict::<T, MAX_ORDER>(
                &weights,
                mask,
                &mut steps,
                &mut values[..rows],
                &mut levels,
            ),
        }
        for (lane, (_, out)) in streams.iter_mut().enumerate().take(LANES) {
            let start = done.min(out.len());
            for (value, row) in out[start..].iter_mut().zip(&values[..rows]) {
                *value = row[lane];
            }
        }
    }
    (0..streams.len()).try_for_each(|lane| {
        Reader { words: group.stream(lane), bit: cursors[lane] - starts[lane] }.finish()
    })
}

struct Levels<T> {
    level: [T; LANES],
    shift: [u32; LANES],
    /// All ones where steps accumulate.
    accumulates: [T; LANES],
}

impl<T: Integer> Levels<T> {
    #[inline(always)]
    fn new(models: &[Model; LANES]) -> Self {
        Self {
            level: models.map(|model| T::wrap(model.base)),
            shift: models.map(|model| model.shift),
            accumulates: models.map(|model| T::wrap(-i64::from(model.accumulates))),
        }
    }
}

/// Turns rows of zigzag residuals into values. `mask` is zero in the lanes that have none.
#[inline(always)]
fn predict<T: Integer, const ORDER: usize>(
    weights: &[[T; LANES]; MAX_ORDER],
    mask: [T; LANES],
    steps: &mut [[T; LANES]; MAX_ORDER + BLOCK],
    rows: &mut [[T; LANES]],
    levels: &mut Levels<T>,
) {
    for (at, row) in rows.iter_mut().enumerate().take(BLOCK) {
        // Otherwise the compiler unrolls the lanes before it thinks of vectors.
        for lane in 0..std::hint::black_box(LANES).min(LANES) {
            let mut sum = Model::ROUNDING;
            for age in (0..ORDER).rev() {
                let step: i64 = steps[MAX_ORDER + at - 1 - age][lane].into();
                sum = sum.wrapping_add(step.wrapping_mul(weights[age][lane].into()));
            }
            let step = (row[lane] & mask[lane]).unzigzag().plus(Model::scaled(sum));
            steps[MAX_ORDER + at][lane] = step;
            let step = step << (levels.shift[lane] % T::BITS);
            row[lane] = levels.level[lane].plus(step);
            levels.level[lane] = levels.level[lane].plus(step & levels.accumulates[lane]);
        }
    }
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
            if T::BITS == 32 || k.iter().all(|&k| k <= SHORT_K) {
                self.read_rows::<T, true>(&mut at, std::hint::black_box(&k), rows)?;
            } else {
                self.read_rows::<T, false>(&mut at, std::hint::black_box(&k), rows)?;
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
    unsafe fn read_rows<T: Integer, const IS_SHORT: bool>(
        self,
        at: &mut [u64; LANES],
        k: &[u64; LANES],
        rows: &mut [[T; LANES]],
    ) -> Result<(), Fault> {
        for row in rows {
            unroll!(lane in 0 1 2 3 4 5 6 7 => {
                // SAFETY: see above.
                let window = unsafe { self.peek(at[lane]) };
                let (zeros, k) = (u64::from(window.leading_zeros()), k[lane]);
                let value = if zeros >= ESCAPE_ZEROS.into() || (!IS_SHORT && k > 56) {
                    // SAFETY: as above.
                    let (value, bits) = unsafe { self.long_code(at[lane], zeros, k, T::BITS) }?;
                    at[lane] += bits;
                    value
                } else {
                    // SAFETY: as above.
                    let marked = if IS_SHORT { window << zeros } else { unsafe { self.peek(at[lane] + zeros) } };
                    at[lane] += zeros + 1 + k;
                    // The marker bit counts as a quotient of 1.
                    (marked >> (!k % 64)).wrapping_add(zeros.wrapping_sub(1) << (k % 64))
                };
                row[lane] = T::wrap(value as i64);
            });
        }
        Ok(())
    }

    /// The value and the length of an escape, or of a code with over 56 low bits.
    ///
    /// # Safety
    /// As for [`Bits::read_rows`].
    #[cold]
    #[inline(always)]
    unsafe fn long_code(
        self,
        at: u64,
        zeros: u64,
        k: u64,
        width: u32,
    ) -> Result<(u64, u64), Fault> {
        let (quotient, bits) = match zeros as u32 {
            ..ESCAPE_ZEROS => (zeros << k, k),
            ESCAPE_ZEROS => (0, width.into()),
            _ => return Err(Fault::Code),
        };
        // SAFETY: the code's one lies within the words.
        let (high, low) = unsafe { (self.peek(at + zeros + 1), self.peek(at + zeros + 33)) };
        Ok((quotient | (((high >> 32 << 32) | (low >> 32)) >> (64 - bits)), zeros + 1 + bits))
    }
}
