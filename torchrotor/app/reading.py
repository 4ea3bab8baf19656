"""YAML and JSON as people save them: any usual encoding, any letter case in keys, any spelling of a number."""

import codecs
import json
import re
from pathlib import Path
from typing import Any

import yaml

from torchrotor.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INTEGER = re.compile(r"[-+]?\d[\d_]*$")
_FLOAT = re.compile(r"[-+]?(\d[\d_]*\.?[\d_]*|\.\d+)([eE][-+]?\d+)?$|[-+]?\.(inf|nan)$", re.IGNORECASE)
_TAG = "tag:yaml.org,2002:"


def read_text(path: Path) -> str:
    """The file's text. Keys and values are ASCII, so bytes of an unknown code page can only matter in comments."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:  # UTF-16 without a mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    text = raw.decode(encoding, errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Give a YAML or JSON config.")
    return text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a")


def parse(text: str, source: str) -> Any:
    """The value that YAML or JSON text holds. `source` names the text in messages."""
    try:
        if text.lstrip().startswith("{") and _is_json(text):
            text = text.replace("\t", " ")  # JSON may be indented with tabs, and is otherwise YAML
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        lines = text.splitlines()
        tabbed = mark is not None and mark.line < len(lines) and "\t" in lines[mark.line]
        remedy = "Indent with spaces, not tabs." if tabbed else "Correct the YAML there."
        raise InputError(f"{source}, line {mark.line + 1 if mark else 1}: {error.problem}. {remedy}") from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid YAML: {str(error).splitlines()[0]}.") from None


def _is_json(text: str) -> bool:
    try:
        json.loads(text)
    except ValueError:
        return False
    return True


class _Loader(yaml.SafeLoader):
    """PyYAML follows YAML 1.1, in which 1e-6 is a string, 010 is 8, and a repeated key silently wins."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        tag = super().resolve(kind, value, implicit)
        if kind is not yaml.ScalarNode or not implicit[0]:
            return tag
        if _INTEGER.match(value):
            return _TAG + "int"
        if _FLOAT.match(value):
            return _TAG + "float"
        return _TAG + "str" if tag in (_TAG + "int", _TAG + "float", _TAG + "timestamp") else tag

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                key.value = key.value.strip().lower()
                if key.value in lines:
                    problem = f"the key `{key.value}` is given twice, first on line {lines[key.value]}"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                lines[key.value] = key.start_mark.line + 1
        return super().construct_mapping(node, deep)


_Loader.add_constructor(_TAG + "int", lambda _, node: int(str(node.value).replace("_", "")))
