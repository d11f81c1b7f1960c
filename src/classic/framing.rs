//! The framing of a classic chunk: its number of samples, then each segment as its number of
//! 32-bit words and those words.

use super::{MAX_SAMPLES, Options, SegmentLength};
use crate::base::error::{Error, Result};
use crate::coding::framing::Framing;
use crate::coding::rice::Reader;

/// Reads the number of samples from `head`, the start of a chunk of `bytes`. A count that the chunk
/// could not hold is refused, so the result is safe to allocate.
pub(super) fn sample_count(head: &[u8], bytes: usize, options: &Options) -> Result<usize> {
    let (Some(count), 0) = (head.first_chunk(), bytes % 4) else {
        return Err(Error::damaged(format_args!(
            "its {bytes} bytes are not one or more whole 32-bit words"
        )));
    };
    let total = u32::from_le_bytes(*count) as usize;
    let fewest_bits = total as u64 * u64::from(options.k + 1);
    if total > MAX_SAMPLES || fewest_bits > 8 * (bytes as u64 - 4) {
        return Err(Error::damaged(format_args!(
            "it claims {total} samples, more than its {bytes} bytes can hold"
        )));
    }
    Ok(total)
}

/// The framing of a chunk of `bytes` that starts with `head`.
///
/// If the options leave the segment length to be found, `head` must hold the first segment.
pub(crate) fn framing(head: &[u8], bytes: usize, options: &Options) -> Result<Framing> {
    let total = sample_count(head, bytes, options)?;
    let mut framing = Framing {
        name: "segment",
        start: 4,
        end: bytes,
        frame_bytes: 4,
        unit_bytes: 4,
        part_bytes: 2,
        bytes: 2 * total,
    };
    let length = match options.length() {
        SegmentLength::Automatic => {
            // Every code contains a 1 bit, so the zeros that pad the segment are not mistaken
            // for a code.
            let first =
                framing.cursor().next_part(head).map_or(&[][..], |first| &head[first.span][4..]);
            let mut reader = Reader::new(first.as_chunks().0);
            std::iter::from_fn(|| reader.code(options.k).ok()).count()
        }
        _ => options.segment_samples(total, total),
    };
    framing.part_bytes = 2 * length.clamp(1, total.max(1));
    Ok(framing)
}
