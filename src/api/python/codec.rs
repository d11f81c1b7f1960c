//! One chunk with its checksums, for the package's `encode` and `decode`.

use std::ffi::{c_uint, c_void};

use crate::api::foreign::{keep_error, slice, write_only};
use crate::base::error::{Error, Result};
use crate::base::memory::{guarded, zeroed};
use crate::base::output::Output;
use crate::base::write_only::WriteOnly;
use crate::chunk::advice;
use crate::chunk::codec::Codec;
use crate::chunk::filter::Filter;
use crate::chunk::fletcher::{self, Fletcher};
use crate::kernels::engine::Engine;

// Bits that say where in the pipeline `fletcher32` stands.
const BEFORE: c_uint = 1;
const AFTER: c_uint = 2;

/// Defines a function that gives the bytes written, or with a null output the space that it needs.
/// A negative result is an error's code.
macro_rules! coder {
    ($name:ident, $parse:path, $body:ident) => {
        /// # Safety
        /// The options, the input and any output must have the lengths given.
        pub(super) unsafe extern "C" fn $name(
            options: *const c_uint,
            n_options: usize,
            checksums: c_uint,
            input: *const u8,
            input_bytes: usize,
            output: *mut c_void,
            capacity: usize,
        ) -> isize {
            let outcome = guarded(|| {
                // SAFETY: `options` has `n_options` values.
                let filter = $parse(unsafe { slice(options, n_options) }?)?;
                // SAFETY: `input` has `input_bytes`.
                let input = unsafe { slice(input, input_bytes) }?;
                // SAFETY: an output has space for `capacity`, and is this call's alone.
                let output = (!output.is_null()).then(|| unsafe { write_only(output, capacity) });
                let codec = Codec { filter, has_fletcher32: checksums & AFTER != 0 };
                $body(&codec, checksums & BEFORE != 0, input, output.transpose()?)
            });
            outcome.map_or_else(|error: Error| keep_error(&error) as isize, |bytes| bytes as isize)
        }
    };
}

coder!(encode, Filter::from_cd_values, encode_chunk);
coder!(decode, Filter::for_decoding, decode_chunk);

fn encode_chunk(
    codec: &Codec,
    has_checksum_before: bool,
    data: &[u8],
    chunk: Option<WriteOnly<'_, u8>>,
) -> Result<usize> {
    let engine = Engine::default();
    let bytes = data.len() + usize::from(has_checksum_before) * fletcher::BYTES;
    let Some(chunk) = chunk else { return codec.encoded_bound(bytes) };
    if !has_checksum_before {
        let written = codec.encode(data, chunk, engine);
        return written.inspect(|&written| advice::review(&codec.filter, data, written));
    }
    let mut checked = zeroed(bytes)?;
    checked[..data.len()].copy_from_slice(data);
    checked[data.len()..].copy_from_slice(&Fletcher::of(data, engine.kernel()).to_bytes());
    codec.encode(&checked, chunk, engine)
}

fn decode_chunk(
    codec: &Codec,
    has_checksum_before: bool,
    chunk: &[u8],
    data: Option<WriteOnly<'_, u8>>,
) -> Result<usize> {
    let engine = Engine::default();
    let Some(data) = data else {
        let checksum_bytes = usize::from(has_checksum_before) * fletcher::BYTES;
        return Ok(codec.decoded_bytes(chunk, engine)?.saturating_sub(checksum_bytes));
    };
    if !has_checksum_before {
        return codec.decode(chunk, data, engine);
    }
    let mut checked = zeroed(codec.decoded_bytes(chunk, engine)?)?;
    codec.decode(chunk, (&mut checked[..]).into(), engine)?;
    let plain = fletcher::strip(&checked, engine.kernel())?;
    Output::new(data).put(plain).map(|()| plain.len())
}
