//! The crate's one error type.

use std::borrow::Cow;
use std::ffi::CStr;
use std::fmt;

/// What went wrong, for programs. The message of an [`Error`] is for people.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The options are not allowed.
    Options,
    /// The input cannot be stored with these options, or is past the size limit.
    Input,
    /// The chunk is damaged, or was written with other options.
    Damaged,
    /// The output buffer is too small.
    Capacity,
    /// Memory ran out.
    Memory,
    /// HDF5 refused a call, or this library has a bug.
    Internal,
}

/// An error whose message starts with `deltarice:` and names the cause.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    kind: ErrorKind,
    cause: Cow<'static, str>,
    /// The system's number for the failure behind this one, or 0.
    pub(crate) errno: i32,
}

/// The result of a fallible operation of this crate.
pub type Result<T> = std::result::Result<T, Error>;

impl Error {
    /// How [`Error::memory`] is displayed.
    pub(crate) const MEMORY_MESSAGE: &CStr = c"deltarice: cannot allocate memory";

    #[cold]
    pub(crate) fn new(kind: ErrorKind, cause: impl Into<Cow<'static, str>>) -> Self {
        let cause = cause.into();
        Self { kind, cause, errno: 0 }
    }

    pub(crate) fn options(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Options, cause.into())
    }

    pub(crate) fn input(cause: impl Into<String>) -> Self {
        Self::new(ErrorKind::Input, cause.into())
    }

    pub(crate) fn damaged(cause: impl fmt::Display) -> Self {
        Self::new(ErrorKind::Damaged, format!("damaged chunk: {cause}"))
    }

    pub(crate) fn capacity(bytes: usize) -> Self {
        let cause = format!("the output buffer of {bytes} bytes is too small");
        Self::new(ErrorKind::Capacity, cause)
    }

    /// A failed system call.
    pub(crate) fn system(what: &str, error: &std::io::Error) -> Self {
        let errno = error.raw_os_error().unwrap_or(0);
        Self { errno, ..Self::new(ErrorKind::Internal, format!("{what}: {error}")) }
    }

    /// The out-of-memory error. Its message is a constant, so that making it allocates nothing.
    pub(crate) fn memory() -> Self {
        Self::new(ErrorKind::Memory, "cannot allocate memory")
    }

    /// The same error, with `place` before its cause.
    pub(crate) fn within(self, place: impl fmt::Display) -> Self {
        match self.kind {
            ErrorKind::Memory => self,
            _ => Self { cause: format!("{place}: {}", self.cause).into(), ..self },
        }
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "deltarice: {}", self.cause)
    }
}

impl std::error::Error for Error {}

/// Runs `body` and turns a panic into an error, because none may cross into C.
pub(crate) fn without_panic<T, E: From<Error>>(
    body: impl FnOnce() -> std::result::Result<T, E>,
) -> std::result::Result<T, E> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(body))
        .unwrap_or_else(|_| Err(Error::new(ErrorKind::Internal, "internal fault (a panic)").into()))
}

/// Writes one line to stderr. Unlike `eprintln!`, it survives a closed stream.
pub(crate) fn warn(message: impl fmt::Display) {
    let mut line = Text::new(message);
    let end = line.as_c_str().count_bytes();
    line.0[end] = b'\n';
    super::system::write_to_stderr(&line.0[..=end]);
}

/// A message for C. It needs no allocation, because it may have to say that memory ran out.
pub(crate) struct Text([u8; Self::BYTES]);

impl Text {
    /// HDF5's own description of a failed write takes 300 bytes plus the file's path.
    const BYTES: usize = 1536;
    pub(crate) const EMPTY: Self = Self([0; Self::BYTES]);

    /// Formats `message`, and truncates it if it does not fit.
    pub(crate) fn new(message: impl fmt::Display) -> Self {
        use std::io::Write;
        let mut text = Self::EMPTY;
        let _ = write!(&mut text.0[..Self::BYTES - 1], "{message}");
        text
    }

    pub(crate) fn as_c_str(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.0).unwrap_or_default()
    }
}
