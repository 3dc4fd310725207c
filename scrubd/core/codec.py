"""Turns dataclasses into JSON data and back, by their type hints.

A field whose name starts with an underscore is left out. Data that lacks a field gets that field's
default, which is how a later version opens an earlier one's state. Where that is not enough, a
class has the static method `upgraded`, which is given the data first.
"""

import dataclasses
import types
import typing
from functools import cache
from typing import Any, Literal, TypeVar, cast

from scrubd.core.units import format_time, parse_time

T = TypeVar("T")


class Timestamp(float):
    """Seconds since 1970, which JSON gives as a date and time."""


@cache
def _fields(kind: type) -> dict[str, Any]:
    return {name: hint for name, hint in typing.get_type_hints(kind).items() if name[0] != "_"}


def encode(value: Any) -> Any:
    if value is None or isinstance(value, (str, int, float)):
        return format_time(value) if isinstance(value, Timestamp) else value
    if isinstance(value, (list, tuple)):
        return [encode(item) for item in value]
    if isinstance(value, dict):
        return {key: encode(item) for key, item in value.items()}
    kind: type = type(value)
    return {name: encode(getattr(value, name)) for name in _fields(kind)}


def decode(kind: type[T], data: Any) -> T:
    """Raises ValueError or TypeError for data of another shape."""
    return cast(T, _decode(kind, data))


def _decode(hint: Any, data: Any) -> Any:
    if hint in (type(data), Any, object):
        return data
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin in (types.UnionType, typing.Union):
        return None if data is None and type(None) in arguments else _decode(arguments[0], data)
    if origin is Literal and data in arguments:
        return data
    if origin is dict and isinstance(data, dict):
        return {key: _decode(arguments[1], item) for key, item in data.items()}
    if origin in (list, tuple) and isinstance(data, list):
        hints = arguments if origin is tuple and ... not in arguments else arguments[:1] * len(data)
        return origin(_decode(item_hint, item) for item_hint, item in zip(hints, data, strict=True))
    if hint is Timestamp:
        return Timestamp(parse_time(data))
    if origin is None and isinstance(hint, type):
        if dataclasses.is_dataclass(hint) and isinstance(data, dict):
            data = hint.upgraded(data) if hasattr(hint, "upgraded") else data
            fields = _fields(hint).items()
            return hint(**{name: _decode(sub, data[name]) for name, sub in fields if name in data})
        if issubclass(hint, tuple) and isinstance(data, list):  # a NamedTuple
            given = list(_fields(hint).values())[: len(data)]  # later fields may have defaults
            return hint(*_decode(tuple[*given], data))  # type: ignore[valid-type]
        if isinstance(data, int | float if hint is float else hint):
            return data
    raise ValueError(f"found {type(data).__name__} where {hint} belongs")
