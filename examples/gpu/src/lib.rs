//! The classic Delta-Rice format on an OpenCL device, with HDF5 chunks going in and out directly.

pub mod chunks;
mod codec;
mod device;

pub use device::{Array, Device};

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;
