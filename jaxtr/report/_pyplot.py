"""Import matplotlib only when something is drawn."""

from types import ModuleType


def import_pyplot() -> ModuleType:
    """Return `matplotlib.pyplot`, or say how to install it."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need matplotlib: pip install "jaxtr[plot]"') from error
    return pyplot
