//! Decodes several blocks at once, so that their streams fill the lanes together.

use super::bytes::{Checked, Fields, Flaw, require};
use super::header::{Header, checksum, split_frame};
use super::rice_body::Body;
use super::series::mode;
use crate::base::memory::with_capacity;
use crate::base::scratch::Scratch;
use crate::base::write_only::WriteOnly;
use crate::kernels::{Group, Kernel};

/// A block of some chunk.
pub(crate) struct Block<'a> {
    pub(crate) header: &'a Header,
    pub(crate) index: usize,
    /// Its size, its checksum and its body.
    pub(crate) framed: &'a [u8],
}

impl Block<'_> {
    fn decoded_bytes(&self) -> usize {
        let whole = self.header.bytes - self.header.tail().len();
        self.header.block_bytes().min(whole - self.index * self.header.block_bytes())
    }
}

/// Decodes `blocks` end to end into `data`, if they all hold 16-bit streams of one length, with no
/// transform. Otherwise, or if a block is damaged, returns false, and the caller must decode the
/// blocks one by one.
pub(crate) fn decode_together(
    blocks: &[Block<'_>],
    data: WriteOnly<'_, u8>,
    kernel: Kernel,
) -> bool {
    let length = blocks[0].header.stream_length;
    let is_alike = |block: &Block<'_>| {
        let has_no_transform =
            matches!(split_frame(block.framed).1, [mode::FLAT | mode::VERTICAL, ..]);
        has_no_transform
            && block.header.element.bytes() == 2
            && block.header.stream_length == length
    };
    blocks.iter().all(is_alike)
        && bytemuck::try_cast_slice_mut(data.cleared())
            .is_ok_and(|values| decode_alike(blocks, length, values, kernel).is_ok())
}

fn decode_alike(
    blocks: &[Block<'_>],
    length: usize,
    values: &mut [i16],
    kernel: Kernel,
) -> Checked<()> {
    // The kernel addresses all lanes from one aligned base, so the blocks' words are first copied
    // into one buffer.
    let mut words = Scratch::new(blocks.iter().map(|block| block.framed.len()).sum())?;
    let mut bodies = with_capacity(blocks.len())?;
    let most_streams = values.len() / length + blocks.len();
    let mut coded = with_capacity(most_streams)?;
    let mut spans = with_capacity(most_streams)?;
    let mut end = 0;
    let mut rest = &mut *values;
    for block in blocks {
        let values =
            rest.split_off_mut(..block.decoded_bytes() / 2).ok_or(Flaw::Invalid("is too long"))?;
        let mut fields = Fields(split_frame(block.framed).1);
        let mut body = Body::open(block.header.series(), fields.u8()?, fields, values)?;
        words[4 * end..][..4 * body.words.len()].copy_from_slice(body.words.as_flattened());
        for values in values.chunks_mut(length) {
            if let Some((model, count)) = body.next_stream(values)? {
                coded.push((model, values));
                spans.push(end..end + count);
                end += count;
            }
        }
        bodies.push(body);
    }

    let mut done = 0;
    while done < coded.len() {
        let left = coded.len() - done;
        let streams = done..done + kernel.group_size_for::<i16>(left).min(left);
        let origin = spans[done].start;
        let mut group = Group::new(&words.as_chunks().0[origin..]);
        spans[streams.clone()]
            .iter()
            .for_each(|span| group.push(span.start - origin..span.end - origin));
        done = streams.end;
        kernel.decode_streams(&group, length, &mut coded[streams])?;
    }

    let mut rest = values;
    for (block, body) in blocks.iter().zip(bodies) {
        let values =
            rest.split_off_mut(..block.decoded_bytes() / 2).expect("it was split so above");
        body.finish(values, kernel);
        let found = checksum(block.index, bytemuck::cast_slice(values));
        require(found == split_frame(block.framed).0, "fails its checksum")?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::adaptive::{self, Element, Layout};
    use crate::kernels::engine::Engine;
    use crate::kernels::{BATCHES_IN_PAIRS, Kernel};

    #[test]
    #[cfg_attr(not(cpu_has_avx2), ignore = "this CPU has no kernel with a pipeline")]
    fn small_streams_with_long_loud_parts_skip_the_pipeline() {
        const LENGTH: usize = 4096;
        let mut rng = fastrand::Rng::with_seed(0);
        for (loud, skips) in [(LENGTH / 8, false), (LENGTH / 2, true)] {
            let noise = |at: usize| rng.i16(0..if at % LENGTH < LENGTH - loud { 4 } else { 1500 });
            let samples: Vec<i16> = (0..64 * LENGTH).map(noise).collect();
            let data: &[u8] = bytemuck::cast_slice(&samples);
            let chunk =
                adaptive::encode(data, Layout::new(Element::INT16).with_row(LENGTH)).unwrap();
            for kernel in
                Kernel::available().into_iter().filter(|kernel| kernel.name() != "portable")
            {
                let mut decoded = vec![0_i16; samples.len()];
                let engine = Engine::default().with_threads(1).with_kernel(kernel);
                BATCHES_IN_PAIRS.set(0);
                adaptive::decode_into(&chunk, bytemuck::cast_slice_mut(&mut decoded), engine)
                    .unwrap();
                assert!(decoded == samples);
                assert_eq!(BATCHES_IN_PAIRS.get() == 0, skips, "{kernel:?}, {loud} loud values");
            }
        }
    }
}
