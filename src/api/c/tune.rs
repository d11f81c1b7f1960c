//! The optimiser's C functions.

use std::ffi::{c_int, c_uint};
use std::mem::MaybeUninit;

use crate::api::foreign::{Out, result_slot, slice, slice_mut, status};
use crate::chunk::stored::MAX_STORED_VALUES;
use crate::classic::Options;
use crate::tune;

/// `deltarice_candidate`.
#[repr(C)]
struct Candidate {
    options: [c_uint; MAX_STORED_VALUES],
    n_options: usize,
    bits_per_sample: f64,
}

impl From<&tune::Candidate> for Candidate {
    fn from(found: &tune::Candidate) -> Self {
        let values = found.options.to_cd_values();
        let mut options = [0; MAX_STORED_VALUES];
        options[..values.len()].copy_from_slice(&values);
        Self { options, n_options: values.len(), bits_per_sample: found.bits_per_sample }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_cost(
    options: *const c_uint,
    n_options: usize,
    samples: *const i16,
    count: usize,
    bits: Out<'_, u64>,
) -> c_int {
    status(|| {
        // SAFETY: `options` has `n_options` values, and `samples` has `count`.
        let (options, samples) = unsafe { (slice(options, n_options)?, slice(samples, count)?) };
        result_slot(bits)?.write(tune::cost(samples, &Options::from_cd_values(options)?)?);
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_tune(
    samples: *const i16,
    count: usize,
    length: c_int,
    candidates: *mut MaybeUninit<Candidate>,
    capacity: usize,
    found: Out<'_, usize>,
) -> c_int {
    status(|| {
        let found = result_slot(found)?.write(0);
        // SAFETY: `samples` has `count` values, and `candidates` has space for `capacity`.
        let (samples, slots) =
            unsafe { (slice(samples, count)?, slice_mut(candidates, capacity)?) };
        let length = Options::from_cd_values(&[1, length as u32])?.length();
        for (slot, candidate) in slots.iter_mut().zip(&tune::tune(samples, length)?) {
            slot.write(candidate.into());
            *found += 1;
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn deltarice_search(
    start: *const c_uint,
    n_start: usize,
    step: c_uint,
    samples: *const i16,
    count: usize,
    best: Out<'_, Candidate>,
) -> c_int {
    status(|| {
        // SAFETY: `start` has `n_start` values, and `samples` has `count`.
        let (start, samples) = unsafe { (slice(start, n_start)?, slice(samples, count)?) };
        let found = tune::search(samples, &Options::from_cd_values(start)?, step)?;
        result_slot(best)?.write((&found).into());
        Ok(())
    })
}
