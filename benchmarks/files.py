"""How the time to read a file grows with its measurements, beside a library that only parses it."""

import json
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import scipy.io

import sosc_pyomo as sp
from benchmarks._timing import cpu_timed, header, row, seconds

SIZES = (1_000, 10_000)


def plant(ny):
    rng = np.random.default_rng(0)
    return sp.SteadyStatePlant(
        Gy=rng.normal(size=(ny, 4)), Gyd=rng.normal(size=(ny, 5)), Juu=np.eye(4), Jud=rng.normal(size=(4, 5)),
        Wd=1, Wn=rng.uniform(0.1, 1, ny),
    )  # fmt: skip


def write_matlab(plant, path):
    scipy.io.savemat(path, plant.to_dict(), do_compression=True)


def write_metacontrol(plant, path):
    y, u, d = map(list, (plant.measurements, plant.inputs, plant.disturbances))
    axes = {"Gy": (y, u), "Gyd": (y, d), "Juu": (u, u), "Jud": (u, d)}
    matrices = {
        f"mtc_{name.lower()}": pd.DataFrame(getattr(plant, name), *axes[name]).to_dict() for name in axes
    }
    magnitudes = {
        "mtc_disturbance_magnitude": {"Value": dict(zip(d, plant.Wd, strict=True))},
        "mtc_measurement_magnitude": {"Value": dict(zip(y, plant.Wn, strict=True))},
    }
    path.write_text(json.dumps({"differential_info": matrices, "soc_info": magnitudes}))


def parse_json(path):
    return json.loads(path.read_text())


FORMATS = {
    "json": (sp.write_plant, "`json`", parse_json),
    "csv": (sp.write_plant, "pandas", partial(pd.read_csv, names=range(6), dtype=str)),
    "xlsx": (sp.write_plant, "pandas", partial(pd.read_excel, header=None)),
    "mat": (write_matlab, "SciPy", scipy.io.loadmat),
    "mtc": (write_metacontrol, "`json`", parse_json),
}


def reading_time(path, count):
    """The mean of `count` reads, so that each size is timed over as long a stretch of the machine's drift."""
    return cpu_timed(lambda: [sp.read_plant(path) for _ in range(count)])[0] / count


def plants():
    header(
        "Format", *(f"{ny:,} measurements" for ny in SIZES), "Growth", "Parser alone, on the larger", "Ratio"
    )
    for suffix, (write, peer, parse) in FORMATS.items():
        with TemporaryDirectory() as folder:
            paths = {ny: Path(folder) / f"{ny}.{suffix}" for ny in SIZES}
            for ny, path in paths.items():
                write(plant(ny), path)
                assert sp.read_plant(path) == plant(ny)
            turns = [
                [
                    *(reading_time(paths[ny], max(SIZES) // ny) for ny in SIZES),
                    cpu_timed(partial(parse, path))[0],
                ]
                for _ in range(7)
            ]
        *times, parsing = np.median(turns, axis=0)
        row(
            suffix,
            *map(seconds, times),
            f"{times[1] / times[0]:.1f}",
            f"{peer}, {seconds(parsing)}",
            f"{times[1] / parsing:.1f}",
        )


def history():
    header("Rows of 20 tags", "`read_history`", "`pandas.read_csv`", "`from_data`")
    rng = np.random.default_rng(0)
    for count in (1_000, 50_000):
        values = rng.normal(size=(count, 19)) @ rng.normal(size=(19, 20))
        values += 0.01 * rng.normal(size=(count, 20))
        table = pd.DataFrame(values, pd.date_range("2024", periods=count, freq="min")).add_prefix("TI")
        with TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder) / "log.csv", float_format="%.5f")
            ours, read = cpu_timed(partial(sp.read_history, path))
            theirs, plain = cpu_timed(partial(pd.read_csv, path, index_col=0))
        assert np.allclose(read, plain)
        row(
            f"{count:,}",
            f"{seconds(ours)} ({ours / theirs:.2g}x)",
            seconds(theirs),
            seconds(cpu_timed(partial(sp.from_data, read))[0]),
        )


def main():
    plants()
    print()
    history()
