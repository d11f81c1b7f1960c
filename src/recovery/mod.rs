//! The work of `deltarice recover`, and the only parser of HDF5's metadata.
//!
//! The output starts as a copy of the input's bytes, and only what is broken is written anew:
//!
//! 1. `survey` reads every object with the readers in `read/`, and searches the space that is left
//!    for orphans and stray nodes. `torn`, `confirm` and `strays` decide what can be believed.
//! 2. `rows` accounts for each dataset's rows, and `write/` mends the copy.
//! 3. The Python side has HDF5 read the copy. `session` takes its verdicts, and goes back to step 2.
//!
//! The input is damaged by definition, so all reading and searching is limited in proportion to its
//! size. Memory holds the file's links and attributes, and an entry for each chunk.

mod confirm;
mod json;
mod object;
mod ranges;
mod read;
mod rows;
mod session;
mod strays;
mod survey;
mod torn;
mod write;

pub(crate) use read::header::Header;
pub(crate) use read::image::Image;
pub(crate) use read::superblock::Superblock;
pub(crate) use rows::Ending;
pub(crate) use session::{Recovery, Verdict};
