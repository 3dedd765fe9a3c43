"""Tell a user who has waited two seconds what is being compiled or searched."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

PATIENCE = 2.0
_TICK = 0.1


def is_watched() -> bool:
    """Whether this is a terminal or a notebook."""
    return "ipykernel" in sys.modules or sys.stderr is not None and sys.stderr.isatty()


class _Notice:
    """One line on standard error, which names the latest activity and is wiped at the end."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._activities: dict[object, tuple[str, Callable[[str], None] | None]] = {}
        self._began, self._shown, self._is_ticking = 0.0, "", False

    def begin(self, token: object, activity: str, display: Callable[[str], None] | None) -> None:
        with self._lock:
            if not self._activities:
                self._began = time.monotonic()
            self._activities[token] = activity, display
            if not self._is_ticking:
                self._is_ticking = True
                threading.Thread(target=self._tick, daemon=True).start()

    def end(self, token: object) -> None:
        with self._lock:
            del self._activities[token]
            if not self._activities:
                self._show("")

    def _tick(self) -> None:
        while self._is_ticking:
            time.sleep(_TICK)
            with self._lock:
                self._is_ticking = bool(self._activities)
                if self._activities and time.monotonic() - self._began > PATIENCE:
                    activities, displays = zip(*self._activities.values())
                    slowest = [text for text in activities if text.startswith("compiling")]
                    next(filter(None, displays), self._show)((slowest or activities)[-1])

    def _show(self, activity: str) -> None:
        line = activity and f"jaxlife: {activity}..."
        if line != self._shown:
            print(f"\r{' ' * len(self._shown)}\r{line}", end="", file=sys.stderr, flush=True)
            self._shown = line


_NOTICE = _Notice()


@contextmanager
def waiting(activity: str, display: Callable[[str], None] | None = None) -> Iterator[None]:
    """Name what the block does. `display` shows the names meanwhile, as a progress bar may."""
    if not is_watched():
        yield
        return
    token = object()
    _NOTICE.begin(token, activity, display)
    try:
        yield
    finally:
        _NOTICE.end(token)
