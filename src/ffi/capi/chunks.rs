//! The C functions that code many chunks at once, or a range of one.

use std::ffi::{c_int, c_uint, c_void};
use std::sync::{Mutex, PoisonError};

use crate::base::error::{Error, Result, without_panic};
use crate::base::write_only::WriteOnly;
use crate::chunk::codec::{Codec, share_chunks};
use crate::chunk::filter::Filter;
use crate::ffi::foreign::{code_of, codec, slice, slice_mut, status, write_only};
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

// SAFETY: the header asks that a job's output be its own, and that no input be written to.
unsafe impl Send for Job {}

type Step = fn(&Codec, &[u8], WriteOnly<'_, u8>, Engine) -> Result<usize>;

/// Runs every job, whatever becomes of the others, and gives the first one's error.
///
/// # Safety
/// `jobs` must have `count` entries. Each one's buffers must have the sizes that it states, and its
/// output must overlap no other buffer.
unsafe fn run(codec: Result<Codec>, step: Step, jobs: *mut Job, count: usize) -> Result<()> {
    // SAFETY: `jobs` has `count` entries, which only this call uses.
    let jobs = unsafe { slice_mut(jobs, count) }?;
    let bytes = jobs
        .iter()
        .fold(0, |bytes: usize, job| bytes.saturating_add(job.capacity.max(job.input_bytes)));
    let first = Mutex::new(None::<(usize, Error)>);
    share_chunks(Engine::default(), bytes, jobs.iter_mut().enumerate(), |(index, job), engine| {
        let outcome = without_panic(|| {
            // SAFETY: the job's buffers have the sizes that it states, and its output is its own.
            let (input, output) = unsafe {
                (slice(job.input, job.input_bytes)?, write_only(job.output, job.capacity)?)
            };
            step(codec.as_ref().map_err(Error::clone)?, input, output, engine)
        });
        job.written.write(*outcome.as_ref().unwrap_or(&0));
        job.status.write(outcome.as_ref().map_or_else(code_of, |_| 0));
        if let Err(error) = outcome {
            let mut first = first.lock().unwrap_or_else(PoisonError::into_inner);
            if first.as_ref().is_none_or(|(earliest, _)| index < *earliest) {
                *first = Some((index, error));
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
        run(codec(Filter::from_cd_values, options, n_options, flags), Codec::encode, jobs, count)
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
        run(codec(Filter::for_decoding, options, n_options, flags), Codec::decode, jobs, count)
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
