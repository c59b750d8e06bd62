"""What the commands write: strict JSON, and files that are checked before the work begins."""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from msll_large._extras import require

DELIMITERS = {".csv": ",", ".tsv": "\t"}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex):
        value = {"real": value.real, "imag": value.imag}
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(file: TextIO, value: Any) -> None:
    """JSON has no NaN or infinity, so they become null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False), file=file)


def suffix(path: str) -> str:
    return Path(path).suffix.lower()


def open_text(path: str) -> TextIO:
    return open(path, "w", encoding="utf-8", newline="")


def check_target(path: str, flag: str, others: Iterable[str], is_folder: bool = False) -> None:
    """Refuse a file that cannot be written, or that is one of the command's `others`."""
    target = Path(path).resolve()
    if target.is_dir() != is_folder and target.exists():
        raise ValueError(f"{flag} {path} is {'not ' * is_folder}a folder")
    if not target.parent.is_dir():
        raise ValueError(f"{flag} {path}: the folder {Path(path).parent} does not exist")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise ValueError(f"{flag} {path}: no permission to write there")
    for other in map(Path, others):
        both_exist = target.exists() and other.exists()
        if target == other.resolve() or (both_exist and target.samefile(other)):
            raise ValueError(f"{flag} {path} would overwrite {other}; choose another name")


def check_picture(path: str, others: Iterable[str]) -> None:
    canvas = require("matplotlib.backend_bases", "plot").FigureCanvasBase
    check_target(path, "--plot", others)
    if suffix(path)[1:] not in canvas.get_supported_filetypes():
        raise ValueError(f"--plot {path} must end in a picture's extension: .png, .pdf or .svg")


def save_picture(figure: Any, path: str) -> None:
    try:
        figure.savefig(path, dpi=150)
    finally:
        require("matplotlib.pyplot", "plot").close(figure)
