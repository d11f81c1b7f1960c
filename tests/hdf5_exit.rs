//! hdf5-metno keeps HDF5 alive at exit, for threads that still run, only if it starts HDF5 itself.
//! This test has a process of its own, so that nothing else has started HDF5.

#![cfg(all(unix, feature = "hdf5"))]

use std::sync::OnceLock;

use hdf5_metno::{Dataspace, Result};

static SPACE: OnceLock<Dataspace> = OnceLock::new();

extern "C" fn require_open_identifier() {
    if !SPACE.get().is_some_and(|space| space.is_valid()) {
        eprintln!("HDF5 has shut down at exit");
        std::process::abort();
    }
}

#[test]
fn registering_first_leaves_hdf5_alive_at_exit() -> Result<()> {
    // SAFETY: the handler takes no arguments. It runs after any handler that HDF5 adds later.
    assert_eq!(unsafe { libc::atexit(require_open_identifier) }, 0);
    deltarice::register_hdf5()?;
    SPACE.set(Dataspace::try_new(3)?).unwrap();
    Ok(())
}
