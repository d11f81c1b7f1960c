//! `set_local` and the filter function, called by shim.c with HDF5's return address.

use std::ffi::{c_int, c_uint, c_void};

use super::Hid;
use super::buffer::Buffer;
use super::host::Host;
use crate::error::{Error, ErrorKind, Result, warn, without_panic};
use crate::filter::{Filter, stored_options};
use crate::foreign::slice;

const FLAG_OPTIONAL: c_uint = 0x0001;
const FLAG_REVERSE: c_uint = 0x0100;

#[unsafe(no_mangle)]
extern "C" fn deltarice_set_local_from(caller: *const c_void, dcpl: Hid, datatype: Hid) -> c_int {
    // A host that exports nothing keeps its options as given.
    let Some(host) = Host::containing(caller) else {
        return 0;
    };
    let outcome = without_panic(|| {
        let (flags, given) = host.options(dcpl)?;
        let stored = stored_options(&given, host.chunk_shape(dcpl, datatype)?)?;
        host.set_options(dcpl, flags, &stored)
    });
    outcome.map_or_else(
        |error| {
            host.push_error(c"set_local", &error);
            -1
        },
        |()| 0,
    )
}

/// On failure it returns 0 and leaves the buffer untouched, because HDF5 may store it raw.
///
/// # Safety
/// The arguments after `caller` must be those of an `H5Z_func_t`.
#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_filter_from(
    caller: *const c_void,
    flags: c_uint,
    n_options: usize,
    options: *const c_uint,
    nbytes: usize,
    capacity: *mut usize,
    buffer: *mut *mut c_void,
) -> usize {
    let outcome = without_panic(|| {
        // SAFETY: HDF5 passes `n_options` values, and a buffer with `nbytes` bytes of input.
        let (options, input) =
            unsafe { (slice(options, n_options)?, slice((*buffer).cast(), nbytes)?) };
        let (output, written) = transform(options, flags, input)?;
        // SAFETY: HDF5 allocated the buffer with `malloc`, and `input` is not used again.
        unsafe { output.replace(&mut *buffer, &mut *capacity) };
        Ok(written)
    });
    outcome.unwrap_or_else(|error| {
        // h5py never shows errors that are pushed from here.
        warn(&error);
        if let Some(host) = Host::containing(caller) {
            host.push_error(c"filter", &error);
        }
        0
    })
}

fn transform(options: &[u32], flags: c_uint, input: &[u8]) -> Result<(Buffer, usize)> {
    if flags & FLAG_REVERSE != 0 {
        let filter = Filter::for_decoding(options)?;
        let mut output = Buffer::new(filter.decoded_bytes(input)?)?;
        return match filter.decode(input, output.bytes())? {
            0 => Err(Error::damaged("it holds no samples")),
            written => Ok((output, written)),
        };
    }
    let filter = Filter::from_cd_values(options)?;
    let (output, written) = encode(&filter, input)?;
    // HDF5 keeps a chunk's old filter mask when it is overwritten at the same size. Where a refused
    // chunk can be stored raw, a coded one of that very size could be read as raw, or the reverse.
    if written == input.len() && flags & FLAG_OPTIONAL != 0 && filter.may_refuse_samples() {
        return Err(Error::input(
            "this chunk is left raw: with a first tap other than 1 or -1, a coded chunk of \
             exactly the raw size could be mistaken for a raw one",
        ));
    }
    Ok((output, written))
}

fn encode(filter: &Filter, input: &[u8]) -> Result<(Buffer, usize)> {
    let attempt = |capacity| {
        let mut output = Buffer::new(capacity)?;
        filter.encode(input, output.bytes()).map(|written| (output, written))
    };
    let bound = filter.encoded_bound(input.len())?;
    // Few chunks grow, so it pays to try a block that needs no page faults before the worst case.
    if input.len() <= Buffer::REUSED_BYTES && bound > Buffer::REUSED_BYTES {
        match attempt(input.len()) {
            Err(error) if error.kind() == ErrorKind::Capacity => {}
            outcome => return outcome,
        }
    }
    attempt(bound)
}
