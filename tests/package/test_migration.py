"""Seeded trees of virtual, external and linked data. The judge moves the input away, and reads the
output with plain h5py.
"""

import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from h5py import h5d, h5p, h5s, h5t

SHAPE = 8, 600
KINDS = "virtual", "link", "series", "external"


def samples(rng):
    return rng.integers(-9, 9, SHAPE).cumsum(1).astype("i2")


def point(path, kind, name, rng):
    """Makes a file whose /x reads from another, and that has data of its own."""
    with h5py.File(path, "w") as file:
        file["own"] = samples(rng)
        if kind == "link":
            file["x"] = h5py.ExternalLink(name, "/x")
        elif kind == "external":
            file.create_dataset("x", SHAPE, "i2", external=[(name, 0, 2 * np.prod(SHAPE))])
        else:
            space = h5s.create_simple(SHAPE)
            if kind == "series":
                space = h5s.create_simple((0, SHAPE[1]), (h5s.UNLIMITED, SHAPE[1]))
                space.select_hyperslab((0, 0), (h5s.UNLIMITED, 1), (SHAPE[0], 1), SHAPE)
            dcpl = h5p.create(h5p.DATASET_CREATE)
            dcpl.set_virtual(space, os.fsencode(name), b"x", h5s.create_simple(SHAPE))
            h5d.create(file.id, b"x", h5t.NATIVE_INT16, space, dcpl)


def make_tree(top, rng):
    """Files in raw/ and tape/, each of which may read from earlier ones, by all kinds of name."""
    folders = [top / "raw", top / "raw/deep", top / "tape"]
    for folder in folders:
        folder.mkdir(parents=True)
    readable = []
    for number in range(7):
        folder = folders[rng.integers(3) if number else 0]
        path = folder / f"file{number}.h5"
        kind = rng.choice([*KINDS, "symbolic", "hard"]) if readable else "plain"
        source = readable[rng.integers(len(readable))] if readable else None
        if kind == "plain":
            with h5py.File(path, "w") as file:
                file["x"] = samples(rng)
        elif kind == "series":
            source = folders[rng.integers(3)] / f"part{number}-%b.h5"
            for part in range(3):
                with h5py.File(str(source).replace("%b", str(part)), "w") as file:
                    file["x"] = samples(rng)
        elif kind == "external":
            samples(rng).tofile(source := folders[rng.integers(3)] / f"raw{number}.bin")
        is_relative = kind != "external" and rng.random() < 0.6
        name = source and (os.path.relpath(source, folder) if is_relative else str(source))
        if kind == "symbolic":
            path.symlink_to(name)
        elif kind == "hard":
            shutil.copy(source, path) if source.is_symlink() else os.link(source, path)
        elif kind != "plain":
            point(path, kind, name, rng)
        readable += [path] * (kind != "series")


def contents(folder):
    found = {}
    for path in sorted(folder.rglob("*.h5")):
        try:
            with h5py.File(path) as file:
                found[path.relative_to(folder)] = file["x"][:].tobytes()
        except (OSError, KeyError):
            found[path.relative_to(folder)] = None
    return found


def tamper(top, rng):
    """One of the mistakes that people make with a finished copy."""
    files = sorted(path for path in (top / "out/small").rglob("[!.]*.*") if path.is_file())
    path = files[rng.integers(len(files))]
    original = top / "raw" / path.relative_to(top / "out/small")
    how = rng.integers(4)
    path.unlink()
    if how == 0:
        path.symlink_to(original)
    elif how == 1:
        os.link(original.resolve(), path)
    elif how == 2:
        shutil.copy(original, path)
    else:
        shutil.copy(files[0] if files[0] != path else original, path)


@pytest.mark.parametrize(
    "seed",
    [
        *range(12),
        *(
            pytest.param(n, marks=pytest.mark.slow)
            for n in range(12, int(os.environ.get("TREES", 30)))
        ),
    ],
)
def test_a_tree_passes_only_if_it_stands_alone(run, command, tmp_path, seed):
    rng = np.random.default_rng(seed)
    top = tmp_path.resolve()
    make_tree(top, rng)
    expected = contents(top / "raw")
    folders = [top, top / "raw", top / "tape", top / "out/small"]
    flags = ["--allow-outside"] * (seed % 3 == 0)
    run(command, "compress", top / "raw", top / "out/small", *flags, cwd=folders[seed % 3])
    assert contents(top / "out/small") == expected
    if is_tampered := seed % 2:
        tamper(top, rng)
    cwd = folders[rng.integers(4)]
    paths = [os.path.relpath(each, cwd) for each in (top / "out/small", top / "raw")]
    done = run(
        "sh",
        "-c",
        '"$@" >&2; echo $?',
        "-",
        command,
        "verify",
        paths[0],
        "--against",
        paths[1],
        cwd=cwd,
    )
    (top / "raw").rename(top / "gone")
    stands_alone = contents(top / "out/small") == expected
    if done.stdout == "0\n":
        assert stands_alone
    elif not is_tampered and None not in expected.values():
        # A source that is missing fails in any case, and reads as zeros.
        assert not stands_alone or bytes(2 * SHAPE[1]) in b"".join(expected.values()), done.stderr


@pytest.mark.parametrize("kind", ["virtual", "link", "series"])
@pytest.mark.parametrize("output", ["raw/small.h5", "out/all.h5", "out/deep/other.h5"])
def test_a_single_file_reads_the_same_data_from_its_new_place(cli, tmp_path, kind, output):
    rng = np.random.default_rng(0)
    (tmp_path / "raw/100%").mkdir(parents=True)
    (tmp_path / "out/deep").mkdir(parents=True)
    for part in "01":
        for folder in "raw/100%", "out":
            with h5py.File(tmp_path / folder / f"part{part}.h5", "w") as file:
                file["x"] = samples(rng)
    name = {"virtual": "part1.h5", "link": "part1.h5", "series": "part%b.h5"}[kind]
    point(source := tmp_path / "raw/100%/all.h5", kind, name, rng)
    with h5py.File(source) as file:
        expected = file["x"][:]
    assert "lies outside the folder" in cli("compress", source, output).stderr or output.startswith(
        "raw"
    )
    cli("verify", output, "--against", source)
    source.unlink()
    with h5py.File(tmp_path / output) as file:
        assert np.array_equal(file["x"], expected)


@pytest.mark.parametrize("mistake", ["last member", "hard-linked index"])
def test_sources_with_other_values_are_found(cli, tmp_path, mistake):
    rng = np.random.default_rng(0)
    for folder in "ab":
        (tmp_path / folder).mkdir()
    for part in range(3):
        with h5py.File(tmp_path / f"a/part{part}.h5", "w") as file:
            file["x"] = samples(rng)
        os.link(tmp_path / f"a/part{part}.h5", tmp_path / f"b/part{part}.h5")
    point(tmp_path / "a/index.h5", "series", "part%b.h5", rng)
    os.link(tmp_path / "a/index.h5", tmp_path / "b/index.h5")
    top = "index.h5" if mistake == "last member" else "top.h5"
    point(tmp_path / "a/top.h5", "link", "index.h5", rng)
    shutil.copy(tmp_path / "a/top.h5", tmp_path / "b")
    cli("verify", f"b/{top}", "--against", f"a/{top}")
    (tmp_path / "b/part2.h5").unlink()
    with h5py.File(tmp_path / "b/part2.h5", "w") as file:
        file["x"] = samples(rng)
    said = cli("verify", f"b/{top}", "--against", f"a/{top}", status=1).stdout
    assert "part2.h5: the copy differs in its values" in said


def test_links_that_lead_outside_are_made_again(cli, report, raw, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "private").mkdir()
    Path(tmp_path / "private/notes").write_text("secret")
    for name, target in ("a.h5", "../raw.h5"), ("notes", "../private/notes"), ("all", "../private"):
        (tmp_path / "in" / name).symlink_to(target)
    assert cli("compress", "in", "deep/out").stderr.count("outside the folder, and so does") == 3
    for name in "a.h5", "notes", "all":
        assert (tmp_path / "deep/out" / name).resolve() == (tmp_path / "in" / name).resolve()
    cli("verify", "deep/out", "--against", "in")
    assert report("compress", "in", "deep/out")["totals"]["skipped"] == 3

    (tmp_path / "in/all").unlink()
    cli("compress", "in", "copies")
    assert cli("compress", "in", "copies", "--allow-outside", status=1).stderr.count("a link") == 2
    cli("compress", "in", "copies", "--allow-outside", "--force")
    assert not any(path.is_symlink() for path in (tmp_path / "copies").iterdir())
    assert (tmp_path / "copies/notes").read_text() == "secret"
    cli("verify", "copies", "--against", "in")


@pytest.mark.parametrize("outside", ["x", "table"])
def test_import_refuses_a_dirfiles_data_from_outside(cli, refused, tmp_path, outside):
    (tmp_path / "in").mkdir()
    (tmp_path / "shared").write_text("y LINTERP x in/table\n")
    files = {"format": "x RAW UINT8 1\n/INCLUDE ../shared\n", "x": "abcd", "table": "1 2\n3 4\n"}
    for name, text in files.items():
        (tmp_path / "in" / name).write_text(text)
    cli("import", "in", "first")
    (tmp_path / "in" / outside).rename(tmp_path / "private")
    (tmp_path / "in" / outside).symlink_to("../private")
    assert f"{outside} lies outside the dirfile's folder: --allow-outside" in refused("in")
    assert "though it lies outside" in cli("import", "in", "out", "--allow-outside").stderr


def plain(path, seed=0):
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        file["x"] = samples(np.random.default_rng(seed))


def test_a_rerun_does_not_skip_an_index_that_was_made_for_another_folder(cli, tmp_path):
    plain(tmp_path / "in/parts/a.h5")
    (tmp_path / "in/index").mkdir()
    point(tmp_path / "in/index/all.h5", "virtual", "../parts/a.h5", np.random.default_rng(0))
    cli("compress", "in/index", "out/index")
    assert "all.h5 exists, and --force" in cli("compress", "in", "out", status=1).stderr


@pytest.mark.parametrize("kind", ["virtual", "external"])
def test_a_name_for_a_working_folder_above_the_file(run, command, cli, tmp_path, kind):
    plain(tmp_path / "in/data")
    (tmp_path / "in/sub").mkdir()
    if kind == "external":
        samples(np.random.default_rng(0)).tofile(tmp_path / "in/data")
    point(tmp_path / "in/sub/all.h5", kind, "data", np.random.default_rng(0))
    cli("compress", "in", "out")
    words = command, "verify", "sub/all.h5", "--against", "../in/sub/all.h5"
    run(*words, cwd=tmp_path / "out")
    plain(tmp_path / "out/data", seed=1)
    assert "values" in run(*words, cwd=tmp_path / "out", status=1).stdout


def test_names_and_links_that_pass_through_an_outside_folder(cli, tmp_path):
    plain(tmp_path / "in/a.h5")
    plain(tmp_path / "tape/b.h5")
    (tmp_path / "in/tape").symlink_to("../tape")
    (tmp_path / "in/loop").symlink_to("loop")
    rng = np.random.default_rng(0)
    point(tmp_path / "in/all.h5", "virtual", str(tmp_path / "in/tape/b.h5"), rng)
    cli("compress", "in", "out")
    cli("verify", "out", "--against", "in")
    point(tmp_path / "tape/back.h5", "virtual", "../in/a.h5", rng)
    assert "back.h5: /x: its virtual" in cli("verify", "out", "--against", "in", status=1).stderr


def test_a_missing_source_does_not_become_a_file_beside_the_output(cli, tmp_path):
    plain(tmp_path / "out/part.h5")
    point(tmp_path / "all.h5", "virtual", "part.h5", np.random.default_rng(0))
    assert "cannot find its virtual source" in cli("compress", "all.h5", "out/all.h5").stderr
    with h5py.File(tmp_path / "out/all.h5") as file:
        assert not file["x"][:].any()


def test_a_round_trip_passes_against_the_original(cli, raw):
    cli("compress", raw, "small")
    cli("decompress", "small", "plain", "--gzip")
    cli("verify", "plain", "--against", raw)


def test_a_single_file_in_the_working_folder(cli, tmp_path):
    plain(tmp_path / "part.h5")
    (tmp_path / "out").mkdir()
    point(tmp_path / "all.h5", "virtual", "part.h5", np.random.default_rng(0))
    cli("compress", "all.h5", "out/all.h5")
    assert contents(tmp_path / "out")[Path("all.h5")] == contents(tmp_path)[Path("part.h5")]
