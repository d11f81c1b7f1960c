//! Writes the little JSON that the Python side reads.

use std::fmt::Write;

/// Bytes that are not UTF-8 become lone surrogates, as in Python's names of files.
pub(crate) fn text(bytes: impl AsRef<[u8]>) -> String {
    let mut quoted = String::from('"');
    for piece in bytes.as_ref().utf8_chunks() {
        for letter in piece.valid().chars() {
            _ = match letter {
                '\0'..' ' | '"' | '\\' => write!(quoted, "\\u{:04x}", u32::from(letter)),
                _ => quoted.write_char(letter),
            };
        }
        piece.invalid().iter().for_each(|byte| _ = write!(quoted, "\\udc{byte:02x}"));
    }
    quoted + "\""
}

pub(crate) fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    format!("[{}]", items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(","))
}

pub(crate) fn optional(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "null".into(), |value| value.to_string())
}

/// An object. Each value must print as JSON.
macro_rules! object {
    ($($key:literal: $value:expr),* $(,)?) => {
        format!("{{{}}}", [$(format!("\"{}\":{}", $key, $value)),*].join(","))
    };
}
pub(crate) use object;
