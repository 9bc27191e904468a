import shutil
import subprocess

import numpy as np
import pytest

import mixloom as ml

SCRIPT = """
x <- readBin("x.bin", "double", 1e7); scales <- readBin("scales.bin", "double", 1e3)
seconds <- system.time({
  L <- outer(x, scales, function(x, s) dnorm(x, 0, s))
  fit <- mixsqp::mixsqp(L, control = list(verbose = FALSE))
})[["elapsed"]]
cat(seconds, format(mean(log(L %*% fit$x)), digits = 15))
"""


def test_npmle(versus, tmp_path):
    if (
        not shutil.which("Rscript")
        or subprocess.run(["Rscript", "-e", "library(mixsqp)"], capture_output=True).returncode
    ):
        pytest.skip("needs R with mixsqp (Debian: r-cran-mixsqp)")
    x, scales = ml.sample("t(3)", 10**5, 0), np.geomspace(0.05, 100, 50)
    x.tofile(tmp_path / "x.bin")
    scales.tofile(tmp_path / "scales.bin")

    def peer():
        done = subprocess.run(
            ["Rscript", "-e", SCRIPT], cwd=tmp_path, capture_output=True, text=True, check=True
        )
        return tuple(map(float, done.stdout.split()))

    more = ml.sample("t(3)", 10**6, 0)
    ours, theirs = versus(
        "npmle, 1e5 values and 50 scales",
        lambda: ml.npmle(x, scales).log_likelihood,
        {"mixsqp": peer},
        goal=10,
        larger=lambda: ml.npmle(more, scales),
        timer=lambda job: job(),  # R times itself, so that its start-up does not count
    )
    assert ours >= theirs - 1e-6
