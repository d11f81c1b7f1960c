//! HDF5's `fletcher32` filter: a checksum of big-endian 16-bit words, stored after them.

use crate::base::error::{Error, Result};
use crate::kernels::Kernel;

pub(crate) const BYTES: usize = 4;

const MODULUS: u64 = 65535;
/// Words are summed in rows of `PAIRS` pairs. The 32-bit running sums overflow after `ROWS` rows.
const PAIRS: usize = 16;
const ROWS: usize = 256;

/// The checksum of bytes that arrive in pieces of any size.
#[derive(Default)]
pub(crate) struct Fletcher {
    bytes: u64,
    /// The sum of the words, and the sum of each word times its index, both modulo 65535.
    sum: u64,
    moment: u64,
    /// HDF5 writes a sum as 0 only if every byte was zero. Any other multiple of 65535 is 65535.
    has_ones: bool,
}

impl Fletcher {
    pub(crate) fn of(data: &[u8], kernel: Kernel) -> Self {
        let mut checksum = Self::default();
        checksum.update(data, kernel);
        checksum
    }

    pub(crate) fn update(&mut self, data: &[u8], kernel: Kernel) {
        let (odd, rest) = data.split_at((self.bytes as usize % 2).min(data.len()));
        let (rows, tail) = rest.as_chunks::<{ 4 * PAIRS }>();
        self.add_bytes(odd);
        for window in rows.chunks(ROWS) {
            let (sum, moment) = kernel.vectorise(
                #[inline(always)]
                || window_sums(window),
            );
            // Modulo 65535, swapping a word's bytes is the same as multiplying it by 256.
            self.add(256 * sum, 256 * moment, size_of_val(window));
        }
        self.add_bytes(tail);
    }

    fn add_bytes(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.add(u64::from(byte) << (8 - self.bytes % 2 * 8), 0, 1);
        }
    }

    fn add(&mut self, sum: u64, moment: u64, bytes: usize) {
        self.has_ones |= sum != 0;
        self.moment = (self.moment + moment + self.bytes / 2 % MODULUS * sum) % MODULUS;
        self.sum = (self.sum + sum) % MODULUS;
        self.bytes += bytes as u64;
    }

    pub(crate) fn to_bytes(&self) -> [u8; BYTES] {
        let second = self.bytes.div_ceil(2) % MODULUS * self.sum + MODULUS - self.moment;
        let halves = [self.sum, second % MODULUS].map(|half| match half {
            0 if self.has_ones => [0xFF; 2],
            _ => (half as u16).to_le_bytes(),
        });
        bytemuck::cast(halves)
    }

    pub(crate) fn check(&self, stored: &[u8]) -> Result<()> {
        let [a, b, c, d] = self.to_bytes();
        // HDF5 also accepts the byte order that it wrote before 1.6.3.
        if stored == [a, b, c, d] || stored == [b, a, d, c] {
            return Ok(());
        }
        Err(Error::damaged("it fails its fletcher32 checksum"))
    }
}

/// Checks the checksum with which `data` ends, and gives what comes before it.
pub(crate) fn strip(data: &[u8], kernel: Kernel) -> Result<&[u8]> {
    let (rest, checksum) = data.split_at(data.len().saturating_sub(BYTES));
    Fletcher::of(rest, kernel).check(checksum).map(|()| rest)
}

/// The sum of a window's little-endian words, and of each times its index.
#[inline(always)]
fn window_sums(window: &[[u8; 4 * PAIRS]]) -> (u64, u64) {
    let mut sums = [[0_u32; PAIRS]; 2];
    let mut running = [[0_u32; PAIRS]; 2];
    for row in window {
        let pairs = bytemuck::cast::<_, [u32; PAIRS]>(*row);
        for at in 0..PAIRS {
            let pair = u32::from_le(pairs[at]);
            sums[0][at] += pair & 0xFFFF;
            sums[1][at] += pair >> 16;
            running[0][at] += sums[0][at];
            running[1][at] += sums[1][at];
        }
    }
    // This keeps the code below apart from the loop, which the compiler otherwise fails to vectorise.
    let (sums, running) = std::hint::black_box((sums, running));
    let mut total = 0;
    let mut moment = 0;
    for half in 0..2 {
        for at in 0..PAIRS {
            let sum = u64::from(sums[half][at]);
            let rows_before = window.len() as u64 * sum - u64::from(running[half][at]);
            moment += 2 * PAIRS as u64 * rows_before + (2 * at + half) as u64 * sum;
            total += sum;
        }
    }
    (total, moment)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn word_by_word(data: &[u8]) -> [u8; BYTES] {
        let fold = |sum: u32| (sum & 0xFFFF) + (sum >> 16);
        let mut first = 0;
        let mut second = 0;
        for word in data.chunks(2) {
            first =
                fold(first + u32::from(u16::from_be_bytes([word[0], *word.get(1).unwrap_or(&0)])));
            second = fold(second + first);
        }
        ((second << 16) | first).to_le_bytes()
    }

    #[test]
    fn pieces_give_the_scalar_checksum() {
        let mut rng = fastrand::Rng::with_seed(1);
        for len in (0..200).chain([16384, 70_001, 400_000]) {
            for range in [0..=0, 255..=255, 0..=255] {
                let data: Vec<_> = (0..len).map(|_| rng.u8(range.clone())).collect();
                for kernel in Kernel::available() {
                    let (first, second) = data.split_at(rng.usize(..=len));
                    let mut checksum = Fletcher::of(first, kernel);
                    checksum.update(second, kernel);
                    assert_eq!(checksum.to_bytes(), word_by_word(&data), "{len} of {range:?}");
                }
            }
        }
    }
}
