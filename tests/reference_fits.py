"""Made-up samples, with the optima and standard errors of hand-written likelihoods."""

import json
from pathlib import Path

import numpy as np

import mixloom as ml

CASES = {case["name"]: case for case in json.loads(Path(__file__).with_suffix(".json").read_text())}


def data_of(case, copies=1):
    """Its observations and `fit_model`'s options. Each further copy is moved a little."""
    y = np.tile(case["of"], copies)
    jitter = 1 - 1e-7 * np.arange(copies).repeat(len(case["of"]))
    options = {}
    if "given" in case["more"]:
        options["given"] = {"x": np.tile(case["more"]["given"]["x"], copies) * jitter}
    if "upper" in case["more"]:
        options["upper"] = np.tile(np.array(case["more"]["upper"], float), copies) * jitter
    return y * jitter, options


def fitted(case, copies=1):
    y, options = data_of(case, copies)
    return ml.fit_model(y, case["model"], case["start"], **options)
