//! Windows.

use std::ffi::{CStr, c_char, c_void};
use std::fs::File;
use std::io;
use std::os::windows::fs::FileExt;
use std::os::windows::io::FromRawHandle;
use std::ptr::{null, null_mut};
use std::sync::OnceLock;

/// Each C runtime may have a heap of its own, and a table of file descriptors.
pub(crate) const HAS_ONE_C_LIBRARY: bool = false;

/// Other threads are ended before a DLL's exit handlers run, and their locks stay held.
pub(crate) const EXIT_ENDS_THREADS_FIRST: bool = true;

const PIN: u32 = 1;
const UNCHANGED_COUNT: u32 = 2;
const FROM_ADDRESS: u32 = 4;

#[link(name = "kernel32")]
unsafe extern "system" {
    fn GetModuleHandleExA(flags: u32, name: *const c_void, module: *mut *mut c_void) -> i32;
    fn GetProcAddress(module: *mut c_void, name: *const c_char) -> *const c_void;
    safe fn GetCurrentProcess() -> *mut c_void;
    fn K32EnumProcessModules(
        process: *mut c_void,
        modules: *mut Module,
        bytes: u32,
        needed: &mut u32,
    ) -> i32;
    fn ReOpenFile(file: isize, access: u32, sharing: u32, flags: u32) -> isize;
    // These refuse an invalid index, and never follow the pointer.
    safe fn TlsAlloc() -> u32;
    safe fn TlsGetValue(index: u32) -> *const c_void;
    safe fn TlsSetValue(index: u32, value: *const c_void) -> i32;
}

/// A loaded program or library.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub(crate) struct Module(*mut c_void);

impl Module {
    /// `key` is an address with [`FROM_ADDRESS`], and else a C string, or null for the program.
    fn find(flags: u32, key: *const c_void) -> Option<Self> {
        let mut module = null_mut();
        // SAFETY: it takes any address, the names are constants, and it loads nothing.
        (unsafe { GetModuleHandleExA(flags, key, &mut module) } != 0).then_some(Self(module))
    }

    pub(crate) fn containing(address: *const c_void) -> Option<Self> {
        Self::find(FROM_ADDRESS | UNCHANGED_COUNT, address)
    }

    /// Calls `body` with a function that gives the address of an exported name, or null.
    pub(crate) fn with_symbols<R>(
        self,
        body: impl FnOnce(&dyn Fn(&CStr) -> *const c_void) -> Option<R>,
    ) -> Option<R> {
        // SAFETY: the handle is that of a loaded module.
        body(&|name| unsafe { GetProcAddress(self.0, name.as_ptr()) })
    }

    /// Prevents the module from ever being unloaded.
    pub(crate) fn pin(self) {
        Self::find(FROM_ADDRESS | PIN, self.0);
    }

    /// Fills `modules` with as many handles as fit, and returns how many modules are loaded.
    fn list(modules: &mut [Self]) -> usize {
        let start = modules.as_mut_ptr();
        let bytes = size_of_val(modules) as u32;
        let mut needed = 0;
        // SAFETY: the address and the size are those of a slice of handles.
        unsafe { K32EnumProcessModules(GetCurrentProcess(), start, bytes, &mut needed) };
        needed as usize / size_of::<Self>()
    }

    /// A number that changes when a module is loaded.
    pub(crate) fn generation() -> u64 {
        Self::list(&mut []) as u64
    }
}

/// The address of `name` in each loaded module that exports it. Those modules are pinned.
pub(crate) fn pinned_exports(name: &CStr) -> Vec<*const c_void> {
    let mut modules = vec![Module(null_mut()); Module::list(&mut [])];
    let count = Module::list(&mut modules);
    let export = |module: Module| {
        let address = module.with_symbols(|symbol| Some(symbol(name)))?;
        (!address.is_null()).then(|| Module::find(FROM_ADDRESS | PIN, address)).flatten()?;
        Some(address)
    };
    modules.into_iter().take(count).filter_map(export).collect()
}

/// The address that ordinary dynamic linking would give `name`, or null.
pub(crate) fn global_symbol(name: &CStr) -> *const c_void {
    let names = [c"hdf5.dll", c"libhdf5.dll", c"libhdf5-310.dll", c"hdf5_D.dll"];
    let module = names.iter().find_map(|name| Module::find(UNCHANGED_COUNT, name.as_ptr().cast()));
    module.and_then(|module| module.with_symbols(|symbol| Some(symbol(name)))).unwrap_or(null())
}

/// Fills `buffer` from `offset`. It moves the file's position, so the handle must be our own.
pub(crate) fn read_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        match file.seek_read(buffer, offset)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            read => (buffer, offset) = (&mut buffer[read..], offset + read as u64),
        }
    }
    Ok(())
}

/// Another library's open file, opened again for [`read_at`].
///
/// The handle is not duplicated: a duplicate would share the file position that HDF5 relies on.
pub(crate) struct BorrowedFile(pub(super) File);

impl BorrowedFile {
    /// # Safety
    /// `descriptor` must be open in the Universal C Runtime.
    pub(crate) unsafe fn new(descriptor: i32) -> Option<Self> {
        const READ: u32 = 0x8000_0000;
        const SHARE_ALL: u32 = 7;
        // SAFETY: the descriptor is open, so its handle is valid.
        let handle = unsafe { ReOpenFile(handle_of(descriptor)?, READ, SHARE_ALL, 0) };
        // SAFETY: the handle is new, and so is ours alone.
        (handle != -1).then(|| Self(unsafe { File::from_raw_handle(handle as _) }))
    }
}

/// # Safety
/// `descriptor` must be open in the Universal C Runtime.
unsafe fn handle_of(descriptor: i32) -> Option<isize> {
    let runtime = Module::find(UNCHANGED_COUNT, c"ucrtbase.dll".as_ptr().cast())?;
    let address = runtime.with_symbols(|symbol| Some(symbol(c"_get_osfhandle")))?;
    type GetHandle = Option<unsafe extern "C" fn(i32) -> isize>;
    // SAFETY: the function has this type, `Option` takes a null address, and the descriptor is open.
    Some(unsafe { std::mem::transmute::<*const c_void, GetHandle>(address)?(descriptor) })
}

/// Waits until another library's open file is on the disk.
///
/// # Safety
/// `descriptor` must be open in the Universal C Runtime.
pub(crate) unsafe fn sync_descriptor(descriptor: i32) -> std::io::Result<()> {
    // SAFETY: the descriptor is open.
    let handle = unsafe { handle_of(descriptor) }.ok_or(std::io::ErrorKind::NotFound)?;
    // SAFETY: the handle is valid, and `ManuallyDrop` never closes it.
    std::mem::ManuallyDrop::new(unsafe { File::from_raw_handle(handle as _) }).sync_all()
}

/// Waits until a file is on the disk. It must be open for writing.
pub(crate) fn sync_file(file: &File) -> std::io::Result<()> {
    file.sync_all()
}

/// Windows writes a file's name to the disk when the file is synced.
pub(crate) fn sync_folder(_path: &std::path::Path) -> std::io::Result<()> {
    Ok(())
}

/// Only [`sync_folder`] would use the path.
pub(crate) fn path_of_descriptor(_descriptor: i32) -> std::io::Result<std::path::PathBuf> {
    Ok(Default::default())
}

pub(crate) fn prefer_huge_pages(_start: *mut c_void, _bytes: usize) {}

/// A pointer for each thread, which can be set and read when the heap is exhausted.
pub(crate) struct ThreadPointer(OnceLock<u32>);

impl ThreadPointer {
    pub(crate) const fn new() -> Self {
        Self(OnceLock::new())
    }

    fn index(&self) -> u32 {
        *self.0.get_or_init(|| TlsAlloc())
    }

    /// Null until this thread has set it.
    pub(crate) fn get(&self) -> *const c_void {
        TlsGetValue(self.index())
    }

    pub(crate) fn set(&self, pointer: *const c_void) {
        TlsSetValue(self.index(), pointer);
    }
}

pub(crate) fn write_to_stderr(bytes: &[u8]) {
    let _ = io::Write::write_all(&mut io::stderr(), bytes);
}

/// Windows runs signal handlers on threads of their own, so there is nothing to block.
pub(crate) fn with_signals_blocked<R>(body: impl FnOnce() -> R) -> R {
    body()
}

/// HDF5 and Python give paths in UTF-8.
pub(crate) fn path_from_bytes(bytes: &[u8]) -> std::path::PathBuf {
    String::from_utf8_lossy(bytes).into_owned().into()
}

/// HDF5's C runtime has 8,192 descriptors, and does not tell how many are in use.
pub(crate) fn has_spare_descriptors(count: usize) -> bool {
    count <= 2048
}

pub(crate) fn require_descriptors() -> std::io::Result<()> {
    Ok(())
}

/// Stable Rust gives no file identifier on Windows, but the times have a resolution of 100 ns.
pub(crate) fn is_same_file(first: &std::fs::Metadata, second: &std::fs::Metadata) -> bool {
    let stamp = |file: &std::fs::Metadata| (file.len(), file.created().ok(), file.modified().ok());
    stamp(first) == stamp(second)
}
