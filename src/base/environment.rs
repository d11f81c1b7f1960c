//! The library's settings from the environment.
//!
//! A bad setting prints a warning and is ignored, because failing could lose a chunk of live data.

/// A variable's value, without the white space around it. An empty one counts as unset.
pub(crate) fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?;
    Some(value.to_string_lossy().trim().to_owned()).filter(|value| !value.is_empty())
}
