//! One stored chunk of either format: its options, its checksum, and its parts.

#[cfg(not(target_family = "wasm"))]
pub(crate) mod advice;
pub(crate) mod codec;
pub(crate) mod filter;
pub(crate) mod fletcher;
pub(crate) mod index;
#[cfg(not(target_family = "wasm"))]
#[allow(unsafe_code)]
mod inflate;
pub(crate) mod many;
#[allow(unsafe_code)]
pub(crate) mod partial;
pub(crate) mod parts;
#[cfg(not(target_family = "wasm"))]
pub(crate) mod pipeline;
#[allow(unsafe_code)]
mod range;
pub(crate) mod reader;
#[cfg(not(target_family = "wasm"))]
mod shuffle;
pub(crate) mod source;
pub(crate) mod stored;
mod together;
