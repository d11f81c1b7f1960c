//! A crashed file's bytes, and its superblock.

use std::cell::Cell;
use std::fs::File;

use super::checksum::lookup3;
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::zeroed;
use crate::base::system::read_at;

const SIGNATURE: &[u8] = b"\x89HDF\r\n\x1a\n";
/// Where a superblock of version 2 or 3 has its flags, and two of those.
const FLAGS: usize = 11;
const WRITE: u8 = 1;
const SWMR_WRITE: u8 = 4;
/// A limit against damaged sizes. HDF5's blocks of metadata are far smaller.
const MOST_BLOCK_BYTES: u64 = 64 << 20;

/// A little-endian number that a reader should see in place of some of the file's bytes.
#[derive(Clone, Copy)]
#[repr(C)]
pub(crate) struct Patch {
    /// From the start of the file.
    position: u64,
    bytes: u64,
    value: u64,
}

pub(crate) struct Image<'a> {
    file: &'a File,
    size: u64,
    /// The position of the superblock, from which addresses count.
    pub(super) base: u64,
    version: u8,
    pub(super) address_bytes: usize,
    pub(super) length_bytes: usize,
    /// How many more bytes may be read. Pointers that form a loop, or all lead to one block,
    /// exhaust this and fail.
    budget: Cell<u64>,
}

/// The little-endian number at `at`, or `u64::MAX` if the block ends before the number does.
pub(super) fn number(block: &[u8], at: usize, bytes: usize) -> u64 {
    let field = block.get(at..).and_then(|rest| rest.get(..bytes));
    field.map_or(u64::MAX, |field| field.iter().rfold(0, |all, &byte| all << 8 | u64::from(byte)))
}

pub(super) fn damaged(cause: &'static str) -> Error {
    Error::new(ErrorKind::Damaged, cause)
}

fn unreadable(error: std::io::Error) -> Error {
    Error::new(ErrorKind::Internal, format!("cannot read the file: {error}"))
}

impl<'a> Image<'a> {
    pub(crate) fn new(file: &'a File) -> Result<Self> {
        let size = file.metadata().map_err(unreadable)?.len();
        let budget = Cell::new(size.saturating_mul(2).saturating_add(4096));
        let image =
            Self { file, size, base: 0, version: 0, address_bytes: 8, length_bytes: 8, budget };
        // The superblock may follow a user block, whose size is a power of two of at least 512
        // bytes.
        for base in [0].into_iter().chain((9..63).map(|bits| 1 << bits)) {
            let start = image.read(base, 16)?;
            if start.len() == 16 && start.starts_with(SIGNATURE) {
                let sizes = if start[8] < 2 { 13 } else { 9 };
                let [address_bytes, length_bytes] =
                    [start[sizes], start[sizes + 1]].map(usize::from);
                if start[8] > 3
                    || ![address_bytes, length_bytes].iter().all(|n| [2, 4, 8].contains(n))
                {
                    return Err(damaged("its superblock is damaged, or of an unknown kind"));
                }
                return Ok(Self { base, version: start[8], address_bytes, length_bytes, ..image });
            }
        }
        Err(damaged("it is not an HDF5 file"))
    }

    /// The `bytes` at `address`, or as many of them as the file has.
    pub(super) fn read(&self, address: u64, bytes: u64) -> Result<Vec<u8>> {
        let position = self.base.saturating_add(address);
        let bytes = bytes.min(self.size.saturating_sub(position));
        let left = self.budget.get().checked_sub(bytes).filter(|_| bytes <= MOST_BLOCK_BYTES);
        self.budget.set(left.ok_or(damaged("its metadata overlaps itself, or is too large"))?);
        let mut block = zeroed(bytes as usize)?;
        read_at(self.file, &mut block, position).map_err(unreadable)?;
        Ok(block)
    }

    /// The address at `at` in a block, unless it is undefined or leads out of the file.
    pub(super) fn address_in(&self, block: &[u8], at: usize) -> Option<u64> {
        let address = number(block, at, self.address_bytes);
        let undefined = u64::MAX >> (64 - 8 * self.address_bytes);
        (address > 0 && address < undefined.min(self.size - self.base)).then_some(address)
    }

    /// Changes a number in `block`, which was read at `address`, and returns that change.
    pub(super) fn patch(
        &self,
        address: u64,
        block: &mut [u8],
        at: usize,
        bytes: usize,
        value: u64,
    ) -> Patch {
        block[at..at + bytes].copy_from_slice(&value.to_le_bytes()[..bytes]);
        let value = number(block, at, bytes);
        Patch { position: self.base + address + at as u64, bytes: bytes as u64, value }
    }

    /// Corrects the checksum in the last four bytes of `block`, if that is wrong.
    pub(super) fn reseal(&self, address: u64, block: &mut [u8]) -> Option<Patch> {
        let end = block.len().checked_sub(4)?;
        let checksum = lookup3(&block[..end]).into();
        (number(block, end, 4) != checksum).then(|| self.patch(address, block, end, 4, checksum))
    }

    /// The superblock, and where in it the address of the end of the file is.
    fn superblock(&self) -> Result<(Vec<u8>, usize)> {
        // The base address is the first of four addresses, and the end of the file is the third.
        let addresses = [24, 28, 12, 12][usize::from(self.version)];
        let length = addresses + 4 * self.address_bytes + 4;
        let block = self.read(0, length as u64)?;
        if block.len() < length {
            return Err(damaged("it ends within its superblock"));
        }
        Ok((block, addresses + 2 * self.address_bytes))
    }

    /// What the superblock's end of the file would be, if the file had `size` bytes.
    fn end_for(&self, size: u64, block: &[u8], end_at: usize) -> u64 {
        let base = number(block, end_at - 2 * self.address_bytes, self.address_bytes);
        base.wrapping_add(size.wrapping_sub(self.base))
    }

    /// Whether the file is shorter than its superblock says, and whether that marks it as open for
    /// writing. HDF5 refuses to open it in both cases. It heeds the mark from version 3 on.
    pub(crate) fn state(&self) -> Result<[bool; 2]> {
        // With a known signature, the only damage is an end within the superblock.
        let (block, end_at) = match self.superblock() {
            Err(error) if error.kind() == ErrorKind::Damaged => return Ok([true, false]),
            other => other?,
        };
        let end = number(&block, end_at, self.address_bytes);
        let is_marked_open = self.version >= 3 && block[FLAGS] & (WRITE | SWMR_WRITE) != 0;
        Ok([end > self.end_for(self.size, &block, end_at), is_marked_open])
    }

    /// Makes the superblock say that the file is closed, and has `size` bytes. Also returns whether
    /// it said that the file is being written under SWMR.
    pub(crate) fn mend_superblock(&self, size: u64) -> Result<(Vec<Patch>, bool)> {
        let (block, end_at) = &mut self.superblock()?;
        let end = self.end_for(size, block, *end_at);
        let mut patches = vec![self.patch(0, block, *end_at, self.address_bytes, end)];
        let is_swmr = self.version >= 2 && block[FLAGS] & SWMR_WRITE != 0;
        if self.version >= 2 {
            patches.push(self.patch(0, block, FLAGS, 1, 0));
            patches.extend(self.reseal(0, block));
        }
        Ok((patches, is_swmr))
    }
}
