//! The parser and the writer behind `deltarice recover`. The input is a file, whose last bytes
//! also stand in for HDF5's verdicts. fuzz/recovery_seeds.py writes files to start from.

#![no_main]

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsRawFd, FromRawFd};

use deltarice as _;

unsafe extern "C" {
    fn deltarice_private_function(name: *const c_char, address: *mut *const c_void) -> c_int;
    fn deltarice_last_error() -> *const c_char;
}

/// Calls a function of src/api/python/recovery.rs, and says whether it succeeded.
///
/// # Safety
/// The arguments must start with those that the function takes, which are integers and pointers.
unsafe fn call(name: &CStr, [a, b, c, d, e, f]: [usize; 6]) -> bool {
    type Function = unsafe extern "C" fn(usize, usize, usize, usize, usize, usize) -> c_int;
    let mut address = std::ptr::null();
    // SAFETY: the caller passes the right arguments, and the last error is a C string.
    unsafe {
        assert_eq!(deltarice_private_function(name.as_ptr(), &mut address), 0);
        let status = std::mem::transmute::<*const c_void, Function>(address)(a, b, c, d, e, f);
        assert!(
            status == 0
                || !CStr::from_ptr(deltarice_last_error()).to_string_lossy().contains("panic")
        );
        status == 0
    }
}

fn file_with(bytes: &[u8]) -> (File, CString) {
    // SAFETY: the name is a C string, and the descriptor is new.
    let mut file = unsafe { File::from_raw_fd(libc::memfd_create(c"file".as_ptr(), 0)) };
    file.write_all(bytes).unwrap();
    let path = CString::new(format!("/proc/self/fd/{}", file.as_raw_fd())).unwrap();
    (file, path)
}

/// A file may claim to have been of any size, and its copy is then completed to that size.
fn limit_the_output() {
    let limit = libc::rlimit { rlim_cur: 16 << 20, rlim_max: 16 << 20 };
    // SAFETY: both calls take plain values.
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        libc::setrlimit(libc::RLIMIT_FSIZE, &limit);
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some(&[id, kind, first, second]) = bytes.last_chunk() else { return };
    limit_the_output();
    let [(_input, input), (_output, output)] = [file_with(bytes), file_with(bytes)];
    let (mut session, mut text) = (0_usize, 0_usize);
    let [session_slot, text_slot] =
        [&raw mut session, &raw mut text].map(|slot| slot.expose_provenance());
    let [input, output, cause] =
        [&*input, &*output, c"a cause"].map(|each| each.as_ptr().expose_provenance());
    let numbers = [first, second, 0, 2].map(|number| u64::from(number % 8));
    let (count, numbers) = (usize::from(kind / 8 % 5), numbers.as_ptr().expose_provenance());
    // SAFETY: each call has its function's arguments, and the session is closed once.
    unsafe {
        if call(c"recovery_open", [input, output, session_slot, 0, 0, 0]) {
            call(c"recovery_mend", [session, 0, text_slot, 0, 0, 0]);
            call(
                c"recovery_hear",
                [session, (id % 8).into(), (kind % 8).into(), numbers, count, cause],
            );
            call(c"recovery_mend", [session, (id / 8 % 3).into(), text_slot, 0, 0, 0]);
            call(c"recovery_report", [session, text_slot, 0, 0, 0, 0]);
            call(c"recovery_close", [session, 0, 0, 0, 0, 0]);
        }
    }
});
