//! Compiles the C shim and names the shared library.

fn main() {
    println!("cargo::rerun-if-changed=src/api/plugin/shim.c");
    if std::env::var("CARGO_CFG_TARGET_FAMILY").as_deref() != Ok("wasm") {
        cc::Build::new().file("src/api/plugin/shim.c").compile("shim");
    }

    // `hdf5-sys` says which HDF5 it links, and so which functions the symbol tables can name.
    let versions = ["1_10_5", "1_12_0", "1_14_0", "2_0_0"]
        .map(|version| (version, format!("VERSION_{version}")));
    for (name, variable) in versions.into_iter().chain([("parallel", "HAVE_PARALLEL".into())]) {
        println!("cargo::rustc-check-cfg=cfg(hdf5_{name})");
        if std::env::var_os(format!("DEP_HDF5_{variable}")).is_some() {
            println!("cargo::rustc-cfg=hdf5_{name}");
        }
    }

    // Only tests read these, to report a kernel that this CPU lacks as skipped.
    println!("cargo::rustc-check-cfg=cfg(cpu_has_avx2, cpu_has_avx512)");
    #[cfg(target_arch = "x86_64")]
    if std::env::var("HOST") == std::env::var("TARGET") {
        if is_x86_feature_detected!("avx2") {
            println!("cargo::rustc-cfg=cpu_has_avx2");
        }
        if is_x86_feature_detected!("avx512vbmi2") {
            println!("cargo::rustc-cfg=cpu_has_avx512");
        }
    }

    let arguments: &[_] = match std::env::var("CARGO_CFG_TARGET_OS").as_deref() {
        Ok("linux") => &["-Wl,-z,nodelete", "-Wl,-soname,libdeltarice.so"],
        _ => &[],
    };
    // Not `rustc-cdylib-link-arg`, which Cargo passes on to the libraries that depend on us.
    for argument in arguments {
        println!("cargo::rustc-link-arg={argument}");
    }
}
