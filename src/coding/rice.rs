//! Zigzag and Rice codes, one at a time, in 32-bit words that fill from the top bit.

use crate::base::error::Error;

/// A little-endian 32-bit word, at any alignment.
pub(crate) type Word = [u8; 4];

/// A code with this many leading zeros is an escape: the whole value follows.
pub(crate) const ESCAPE_ZEROS: u32 = 8;

/// The length of a 16-bit escape, which is also the longest 16-bit code.
pub(crate) const ESCAPE_BITS: u32 = escape_bits(16);

pub(crate) const fn escape_bits(width: u32) -> u32 {
    ESCAPE_ZEROS + 1 + width
}

#[inline(always)]
pub(crate) fn zigzag(residual: i16) -> u16 {
    ((residual << 1) ^ (residual >> 15)) as u16
}

#[inline(always)]
pub(crate) fn unzigzag(value: u16) -> i16 {
    (value >> 1) as i16 ^ -((value & 1) as i16)
}

/// The code of `value` in the low bits, and its length with the leading zeros.
#[inline(always)]
pub(crate) fn code<const WIDTH: u32>(value: u16, k: u32) -> (u32, u32) {
    let value = u32::from(value);
    let quotient = value >> k;
    if quotient < ESCAPE_ZEROS {
        ((1 << k) | (value & ((1 << k) - 1)), quotient + 1 + k)
    } else {
        ((1 << WIDTH) | value, escape_bits(WIDTH))
    }
}

/// Appends bits to a buffer, 64 at a time and without branches.
pub(crate) struct Writer<'a> {
    pub(crate) out: &'a mut [u8],
    /// Bytes that are final.
    pub(crate) at: usize,
    /// The bits after those, from the top down.
    pub(crate) pending: u64,
    /// How many bits are pending: under 64.
    pub(crate) fill: u32,
}

impl<'a> Writer<'a> {
    /// Bytes past the last code that a writer or a kernel may overwrite.
    pub(crate) const SLACK: usize = 72;

    pub(crate) fn new(out: &'a mut [u8]) -> Self {
        Self { out, at: 0, pending: 0, fill: 0 }
    }

    /// Appends the top `len` bits of `bits`, whose other bits are zero.
    #[inline(always)]
    pub(crate) fn put_top(&mut self, bits: u64, len: u32) {
        let merged = self.pending | (bits >> self.fill);
        self.store(merged);
        let overflow = (bits << 1) << (63 - self.fill);
        let total = self.fill + len;
        self.pending = std::hint::select_unpredictable(total >= 64, overflow, merged);
        self.at += (total as usize >> 6) * 8;
        self.fill = total & 63;
    }

    /// Appends the low `len` bits of `bits`; `len` is 1 to 64.
    #[inline(always)]
    pub(crate) fn put(&mut self, bits: u64, len: u32) {
        self.put_top(bits << (64 - len), len);
    }

    #[inline(always)]
    pub(crate) fn put_code(&mut self, value: u16, k: u32) {
        let (bits, len) = code::<16>(value, k);
        self.put(bits.into(), len);
    }

    /// Appends the code of a value of `width` bits, up to 64.
    #[inline(always)]
    pub(crate) fn put_wide_code(&mut self, value: u64, k: u32, width: u32) {
        let quotient = value >> k;
        if quotient >= ESCAPE_ZEROS.into() {
            self.put(1, ESCAPE_ZEROS + 1);
            self.put(value, width);
        } else if k < 64 - ESCAPE_ZEROS {
            self.put((1 << k) | (value & ((1 << k) - 1)), quotient as u32 + 1 + k);
        } else {
            self.put(1, quotient as u32 + 1);
            self.put(value, k);
        }
    }

    /// Pads the last word with zeros and returns the number of bits before the padding.
    #[inline(always)]
    pub(crate) fn finish(mut self) -> usize {
        self.store(self.pending);
        self.at * 8 + self.fill as usize
    }

    #[inline(always)]
    fn store(&mut self, bits: u64) {
        self.out[self.at..][..8].copy_from_slice(&bits.rotate_left(32).to_le_bytes());
    }
}

/// Why a run of codes is invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fault {
    Code,
    End,
    Padding,
    /// The codes may be valid, but there was no memory in which to decode them.
    Memory,
}

impl Fault {
    /// The error for a numbered part of a chunk.
    pub(crate) fn in_part(self, part: &str, index: usize) -> Error {
        let flaw = match self {
            Self::Code => "holds an invalid code, or too few codes",
            Self::End => "has codes that do not end in its last word",
            Self::Padding => "has padding that is not zero",
            Self::Memory => return Error::memory(),
        };
        Error::damaged(format_args!("{part} {index} {flaw}"))
    }
}

/// Reads codes from words. Past the end it sees zeros, which no code starts with.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    pub(crate) words: &'a [Word],
    pub(crate) bit: u64,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(words: &'a [Word]) -> Self {
        Self { words, bit: 0 }
    }

    /// The next 32 bits.
    #[inline(always)]
    fn peek(&self) -> u32 {
        let index = (self.bit / 32) as usize;
        let word = |index| self.words.get(index).map_or(0, |w| u32::from_le_bytes(*w));
        let pair = (u64::from(word(index)) << 32) | u64::from(word(index + 1));
        ((pair << (self.bit % 32)) >> 32) as u32
    }

    /// Reads one 16-bit code.
    #[inline(always)]
    pub(crate) fn code(&mut self, k: u32) -> Result<u16, Fault> {
        let window = self.peek();
        let zeros = window.leading_zeros();
        let (len, value) = if zeros < ESCAPE_ZEROS {
            let len = zeros + 1 + k;
            (len, (zeros << k) | ((window >> (32 - len)) ^ (1 << k)))
        } else if zeros == ESCAPE_ZEROS {
            (ESCAPE_BITS, (window >> (32 - ESCAPE_BITS)) & 0xFFFF)
        } else {
            return Err(Fault::Code);
        };
        self.bit += u64::from(len);
        u16::try_from(value).map_err(|_| Fault::Code)
    }

    /// Reads the code of a value of `width` bits, up to 64; `k` is at most `width - 3`.
    #[inline(always)]
    pub(crate) fn wide_code(&mut self, k: u32, width: u32) -> Result<u64, Fault> {
        let window = self.peek();
        let zeros = window.leading_zeros();
        let (mut value, mut bits) = match zeros {
            ..ESCAPE_ZEROS => (u64::from(zeros), k),
            ESCAPE_ZEROS => (0, width),
            _ => return Err(Fault::Code),
        };
        self.bit += u64::from(zeros) + 1;
        let mut window = window << (zeros + 1);
        let mut available = 31 - zeros;
        loop {
            let taken = bits.min(available);
            value = (value << taken) | (u64::from(window) >> (32 - taken));
            self.bit += u64::from(taken);
            bits -= taken;
            if bits == 0 {
                return Ok(value);
            }
            window = self.peek();
            available = 32;
        }
    }

    /// Reads a code for each of `residuals`.
    #[inline(always)]
    pub(crate) fn residuals(&mut self, k: u32, residuals: &mut [i16]) -> Result<(), Fault> {
        for residual in residuals {
            *residual = unzigzag(self.code(k)?);
        }
        Ok(())
    }

    /// Checks that nothing is left but the zeros that pad the last word.
    #[inline(always)]
    pub(crate) fn finish(&self) -> Result<(), Fault> {
        if self.bit.div_ceil(32) != self.words.len() as u64 {
            Err(Fault::End)
        } else if self.peek() != 0 {
            Err(Fault::Padding)
        } else {
            Ok(())
        }
    }
}
