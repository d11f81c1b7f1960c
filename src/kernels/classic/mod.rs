//! The classic format's loops.

mod decode_lanes;
mod decode_single;
mod encode;
