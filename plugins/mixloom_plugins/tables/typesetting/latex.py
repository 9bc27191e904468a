"""Tables for booktabs, and macros. They compile with pdfLaTeX and no other package."""

import re
import unicodedata
import warnings
from functools import cache
from importlib import resources

from mixloom.kit import ModelError
from mixloom_plugins.tables.typesetting.sheet import Column, Words, lined_up, on_one_line

_TEXT = {
    **{each: f"\\{each}" for each in "#$%&_{}"},
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "[": "{[}",  # after the end of a row, this and * would be read as its options
    "]": "{]}",
    "*": "{*}",
    "\u2013": r"\textendash{}",
}
_SYMBOLS = {
    "\u2212": "-",
    "\u2264": r"\leq",
    "\u2265": r"\geq",
    "\u2260": r"\neq",
    "\u2248": r"\approx",
    "\u221e": r"\infty",
    "\u221a": r"\surd",
    "\u2032": "'",
    "\u03c2": r"\varsigma",
    "\u03d1": r"\vartheta",
    "\u03d5": r"\phi",
    "\u03f5": r"\epsilon",
    **{chr(0x2080 + digit): f"{{}}_{digit}" for digit in range(10)},
}
_DIGITS = ("Zero", "One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine")
_NUMBER = re.compile(r"(-?)([\d.]+|\u221e)(?:e([-+]\d+))?")


def table(columns: list[Column], caption: Words | None = None, label: str | None = None) -> str:
    head = [column.heading.written(escaped, _formula) for column in columns]
    rows = lined_up([head, *map(list, zip(*map(_cells, columns), strict=True))], columns)
    first, *body = (f"  {' & '.join(row)} \\\\" for row in rows)
    sides = "".join("r" if column.is_numeric else "l" for column in columns)
    lines = [f"\\begin{{tabular}}{{{sides}}}", r"  \toprule", first, r"  \midrule", *body]
    lines += [r"  \bottomrule", r"\end{tabular}"]
    if label and not (caption and re.fullmatch(r"[A-Za-z0-9:._-]+", label)):
        raise ModelError("a label needs a caption, and is made of letters, digits and : . _ -.")
    if caption:
        above = [r"\centering", f"\\caption{{{caption.written(escaped, _formula)}}}"]
        above += [f"\\label{{{label}}}"] * bool(label)
        lines = [r"\begin{table}", *above, *lines, r"\end{table}"]
    return "\n".join(lines) + "\n"


def values(named: list[Column], prefix: str) -> str:
    macros: dict[str, Column] = {}
    for each in named:
        name = _macro_name(f"{prefix} {each.heading.text}")
        if (other := macros.setdefault(name, each)) is not each:
            raise ModelError(
                f"{other.heading.text!r} and {each.heading.text!r} would both be \\{name}. "
                "Rename one."
            )
    return "".join(f"\\newcommand{{\\{k}}}{{{', '.join(_cells(x))}}}\n" for k, x in macros.items())


def escaped(text: str) -> str:
    """Accented letters stay as they are, since LaTeX reads UTF-8."""
    plain = "".join(map(_character, unicodedata.normalize("NFC", on_one_line(text))))
    return re.sub(r"([-',])(?=\1)", r"\1{}", plain)  # or two would join into another sign


def _character(each: str) -> str:
    symbol = _SYMBOLS.get(each) or _greek(each)
    return _TEXT.get(each) or (f"\\ensuremath{{{symbol}}}" if symbol else each)


def _greek(letter: str) -> str | None:
    """The letters without a command look like Latin ones."""
    if (name := _greek_name(letter)) is None:
        return None
    latin = {"Eta": "H", "Rho": "P", "Chi": "X"}.get(name, name[0])
    return f"\\{name}" if name in _commands() else latin


def _greek_name(letter: str) -> str | None:
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if not found:
        return None
    name = found[2].lower().replace("lamda", "lambda")
    return name.capitalize() if found[1] == "CAPITAL" else name


def _formula(text: str) -> str:
    """A bare %, & or # would break the row, and means nothing else in a heading."""
    braces = re.sub(r"\\.|[^{}]", "", text)
    while "{}" in braces:
        braces = braces.replace("{}", "")
    if braces:
        raise ModelError(f"the braces in ${text}$ do not match.")
    text = "".join(
        f"{{{x}}}" if (x := _SYMBOLS.get(each) or _greek(each)) else each for each in text
    )
    return re.sub(r"(?<!\\)[%&#]", r"\\\g<0>", text)


@cache
def _commands() -> set[str]:
    listed = resources.files(__package__).joinpath("latex_commands.txt").read_text("ascii")
    return set(re.sub("%.*", "", listed).split())


def _cells(column: Column) -> list[str]:
    return list(map(_number if column.is_numeric else escaped, column.cells))


def _number(text: str) -> str:
    """With a true minus and a power of ten. It may stand in text or in mathematics."""
    if not (found := _NUMBER.fullmatch(text)):
        return escaped(text)
    sign, size, power = found[1], _SYMBOLS.get(found[2], found[2]), found[3]
    times = f"\\times10^{{{int(power)}}}" if power else ""
    is_plain = not (sign or power) and text.isascii()
    return text if is_plain else f"\\ensuremath{{{sign}{size}{times}}}"


def _macro_name(text: str) -> str:
    """LaTeX allows only letters, so upper_95 becomes upperNineFive."""
    spelt = "".join(
        f" {name} " if (name := _greek_name(x)) else x for x in unicodedata.normalize("NFKD", text)
    )
    ascii_text = spelt.encode("ascii", "ignore").decode()
    words = [_DIGITS[int(x)] if x.isdigit() else x for x in re.findall(r"\d|[A-Za-z]+", ascii_text)]
    if not words:
        raise ModelError(f"{text.strip()!r} has no letters for a macro's name.")
    name = words[0] + "".join(word[0].upper() + word[1:] for word in words[1:])
    if name in _commands() or name.startswith("end"):
        other = f"value{name[0].upper()}{name[1:]}"
        message = f"LaTeX has \\{name} already, so this macro is \\{other}. Or give a `prefix`."
        warnings.warn(message, stacklevel=1)
        return other
    return name
