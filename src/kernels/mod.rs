//! The fast paths: one generic body for each job, compiled again for each instruction set.
//!
//! `isa/` holds the instruction sets, behind one trait. `classic/` and `adaptive/` hold each
//! format's loops on that trait, and `lanes/` what both need to decode streams side by side.

mod adaptive;
mod classic;
pub(crate) mod engine;
mod isa;
mod lanes;

pub use isa::Kernel;
#[cfg(test)]
pub(crate) use lanes::BATCHES_IN_PAIRS;
pub(crate) use lanes::{Group, MAX_GROUP};
