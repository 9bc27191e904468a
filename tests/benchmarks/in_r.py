"""Peers in R. They time themselves, so that R's start-up does not count."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

# R's clock counts milliseconds, so a quick job is repeated for a fifth of a second.
SCRIPT = """
suppressMessages(library({package}))
{arrays}
job <- function() {{ set.seed(1); {job} }}
sink(nullfile())
repeats <- 1
repeat {{
  seconds <- system.time(for (i in 1:repeats) answer <- job())[["elapsed"]]
  if (seconds > 0.2) break
  repeats <- repeats * 3
}}
for (round in seq_len(if (seconds < 2) 3 else 0))
  seconds <- min(seconds, system.time(for (i in 1:repeats) job())[["elapsed"]])
sink()
cat(seconds / repeats, format(answer, digits = 16))
"""


def has_r(package):
    command = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


class InR:
    """`job` is R code that gives numbers. The arrays are there under their names."""

    def __init__(self, package, job, **arrays):
        if not has_r(package):
            pytest.skip(f"needs R with {package} (conda-forge: r-{package.lower()})")
        self.package, self.job, self.arrays = package, job, arrays

    def timed(self):
        """The seconds that one run takes, and its answer."""
        with tempfile.TemporaryDirectory() as folder:
            for name, values in self.arrays.items():
                np.asarray(values, float).tofile(Path(folder, name))
            arrays = "\n".join(f'{x} <- readBin("{x}", "double", 1e7)' for x in self.arrays)
            script = SCRIPT.format(package=self.package, job=self.job, arrays=arrays)
            Path(folder, "job.R").write_text(script)
            done = subprocess.run(
                ["Rscript", "job.R"], cwd=folder, capture_output=True, text=True, check=True
            )
        seconds, *answer = map(float, done.stdout.split())
        return seconds, np.array(answer).squeeze()[()]
