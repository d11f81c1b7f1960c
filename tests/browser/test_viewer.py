"""examples/browser in a real Chromium."""

import json
import os
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest

import deltarice

MARKUP = "<img src=x onerror=alert(1)>"


@pytest.fixture
def drive(run, root):
    """Takes pairs of an action and its value, and gives what the page showed after each."""

    def drive(*steps):
        script, steps = Path(__file__).with_name("drive.mjs"), json.dumps(steps, default=str)
        chromium = os.environ.get("CHROMIUM") or shutil.which("chromium")
        found = json.loads(run("node", script, url, steps, CHROMIUM=chromium).stdout)
        assert found["errors"] == []
        assert found["requests"]
        assert all(each.startswith(f"GET {url}") for each in found["requests"]), found["requests"]
        return found["views"]

    handler = partial(SimpleHTTPRequestHandler, directory=root / "examples/browser")
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield drive
        server.shutdown()


@pytest.fixture
def file_of(tmp_path):
    """Makes a file of the arrays that are given by name."""

    def file_of(name="in.h5", **arrays):
        with h5py.File(tmp_path / name, "w") as file:
            for key, data in arrays.items():
                file.create_dataset(key, data=data, **deltarice.Adaptive())
        return tmp_path / name

    return file_of


def test_formats_ratios_and_rows(drive, tmp_path, waveforms):
    data = waveforms(70, 3000)
    with h5py.File(tmp_path / f"{MARKUP}.h5", "w") as file:
        file.create_dataset("a", data=data, chunks=(32, 3000), **deltarice.DeltaRice(16))
        file.create_dataset(f"b/{MARKUP}", data=data[:3].T, **deltarice.Adaptive())
        file["c"] = h5py.ExternalLink(MARKUP, "/x")
        ratio = data.nbytes / file["a"].id.get_storage_size()
    views = drive(
        ("drop", tmp_path / f"{MARKUP}.h5"),
        ("click", "Next"),
        ("type", ["From row", "25"]),
        ("type", ["From row", "99"]),
        ("click", f"/b/{MARKUP}"),
    )
    rows = views[0]["rows"]
    assert rows[0] == ["/a", "70 × 3000", "int16", "classic, m = 16", f"{ratio:.2f}"]  # noqa: RUF001
    assert (rows[1][0], rows[1][3]) == (f"/b/{MARKUP}", "adaptive")
    assert [view["traces"] for view in views] == [
        part.tolist() for part in (data[:4], data[4:8], data[25:29], data[69:], data[:3])
    ]
    assert views[-1]["images"] == 0


def test_the_name_is_that_of_the_file_shown(drive, file_of, tmp_path):
    first, second = file_of("first.h5", x=[1, 2]), file_of("second.h5", x=[3, 4])
    chosen, dropped, folder, again = drive(
        ("choose", first), ("drop", second), ("dropFolder", tmp_path), ("choose", first)
    )
    assert chosen["chosen"] == 0, "the browser would ignore a second choice of the same file"
    assert (dropped["summary"], dropped["traces"]) == ("second.h5: 1 dataset", [[3, 4]])
    assert "first.h5" not in dropped["text"]
    assert (folder["summary"], folder["traces"]) == ("second.h5: 1 dataset", [[3, 4]])
    assert f"{tmp_path.name}: it is a folder" in folder["text"]
    assert "it is a folder" not in again["text"]
    assert (again["summary"], again["traces"]) == ("first.h5: 1 dataset", [[1, 2]])


def test_ticks_and_readout_are_true_at_any_size(drive, file_of):
    ramp = np.arange(100)
    arrays = {
        "small": (2e-4 + 1e-6 * ramp).astype("f4"),
        "strain": 1e-21 * (ramp - 50),
        "seconds": 1_700_000_000 + ramp,
        "huge": 2**60 + ramp,
        "widest": np.linspace(-1, 1, 100) * 1e308,
        "close": 1 + 1e-13 * ramp,
        "level": np.full(100, 3e-9),
        "holes": np.where(ramp < 3, np.nan, ramp),
    }
    steps = [step for name in arrays for step in (("click", f"/{name}"), ("hover", None))]
    views = dict(zip(arrays, drive(("choose", file_of(**arrays)), *steps)[2::2], strict=True))
    for name, view in views.items():
        data, ticks = arrays[name], [each for each in view["drawn"] if each["isYTick"]]
        assert not any(tick["isCut"] for tick in ticks), name
        if name in ("huge", "close"):
            assert f"each value less {int(data[0])}" in view["status"]
            data = data - data[0]
        heights = [float(tick["text"]) for tick in ticks]
        low, high = float(np.nanmin(data)), float(np.nanmax(data))
        slack = 0.4 * high - 0.4 * low or high
        assert len(set(heights)) == len(heights) >= 3, name
        assert low - slack <= min(heights) <= low + slack, name
        assert high - slack <= max(heights) <= high + slack, name
        index, value = view["readout"]
        assert arrays[name].dtype.type(value) == arrays[name][int(index)], name
    assert "Not drawn: 3 NaN or infinite" in views["holes"]["status"]


def test_the_axes_swap_and_every_sample_can_be_reached(drive, file_of, waveforms):
    channels, long = waveforms(385, 1000).T, waveforms(2, 48_000)
    across, down, _, _, last, typed = drive(
        ("choose", file_of(channels=channels, long=long)),
        ("click", "Swap axes"),
        ("click", "/long"),
        ("click", "Later"),
        ("click", "Later"),
        ("type", ["From index", "1234"]),
    )
    for view, axis, expected in (across, 1, channels[:4]), (down, 0, channels.T[:4]):
        assert view["traces"] == expected.tolist()
        assert f"index along axis {axis}" in [each["text"] for each in view["drawn"]]
    assert last["traces"] == long[:, 40_000:].tolist()
    assert "indices 40000 to 47999 of 48000" in last["status"]
    assert typed["traces"] == long[:, 1234:21_234].tolist()


@pytest.mark.parametrize("rows", [64, 4096])
def test_the_ratio_is_not_misled_by_a_flat_start(drive, tmp_path, waveforms, rows):
    data = np.tile(waveforms(64, 8192), (rows // 64, 1))
    data[:, :1024] = 0
    with h5py.File(tmp_path / "in.h5", "w") as file:
        dataset = file.create_dataset("x", data=data, chunks=(8, 1024), **deltarice.Adaptive())
        ratio = data.nbytes / dataset.id.get_storage_size()
    (view,) = drive(("choose", tmp_path / "in.h5"))
    assert float(view["rows"][0][4].removeprefix("about ")) == pytest.approx(ratio, rel=0.03)


def test_what_cannot_be_plotted_is_listed_with_the_reason(drive, tmp_path, file_of):
    other = file_of("other.h5", x=np.arange(9))
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file["plain"] = np.arange(9)
        file["records"] = np.zeros(3, "i2,f4")
        file["scalar"] = 7
        file["text"] = ["a", "b"]
        file["half"] = np.ones(3, "f2")
        file["empty"] = np.zeros((0, 5))
        file["null"] = h5py.Empty("f4")
        file["external"] = h5py.ExternalLink(other.name, "/x")
        file["dangling"] = h5py.SoftLink("/nowhere")
        file.create_dataset("blosc", data=np.arange(9999), **hdf5plugin.Blosc())
        sources = {"far": (other.name, "x"), "near": (".", "plain"), "via": (".", "far")}
        for name, source in sources.items():
            layout = h5py.VirtualLayout((9,), "i8")
            layout[:] = h5py.VirtualSource(*source, (9,))
            file.create_virtual_dataset(name, layout)
    view, narrow = drive(("choose", tmp_path / "in.h5"), ("width", 500))
    found = dict(row[0].partition("Not plotted: ")[::2] for row in view["rows"])
    assert (found.pop("/plain"), found.pop("/near")) == ("", "")
    reasons = {
        "/records": "records",
        "/scalar": "single value",
        "/text": "text",
        "/half": "float16",
        "/empty": "empty",
        "/null": "empty",
        "/external": "another file, other.h5",
        "/dangling": "/nowhere, which is missing",
        "/blosc": "compressed with blosc",
        "/far": "another file, other.h5",
        "/via": "far is not stored",
    }
    assert found.keys() == reasons.keys()
    assert all(reason in found[path] for path, reason in reasons.items()), found
    assert view["traces"] == [list(range(9))]
    assert "Scroll the list" in view["text"]
    assert narrow["width"] < 500 < view["width"]


def test_the_page_outlives_a_damaged_chunk_and_a_bad_file(drive, tmp_path, waveforms):
    data = waveforms(8, 3000)
    (tmp_path / "text").write_text("not HDF5")
    with h5py.File(tmp_path / "in.h5", "w") as file:
        dataset = file.create_dataset("x", data=data, chunks=(4, 3000), **deltarice.Adaptive())
        dataset.id.write_direct_chunk((0, 0), deltarice.encode(data[:4], dataset)[:-9] + bytes(9))
    (tmp_path / "short").write_bytes((tmp_path / "in.h5").read_bytes()[:-99])
    steps = [("choose", tmp_path / name) for name in ("text", "short", "in.h5")]
    text, short, damaged, whole = drive(*steps, ("click", "Next"))
    assert text["summary"] == "text: it is not an HDF5 file"
    assert short["summary"] == "short: the file has been cut short"
    assert (damaged["status"], damaged["traces"]) == ("/x: this part of it is damaged", None)
    assert whole["traces"] == data[4:].tolist()
    assert "Scroll the list" not in whole["text"]


def test_clicks_during_a_read_show_no_old_plot_and_skip_to_the_last(drive, file_of, waveforms):
    data = waveforms(64, 3000)
    _, view = drive(("choose", file_of(x=data)), ("hurry", 10))
    assert view["meanwhile"] == ["Loading /x…", 0]
    assert (view["reads"], view["traces"]) == ([4, 40], data[40:44].tolist())


def test_a_file_too_large_for_webassemblys_memory(drive, tmp_path, waveforms):
    with h5py.File(tmp_path / "large.h5", "w") as file:
        # Writing its last value makes a hole of 6 GB, which takes no space on disk.
        file.create_dataset("hole", (6 << 30,), "u1", fill_time="never")[-1] = 1
        dataset = file.create_dataset("x", data=waveforms(4, 3000), **deltarice.Adaptive())
        assert dataset.id.get_chunk_info(0).byte_offset > 6 << 30
    (view,) = drive(("choose", tmp_path / "large.h5"))
    assert np.array_equal(view["traces"], waveforms(4, 3000))


def test_a_chunk_too_large_for_that_memory_is_not_called_damaged(drive, tmp_path):
    zeros = np.zeros(2**30 - 1000, "i2")
    with h5py.File(tmp_path / "in.h5", "w") as file:
        settings = {"chunks": zeros.shape, **deltarice.Adaptive()}
        dataset = file.create_dataset("large", zeros.shape, zeros.dtype, **settings)
        dataset.id.write_direct_chunk((0,), deltarice.encode(zeros, dataset))
        layout = h5py.VirtualLayout((9,), zeros.dtype)
        layout[:] = h5py.VirtualSource(".", "large", zeros.shape)[:9]
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("small", data=[1, 2], **deltarice.Adaptive())
    steps = [("click", name) for name in ("/virtual", "/small")]
    large, virtual, small = drive(("choose", tmp_path / "in.h5"), *steps)
    for view in large, virtual:
        assert "too large for the memory" in view["status"]
    assert small["traces"] == [[1, 2]]


def ticks(view, is_vertical):
    texts = (each["text"] for each in view["drawn"] if each["isYTick"] == is_vertical)
    return [float(text) for text in texts if text.lstrip("-").replace(".", "").isdigit()]


def test_what_cannot_be_plotted_keeps_its_ratio_and_names_the_real_cause(drive, tmp_path):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        blosc = file.create_dataset(
            "blosc", data=np.arange(9999), chunks=(9999,), **hdf5plugin.Blosc()
        )
        records = file.create_dataset(
            "records", data=np.ones(999, "i2,f4"), chunks=(999,), compression=1
        )
        ratios = [f"{each.nbytes / each.id.get_storage_size():.2f}" for each in (blosc, records)]
        layout = h5py.VirtualLayout((9999,), "i8")
        layout[:] = h5py.VirtualSource(".", "blosc", (9999,))
        file.create_virtual_dataset("virtual", layout)
        file["z\xe9ro".encode("latin-1")] = np.arange(9)
    (view,) = drive(("choose", tmp_path / "in.h5"))
    assert [row[4] for row in view["rows"][:2]] == ratios
    assert "is compressed with blosc" in view["rows"][2][0]
    assert "not in UTF-8" in view["rows"][3][0]


def test_a_healthy_file_is_not_called_damaged(drive, file_of, tmp_path, waveforms):
    path = file_of(x=waveforms(400, 3000))
    (tmp_path / "text").write_text("not HDF5")
    _, _, changed, _, no_plugin, text = drive(
        ("choose", path),
        ("append", path),
        ("type", ["From row", "390"]),
        ("block", "**/libH5Zdeltarice.so"),
        ("choose", path),
        ("choose", tmp_path / "text"),
    )
    assert "changed on disk" in changed["status"]
    assert "plugin, which failed to load" in no_plugin["rows"][0][0]
    assert text["summary"] == "text: it is not an HDF5 file", "errors throw without the plugin too"


@pytest.mark.parametrize("options", [{}, {"libver": "latest", "userblock_size": 512}])
def test_a_reduced_precision_and_encoded_bytes(drive, tmp_path, options):
    adc = h5py.h5t.STD_I16LE.copy()
    adc.set_precision(12)
    with h5py.File(tmp_path / "in.h5", "w", **options) as file:
        adc.copy().commit(file.id, b"type")
        for name, dtype in ("a", h5py.Datatype(adc)), ("b", file["type"]):
            file.create_dataset(name, (3,), dtype)[:] = [-100, 5, 2047]
        file["values/encoded_data/flattened_data"] = np.arange(9, dtype="u1")
        file["values"].attrs["codec"] = "radware_sigcompress"
    steps = [("click", name) for name in ("/b", "/values/encoded_data/flattened_data")]
    own, named, encoded = drive(("choose", tmp_path / "in.h5"), *steps)
    assert own["traces"] == named["traces"] == [[-100, 5, 2047]]
    assert "not samples, but bytes in LEGEND's codec radware_sigcompress" in encoded["status"]


def test_lone_values_zoom_and_the_middle_axis(drive, file_of):
    cube, lone = np.arange(24).reshape(2, 3, 4), np.full(2000, np.nan)
    lone[[100, 900, 1500]] = 1, 2, 3
    step = np.arange(2000) % 3 + 1000 * (np.arange(2000) > 1500)
    *_, middle, alone, single, whole, zoomed = drive(
        ("choose", file_of(cube=cube, lone=lone, one=[7], step=step)),
        ("click", "Swap axes"),
        ("click", "Swap axes"),
        *(("click", name) for name in ("/lone", "/one", "/step")),
        ("zoom", None),
    )
    assert middle["traces"] == cube[0].T.tolist()
    assert alone["marks"] == 3
    assert ticks(single, False) == [0]
    assert max(ticks(zoomed, True)) <= 2 < 800 < max(ticks(whole, True))
    assert "zoom" in whole["text"]


def test_the_scale_is_that_of_the_values_in_view(drive, file_of):
    fill, ramp = 9.969209968386869e36, np.arange(2000)
    arrays = {
        "filled": np.where(ramp < 1500, ramp, fill).astype("f4"),
        "times": np.where(ramp < 1500, 2**60 + ramp, 0),
        "rows": np.float32([ramp, np.full(2000, fill)]),
    }
    _, zoomed, twice, read, back, _, times, _, hidden = drive(
        ("choose", file_of(**arrays)),
        ("zoom", None),
        ("zoom", None),
        ("hover", None),
        ("unzoom", None),
        ("click", "/times"),
        ("zoom", None),
        ("click", "/rows"),
        ("hide", "[1, :]"),
    )
    for view, top in (zoomed, 500), (twice, 140), (times, 500), (hidden, 2000):
        assert len(set(ticks(view, True))) >= 3
        assert max(ticks(view, True)) == pytest.approx(top, rel=0.25)
    index, value = read["readout"]
    assert index == value
    assert max(float(each["text"]) for each in back["drawn"] if each["isYTick"]) > fill / 2
    offset = int(times["status"].partition("each value less ")[2])
    assert 2**60 < offset < 2**60 + 30
    assert f"value less {offset}" in [each["text"] for each in times["drawn"]]


def test_the_chosen_row_and_the_readout_are_in_view(drive, tmp_path, waveforms):
    with h5py.File(tmp_path / "in.h5", "w") as file:
        file.update({f"a{at}": np.arange(9) for at in range(30)})
        file.create_dataset("x", data=waveforms(9, 30_000), **deltarice.Adaptive())
    _, view = drive(("width", 1280), ("choose", tmp_path / "in.h5"))
    assert view["scrolled"] > 500
    assert view["bottom"] <= 800


def test_only_the_rows_in_view_are_measured(drive, file_of):
    """Each ratio lays out the whole list again, so measuring all would take quadratic time."""
    path = file_of(**{f"{at:03}": np.arange(999) for at in range(300)})
    top, bottom, other = drive(
        ("choose", path), ("scroll", 10**6), ("choose", file_of("other.h5", x=np.arange(999)))
    )
    measured = [
        {at for at, row in enumerate(view["rows"]) if row[4] != "…"} for view in (top, bottom)
    ]
    assert top["summary"] == "in.h5: 300 datasets"
    assert set(range(3)) <= measured[0] <= set(range(10))
    assert set(range(297, 300)) <= measured[1] - measured[0] <= set(range(290, 300))
    assert float(bottom["rows"][-1][4]) == float(other["rows"][0][4]) > 1
