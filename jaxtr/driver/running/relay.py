"""Calling the Python functions of one plain call after another, from the same compiled code."""

import contextlib
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any, Self

_idle: defaultdict[type, list[Any]] = defaultdict(list)


class Relay:
    """An exception cannot pass through compiled code. It is kept, and nothing more is called."""

    def __init__(self) -> None:
        self.functions: dict[str, Callable[..., Any]] = {}
        self.error: BaseException | None = None

    def call(self, name: str, *operands: Any, otherwise: Any) -> Any:
        if self.error is None:
            try:
                return self.functions[name](*operands)
            except BaseException as error:
                self.error = error
        return otherwise

    @classmethod
    @contextlib.contextmanager
    def connected(cls, functions: dict[str, Callable[..., Any]]) -> Iterator[Self]:
        """One that no enclosing or concurrent call is using. On exit it raises what it kept."""
        try:
            relay = _idle[cls].pop()
        except IndexError:
            relay = cls()
        relay.functions = functions
        try:
            yield relay
        except BaseException:
            # After an interrupt the compiled code may still be running, so the relay is not reused.
            relay.functions, relay.error = {}, InterruptedError()
            raise
        kept, relay.functions, relay.error = relay.error, {}, None
        _idle[cls].append(relay)
        if kept is not None:
            raise kept
