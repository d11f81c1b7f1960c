//! Undoes HDF5's gzip filter, which stores a zlib stream. Like HDF5, it ignores any bytes after it.

use std::cell::Cell;

use zlib_rs::{Inflate, InflateFlush, Status};

use crate::base::error::{Error, Result};
use crate::base::memory::require_free;
use crate::base::scratch::Scratch;
use crate::base::write_only::WriteOnly;

/// More than zlib-rs allocates for a stream, together with the heap's usual headroom.
const STATE_BYTES: usize = 96 << 10;

// Making a stream takes as long as inflating a chunk of 1 kB.
thread_local!(static KEPT: Cell<Option<Inflate>> = const { Cell::new(None) });

fn with_stream<R>(body: impl FnOnce(&mut Inflate) -> Result<R>) -> Result<R> {
    let mut stream = match KEPT.try_with(Cell::take).unwrap_or_default() {
        Some(stream) => stream,
        // `Inflate::new` panics if it cannot allocate.
        None => require_free(STATE_BYTES).map(|()| Inflate::new(true, 15))?,
    };
    let outcome = body(&mut stream);
    stream.reset(true);
    let _ = KEPT.try_with(|kept| kept.set(Some(stream)));
    outcome
}

/// Goes on from where `stream` has got to in `data` and in `out`, until `out` is full. Returns whether
/// the stream has ended.
fn resume(stream: &mut Inflate, data: &[u8], mut out: WriteOnly<'_, u8>) -> Result<bool> {
    // SAFETY: these are the slots of `out`. zlib-rs fills them only from its input, its zeroed window
    // and `out` itself, so memory that was initialised stays so.
    let out = unsafe { std::slice::from_raw_parts_mut(out.as_mut_ptr().cast(), out.len()) };
    // One call takes at most 4 GiB of either buffer.
    loop {
        let (read, written) = (stream.total_in(), stream.total_out());
        let (data, rest) = (&data[read as usize..], &mut out[written as usize..]);
        match stream.decompress_uninit(data, rest, InflateFlush::Finish) {
            Ok(Status::StreamEnd) => return Ok(true),
            Ok(_) if stream.total_out() == out.len() as u64 => return Ok(false),
            Ok(_) if (stream.total_in(), stream.total_out()) != (read, written) => {}
            Ok(_) => return Err(Error::damaged("its gzip stream is cut short")),
            Err(error) => {
                let cause = stream.error_message().unwrap_or(error.as_str());
                return Err(Error::damaged(format_args!("gzip refuses it: {cause}")));
            }
        }
    }
}

/// Whether `data` is sound and has filled exactly all of `out`.
pub(super) fn inflate_exactly(data: &[u8], out: WriteOnly<'_, u8>) -> bool {
    let len = out.len() as u64;
    with_stream(|stream| Ok(resume(stream, data, out)? && stream.total_out() == len)) == Ok(true)
}

/// A buffer, and how many bytes of it `data` has inflated to. `None` if those are `limit` or more.
pub(super) fn inflate(
    data: &[u8],
    expected: usize,
    limit: usize,
) -> Result<Option<(Scratch, usize)>> {
    // The fast loop stops some way before the end of its buffer.
    let mut out = Scratch::new(expected.saturating_add(1024))?;
    with_stream(|stream| {
        while !resume(stream, data, (&mut out[..]).into())? {
            let written = out.len();
            if written >= limit {
                return Ok(None);
            }
            out.grow(limit.min(written.saturating_mul(2)), written)?;
        }
        Ok(Some((out, stream.total_out() as usize)))
    })
}
