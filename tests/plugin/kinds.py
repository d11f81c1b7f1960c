"""Small synthetic data of each kind that the adaptive transforms are for."""

import numpy as np


def kinds(n):
    """Each with about `n` values, a multiple of 2400, and its expected first transform."""
    rng = np.random.default_rng(n)
    counts = np.round(rng.normal(0, 30, n).cumsum() + rng.normal(0, 200, n))
    many = np.round(rng.normal(0, 3000, n).cumsum() + rng.normal(0, 2e4, n))
    channels = rng.normal(0, 3, (12, n // 12)).cumsum(1) + rng.integers(0, 9000, (12, 1))
    leads = np.round(rng.normal(0, 40, (2, n // 4)).cumsum(1))
    field = (
        280 + rng.normal(0, 1, (n // 240, 60)) + rng.normal(0, 0.02, (4, n // 240, 60)).cumsum(0)
    ).astype("f4")
    holes = rng.normal(50, 1, n).astype("f4")
    holes[np.arange(n) % 97 < 25] = 1e20
    special = counts.astype("f4")
    special.view("u4")[7::601] = np.resize(
        [0x7FC00001, 0xFFA55A5A, 1 << 31, 1, 0x7F800000], len(special[7::601])
    )
    steps = rng.choice([-1, 0, 0, 0, 0, 0, 0, 0, 1], n) + 9000 * (rng.random(n) < 0.001)
    phase = 0.01 * np.arange(n)  # Not through a complex exp, which wine 8 lacks.
    tone = 900 * (np.cos(phase) + 1j * np.sin(phase)) + rng.normal(0, 9, n)

    events = np.zeros(n // 200, [("time", ">u8"), ("channel", "u1"), ("wave", "i2", (200,))])
    events["time"], events["channel"] = rng.integers(1, 99, len(events)).cumsum(), 3
    events["wave"] = channels.reshape(-1, 200)
    padded = np.zeros(n // 4, np.dtype([("a", "u1"), ("b", "f8"), ("c", "S3")], align=True))
    padded.view("u1")[3::24] = rng.integers(0, 9, len(padded))
    padded["b"], padded["c"] = counts[: n // 4] / 4, b"abc"
    return {
        "whole floats": ("scale", counts.astype("f4")),
        "special floats": ("scale", special),
        "gain and offset": ("scale", counts * 3.0517e-4 + 0.123),
        "24 bits": ("scale", (many * 2.2351e-8).astype(">f8")),
        "decimals": ("scale", counts / 100),
        "a gain for each channel": ("scale", many.reshape(2, -1) * [[0.731], [1.917e-3]]),
        "few volts": (
            "dictionary",
            (np.round(rng.normal(0, 9, n)) ** 3 * 0.0201 + 2000.13).astype("f4"),
        ),
        "a grid for each channel": (
            "dictionary",
            (np.round(rng.normal(0, 5, (6, n // 6))) * 12.02 + rng.integers(0, 99, (6, 1))).astype(
                "i2"
            ),
        ),
        "a fine grid": ("multiples", (many * 25 + 7).astype("i4")),
        "time by channel": ("columns", channels.T.astype("i2")),
        "leads": (
            "mix",
            np.stack([*leads, leads[1] - leads[0], np.round(leads.sum(0) / -2)]).astype("i2"),
        ),
        "frames": ("mix", field),
        "fill value": ("gaps", holes),
        "photons": ("gaps", rng.poisson(0.01, n).astype("u2")),
        "runs": ("gaps", np.repeat(rng.integers(0, 4100, n // 40), 40).astype("u2")),
        "quiet bytes": ("entropy", np.round(rng.normal(127, 0.35, n)).astype("u1")),
        "slow drift": ("entropy", (steps - 9000 * (steps > 1)).cumsum().astype(">i4")),
        "drift with jumps": ("entropy", steps.cumsum().astype(">i4")),
        "float noise": ("fields", rng.normal(0, 1, n).astype("f4")),
        "left-justified": ("entropy", (np.round(rng.normal(0, 0.35, n)) * 16 + 7).astype("i2")),
        "complex": ("fields", tone.astype("c8")),
        "events": ("fields", events),
        "padded records": ("fields", padded),
    }


def event_kinds(n):
    """The same for event data, with the most bits that a value should take when `n` is large."""
    rng = np.random.default_rng(n)

    def bursts(small, huge):
        gaps = np.where(rng.random(n) < 0.2, rng.exponential(huge, n), rng.exponential(small, n))
        return gaps.astype("u8").cumsum()

    def adc():
        return rng.normal(2000, 5, n).astype("i8")

    flagged = (adc() | (rng.random(n) < 0.05) << 15).astype("u2")
    words = (rng.integers(0, 16, n) << 28 | np.arange(n) // 50 % 4096 << 16 | adc()).astype("u4")
    unaligned = rng.normal(9, 90, n).astype("i8").cumsum() << 11 | adc() // 2 + 24
    comb = (rng.choice([70, 140, 279, 280, 559, -70, -140, -279, -280, -559], n)).cumsum()
    counts = np.round(rng.normal(330, 6, (n // 12, 12)))
    gains = np.linspace(1.2377, 1.28, 12)
    records = np.zeros(n, [("time", ">u8"), ("word", "u4"), ("adc", "u2")])
    records["time"], records["word"], records["adc"] = bursts(20, 1e8), words, flagged
    weights = np.tile(rng.random((n // 600, 1, 4)), (1, 50, 1)).ravel()
    visibilities = np.stack([*rng.normal(0, 40, (2, n // 3)), weights], axis=1)
    # Each limit is the entropy of the recipe, and a tenth or so.
    return {
        "bursts": ("bins", bursts(20, 1e8), 11.6),
        "huge bursts": ("bins", bursts(20, 1e18), 18.5),
        "shifted bursts": ("bins", (bursts(9, 1e5) << np.uint64(3)).astype(">u4"), 8.6),
        "flags": ("bins", flagged, 5),
        "a comb": ("bins", comb.astype("i2"), 3.6),
        "packed words": ("fields", words, 9.2),
        "unaligned fields": ("multiples", unaligned.astype("u4"), 12.8),
        "a gain for each column": ("columns", (counts * gains).astype("f4"), 5.6),
        "complex gains": ("fields", ((counts + 1j * counts[::-1]) * gains).astype("c8"), 11.2),
        "event records": ("fields", records, 26),
        "visibilities and weights": ("fields", visibilities.astype("f4"), 19),
    }
