//! Looks for a virtual dataset's source file, or an external link's, in the places where HDF5 does.

use std::path::{Path, PathBuf};

/// The first of HDF5's places for `name` that has a file.
///
/// `holder` is the absolute path of the file that holds the name. `variable` is the environment
/// variable that lists folders, and `prefix` the one folder of the access list.
pub(crate) fn find_file(
    name: &Path,
    holder: &Path,
    variable: &str,
    prefix: &Path,
) -> Option<PathBuf> {
    let folder = holder.parent()?;
    let relative = if name.is_absolute() { Path::new(name.file_name()?) } else { name };
    // HDF5 takes these entries literally, and expands `${ORIGIN}` only at the start of `prefix`.
    let listed = std::env::var_os(variable).unwrap_or_default();
    let prefix = prefix.strip_prefix("${ORIGIN}").map_or(prefix.into(), |rest| folder.join(rest));
    let prefixes = std::env::split_paths(&listed).chain([prefix]);
    let folders = prefixes
        .filter(|prefix| !prefix.as_os_str().is_empty())
        .chain([folder.into(), PathBuf::new()])
        .chain(
            std::iter::once_with(|| Some(holder.canonicalize().ok()?.parent()?.into())).flatten(),
        );
    let absolute = name.is_absolute().then(|| name.into());
    absolute
        .into_iter()
        .chain(folders.map(|folder| folder.join(relative)))
        .find(|path| path.is_file())
}
