//! `set_local` and the filter function, called by shim.c with HDF5's return address.

use std::ffi::{c_int, c_uint, c_void};
use std::sync::atomic::{AtomicBool, Ordering};

use super::buffer::{Buffer, Heap, Output};
use crate::api::foreign::slice;
use crate::base::error::{Error, ErrorKind, Result, warn};
use crate::base::memory::guarded;
use crate::base::scratch::Scratch;
use crate::chunk::filter::Filter;
use crate::chunk::stored::{
    ChunkShape, allowed_sizes, may_give_odd_length, obscuring_filter, stored_options,
};
use crate::hdf5::{FILTER_ID, Hdf5, Hid, Library};
use crate::kernels::engine::Engine;

const FLAG_OPTIONAL: c_uint = 0x0001;
const FLAG_REVERSE: c_uint = 0x0100;
/// Up to this worst-case size, a chunk is encoded in scratch memory and then copied to HDF5.
const MOST_COPIED_BYTES: usize = 4 << 20;

/// # Safety
/// HDF5 must be the caller, and `caller` its return address.
pub(super) unsafe extern "C" fn set_local(
    caller: *const c_void,
    dcpl: Hid,
    datatype: Hid,
) -> c_int {
    let status = Library::with_caller(caller, |library| {
        // SAFETY: HDF5 holds its lock during a callback.
        let hdf5 = unsafe { library.enter() };
        let outcome = guarded(|| complete_options(hdf5, dcpl, datatype));
        outcome.inspect_err(|error| hdf5.push_error(c"set_local", error)).map_or(-1, |()| 0)
    });
    // If the host exports no HDF5 functions, the options cannot be completed, and stay as given.
    status.unwrap_or(0)
}

fn complete_options(hdf5: Hdf5<'_>, dcpl: Hid, datatype: Hid) -> Result<()> {
    let (flags, given) = hdf5.options(dcpl)?;
    let chunk = hdf5.chunk_shape(dcpl).ok_or_else(|| hdf5.failure("cannot get the chunk shape"))?;
    let shape = ChunkShape::new(hdf5.datatype(datatype), &chunk);
    let earlier = hdf5.filters(dcpl).take_while(|&number| number != FILTER_ID);
    let earlier: Option<Vec<_>> = earlier.map(|number| (number >= 0).then_some(number)).collect();
    let stored = stored_options(&given, &shape, earlier.as_deref())?;
    let earlier = earlier.unwrap_or_default();
    let is_classic = matches!(Filter::for_decoding(&stored)?, Filter::Classic(_));
    // An odd length must be refused now. Otherwise the failure comes when a chunk is written,
    // perhaps while the file is closed, where HDF5 can crash. With the optional flag there is no
    // failure: HDF5 stores such a chunk without this filter.
    let may_be_odd = |&&number: &&i32| {
        may_give_odd_length(number, &hdf5.options_of(dcpl, number).unwrap_or_default().1)
    };
    if is_classic
        && flags & FLAG_OPTIONAL == 0
        && let Some(number) = earlier.iter().find(may_be_odd)
    {
        return Err(Error::options(format!(
            "filter {number} comes before this one, and can give it an odd number of bytes, which \
             the classic format cannot take: put this filter first, and filter {number} after it"
        )));
    }
    // Whether each of the two warnings has been printed. Each is printed once in a process.
    static WARNED: [AtomicBool; 2] = [const { AtomicBool::new(false) }; 2];
    let is_first = |warning: usize| !WARNED[warning].swap(true, Ordering::Relaxed);
    if let Some(filter) = obscuring_filter(&earlier, &shape).filter(|_| is_first(0)) {
        warn(format_args!(
            "deltarice: warning: {filter} comes before this filter and hides the samples from it. \
             Nothing is lost, but the data will take far more space: turn {filter} off"
        ));
    }
    if is_classic && shape.is_complex() && is_first(1) {
        warn(
            "deltarice: warning: the classic format predicts each part of a complex sample from the \
             other. Nothing is lost, but the data may grow: use the adaptive format (m = 0)",
        );
    }
    hdf5.set_options(dcpl, flags, &stored)
}

/// On failure it returns 0 and leaves the buffer untouched, because HDF5 may store it raw.
///
/// # Safety
/// The arguments after `caller` must be those of an `H5Z_func_t`.
pub(super) unsafe extern "C" fn filter(
    caller: *const c_void,
    flags: c_uint,
    n_options: usize,
    options: *const c_uint,
    nbytes: usize,
    capacity: *mut usize,
    buffer: *mut *mut c_void,
) -> usize {
    let outcome: Result<_> = guarded(|| {
        // SAFETY: HDF5 passes `n_options` values, and a buffer with `nbytes` bytes of input.
        let (options, input) =
            unsafe { (slice(options, n_options)?, slice((*buffer).cast(), nbytes)?) };
        let (output, written) = transform(options, flags, input, Heap::of(caller))?;
        // SAFETY: `input` is not used again. The heap is HDF5's own, if HDF5 exports its allocator or
        // shares our C library. Otherwise it is assumed to be, as every plugin that calls `free` does.
        // `encode` asks for a copy only if the result fits in the `nbytes` of the input.
        unsafe { output.replace(&mut *buffer, &mut *capacity, written) };
        Ok(written)
    });
    outcome.unwrap_or_else(|error| {
        // The error goes to stderr too,
        // because h5py never shows what a filter pushes on HDF5's stack.
        warn(&error);
        // SAFETY: HDF5 lets a filter call it.
        Library::with_caller(caller, |each| unsafe { each.enter() }.push_error(c"filter", &error));
        0
    })
}

fn transform(options: &[u32], flags: c_uint, input: &[u8], heap: Heap) -> Result<(Output, usize)> {
    if flags & FLAG_REVERSE != 0 {
        let filter = Filter::for_decoding(options)?;
        let bytes = filter.decoded_bytes(input)?;
        if let Some(cause) = wrong_size(options, bytes) {
            return Err(Error::damaged(format_args!("it decodes to {cause}")));
        }
        let mut output = Buffer::new(bytes, heap)?;
        return match filter.decode(input, output.bytes(), Engine::default())? {
            0 => Err(Error::damaged("it holds no samples")),
            written => Ok((Output::Swapped(output), written)),
        };
    }
    let filter = Filter::from_cd_values(options)?;
    // If HDF5 skipped `set_local`, the options may be those of another dataset, with another chunk
    // size. Readers would then refuse this chunk, so the write must fail.
    if let Some(cause) = wrong_size(options, input.len()) {
        return Err(Error::input(format!(
            "this chunk has {cause}: give the adaptive format the single option 0"
        )));
    }
    let (output, written) = encode(&filter, input, heap)?;
    #[cfg(not(target_family = "wasm"))]
    crate::chunk::advice::review(&filter, input, written);
    // When a chunk is overwritten with one of the same size, HDF5 keeps the old filter mask. So if
    // an optional filter's output is exactly as long as its input, a coded chunk could later be
    // read as raw, or a raw chunk as coded.
    if written == input.len() && flags & FLAG_OPTIONAL != 0 && filter.may_refuse_samples() {
        return Err(Error::input(
            "this chunk is left raw: with a first tap other than 1 or -1, a coded chunk of \
             exactly the raw size could be mistaken for a raw one",
        ));
    }
    Ok((output, written))
}

fn wrong_size(options: &[u32], bytes: usize) -> Option<String> {
    let allowed = allowed_sizes(options).filter(|allowed| !allowed.contains(&bytes))?;
    let nearest = bytes.clamp(*allowed.start(), *allowed.end());
    Some(format!("{bytes} bytes, where the dataset's options allow {nearest}"))
}

fn encode(filter: &Filter, input: &[u8], heap: Heap) -> Result<(Output, usize)> {
    let bound = filter.encoded_bound(input.len())?;
    // A chunk that fits in the CPU's cache is copied over its input, which leaves the host's heap
    // alone. A block for the worst case can tip glibc into returning an in-memory file's pages to
    // the system at each close, which doubles the time that the next such file takes.
    if bound <= MOST_COPIED_BYTES {
        let mut coded = Scratch::new(bound)?;
        let written = filter.encode(input, (&mut coded[..]).into(), Engine::default())?;
        if written <= input.len() {
            return Ok((Output::Copied(coded), written));
        }
        let mut output = Buffer::new(written, heap)?;
        output.bytes().write(0, &coded[..written]);
        return Ok((Output::Swapped(output), written));
    }
    let attempt = |capacity| {
        let mut output = Buffer::new(capacity, heap)?;
        let written = filter.encode(input, output.bytes(), Engine::default())?;
        Ok::<_, Error>((Output::Swapped(output), written))
    };
    // Few chunks grow, so a buffer smaller than the worst case is tried first, to avoid page
    // faults. glibc returns its heap to the system once twice its largest allocation is free, and
    // HDF5's next chunk must then be faulted in again. So this buffer and the input together stay
    // well under twice the input's size.
    if input.len() <= Buffer::REUSED_BYTES && bound > Buffer::REUSED_BYTES {
        match attempt(input.len() / 8 * 7) {
            Err(error) if error.kind() == ErrorKind::Capacity => {}
            outcome => return outcome,
        }
    }
    attempt(bound)
}
