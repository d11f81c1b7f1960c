"""The typed Rust API's tests and its example, built in a crate of their own as a user would."""

import json
import re
import shutil

import pytest


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("linkage", ["shared", "static"])
def test_a_new_crate(run, root, tmp_path, linkage):
    shutil.copy(root / "examples/acquisition.rs", tmp_path / "main.rs")
    shutil.copy(root / "tests/hdf5_metno.rs", tmp_path / "typed.rs")
    shutil.copytree(root / "tests/hdf5_metno", tmp_path / "hdf5_metno")
    shutil.copy(root / "Cargo.lock", tmp_path)
    (snippet,) = re.findall(r"```rust\n(.*?)```", (root / "README.md").read_text(), re.DOTALL)
    (tmp_path / "readme.rs").write_text(f"""
        fn main() -> hdf5_metno::Result<()> {{
            let file = hdf5_metno::File::create("readme.h5")?;
            let waveforms = ndarray::Array2::from_shape_fn((50, 300), |(i, j)| (i * j) as i16);
            {snippet}
            assert_eq!(floats, waveforms.mapv(f32::from));
            Ok(())
        }}
    """)
    features = json.dumps(["static", "zlib"] * (linkage == "static"))
    (tmp_path / "Cargo.toml").write_text(f"""
        package = {{ name = "user", version = "0.1.0", edition = "2024" }}
        bin = [{{ name = "user", path = "main.rs" }}]
        example = [{{ name = "readme", path = "readme.rs" }}]
        test = [{{ name = "typed", path = "typed.rs" }}]
        [dependencies]
        deltarice = {{ path = {json.dumps(str(root))}, features = ["hdf5"] }}
        hdf5-metno = {{ version = "0.15", features = {features} }}
        ndarray = "0.17"
        [dev-dependencies]
        bytemuck = "1"
        fastrand = "2"
        hdf5-sys = {{ package = "hdf5-metno-sys", version = "0.12" }}
    """)
    how = {"cwd": tmp_path, "CARGO_TARGET_DIR": root / "target/user", "HDF5_PLUGIN_PATH": tmp_path}
    assert re.search(r"ok\. [1-9]\d* passed", run("cargo", "test", timeout=1500, **how).stdout)
    run("cargo", "run", "--example", "readme", **how)
    done = run("cargo", "run", "--quiet", DELTARICE_EXPLAIN=1, **how)
    assert (done.stdout.splitlines()[-1], done.stderr) == ("10 events pass the cut", "")
    assert ("libhdf5" in run("ldd", root / "target/user/debug/user").stdout) == (
        linkage == "shared"
    )
