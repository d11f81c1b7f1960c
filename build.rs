//! Compiles the C shim and keeps the shared library from being unloaded.

fn main() {
    println!("cargo::rerun-if-changed=src/hdf5/shim.c");
    cc::Build::new().file("src/hdf5/shim.c").compile("shim");

    if std::env::var("CARGO_CFG_TARGET_OS").as_deref() == Ok("linux") {
        // `H5close` unloads plugins, and the pool's threads still need their code.
        println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
        println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,libdeltarice.so");
    }
}
