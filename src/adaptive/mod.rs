//! The adaptive format: no tuning, any numeric type, and chunks that describe and check themselves.
//!
//! The original filter cannot read it. docs/adaptive-format.md specifies it.
//!
//! ```
//! use deltarice::adaptive::{self, Element, Layout};
//!
//! let image: Vec<u8> = (0..40_000_u32).flat_map(|i| (i / 200 * (i % 200)).to_le_bytes()).collect();
//! let chunk = adaptive::encode(&image, Layout::new(Element::INT32).with_row(200))?;
//! assert!(chunk.len() < image.len() / 10);
//! assert_eq!(adaptive::decode(&chunk)?, image);
//! # Ok::<(), deltarice::Error>(())
//! ```

// A chunk is a header followed by blocks. A block has its own checksum, is decoded by one thread,
// and holds one series. A series is either Rice-coded streams, or a transform that turns it into
// other series. A stream has its own predictor and is decoded in one vector lane. Its residuals
// form partitions of 64, each with its own Rice parameter.
mod bytes;
mod decode;
mod element;
mod encode;
mod header;
mod layout;
mod plan;
mod preprocess;
mod record;
mod refit;
mod rice_body;
mod sampling;
mod series;
mod stored_options;
mod stream;
mod together;
mod transforms;

pub use decode::{decode, decode_into, decoded_len};
pub(crate) use decode::{decode_blocks, decode_to};
pub use element::Element;
pub(crate) use encode::encode_to;
pub use encode::{encode, encode_into, encoded_bound};
pub(crate) use header::Header;
pub use layout::Layout;
pub(crate) use stored_options::StoredOptions;
pub(crate) use together::{Block, decode_together};

/// The most bytes in one chunk.
pub const MAX_BYTES: usize = u32::MAX as usize;
