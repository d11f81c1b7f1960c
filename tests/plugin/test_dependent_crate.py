"""Another project's shared library that embeds this crate."""

import json
import shutil

import pytest

SOURCE = """
#[unsafe(no_mangle)]
pub extern "C" fn encoded_size() -> usize {
    let options = deltarice::classic::Options::default();
    deltarice::classic::encode(&vec![0; 1 << 20], &options).map_or(0, |chunk| chunk.len())
}
"""


@pytest.mark.slow
@pytest.mark.parametrize("exports", [True, False])
def test_it_loads_under_its_own_name_and_can_leave_our_exports_out(run, root, tmp_path, exports):
    (tmp_path / "lib.rs").write_text(SOURCE)
    (tmp_path / "Cargo.toml").write_text(f"""
        package = {{ name = "embedder", version = "0.1.0", edition = "2024" }}
        lib = {{ path = "lib.rs", crate-type = ["cdylib"] }}
        profile.dev.debug = false
        [dependencies.deltarice]
        path = {json.dumps(str(root))}
        default-features = {json.dumps(exports)}
    """)
    shutil.copy(root / "Cargo.lock", tmp_path)
    run("cargo", "build", cwd=tmp_path, CARGO_TARGET_DIR=root / "target/embedder")
    folder = root / "target/embedder/debug"

    assert "deltarice" not in run("readelf", "-d", folder / "libembedder.so").stdout
    exported = run("nm", "-D", "--defined-only", "-j", folder / "libembedder.so").stdout.split()
    assert "H5PLget_plugin_info" in exported if exports else exported == ["encoded_size"]
    (tmp_path / "main.c").write_text(
        "long encoded_size(void); int main() { return !encoded_size(); }"
    )
    run("cc", "main.c", f"-L{folder}", f"-Wl,-rpath,{folder}", "-lembedder", cwd=tmp_path)
    run(tmp_path / "a.out")
