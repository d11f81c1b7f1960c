//! The C functions that code many chunks at once, or a range of one.

use std::ffi::{c_int, c_uint, c_void};
use std::sync::{Mutex, PoisonError};

use crate::api::foreign::{code_of, codec, slice, slice_mut, status, write_only};
use crate::base::error::{Error, Result, without_panic};
use crate::base::output::Output;
use crate::base::write_only::WriteOnly;
use crate::chunk::codec::Codec;
use crate::chunk::filter::Filter;
use crate::chunk::many::share_groups;
use crate::kernels::engine::Engine;

/// `deltarice_job`. The last two fields are results, and may not be initialised.
#[repr(C)]
struct Job {
    input: *const u8,
    input_bytes: usize,
    output: *mut c_void,
    capacity: usize,
    written: std::mem::MaybeUninit<usize>,
    status: std::mem::MaybeUninit<c_int>,
}

// SAFETY: the header requires that no other job use this job's output,
// and that inputs stay unchanged.
unsafe impl Send for Job {}

impl Job {
    /// # Safety
    /// Its input must have the size that it states.
    unsafe fn input(&self) -> Result<&[u8]> {
        // SAFETY: the input has that size.
        unsafe { slice(self.input, self.input_bytes) }
    }

    /// Calls `code` to fill the job's output, and sets the job's results.
    ///
    /// # Safety
    ///
    /// The job's buffers must have the sizes that it states, and nothing else may use its output.
    unsafe fn run(
        &mut self,
        code: impl FnOnce(&[u8], WriteOnly<'_, u8>) -> Result<usize>,
    ) -> Result<()> {
        // SAFETY: the buffers are as required.
        let outcome = without_panic(|| unsafe {
            code(self.input()?, write_only(self.output, self.capacity)?)
        });
        self.written.write(*outcome.as_ref().unwrap_or(&0));
        self.status.write(outcome.as_ref().map_or_else(code_of, |_| 0));
        outcome.map(drop)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Encode,
    Decode,
}

/// Runs every job, even if some fail, and returns the first job's error.
///
/// # Safety
///
/// `jobs` must have `count` entries. Each job's buffers must have the sizes that it states, and its
/// output must overlap no other buffer.
unsafe fn run(
    codec: Result<Codec>,
    direction: Direction,
    jobs: *mut Job,
    count: usize,
) -> Result<()> {
    // SAFETY: `jobs` has `count` entries, which only this call uses.
    let jobs = unsafe { slice_mut(jobs, count) }?;
    let bytes = jobs
        .iter()
        .fold(0, |bytes: usize, job| bytes.saturating_add(job.capacity.max(job.input_bytes)));
    let first = Mutex::new(None::<(usize, Error)>);
    let engine = Engine::default();
    // Small chunks are decoded together. That assumes the first chunk's size, and falls back if
    // others differ.
    let chunk_bytes = match (&codec, jobs.first()) {
        (Ok(codec), Some(job)) if direction == Direction::Decode && job.input_bytes < 1 << 20 => {
            // SAFETY: the job's input has the size that it states.
            unsafe { job.input() }.and_then(|chunk| codec.decoded_bytes(chunk, engine)).unwrap_or(0)
        }
        _ => 0,
    };
    let together =
        codec.as_ref().map_or(1, |codec| codec.chunks_together(chunk_bytes, engine.kernel()));
    share_groups(engine, bytes, jobs.chunks_mut(together), |number, jobs, engine| {
        // SAFETY: each job's input has the size that it states. An empty one is never valid.
        let inputs = jobs.iter().map(|job| unsafe { job.input() }.unwrap_or_default());
        let decoded = codec
            .as_ref()
            .ok()
            .and_then(|codec| codec.decode_scattered(inputs, chunk_bytes, engine.kernel()));
        for (at, job) in jobs.iter_mut().enumerate() {
            let code = |input: &[u8], output: WriteOnly<'_, u8>| {
                let codec = codec.as_ref().map_err(Error::clone)?;
                match (&decoded, direction) {
                    (Some(all), _) => Output::new(output)
                        .put(&all[at * chunk_bytes..][..chunk_bytes])
                        .map(|()| chunk_bytes),
                    (None, Direction::Decode) => codec.decode(input, output, engine),
                    (None, Direction::Encode) => codec.encode(input, output, engine),
                }
            };
            // SAFETY: the job's buffers have the sizes that it states, and its output is its own.
            if let Err(error) = unsafe { job.run(code) } {
                let index = number * together + at;
                let mut first = first.lock().unwrap_or_else(PoisonError::into_inner);
                if first.as_ref().is_none_or(|(earliest, _)| index < *earliest) {
                    *first = Some((index, error));
                }
            }
        }
        Ok(())
    })?;
    codec?;
    let first = first.into_inner().unwrap_or_else(PoisonError::into_inner);
    first.map_or(Ok(()), |(index, error)| Err(error.within(format_args!("job {index}"))))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_encode_many(
    options: *const c_uint,
    n_options: usize,
    flags: c_uint,
    jobs: *mut Job,
    count: usize,
) -> c_int {
    // SAFETY: `options` has `n_options` values, and `jobs` has `count` with valid buffers.
    status(|| unsafe {
        run(
            codec(Filter::from_cd_values, options, n_options, flags),
            Direction::Encode,
            jobs,
            count,
        )
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_decode_many(
    options: *const c_uint,
    n_options: usize,
    flags: c_uint,
    jobs: *mut Job,
    count: usize,
) -> c_int {
    // SAFETY: `options` has `n_options` values, and `jobs` has `count` with valid buffers.
    status(|| unsafe {
        run(codec(Filter::for_decoding, options, n_options, flags), Direction::Decode, jobs, count)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_decode_range(
    options: *const c_uint,
    n_options: usize,
    flags: c_uint,
    chunk: *const u8,
    chunk_bytes: usize,
    offset: usize,
    data: *mut c_void,
    data_bytes: usize,
) -> c_int {
    status(|| {
        // SAFETY: `options` has `n_options` values.
        let codec = unsafe { codec(Filter::for_decoding, options, n_options, flags) }?;
        // SAFETY: `chunk` and `data` have the sizes given, and do not overlap.
        let (chunk, data) = unsafe { (slice(chunk, chunk_bytes)?, write_only(data, data_bytes)?) };
        codec.decode_range_to(chunk, offset, data, Engine::default())
    })
}
