//! The classic format's loops.

mod decode;
mod decode_lanes;
mod decode_pipeline;
mod decode_single;
mod encode;
mod inverse;
