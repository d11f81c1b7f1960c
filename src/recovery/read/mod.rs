//! Readers of HDF5's structures, as the HDF5 File Format Specification (version 3) lays them out.
//!
//! Damage is no error here. Each reader gives what it can, and notes the rest in its `Findings`.

pub(super) mod array;
pub(super) mod btree1;
pub(super) mod btree2;
pub(super) mod checksum;
pub(super) mod chunks;
pub(super) mod dataset;
pub(super) mod fractal_heap;
pub(super) mod global_heap;
pub(super) mod grid;
pub(super) mod header;
pub(super) mod image;
pub(super) mod members;
pub(super) mod search;
pub(super) mod superblock;
pub(super) mod volume;
