//! Codes many chunks in one parallel call.

use super::codec::{Codec, expect_size};
use crate::base::error::{Error, Result};
use crate::base::memory::with_capacity;
use crate::base::output::encode_to_vec;
use crate::base::pool;
use crate::kernels::engine::Engine;

impl Codec {
    /// Encodes each buffer as a chunk, in parallel.
    pub fn encode_many(
        &self,
        buffers: &[impl AsRef<[u8]> + Sync],
        engine: Engine,
    ) -> Result<Vec<Vec<u8>>> {
        let mut chunks = with_capacity(buffers.len())?;
        chunks.resize(buffers.len(), Vec::new());
        let bytes = buffers.iter().map(|buffer| buffer.as_ref().len()).sum();
        share_groups(
            engine,
            bytes,
            buffers.iter().zip(&mut chunks),
            |index, (buffer, chunk), engine| {
                let buffer = buffer.as_ref();
                let encode =
                    |bound| encode_to_vec(bound, |out| self.encode(buffer, out.into(), engine));
                *chunk =
                    self.encoded_bound(buffer.len()).and_then(encode).map_err(in_chunk(index))?;
                Ok(())
            },
        )?;
        Ok(chunks)
    }

    /// Decodes each chunk into its buffer, in parallel. Each must fill its buffer exactly.
    ///
    /// After an error, the contents of `buffers` mean nothing.
    pub fn decode_many(
        &self,
        chunks: &[impl AsRef<[u8]> + Sync],
        buffers: &mut [impl AsMut<[u8]> + Send],
        engine: Engine,
    ) -> Result<()> {
        if chunks.len() != buffers.len() {
            return Err(Error::input(format!(
                "there are {} chunks for {} buffers",
                chunks.len(),
                buffers.len()
            )));
        }
        let bytes = buffers.iter_mut().map(|buffer| buffer.as_mut().len()).sum();
        let chunk_bytes = buffers.first_mut().map_or(0, |buffer| buffer.as_mut().len());
        let together = self.chunks_together(chunk_bytes, engine.kernel());
        let groups = chunks.chunks(together).zip(buffers.chunks_mut(together));
        share_groups(engine, bytes, groups, |number, (chunks, buffers), engine| {
            if buffers.iter_mut().all(|buffer| buffer.as_mut().len() == chunk_bytes)
                && let Some(decoded) = self.decode_scattered(
                    chunks.iter().map(AsRef::as_ref),
                    chunk_bytes,
                    engine.kernel(),
                )
            {
                for (buffer, bytes) in buffers.iter_mut().zip(decoded.chunks(chunk_bytes)) {
                    buffer.as_mut().copy_from_slice(bytes);
                }
                return Ok(());
            }
            (number * together..).zip(chunks).zip(buffers).try_for_each(
                |((index, chunk), buffer)| {
                    let buffer = buffer.as_mut();
                    let written = self.decode(chunk.as_ref(), buffer.into(), engine);
                    written
                        .and_then(|written| expect_size(written, buffer.len()))
                        .map_err(in_chunk(index))
                },
            )
        })
    }
}

/// Runs `work` in parallel on each group of chunks, with the group's index. `bytes` is the total
/// size, which decides the number of threads.
pub(crate) fn share_groups<T>(
    engine: Engine,
    bytes: usize,
    groups: impl ExactSizeIterator<Item = T> + Send,
    work: impl Fn(usize, T, Engine) -> Result<()> + Sync,
) -> Result<()> {
    let plan = engine.plan_threads(groups.len(), bytes / groups.len().max(1), bytes, false);
    let (threads, each) = engine.divided(plan);
    pool::for_each(threads, groups.enumerate(), |(number, group)| work(number, group, each))
}

fn in_chunk(index: usize) -> impl FnOnce(Error) -> Error {
    move |error| error.within(format_args!("chunk {index}"))
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;
    use crate::adaptive::{Element, Layout};
    use crate::classic::{Options, SegmentLength};
    use crate::kernels::{BATCHES_IN_PAIRS, Kernel};

    /// Checks what share of 64 waveforms each kernel with a pipeline reads in pairs. `has_spike`
    /// gets a sample's index in its waveform, and a spike is coded as an escape.
    fn assert_percent_in_pairs(expected: Range<usize>, mut has_spike: impl FnMut(usize) -> bool) {
        const LENGTH: usize = 8192;
        let mut rng = fastrand::Rng::with_seed(0);
        let sample = |at: usize| if has_spike(at % LENGTH) { 999 } else { rng.i16(0..12) };
        let samples: Vec<i16> = (0..64 * LENGTH).map(sample).collect();
        let options = Options::default().with_length(SegmentLength::Samples(LENGTH)).unwrap();
        let chunk = crate::classic::encode(&samples, &options).unwrap();
        for kernel in Kernel::available().into_iter().filter(|kernel| kernel.name() != "portable") {
            let engine = Engine::default().with_threads(1).with_kernel(kernel);
            let mut decoded = vec![0; samples.len()];
            BATCHES_IN_PAIRS.set(0);
            crate::classic::decode_into(&chunk, &options, &mut decoded, engine).unwrap();
            assert!(decoded == samples);
            let percent = 100 * BATCHES_IN_PAIRS.get() * 8 * kernel.lanes() / samples.len();
            assert!(expected.contains(&percent), "{kernel:?}: {percent}%");
        }
    }

    #[test]
    #[cfg_attr(not(cpu_has_avx2), ignore = "this CPU has no kernel with a pipeline")]
    fn the_pipeline_is_given_up_where_escapes_become_frequent() {
        let mut rng = fastrand::Rng::with_seed(1);
        assert_percent_in_pairs(20..30, |at| (2048..4096).contains(&at) && rng.u8(..50) == 0);
    }

    #[test]
    #[cfg_attr(not(cpu_has_avx2), ignore = "this CPU has no kernel with a pipeline")]
    fn the_pipeline_outlasts_escapes_at_the_start() {
        assert_percent_in_pairs(95..101, |at| at < 40 && at.is_multiple_of(8));
    }

    #[test]
    #[cfg_attr(not(cpu_has_avx2), ignore = "this CPU has no kernel with a pipeline")]
    fn waveforms_are_read_in_pairs_from_one_chunk_or_from_many() {
        const LENGTH: usize = 1024;
        let mut rng = fastrand::Rng::with_seed(0);
        let samples: Vec<i16> = (0..512 * LENGTH).map(|_| 900 + rng.i16(0..12)).collect();
        let data: &[u8] = bytemuck::cast_slice(&samples);
        let options = Options::default().with_length(SegmentLength::Samples(LENGTH)).unwrap();
        let classic = Codec::classic(options);
        let adaptive = Codec::adaptive(Layout::new(Element::INT16).with_row(LENGTH));
        let kernels = Kernel::available().into_iter().filter(|kernel| kernel.name() != "portable");
        for kernel in kernels {
            let engine = Engine::default().with_threads(1).with_kernel(kernel);
            for codec in [&classic, &classic.clone().with_fletcher32(), &adaptive] {
                for chunk_bytes in [2 * LENGTH, data.len()] {
                    let buffers: Vec<_> = data.chunks(chunk_bytes).collect();
                    let chunks = codec.encode_many(&buffers, engine).unwrap();
                    let mut decoded = vec![vec![0; chunk_bytes]; chunks.len()];
                    BATCHES_IN_PAIRS.set(0);
                    codec.decode_many(&chunks, &mut decoded, engine).unwrap();
                    assert!(decoded.concat() == data);
                    let in_pairs = BATCHES_IN_PAIRS.get() * 8 * kernel.lanes();
                    assert!(in_pairs > samples.len() / 4 * 3, "{kernel:?} {codec:?} {chunk_bytes}");
                }
            }
        }
    }
}
