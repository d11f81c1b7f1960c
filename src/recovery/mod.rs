//! Reads the parts of a crashed HDF5 file that HDF5 itself refuses. `deltarice recover` uses this.
//!
//! Under SWMR, appending changes only the superblock, each dataset's object header and its chunk
//! index. Their blocks never move, so any mix of old and new sectors still holds every index entry
//! that was there at the last `fsync`. Only the blocks' checksums break, and those are ignored here.
//!
//! The layouts are those of the HDF5 File Format Specification, version 3. The input is damaged by
//! definition: each call reads at most twice the file's size, and holds one block at a time.

mod checksum;
pub(crate) mod chunk_index;
pub(crate) mod header;
mod image;

pub(crate) use image::{Image, Patch};
