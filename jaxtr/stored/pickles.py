"""Keeping old pickles readable. A pickle names each class by the module that it was in."""

import collections
import importlib
import importlib.util
import sys
import types

from jaxtr.stored import format_1, format_2


def register_old_names() -> None:
    for name, fields in (format_1.RETIRED | format_2.RETIRED).items():
        module, _, title = name.rpartition(".")
        setattr(_module(module), title, collections.namedtuple(title, fields, module=module))
    for name, home in (format_1.MOVED | format_2.MOVED).items():
        module, _, title = name.rpartition(".")
        setattr(_module(module), title, getattr(importlib.import_module(home), title))


def _module(name: str) -> types.ModuleType:
    """The module, or an empty one in its place if it is gone."""
    if name not in sys.modules and importlib.util.find_spec(name) is None:
        sys.modules[name] = types.ModuleType(name, "Holds classes that old pickles name.")
    return importlib.import_module(name)
