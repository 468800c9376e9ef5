"""Run benchmarks and studies by name, and write the tables that the manual shows."""

import argparse
import importlib
import sys
import time
import warnings
from functools import partial
from pathlib import Path

from parity_tests.benchmarks.measuring import MISSED
from pysiqr.exceptions import PysiqrWarning

NAMES = [
    "against_r",
    "at_scale",
    "on_dask",
    "effects_study",
    "designs_study",
    "inference_study",
    "held_out",
    "siqr_study",
    "structure_study",
    "papers_study",
]
MEASURED = Path(__file__).parents[2] / "docs" / "measured"


def jobs_of(entry, folder):
    """Return a study's tables, or the one after a colon. Those that read a file need the `folder`."""
    name, _, wanted = entry.partition(":")
    module = importlib.import_module(f"parity_tests.benchmarks.{name}")
    jobs = {job.__name__: job for job in module.TABLES}
    if folder:
        jobs |= {job.__name__: partial(job, folder / file) for file, job in getattr(module, "FROM_FILES", {}).items()}
    if wanted and wanted not in jobs:
        sys.exit(f"{name} has the tables {', '.join(jobs)}. Those that read a file need --data.")
    return [jobs[wanted]] if wanted else list(jobs.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", metavar="name", help=f"any of {', '.join(NAMES)}, or name:table; default all"
    )
    parser.add_argument(
        "--data", type=Path, help="a folder with cars2004.csv, ccpp.csv, chicago.csv and nhanes-mixture.csv"
    )
    parser.add_argument("--out", type=Path, default=MEASURED, help="where to write the tables")
    arguments = parser.parse_args()
    if unknown := {entry.partition(":")[0] for entry in arguments.names} - {*NAMES}:
        parser.error(f"unknown name {unknown.pop()!r}")
    warnings.simplefilter("ignore", PysiqrWarning)  # studies count them from fit.warnings

    missed = 0
    arguments.out.mkdir(exist_ok=True)
    for job in [job for entry in arguments.names or NAMES for job in jobs_of(entry, arguments.data)]:
        start, table = time.perf_counter(), job()
        print(f"\n## {table.name} ({time.perf_counter() - start:.0f} s)\n\n{table.markdown()}", flush=True)
        (arguments.out / f"{table.name}.md").write_text(table.markdown().replace(MISSED, ""))
        missed += table.missed
    sys.exit(f"{missed} targets were missed." if missed else 0)


if __name__ == "__main__":
    main()
