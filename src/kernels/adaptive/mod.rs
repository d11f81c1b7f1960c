//! The adaptive format's loops.

mod correlate;
mod streams;
