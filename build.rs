//! Compiles the C shim and names the shared library.

fn main() {
    println!("cargo::rerun-if-changed=src/hdf5/shim.c");
    cc::Build::new().file("src/hdf5/shim.c").compile("shim");

    if std::env::var("CARGO_CFG_TARGET_OS").as_deref() == Ok("linux") {
        // Not `rustc-cdylib-link-arg`, which Cargo passes on to the libraries that depend on us.
        println!("cargo::rustc-link-arg=-Wl,-z,nodelete");
        println!("cargo::rustc-link-arg=-Wl,-soname,libdeltarice.so");
    }
}
