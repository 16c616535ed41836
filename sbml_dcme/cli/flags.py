"""The library's messages in the command's terms: flags in place of Python arguments.

A message names an argument as `name=value`, with a Python literal, or in backticks. Text in single
quotes is the user's own, and stays as it is.
"""

import ast
import re
import shlex
from functools import cache
from typing import Any

from sbml_dcme.cli.arguments import build_parser

_OTHER_NAMES = {
    "parameters": "--set",
    "sizes": "--meg-sizes",
    "times": "--time",
    "time_course": "--time",
    "steady_state": "the steady state",
    "grid": "--sweep",
    "data": "--fit",
}
_NOT_ARGUMENTS = ("time", "probability", "log", "help", "version", "example", "set")
_QUOTED = r"""(?:'[^'\n]*'|"[^"\n]*")"""
_VALUE = (
    rf"{_QUOTED}|\{{[^{{}}]*\}}|\[[^\[\]]*\]|True|False|None|"
    r"[-+]?\d(?:[\d_]|,(?=\d{3}))*(?:\.\d+)?(?:e[-+]?\d+)?|\.\.\.|[A-Z]\b"
)
_MENTION = re.compile(
    rf"result\.given\((?P<given>{_QUOTED})\)\.probability\((?P<asked>{_QUOTED})\)"
    r"|(?P<kept>(?<!\w)'[^'\n]*'(?!\w)|--[\w-]+)"
    rf"|(?P<tick>`?)(?<![\w./\\])(?P<name>[a-z_]+)(?:=(?P<value>{_VALUE}))?(?![\w/\\]|\.\w)(?P=tick)"
    r"(?: \((?P<said>--[\w-]+)\))?"
)


def with_flags(message: str) -> str:
    """A message whose advice can be typed on the command line."""
    return _MENTION.sub(_rewritten, message)


@cache
def _flags() -> dict[str, str]:
    flags = [flag for action in build_parser()._actions for flag in action.option_strings]
    names = {flag[2:].replace("-", "_"): flag for flag in flags if flag.startswith("--")}
    return {name: flag for name, flag in names.items() if name not in _NOT_ARGUMENTS} | _OTHER_NAMES


def _rewritten(match: re.Match[str]) -> str:
    if match["given"]:
        given, asked = (shlex.quote(ast.literal_eval(match[part])) for part in ("given", "asked"))
        return f"--given {given} --probability {asked}"
    name, value = match["name"], match["value"]
    is_a_word = name and "_" not in name and name != "tol" and not (match["tick"] or value)
    if name == "time" and value and (value == "None" or value[0] in "'\""):  # a column of cells
        return f"--time {shlex.quote(ast.literal_eval(value) or 'none')}"
    if name not in _flags() or is_a_word:
        return match[0]
    flag = _flags()[name]
    if match["said"]:
        return flag if match["said"] == flag else f"{flag} ({match['said']})"
    if value == "None":
        return match[0]
    if value is None:
        return flag
    try:
        literal = ast.literal_eval(value.replace(",", "") if value[0].isdigit() else value)
    except (SyntaxError, ValueError):
        return f"{flag} {value}" if value.isalpha() else flag
    if literal is True or "..." in value:
        return flag
    if flag == "--time" and isinstance(literal, list) and literal:
        return f"{flag} {literal[0]} {literal[-1]} {len(literal)}"
    return f"{flag} {value.replace(',', '') if value[0].isdigit() else shlex.quote(_text(literal))}"


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ",".join(f"{name}={_text(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ",".join(map(_text, value))
    if isinstance(value, tuple):
        return ":".join(map(_text, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
