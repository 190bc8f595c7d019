"""Lets an object pickled by an earlier release do without the fields added since."""

from typing import TYPE_CHECKING, Any

from attrs import NOTHING, fields_dict


class DefaultsMissingFields:
    __slots__ = ()

    # Hidden from the type checker, which would otherwise accept any attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            field = fields_dict(type(self)).get(name)
            if field is None or field.default is NOTHING:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            return field.default
