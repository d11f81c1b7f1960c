//! Decodes a chunk: shares its blocks among threads, and checks their checksums.

use super::bytes::Flaw;
use super::header::{Header, checksum, split_frame};
use super::together::{Block, decode_together};
use super::transforms;
use crate::base::error::Result;
use crate::base::floats::with_default_floats;
use crate::base::memory::zeroed;
use crate::base::output::Output;
use crate::base::pool;
use crate::base::write_only::WriteOnly;
use crate::coding::framing::PartSpan;
use crate::coding::rounding::Rounding;
use crate::kernels::Kernel;
use crate::kernels::engine::Engine;

/// The number of bytes that `chunk` decodes to. The header's checksum vouches for it.
pub fn decoded_len(chunk: &[u8]) -> Result<usize> {
    let (header, framing) = Header::open(chunk, chunk.len())?;
    framing.cursor().finish(chunk).map(|()| header.bytes)
}

/// Decodes one chunk.
pub fn decode(chunk: &[u8]) -> Result<Vec<u8>> {
    let mut data = zeroed(decoded_len(chunk)?)?;
    decode_into(chunk, &mut data, Engine::default())?;
    Ok(data)
}

/// Decodes `chunk` into the start of `data` and returns the bytes written.
///
/// After an error, the contents of `data` mean nothing.
pub fn decode_into(chunk: &[u8], data: &mut [u8], engine: Engine) -> Result<usize> {
    decode_to(chunk, data.into(), engine)
}

pub(crate) fn decode_to(chunk: &[u8], data: WriteOnly<'_, u8>, engine: Engine) -> Result<usize> {
    let (header, framing) = Header::open(chunk, chunk.len())?;
    let mut cursor = framing.cursor();
    cursor.clone().finish(chunk)?;
    let mut output = Output::new(data);
    let whole = output.claim(framing.bytes)?;
    output.put(header.tail())?;

    let threads = engine.threads_for(2 * header.bytes);
    let together = header.blocks_together(framing.parts(), threads, engine.kernel());
    let groups = whole.chunks(together * framing.part_bytes).map(|data| {
        let mut blocks: [PartSpan; 2] = Default::default();
        let count = data.len().div_ceil(framing.part_bytes);
        for block in &mut blocks[..count] {
            *block = cursor.next_part(chunk)?;
        }
        Ok((blocks, count, data))
    });
    pool::for_each(threads, groups, |group: Result<_>| {
        let (blocks, count, data) = group?;
        decode_blocks(&header, chunk, &blocks[..count], data, engine.kernel())
    })?;
    Ok(header.bytes)
}

/// Decodes one block or two, which lie in `stored`, end to end into `data`.
pub(crate) fn decode_blocks(
    header: &Header,
    stored: &[u8],
    blocks: &[PartSpan],
    mut data: WriteOnly<'_, u8>,
    kernel: Kernel,
) -> Result<()> {
    let block =
        |each: &PartSpan| Block { header, index: each.part, framed: &stored[each.span.clone()] };
    if let [first, second] = blocks
        && decode_together(&[block(first), block(second)], data.part(0..data.len()), kernel)
    {
        return Ok(());
    }
    blocks
        .iter()
        .map(block)
        .zip(data.chunks(header.block_bytes()))
        .try_for_each(|(block, data)| decode_block(header, block.index, block.framed, data, kernel))
}

/// Decodes block `index` from `framed`, which is its size, its checksum and its body.
fn decode_block(
    header: &Header,
    index: usize,
    framed: &[u8],
    data: WriteOnly<'_, u8>,
    kernel: Kernel,
) -> Result<()> {
    let (expected, body) = split_frame(framed);
    let data = data.cleared();
    // Release 0.2.0 computed the scale transform in whichever rounding mode its host had set. Such
    // a block decodes only in the same mode, so each mode is tried until the checksum matches.
    for &rounding in &Rounding::ALL[..if header.version == 2 { Rounding::ALL.len() } else { 1 }] {
        let decode = || {
            transforms::decode_block(header.series(), header.version, rounding, body, data, kernel)
        };
        with_default_floats(decode).map_err(|flaw| flaw.in_block(index))?;
        if checksum(index, data) == expected {
            return Ok(());
        }
    }
    Err(Flaw::Invalid("fails its checksum").in_block(index))
}
