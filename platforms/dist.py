"""`make wheels`: builds the library for each system through zig, and packs it into dist/."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import ziglang

ROOT = Path(__file__).resolve().parents[1]
DIST = ROOT / "dist"

# The wheel's tag, then Rust's target and the library's name.
SYSTEMS = {
    "manylinux_2_17_x86_64": ("x86_64-unknown-linux-gnu.2.17", "libdeltarice.so"),
    "manylinux_2_17_aarch64": ("aarch64-unknown-linux-gnu.2.17", "libdeltarice.so"),
    "macosx_11_0_arm64": ("aarch64-apple-darwin", "libdeltarice.dylib"),
    "macosx_11_0_x86_64": ("x86_64-apple-darwin", "libdeltarice.dylib"),
    # This target links the UCRT, as HDF5's own builds do.
    "win_amd64": ("x86_64-pc-windows-gnullvm", "deltarice.dll"),
}


def run(*words: object, **variables: object) -> None:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = (
        os.environ | {"PATH": path} | {name: str(value) for name, value in variables.items()}
    )
    subprocess.run(list(map(str, words)), check=True, cwd=ROOT, env=environment)


def api() -> list[str]:
    header = (ROOT / "include/deltarice.h").read_text()
    declared = re.findall(r"^\w[\w ]* \*?(deltarice_\w+)\([^{;]*;", header, re.MULTILINE)
    return ["H5PLget_plugin_type", "H5PLget_plugin_info", *declared]


def link_flags(target: str, place: Path) -> list[str]:
    """Through zig, Rust's own list of exports reaches the linker only for Linux."""
    if "windows" in target:
        (place / "api.def").write_text("\n".join(["EXPORTS", *api(), ""]))
        return [f"-Clink-arg={place / 'api.def'}"]
    if "apple" not in target:
        return []
    # zig's linker for macOS ignores any such list. LLVM's is used, with zig's stub of the system.
    stub = (Path(ziglang.__file__).parent / "lib/libc/darwin/libSystem.tbd").read_text()
    stub = re.sub(r"arm64e\.\w+-", "arm64e-", stub)  # Variants that LLVM does not know.
    for name in "System", "c", "m", "iconv":
        (place / f"lib{name}.tbd").write_text(stub)
    libraries = subprocess.check_output(["rustc", "--print", "target-libdir"], text=True).strip()
    return [
        f"-Clinker={Path(libraries).with_name('bin') / 'rust-lld'}",
        "-Clinker-flavor=ld64.lld",
        f"-L{place}",
        "-Clink-args=-install_name @rpath/libdeltarice.dylib",
    ]


def build(tag: str) -> Path:
    target, name = SYSTEMS[tag]
    place = ROOT / "target/dist" / tag
    place.mkdir(parents=True, exist_ok=True)
    run(
        *[ROOT / "platforms/cargo", target, "zigbuild", "--release", "--locked", "--lib"],
        CARGO_TARGET_DIR=place,
        CARGO_ENCODED_RUSTFLAGS="\x1f".join(link_flags(target, place)),
        MACOSX_DEPLOYMENT_TARGET="11.0",
    )
    return place / target.removesuffix(".2.17") / "release" / name


def archive(library: Path, name: str) -> None:
    """What `make install` would install, for those who have no Python."""
    with tempfile.TemporaryDirectory() as place:
        folder = Path(place, name)
        run("scripts/install", library, PREFIX=folder, PLUGINDIR=folder / "plugin", DESTDIR="")
        # On a case-insensitive disk, this name would be unpacked over the header.
        (folder / "include/deltaRice.h").unlink()
        for licence in ROOT.glob("LICENSE*"):
            shutil.copy(licence, folder)
        shutil.make_archive(str(DIST / "plugins" / name), "zip", place, name)


def main(tags: list[str]) -> None:
    pack = sys.executable, "-m", "hatchling", "build", "--directory", DIST, "--target"
    if not tags:
        shutil.rmtree(DIST, ignore_errors=True)
        run(*pack, "sdist")
    tags = tags or list(SYSTEMS)
    # Side by side, because one core does most of each build.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        libraries = list(pool.map(build, tags))
    for tag, library in zip(tags, libraries, strict=True):
        for old in DIST.rglob(f"*-{tag}.*"):
            old.unlink()
        run(*pack, "wheel", DELTARICE_BUILT_LIBRARY=library, DELTARICE_WHEEL_PLATFORM=tag)
        (wheel,) = DIST.glob(f"*-{tag}.whl")
        archive(library, wheel.stem.replace("-py3-none", ""))


if __name__ == "__main__":
    main(sys.argv[1:])
