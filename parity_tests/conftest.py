"""Every comparison goes into a ledger, which ends the run as a table."""

import platform
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

from parity_tests.rsession import INSTALLED, r


class Ledger:
    def __init__(self):
        self.differences = defaultdict(list)
        self.notes = []
        self.not_run = defaultdict(list)

    def compare(self, what, against, ours, theirs, tolerance, scale=1.0):
        """Record the largest difference, in units of `scale`, and require it to be within tolerance."""
        assert np.shape(ours) == np.shape(theirs)
        self.record(what, against, np.max(np.abs(np.subtract(ours, theirs)) / scale), tolerance)

    def record(self, what, against, difference, tolerance):
        self.differences[what, against, tolerance].append(difference)
        assert difference <= tolerance, f"{what}: {difference:.3g} from {against}"

    def table(self):
        lines = ["| compared | against | cases | largest difference | allowed |", "|---|---|--:|--:|--:|"]
        for (what, against, tolerance), found in self.differences.items():
            lines.append(f"| {what} | {against} | {len(found)} | {np.max(found):.2g} | {tolerance:g} |")
        packages = ["base", "quantreg", "KernSmooth", "mgcv", "sandwich", "survey", "survival", "fixest", "mitools"]
        packages += [name for name, installed in INSTALLED.items() if installed]
        versions = r('sapply(packages, packageDescription, fields = "Version")', packages=packages)
        setting = ", ".join(map(" ".join, zip(["R", *packages[1:]], versions, strict=True)))
        setting += f"; {platform.system()} on {platform.machine()}."
        gaps = [
            f"NOT COMPARED, since R's {package} is not installed: {', '.join(dict.fromkeys(tests))}."
            for package, tests in self.not_run.items()
        ]
        return "\n".join([*lines, "", *(f"- {note}" for note in [setting, *self.notes, *gaps]), ""])


LEDGER = Ledger()
collect_ignore = ["benchmarks"]


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="run all 200 fresh problems, and the Boston fits in R")
    for package in INSTALLED:
        parser.addoption(f"--require-{package}", action="store_true", help=f"fail, not skip, without R's {package}")
    parser.addoption("--table", type=Path, help="also write the closing table to this file")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs(package): needs an R package that may be absent")


def pytest_runtest_setup(item):
    for package in (marker.args[0] for marker in item.iter_markers("needs")):
        if not INSTALLED[package]:
            LEDGER.not_run[package].append(item.originalname)
            stop = pytest.fail if item.config.getoption(f"--require-{package}") else pytest.skip
            stop(f"R's {package} package is not installed")


@pytest.fixture
def ledger():
    return LEDGER


@pytest.fixture
def full(request):
    return request.config.getoption("--full")


def pytest_terminal_summary(terminalreporter, config):
    terminalreporter.section("parity with R")
    terminalreporter.write_line(LEDGER.table())
    if config.getoption("--table"):
        config.getoption("--table").write_text(LEDGER.table(), encoding="utf-8")
