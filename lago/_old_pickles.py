"""Lets an object pickled by an earlier release do without the fields added since."""

from typing import TYPE_CHECKING, Any

from attrs import fields_dict

# What each such field reads as. A preset keeps its meaning.
_ADDED: dict[str, Any] = {
    "ignore_ripples": False,
    "fill_below": 0.0,
    "n_neighbours": None,
    "neighbours": (),
    "n_updates": 0,
    "correction": None,
    "_corrected_candidate": None,
    "position": None,
    "guess": None,
    "descents": (),
    "errand": None,
    "check": None,
    "settled_at": None,
    "ratios": (),
    "handed_over": False,
    "has_probes": False,
    "is_wary": False,
    "gradient_factor": 1.0,
    "flaw": None,
    "top": None,
    "is_vouched_for": False,
    "last_gain": 0.0,
    "is_blind": False,
}


class DefaultsMissingFields:
    __slots__ = ()

    # Hidden from the type checker, which would otherwise accept any attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("report", "frame") and name in fields_dict(type(self)):
                return fields_dict(type(self))[name].default
            if name in _ADDED and name in fields_dict(type(self)):
                return _ADDED[name]
            return object.__getattribute__(self, name)  # Raises the original error.
