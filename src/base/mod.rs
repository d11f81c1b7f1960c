//! What all the other modules use: errors, memory, threads and the operating system.

pub(crate) mod environment;
pub(crate) mod error;
#[allow(unsafe_code)]
pub(crate) mod floats;
pub(crate) mod memory;
pub(crate) mod output;
pub(crate) mod pool;
pub(crate) mod scratch;
#[allow(unsafe_code)]
pub(crate) mod shared_array;
#[allow(unsafe_code)]
pub(crate) mod system;
#[allow(unsafe_code)]
pub(crate) mod write_only;
