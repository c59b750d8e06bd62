"""From the values of a model's real form to those that its user expects."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from msll_large._typing import Array
from msll_large.model._complex import Complexity, joined

_OF_STATES = ("x0", "x0_stderr", "nodes", "gaps")
_OF_OUTPUTS = ("z", "fitted", "residuals")


def complex_values(parts: Any, complexity: Complexity, of_states: bool) -> Any:
    """Of an array whose last axis has states or outputs, or of a list or tuple of those."""
    if isinstance(parts, list | tuple):
        return type(parts)(complex_values(each, complexity, of_states) for each in parts)
    if not (complexity.states if of_states else complexity.outputs):
        return parts
    return joined(parts)[..., 0] if complexity.is_flat and not of_states else joined(parts)


def complex_fields(fields: Mapping[str, Any], complexity: Complexity) -> dict[str, Any]:
    """Those of a result's fields that change."""
    changes = {
        name: complex_values(fields[name], complexity, name in _OF_STATES)
        for name in (*_OF_STATES, *_OF_OUTPUTS)
        if name in fields
    }
    for name, is_split in ("state_names", complexity.states), ("output_names", complexity.outputs):
        if is_split and name in fields:
            real_parts = fields[name][: len(fields[name]) // 2]
            changes[name] = tuple(each.removesuffix(".real") for each in real_parts)
    if complexity.outputs:
        changes["sigma"] = _shared_sigma(fields["sigma"], complexity.is_flat)
    return changes


def _shared_sigma(sigma: Any, is_flat: bool) -> Any:
    if isinstance(sigma, list):
        return [_shared_sigma(each, is_flat) for each in sigma]
    if np.size(sigma) == 1:
        return sigma
    real, imaginary = np.split(sigma, 2, axis=-1)
    shared: Array = np.where(np.isnan(imaginary), real, np.sqrt((real**2 + imaginary**2) / 2))
    shared = np.where(real == imaginary, real, shared)
    return shared[:, 0] if is_flat and shared.ndim == 2 else shared
