//! Linux and macOS.

use std::ffi::{CStr, c_int, c_void};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// Every library shares one heap, and one table of file descriptors.
pub(crate) const HAS_ONE_C_LIBRARY: bool = true;

/// Other threads keep running while a library's exit handlers do.
pub(crate) const EXIT_ENDS_THREADS_FIRST: bool = false;

/// A loaded program or library, by its base address. Once it is unloaded, it has no symbols.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Module(*const c_void);

fn module_info(address: *const c_void) -> Option<libc::Dl_info> {
    let mut info = std::mem::MaybeUninit::uninit();
    // SAFETY: `dladdr` takes any address, and fills `info` when it succeeds.
    unsafe { (libc::dladdr(address, info.as_mut_ptr()) != 0).then(|| info.assume_init()) }
}

impl Module {
    /// The module that contains `address`. The address must be in use, so that no other thread is
    /// unloading its module.
    pub(crate) fn containing(address: *const c_void) -> Option<Self> {
        module_info(address).map(|info| Self(info.dli_fbase))
    }

    /// The loader frees a module's name when it unloads it, so the name is asked for each time.
    fn open(self, flags: c_int) -> *mut c_void {
        module_info(self.0).map_or(std::ptr::null_mut(), |info| {
            // SAFETY: `dladdr` has just given the name, and `RTLD_NOLOAD` loads nothing new.
            unsafe { libc::dlopen(info.dli_fname, libc::RTLD_LAZY | libc::RTLD_NOLOAD | flags) }
        })
    }

    /// Calls `body` with a function that gives the address of an exported name, or null.
    pub(crate) fn with_symbols<R>(
        self,
        body: impl FnOnce(&dyn Fn(&CStr) -> *const c_void) -> Option<R>,
    ) -> Option<R> {
        let handle = std::ptr::NonNull::new(self.open(0))?.as_ptr();
        // SAFETY: the handle is open until `body` returns.
        let result = body(&|name| unsafe { libc::dlsym(handle, name.as_ptr()) });
        // SAFETY: this drops only the reference that `open` added.
        unsafe { libc::dlclose(handle) };
        result
    }

    /// Prevents the module from ever being unloaded.
    pub(crate) fn pin(self) {
        self.open(libc::RTLD_NODELETE);
    }

    /// A number that changes when a module is loaded.
    pub(crate) fn generation() -> u64 {
        loaded::generation()
    }
}

/// The address of `name` in each loaded module that exports it. Those modules are pinned.
pub(crate) fn pinned_exports(name: &CStr) -> Vec<*const c_void> {
    // Another thread may be unloading any of them, so each is opened by a copy of its path.
    let export = |path: std::ffi::CString| {
        // SAFETY: the path is a C string, and `RTLD_NOLOAD` loads nothing new.
        let handle = unsafe { libc::dlopen(path.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) };
        let handle = std::ptr::NonNull::new(handle)?.as_ptr();
        // SAFETY: the handle is open.
        let address = unsafe { libc::dlsym(handle, name.as_ptr()) }.cast_const();
        let module = Module::containing(address).inspect(|module| module.pin());
        // SAFETY: this drops only the reference that was added above.
        unsafe { libc::dlclose(handle) };
        module.map(|_| address)
    };
    loaded::paths().into_iter().filter_map(export).collect()
}

#[cfg(target_vendor = "apple")]
mod loaded {
    use std::ffi::{CStr, CString, c_char};

    unsafe extern "C" {
        safe fn _dyld_image_count() -> u32;
        /// Null for an index that is out of range.
        safe fn _dyld_get_image_name(index: u32) -> *const c_char;
    }

    pub(super) fn paths() -> Vec<CString> {
        let names = (0.._dyld_image_count()).map(|index| _dyld_get_image_name(index));
        // SAFETY: a name that is not null is a C string.
        names
            .filter(|name| !name.is_null())
            .map(|name| unsafe { CStr::from_ptr(name) }.into())
            .collect()
    }

    pub(super) fn generation() -> u64 {
        _dyld_image_count().into()
    }
}

#[cfg(not(target_vendor = "apple"))]
mod loaded {
    use std::ffi::{CStr, CString, c_int, c_void};

    type Visit<'a> = &'a mut dyn FnMut(&libc::dl_phdr_info) -> bool;

    /// Gives `visit` each loaded module, until it returns true.
    fn each(mut visit: Visit<'_>) {
        /// # Safety
        /// `info` must be valid, and `visit` must point to a `Visit`.
        unsafe extern "C" fn call(
            info: *mut libc::dl_phdr_info,
            _: usize,
            visit: *mut c_void,
        ) -> c_int {
            // SAFETY: the loader passes a valid `info`, and `each` the address of its `visit`.
            unsafe { (*visit.cast::<Visit<'_>>())(&*info) }.into()
        }
        // SAFETY: `call` gets the argument that it expects, which outlives the iteration.
        unsafe { libc::dl_iterate_phdr(Some(call), (&raw mut visit).cast()) };
    }

    pub(super) fn paths() -> Vec<CString> {
        let mut paths = Vec::new();
        each(&mut |info| {
            if !info.dlpi_name.is_null() {
                // SAFETY: the name is a C string, and the loader holds its lock during this visit.
                paths.push(unsafe { CStr::from_ptr(info.dlpi_name) }.into());
            }
            false
        });
        paths
    }

    pub(super) fn generation() -> u64 {
        let mut loads = 0;
        each(&mut |info| {
            loads = info.dlpi_adds;
            true
        });
        loads
    }
}

/// The address that ordinary dynamic linking would give `name`, or null.
pub(crate) fn global_symbol(name: &CStr) -> *const c_void {
    // SAFETY: `dlsym` takes any name.
    unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }
}

/// Fills `buffer` from `offset`, without using the file's position.
pub(crate) fn read_at(file: &std::fs::File, buffer: &mut [u8], offset: u64) -> std::io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, buffer, offset)
}

/// Another library's open file, for [`read_at`].
///
/// The descriptor is not duplicated: a duplicate would share the file's lock, and could keep it
/// held after the owner has closed the file.
pub(crate) struct BorrowedFile(pub(super) std::mem::ManuallyDrop<std::fs::File>);

impl BorrowedFile {
    /// # Safety
    /// `descriptor` must be open. If it is closed before this is dropped, what was read means nothing.
    pub(crate) unsafe fn new(descriptor: c_int) -> Option<Self> {
        // SAFETY: the descriptor is open, and `ManuallyDrop` never closes it.
        let file = unsafe { std::os::fd::FromRawFd::from_raw_fd(descriptor) };
        Some(Self(std::mem::ManuallyDrop::new(file)))
    }
}

/// Waits until another library's open file is on the disk.
///
/// # Safety
/// `descriptor` must be open.
pub(crate) unsafe fn sync_descriptor(descriptor: c_int) -> std::io::Result<()> {
    // SAFETY: the descriptor is open.
    sync_file(&*unsafe { BorrowedFile::new(descriptor) }.ok_or(ErrorKind::NotFound)?)
}

/// Waits until a file is on the disk.
pub(crate) fn sync_file(file: &std::fs::File) -> std::io::Result<()> {
    match file.sync_all() {
        // On macOS `sync_all` is `F_FULLFSYNC`, which network and FUSE file systems may refuse.
        Err(error) if cfg!(target_vendor = "apple") && is_refusal(&error) => {
            // SAFETY: the descriptor is open.
            let status = unsafe { libc::fsync(std::os::fd::AsRawFd::as_raw_fd(file)) };
            if status == 0 { Ok(()) } else { Err(std::io::Error::last_os_error()) }
        }
        outcome => outcome,
    }
}

/// Waits until a folder's names are on the disk, unless the system offers no way to.
pub(crate) fn sync_folder(path: &Path) -> std::io::Result<()> {
    match std::fs::File::open(path).and_then(|folder| sync_file(&folder)) {
        // A folder can be writable and not readable, and then cannot be opened.
        Err(error) if is_refusal(&error) || error.kind() == ErrorKind::PermissionDenied => Ok(()),
        outcome => outcome,
    }
}

/// Whether a file system lacks an operation, as opposed to having failed in it.
fn is_refusal(error: &std::io::Error) -> bool {
    let refusals = [libc::EINVAL, libc::ENOTSUP, libc::EOPNOTSUPP, libc::ENOTTY];
    error.raw_os_error().is_some_and(|number| refusals.contains(&number))
}

/// The path that an open file has now.
#[cfg(not(target_vendor = "apple"))]
pub(crate) fn path_of_descriptor(descriptor: c_int) -> std::io::Result<PathBuf> {
    std::fs::read_link(format!("/proc/self/fd/{descriptor}"))
}

/// The path that an open file has now.
#[cfg(target_vendor = "apple")]
pub(crate) fn path_of_descriptor(descriptor: c_int) -> std::io::Result<PathBuf> {
    let mut path = [0_u8; libc::PATH_MAX as usize];
    // SAFETY: `F_GETPATH` writes at most `PATH_MAX` bytes.
    if unsafe { libc::fcntl(descriptor, libc::F_GETPATH, path.as_mut_ptr()) } < 0 {
        return Err(std::io::Error::last_os_error());
    }
    Ok(path_from_bytes(CStr::from_bytes_until_nul(&path).unwrap_or_default().to_bytes()))
}

/// Asks for huge pages. Faulting in a large buffer 4 KiB at a time takes longer
/// than decoding into it.
#[cfg_attr(not(target_os = "linux"), allow(unused_variables))]
pub(crate) fn prefer_huge_pages(start: *mut c_void, bytes: usize) {
    #[cfg(target_os = "linux")]
    if bytes >= 4 << 20 {
        const HUGE_PAGE: usize = 2 << 20;
        let skip = start.addr().next_multiple_of(HUGE_PAGE) - start.addr();
        let whole = (bytes - skip) / HUGE_PAGE * HUGE_PAGE;
        // SAFETY: this advice changes no contents, wherever it points.
        unsafe { libc::madvise(start.wrapping_byte_add(skip), whole, libc::MADV_HUGEPAGE) };
    }
}

/// A pointer for each thread, which can be set and read when the heap is exhausted.
///
/// `thread_local!` cannot: in a library that was loaded at run time, a thread's first use of it
/// allocates, and the loader ends the process if that fails.
pub(crate) struct ThreadPointer(OnceLock<Option<libc::pthread_key_t>>);

impl ThreadPointer {
    pub(crate) const fn new() -> Self {
        Self(OnceLock::new())
    }

    fn key(&self) -> Option<libc::pthread_key_t> {
        *self.0.get_or_init(|| {
            let mut key = 0;
            // SAFETY: it writes one key, and there is no destructor to call.
            (unsafe { libc::pthread_key_create(&mut key, None) } == 0).then_some(key)
        })
    }

    /// Null until this thread has set it.
    pub(crate) fn get(&self) -> *const c_void {
        // SAFETY: the key was created, and is never deleted.
        self.key().map_or(std::ptr::null(), |key| unsafe { libc::pthread_getspecific(key) })
    }

    pub(crate) fn set(&self, pointer: *const c_void) {
        if let Some(key) = self.key() {
            // SAFETY: the key was created, and is never deleted. The pointer is only stored.
            unsafe { libc::pthread_setspecific(key, pointer) };
        }
    }
}

/// Writes without the lock and the thread-local storage that Rust's `stderr` uses.
pub(crate) fn write_to_stderr(bytes: &[u8]) {
    // SAFETY: the pointer and the length are those of a slice.
    unsafe { libc::write(libc::STDERR_FILENO, bytes.as_ptr().cast(), bytes.len()) };
}

/// Runs `body` with every asynchronous signal blocked on this thread.
pub(crate) fn with_signals_blocked<R>(body: impl FnOnce() -> R) -> R {
    use libc::{SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP};

    struct Restore(libc::sigset_t);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: the set is one that `pthread_sigmask` filled.
            unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &self.0, std::ptr::null_mut()) };
        }
    }

    // SAFETY: a set is plain bits, for which zeros are valid.
    let (mut blocked, mut before) = unsafe { std::mem::zeroed() };
    // SAFETY: each call reads and writes only the sets that it is given.
    unsafe {
        libc::sigfillset(&mut blocked);
        // A fault belongs to the thread that caused it, and must reach the host's handler.
        for fault in [SIGABRT, SIGBUS, SIGFPE, SIGILL, SIGSEGV, SIGSYS, SIGTRAP] {
            libc::sigdelset(&mut blocked, fault);
        }
        libc::pthread_sigmask(libc::SIG_BLOCK, &blocked, &mut before);
    }
    let _restored_on_drop = Restore(before);
    body()
}

pub(crate) fn path_from_bytes(bytes: &[u8]) -> PathBuf {
    <std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes).into()
}

pub(crate) fn is_same_file(first: &std::fs::Metadata, second: &std::fs::Metadata) -> bool {
    use std::os::unix::fs::MetadataExt;
    (first.dev(), first.ino()) == (second.dev(), second.ino())
}

/// Whether about `count` more files can be opened. The system gives out the lowest free descriptor,
/// so the last ones under the limit are the last to be taken.
pub(crate) fn has_spare_descriptors(count: usize) -> bool {
    // SAFETY: it takes no arguments.
    let limit = unsafe { libc::getdtablesize() };
    let first = limit - c_int::try_from(count).unwrap_or(c_int::MAX);
    // SAFETY: this only asks for a descriptor's flags, and fails if it is not open.
    first >= 0 && unsafe { libc::fcntl(first, libc::F_GETFD) } < 0
}

/// Fails if the process has run out of descriptors, even if other threads have freed a few since.
pub(crate) fn require_descriptors() -> std::io::Result<()> {
    if has_spare_descriptors(1) {
        return Ok(());
    }
    (0..8).map(|_| std::fs::File::open("/dev/null")).collect::<Result<Vec<_>, _>>().map(drop)
}
