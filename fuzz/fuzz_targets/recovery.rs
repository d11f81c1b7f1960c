//! The parser behind `deltarice recover`, on a file that is a superblock and then the input.

#![no_main]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::fs::File;
use std::io::Write;
use std::os::fd::{AsRawFd, FromRawFd};

use deltarice as _;

unsafe extern "C" {
    fn deltarice_private_function(name: *const c_char, address: *mut *const c_void) -> c_int;
}

const CAPACITY: usize = 64;
/// The code of a panic, or of a failed read.
const INTERNAL: isize = -6;
/// Each is a way for the input to start, so that the fuzzer need not find the signatures.
const STARTS: [&[u8]; 4] = [
    b"OHDR\x02",
    b"\x01\0",
    b"EAHD\0\x01\x0e\x20\x04\x02\x02\x02............\x26\0EAIB\0\0\x0c\0",
    b"FAHD\0\x01\x0e\x02\x20\0\x18\0FADB\0\0\x0c\0",
];

/// Calls one of the three functions, which all take at most three more integers or pointers.
fn call(name: &CStr, file: &File, more: [usize; 3]) -> Vec<[u64; 4]> {
    type Function = unsafe extern "C" fn(c_int, *mut u64, usize, usize, usize, usize) -> isize;
    let (mut address, mut items) = (std::ptr::null(), vec![[0; 4]; CAPACITY]);
    // SAFETY: the descriptor is open, `items` can hold any kind of item, and the callers pass the
    // further arguments that each function takes.
    let count = unsafe {
        assert_eq!(deltarice_private_function(name.as_ptr(), &mut address), 0);
        let function = std::mem::transmute::<*const c_void, Function>(address);
        function(file.as_raw_fd(), items.as_mut_ptr().cast(), CAPACITY, more[0], more[1], more[2])
    };
    assert_ne!(count, INTERNAL);
    items.truncate(count.max(0) as usize);
    items
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [choice, from, rest @ ..] = input else { return };
    // Addresses and lengths have two bytes, so that many of them lead into the file.
    let mut bytes = b"\x89HDF\r\n\x1a\n\x03\x02\x02\x05".to_vec();
    if choice & 8 != 0 {
        bytes.truncate(8);
    }
    if choice & 4 == 0 {
        bytes.extend(STARTS[usize::from(choice & 3)]);
    }
    bytes.extend(rest);
    // SAFETY: the name is a C string, and the descriptor is new.
    let mut file = unsafe { File::from_raw_fd(libc::memfd_create(c"crashed".as_ptr(), 0)) };
    file.write_all(&bytes).unwrap();

    let mut found = [0_u64; 2];
    let out = found.as_mut_ptr().expose_provenance();
    call(c"mend_superblock", &file, [bytes.len(), out, 0]);
    call(c"mend_header", &file, [12, 1, out]);
    let entries = call(c"index_entries", &file, [12, usize::from(*from), 0]);
    assert!(entries.is_sorted_by(|first, second| first[0] < second[0]));
    assert!(
        entries.iter().all(|entry| entry[0] >= (*from).into() && entry[1] < bytes.len() as u64)
    );
});
