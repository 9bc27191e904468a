"""Tables for booktabs, and macros. They compile with pdfLaTeX and no other package."""

import re
import unicodedata
import warnings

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
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
# What LaTeX and amsmath define, among the names that a statistician might give a number.
_COMMANDS = (
    "a b c d i j k l o r t u v H L O P S aa ae ss le ge ne to in ln lg it em sc sl tt bf rm sf pm "
    "wd ht dp or fi if cr Pr Re Im min max sum prod int log exp sin cos tan det dim deg gcd inf "
    "sup lim arg mod div mid top bot bar hat dot vec box cap cup par put ref tag end sim neg not "
    "time year month day date today title author number count value label index item line input "
    "left right middle over above span show size small large Large tiny huge normalsize center "
    "table figure section part chapter caption abstract text length limits loop repeat stop "
    "stretch skip space special split sqrt approx binom choose cases matrix array vector circle "
    "multiply divide advance accent char copy lower raise mark meaning output penalty tolerance "
    "read write string the long outer global hline frac dots angle prime partial infty equiv "
    "width height depth fill list quote verse cite name error gather align equation pad break"
)
_TAKEN = {*_GREEK.split(), *_COMMANDS.split()}
_DIGITS = ("Zero", "One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine")
_NUMBER = re.compile(r"(-?)([\d.]+|\u221e)(?:e([-+]\d+))?")


def table(columns: list[Column], caption: Words | None = None, label: str | None = None) -> str:
    head = [column.heading.written(escaped) for column in columns]
    rows = lined_up([head, *map(list, zip(*map(_cells, columns), strict=True))], columns)
    first, *body = (f"  {' & '.join(row)} \\\\" for row in rows)
    sides = "".join("r" if column.is_numeric else "l" for column in columns)
    lines = [f"\\begin{{tabular}}{{{sides}}}", r"  \toprule", first, r"  \midrule", *body]
    lines += [r"  \bottomrule", r"\end{tabular}"]
    if label and not (caption and re.fullmatch(r"[A-Za-z0-9:._-]+", label)):
        raise ModelError("a label needs a caption, and is made of letters, digits and : . _ -.")
    if caption:
        above = [r"\centering", f"\\caption{{{caption.written(escaped)}}}"]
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
    found = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if not found:
        return None
    name = found[2].lower().replace("lamda", "lambda")
    name = name.capitalize() if found[1] == "CAPITAL" else name
    # The letters without a command look like Latin ones.
    return (
        f"\\{name}" if name in _TAKEN else {"Eta": "H", "Rho": "P", "Chi": "X"}.get(name, name[0])
    )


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
    ascii_text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    words = [_DIGITS[int(x)] if x.isdigit() else x for x in re.findall(r"\d|[A-Za-z]+", ascii_text)]
    if not words:
        raise ModelError(f"{text.strip()!r} has no letters for a macro's name.")
    name = words[0] + "".join(word[0].upper() + word[1:] for word in words[1:])
    if name in _TAKEN or name.startswith("end"):
        other = f"value{name[0].upper()}{name[1:]}"
        message = f"LaTeX has \\{name} already, so this macro is \\{other}. Or give a `prefix`."
        warnings.warn(message, stacklevel=1)
        return other
    return name
