//! A file's bytes, read within limits.

use std::borrow::Cow;
use std::cell::{Cell, OnceCell};
use std::fs::File;
use std::ops::Range;

use super::checksum::is_sealed;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::zeroed;
use crate::base::system::read_at;

pub(crate) const SIGNATURE: &[u8] = b"\x89HDF\r\n\x1a\n";
/// An undefined address, or an unlimited length.
pub(crate) const NOWHERE: u64 = u64::MAX;
/// A disk writes this many bytes whole or not at all.
pub(crate) const SECTOR_BYTES: u64 = 512;
/// A limit against damaged sizes. HDF5's blocks of metadata are far smaller.
pub(crate) const MOST_BLOCK_BYTES: u64 = 64 << 20;
/// The search for a flipped bit is quadratic, and takes a second at this size.
const MOST_SEARCHED_BYTES: usize = 17 << 10;

pub(crate) type Cause = Cow<'static, str>;

/// What reading an object has shown, besides its contents.
#[derive(Default)]
pub(crate) struct Findings {
    /// The addresses that its metadata takes.
    pub(crate) blocks: Vec<Range<u64>>,
    /// Whether HDF5 would stumble over it, even if nothing is lost.
    pub(crate) is_damaged: bool,
    /// Each part of it that is lost, and why.
    pub(crate) losses: Vec<(Cause, Cause)>,
}

impl Findings {
    pub(crate) fn claim(&mut self, address: u64, bytes: u64) {
        self.blocks.push(address..address.saturating_add(bytes));
    }

    pub(crate) fn lose(&mut self, part: impl Into<Cause>, cause: impl Into<Cause>) {
        let loss = (part.into(), cause.into());
        if self.losses.last() != Some(&loss) {
            self.losses.push(loss);
        }
        self.is_damaged = true;
    }
}

/// How many bytes the file's addresses and lengths have.
#[derive(Clone, Copy)]
pub(crate) struct Widths {
    pub(crate) address: usize,
    pub(crate) length: usize,
}

/// Takes little-endian fields from the front of a block. Each call gives `None` at its end.
#[derive(Clone, Copy)]
pub(crate) struct Fields<'a> {
    pub(crate) rest: &'a [u8],
    widths: Widths,
}

impl Widths {
    pub(crate) fn fields(self, block: &[u8]) -> Fields<'_> {
        Fields { rest: block, widths: self }
    }
}

impl<'a> Fields<'a> {
    pub(crate) fn take(&mut self, bytes: usize) -> Option<&'a [u8]> {
        self.rest.split_off(..bytes)
    }

    pub(crate) fn skip(mut self, bytes: usize) -> Option<Self> {
        self.take(bytes).map(|_| self)
    }

    /// The fields after `start`, if the block starts so.
    pub(crate) fn after(self, start: &[u8]) -> Option<Self> {
        Some(Self { rest: self.rest.strip_prefix(start)?, ..self })
    }

    pub(crate) fn number(&mut self, bytes: usize) -> Option<u64> {
        self.take(bytes).map(number)
    }

    pub(crate) fn byte(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn unless_all_ones(&mut self, bytes: usize) -> Option<u64> {
        let value = self.number(bytes)?;
        Some(if value == u64::MAX >> (64 - 8 * bytes) { NOWHERE } else { value })
    }

    pub(crate) fn address(&mut self) -> Option<u64> {
        self.unless_all_ones(self.widths.address)
    }

    pub(crate) fn length(&mut self) -> Option<u64> {
        self.unless_all_ones(self.widths.length)
    }
}

pub(crate) fn number(field: &[u8]) -> u64 {
    field.iter().rfold(0, |all, &byte| all << 8 | u64::from(byte))
}

/// How many bytes HDF5 gives to a field whose largest value is `most`.
pub(crate) fn bytes_for(most: u64) -> usize {
    most.max(1).ilog2() as usize / 8 + 1
}

pub(crate) fn damaged(cause: &'static str) -> Error {
    Error::new(ErrorKind::Damaged, cause)
}

/// Work that may still be done, in bytes.
pub(crate) struct Allowance(Cell<u64>);

impl Allowance {
    pub(crate) fn new(bytes: u64) -> Self {
        Self(Cell::new(bytes))
    }

    pub(crate) fn spend(&self, bytes: u64) -> bool {
        self.0.get().checked_sub(bytes).map(|left| self.0.set(left)).is_some()
    }
}

pub(crate) struct Image<'a> {
    file: &'a File,
    /// The position of the superblock, from which addresses count.
    pub(crate) base: u64,
    /// The address at which the file ends.
    pub(crate) end: u64,
    pub(crate) widths: Widths,
    /// Pointers that form a loop, or all lead to one block, exhaust this.
    reading: Allowance,
    correcting: Allowance,
    failure: OnceCell<Error>,
}

impl<'a> Image<'a> {
    pub(crate) fn new(file: &'a File) -> Result<Self> {
        let size = file.metadata().map_err(|error| Error::system("cannot read it", &error))?.len();
        let image = Self {
            file,
            base: 0,
            end: size,
            widths: Widths { address: 8, length: 8 },
            reading: Allowance::new(size.saturating_mul(32).saturating_add(1 << 20)),
            correcting: Allowance::new(size.saturating_mul(1 << 13).clamp(1 << 28, 1 << 36)),
            failure: OnceCell::new(),
        };
        // The superblock may follow a user block,
        // whose size is a power of two of at least 512 bytes.
        for base in [0].into_iter().chain((9..63).map(|bits| 1 << bits)) {
            let start = image.read(base, 16);
            if start.len() == 16 && start.starts_with(SIGNATURE) {
                let at = if start[8] < 2 { 13 } else { 9 };
                let [address, length] = [start[at], start[at + 1]].map(usize::from);
                if start[8] > 3 || ![address, length].iter().all(|n| [2, 4, 8].contains(n)) {
                    return Err(damaged("its superblock is damaged, or of an unknown kind"));
                }
                let widths = Widths { address, length };
                return Ok(Self { base, end: size - base, widths, ..image });
            }
        }
        image.check()?;
        Err(damaged("it is not an HDF5 file"))
    }

    /// Fails if a read has failed, or if `give_up` was called. All that was read is then in doubt.
    pub(crate) fn check(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    pub(crate) fn give_up(&self, error: Error) {
        self.failure.get_or_init(|| error);
    }

    /// Counts `bytes` of metadata against the limit, and says whether work may go on.
    pub(crate) fn charge(&self, bytes: u64) -> bool {
        if !self.reading.spend(bytes) {
            self.give_up(damaged("its metadata overlaps itself throughout"));
        }
        self.failure.get().is_none()
    }

    /// The `bytes` of metadata at `address`, or as many of them as the file has.
    pub(crate) fn read(&self, address: u64, bytes: u64) -> Vec<u8> {
        let bytes = bytes.min(self.end.saturating_sub(address)).min(MOST_BLOCK_BYTES);
        if self.charge(bytes) { self.read_data(address, bytes) } else { Vec::new() }
    }

    /// Like `read`, for a caller that bounds its own work.
    pub(crate) fn read_data(&self, address: u64, bytes: u64) -> Vec<u8> {
        let read = || {
            let mut block = zeroed(bytes.min(self.end.saturating_sub(address)) as usize)?;
            read_at(self.file, &mut block, self.base + address.min(self.end))
                .map_err(|error| Error::system("cannot read it", &error))?;
            Ok(block)
        };
        read().map_err(|error| self.give_up(error)).unwrap_or_default()
    }

    pub(crate) fn holds(&self, address: u64, bytes: u64) -> bool {
        address > 0 && address.saturating_add(bytes) <= self.end
    }

    /// If one flipped bit explains why `block` is not sound, flips it back and says in which byte.
    pub(crate) fn correct(
        &self,
        block: &mut [u8],
        is_sound: impl Fn(&[u8]) -> bool,
    ) -> Option<usize> {
        let bytes = block.len();
        if bytes > MOST_SEARCHED_BYTES || !self.correcting.spend(8 * (bytes as u64).pow(2)) {
            return None;
        }
        for bit in 0..8 * bytes {
            block[bit / 8] ^= 1 << (bit % 8);
            if is_sound(block) {
                return Some(bit / 8);
            }
            block[bit / 8] ^= 1 << (bit % 8);
        }
        None
    }

    /// A block that starts with `tag` and ends with its checksum, but for one flipped bit at most.
    pub(crate) fn sealed(
        &self,
        address: u64,
        bytes: u64,
        tag: &[u8],
        findings: &mut Findings,
    ) -> Option<Vec<u8>> {
        let mut block = self.read(address, bytes);
        let is_whole = block.len() as u64 == bytes && is_nearly(&block, tag);
        if !(is_whole && block.starts_with(tag) && is_sealed(&block)) {
            findings.is_damaged = true;
            is_whole.then(|| self.correct(&mut block, is_sealed))??;
        }
        block.starts_with(tag).then_some(block)
    }
}

/// Whether `block` starts with `tag`, but for one bit at most.
pub(crate) fn is_nearly(block: &[u8], tag: &[u8]) -> bool {
    let differences = block.iter().zip(tag).map(|(a, b)| (a ^ b).count_ones());
    block.len() >= tag.len() && differences.sum::<u32>() <= 1
}
