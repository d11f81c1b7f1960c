//! Our parser of HDF5's metadata, which `recover` and the object copier use.
//!
//! # Safety
//! Each descriptor must be open, each path and cause a C string, and each `Session` from `open`.

use std::ffi::{CStr, CString, c_char, c_int};
use std::fs::File;
use std::mem::MaybeUninit;
use std::path::PathBuf;

use crate::api::foreign::{Out, keep_error, result_slot, slice, slice_mut, status};
use crate::base::error::{Error, ErrorKind, Result};
use crate::base::memory::guarded;
use crate::base::system::{BorrowedFile, path_from_bytes};
use crate::base::write_only::WriteOnly;
use crate::recovery::{Ending, Header, Image, Recovery, Superblock, Verdict};

/// Gives what `find` finds in an open file, or an error's code.
unsafe fn ask(descriptor: c_int, find: impl FnOnce(&Image<'_>) -> Result<i64>) -> i64 {
    let outcome = guarded(|| -> Result<_> {
        // SAFETY: the descriptor is open.
        let file = unsafe { BorrowedFile::new(descriptor) };
        let file = file.ok_or_else(|| Error::input("cannot open the file a second time"))?;
        let image = Image::new(&file)?;
        let found = find(&image);
        image.check().and(found)
    });
    outcome.unwrap_or_else(|error| keep_error(&error).into())
}

fn header(image: &Image<'_>, address: u64) -> Result<Header> {
    Header::read(image, address).ok_or(Error::new(ErrorKind::Damaged, "its header is damaged"))
}

/// Bit 0 says that the file is truncated, and bit 1 that it is marked as open for writing. HDF5
/// refuses to open it in both cases. It heeds the mark from version 3 of the superblock on.
pub(super) unsafe extern "C" fn superblock_state(descriptor: c_int) -> i64 {
    let state = |image: &Image<'_>| {
        let Some(block) = Superblock::read(image) else { return Ok(1) };
        Ok(i64::from(block.end > image.end) | i64::from(block.version >= 3 && block.is_open()) << 1)
    };
    // SAFETY: the descriptor is open.
    unsafe { ask(descriptor, state) }
}

pub(super) unsafe extern "C" fn has_nameless_filter(descriptor: c_int, address: u64) -> i64 {
    // SAFETY: the descriptor is open.
    unsafe { ask(descriptor, |image| Ok(header(image, address)?.has_nameless_filter().into())) }
}

/// Lists the bytes that give the object at `address` the time stamps of the one at `source_address`
/// in another file: a position and a value for each. Returns their number.
///
/// # Safety
/// `out` must have space for `capacity` pairs.
pub(super) unsafe extern "C" fn copy_times(
    descriptor: c_int,
    address: u64,
    source: c_int,
    source_address: u64,
    out: *mut MaybeUninit<[u64; 2]>,
    capacity: usize,
) -> i64 {
    let mut original = None;
    // SAFETY: the descriptor is open.
    let code = unsafe {
        ask(source, |image| {
            header(image, source_address).map(|found| original = Some(found)).map(|()| 0)
        })
    };
    let Some(original) = original.filter(|_| code == 0) else { return code };
    let list = |image: &Image<'_>| {
        let mut changes = header(image, address)?.times_from(&original).unwrap_or_default();
        changes.iter_mut().for_each(|change| change[0] += image.base);
        // SAFETY: `out` has space for `capacity` pairs.
        let slots = unsafe { slice_mut(out, capacity) }?.get_mut(..changes.len());
        WriteOnly::uninitialised(slots.ok_or_else(|| Error::capacity(16 * capacity))?)
            .write(0, &changes);
        Ok(changes.len() as i64)
    };
    // SAFETY: the descriptor is open.
    unsafe { ask(descriptor, list) }
}

pub(super) struct Session {
    recovery: Recovery,
    /// The last JSON that was handed out.
    text: CString,
}

impl Session {
    fn hand_out(&mut self, text: String, out: Out<'_, *const c_char>) -> Result<()> {
        self.text = CString::new(text).unwrap_or_default();
        result_slot(out)?.write(self.text.as_ptr());
        Ok(())
    }
}

unsafe fn path(name: *const c_char) -> PathBuf {
    // SAFETY: it is a C string.
    path_from_bytes(unsafe { CStr::from_ptr(name) }.to_bytes())
}

pub(super) unsafe extern "C" fn open(
    input: *const c_char,
    output: *const c_char,
    session: Out<'_, Box<Session>>,
) -> c_int {
    status(|| {
        // SAFETY: they are C strings.
        let (input, output) =
            unsafe { (File::open(path(input)), File::options().write(true).open(path(output))) };
        let failed = |error| Error::system("cannot open it", &error);
        let recovery = Recovery::new(input.map_err(failed)?, output.map_err(failed)?)?;
        result_slot(session)?.write(Box::new(Session { recovery, text: CString::default() }));
        Ok(())
    })
}

pub(super) extern "C" fn mend(
    session: &mut Session,
    ending: c_int,
    tasks: Out<'_, *const c_char>,
) -> c_int {
    status(|| {
        let endings = [Ending::Unchanged, Ending::BeforeFirstBadRow, Ending::AfterLastGoodChunk];
        let text = session.recovery.mend(endings[ending as usize])?;
        session.hand_out(text, tasks)
    })
}

/// `kind` counts the variants of `Verdict`. A region is given as a start and a stop for each axis.
///
/// # Safety
/// There must be `count` numbers.
pub(super) unsafe extern "C" fn hear(
    session: &mut Session,
    id: usize,
    kind: c_int,
    numbers: *const u64,
    count: usize,
    cause: *const c_char,
) -> c_int {
    status(|| {
        // SAFETY: there are `count` numbers, and `cause` is a C string.
        let (numbers, cause) = unsafe { (slice(numbers, count)?, CStr::from_ptr(cause)) };
        let region =
            |edges: &[u64]| edges.as_chunks().0.iter().map(|&[start, stop]| start..stop).collect();
        let verdict = match (kind, numbers) {
            (0, _) => Verdict::File,
            (1, _) => Verdict::Object,
            (2, &[at]) => Verdict::Attribute(at as usize),
            (3, _) => Verdict::Chunk(numbers),
            (4, _) => Verdict::Elements(region(numbers)),
            (5, [address, edges @ ..]) => Verdict::Source(*address, region(edges)),
            _ => return Err(Error::input("there is no such verdict")),
        };
        session.recovery.hear(id, verdict, cause.to_string_lossy().into_owned().into())
    })
}

pub(super) extern "C" fn report(session: &mut Session, report: Out<'_, *const c_char>) -> c_int {
    status(|| session.hand_out(session.recovery.report()?, report))
}

pub(super) extern "C" fn close(_session: Box<Session>) -> c_int {
    0
}
