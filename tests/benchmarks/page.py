"""The benchmarks' rows as tables: all of them for the terminal, and a choice for the manual."""

import re
from dataclasses import dataclass
from pathlib import Path

PAGE = Path(__file__).parents[2] / "docs" / "performance.md"

# For each kind of job, a friendly input and an awkward one.
IN_THE_MANUAL = [
    ("3 normals, one cdf", "3 normals, one quantile"),
    ("100 normal components, pdf at 1e6 points", "100 unlike components, cdf at 1e6 points"),
    ("gamma(3) + lognorm(0.4), one quantile", "P(A > B) for two mixtures of betas"),
    ("five smooth terms, pdf at 1e5 points", "three exponentials, pdf at 1e5 points"),
    ("a 64³ grid of five smooth terms", "a 64³ grid with a uniform and a gamma(3)"),
    ("t(5) as a compound, cdf at 1e4 points", "t(0.5) as a compound, cdf at 1e4 points"),
    ("JCGM 101's mass calibration, an interval", "a schedule of seven tasks, one quantile"),
    ("a year of claims, quantile and shortfall", "a year in a layer, quantile and shortfall"),
    ("a p-value from 1,000 eigenvalues", "a p-value with non-central terms"),
    ("fit 3 normals to 2e5 values", "fit 5 normals to 2e4 points in 3-D"),
    ("fit 2 normals to 300 values", "fit 2 Weibulls to 300 values"),
    ("`fit_model`: Tweedie regression", "`fit_model`: censored, with a frailty"),
    ("`fit_model`: cbpp's 15 herds", "`fit_model`: 1,000 groups of 5 counts"),
    ("`npmle`: 1e5 values of t(3)", "`npmle`: 1e5 values of t(0.5)"),
    ("meta-analysis of 37 studies", "a prior from six arms with rare events"),
    ("a clean CSV of 1e6 rows", "a CSV of 1e6 rows with text and gaps"),
    ("a new process, to its first cdf", "a new process, with the model as text"),
    ("a cached 200-step workflow", "a cold 200-step workflow"),
    ("eight slow steps, `--jobs 2`", "a study of 20 s, `--jobs 2`"),
]


@dataclass
class Row:
    job: str
    seconds: float
    goal: float | None = None
    peer: str = ""
    peer_seconds: float | None = None
    error: float | None = None
    peer_error: float | None = None
    memory: int | None = None
    growth: float | None = None

    @property
    def ratio(self):
        return self.peer_seconds and self.peer_seconds / self.seconds

    def cells(self):
        is_missed = self.goal and self.ratio < self.goal
        return {
            "Job": self.job,
            "Time": duration(self.seconds).replace(" ", "\N{NO-BREAK SPACE}"),
            "Peer": self.peer,
            "Ratio": multiple(self.ratio),
            "Our error": power_of_ten(self.error),
            "Its error": power_of_ten(self.peer_error),
            "Goal": f"{self.goal:g}x" + ", MISSED" * bool(is_missed) if self.goal else "",
            "Peak memory": f"{self.memory / 1e6:.1f} MB" if self.memory else "",
            "10x size": multiple(self.growth),
        }


def duration(seconds):
    if seconds < 0.9995e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def multiple(ratio):
    return f"{ratio:.{0 if ratio >= 9.95 else 1 if ratio >= 1 else 2}f}x" if ratio else ""


def power_of_ten(error):
    if not error:
        return "" if error is None else "0"
    if 0.095 <= error < 95:
        return f"{float(f'{error:.0e}'):g}"
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{error:.0e}")


def table(rows, columns):
    lines = [columns, ["---"] * len(columns), *([row[name] for name in columns] for row in rows)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def summary(rows):
    cells = [row.cells() for row in rows]
    return table(cells, [name for name in cells[0] if any(row[name] for row in cells)])


def rewrite(rows):
    """The manual's table, unless a row is missing. It returns a line that says which it was."""
    found = {row.job: row.cells() for row in rows}
    if missing := [job for twins in IN_THE_MANUAL for job in twins if job not in found]:
        return f"{PAGE.name} stays as it is, for want of these rows: {'; '.join(missing)}."
    chosen = []
    for friendly, awkward in IN_THE_MANUAL:
        chosen += [found[friendly], found[awkward] | {"Job": f"↳ {awkward}"}]
    new = table(chosen, ["Job", "Time", "Peer", "Ratio", "Our error", "Its error"])
    text = re.sub(r"(?m)^\| Job .*\n(\|.*\n)*", lambda _: new, PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(text, encoding="utf-8")
    return f"{PAGE.name} has the new figures."
