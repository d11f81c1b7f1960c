//! Encodes a chunk: shares its blocks among threads, and frames them.

use std::sync::atomic::{AtomicU8, Ordering};

use super::bytes::Sink;
use super::header::{FRAME_BYTES, Header, STREAMS, checksum, padded_tail};
use super::layout::Layout;
use super::{MAX_BYTES, rice_body, transforms};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::floats::with_default_floats;
use crate::base::output::{Output, encode_to_vec};
use crate::base::pool::{self, Ticket};
use crate::base::scratch::with_scratch;
use crate::base::write_only::WriteOnly;
use crate::coding::integer::with_integer;
use crate::kernels::engine::Engine;

/// The most bytes that `bytes` bytes can encode to: under 1% and 64 bytes more.
///
/// It fails past [`MAX_BYTES`].
pub fn encoded_bound(bytes: usize) -> Result<usize> {
    if bytes > MAX_BYTES {
        return Err(Error::input(format!(
            "a chunk of {bytes} bytes is too large: the limit is {MAX_BYTES}"
        )));
    }
    // In the worst case every stream is stored raw. A stream of at least 256 bytes then grows by
    // one byte, and each block of 32 streams by ten more.
    Ok(bytes.saturating_add(bytes / 128 + Header::MAX_BYTES + FRAME_BYTES + 8))
}

/// Encodes `data` as one chunk.
pub fn encode(data: &[u8], layout: Layout) -> Result<Vec<u8>> {
    encode_to_vec(encoded_bound(data.len())?, |chunk| {
        encode_into(data, layout, chunk, Engine::default())
    })
}

/// Encodes `data` into `chunk` and returns the bytes written.
///
/// A buffer of [`encoded_bound`] bytes always suffices; a smaller one does if the result fits.
pub fn encode_into(data: &[u8], layout: Layout, chunk: &mut [u8], engine: Engine) -> Result<usize> {
    encode_to(data, layout, chunk.into(), engine)
}

pub(crate) fn encode_to(
    data: &[u8],
    layout: Layout,
    chunk: WriteOnly<'_, u8>,
    engine: Engine,
) -> Result<usize> {
    encoded_bound(data.len())?;
    let (whole, tail) = data.split_at(data.len() - data.len() % layout.element.bytes());
    let (layout @ Layout { element, row, .. }, stream_length) = with_default_floats(|| {
        let layout = transforms::refine(layout, whole, engine.kernel())?;
        Ok((layout, transforms::stream_length(layout, whole, engine.kernel())?))
    })?;
    let mut header = Header {
        version: 1,
        element,
        stream_length,
        row,
        bytes: data.len(),
        tail: padded_tail(tail),
    };
    let mut output = Output::new(chunk);
    // The version is known only when every block has been coded.
    let mut head = output.claim(header.to_bytes().len())?;

    let version = AtomicU8::new(1);
    let work = |(index, data): (usize, &[u8]), ticket: Ticket<'_, Output>| {
        // The checksum comes first, because its sequential pass is the quickest way to bring the
        // block into cache.
        let checksum = checksum(index, data);
        let mut ticket = Some(ticket);
        let mut emit = |parts: [&[u8]; 2]| {
            let size = parts[0].len() + parts[1].len();
            let Some(ticket) = ticket.take() else { return Ok(()) };
            let mut place = Output::new(ticket.take(|output| output.claim(FRAME_BYTES + size))?);
            let frame = [size as u32, checksum].map(u32::to_le_bytes);
            [frame.as_flattened(), parts[0], parts[1]]
                .into_iter()
                .try_for_each(|part| place.put(part))
        };
        // The buffer is large enough for the worst case, in which every stream is stored raw.
        with_scratch(data.len() + 2 + STREAMS, |buffer| {
            let mut sink = Sink::new(buffer);
            match transforms::encode_block(
                layout,
                header.series(),
                data,
                &mut sink,
                engine.kernel(),
            ) {
                Ok(Some(needed)) => {
                    version.fetch_max(needed, Ordering::Relaxed);
                    emit([sink.written(), &[]])
                }
                Err(error) if error.kind() != ErrorKind::Capacity => Err(error),
                _ => with_integer!(
                    element.bytes(),
                    rice_body::encode(header.series(), data, engine.kernel(), &mut emit)
                ),
            }
        })?
    };
    let blocks = whole.chunks(header.block_bytes()).enumerate();
    let output = pool::for_each_in_order(
        engine.threads_for(2 * data.len()),
        blocks,
        output,
        |block, ticket| with_default_floats(|| work(block, ticket)),
    )?;
    header.version = version.into_inner();
    head.write(0, &header.to_bytes());
    Ok(output.written())
}
