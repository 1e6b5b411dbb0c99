"""Provide a file lock for short, contended sections, whose waiters queue in the kernel.

SQLite's busy handler and the filelock package both sleep and retry, which can starve a waiter. A
blocking flock does not starve it, but has no timeout. A background thread therefore makes the
blocking call, while the caller waits for that thread with a timeout.
"""

from __future__ import annotations

import fcntl
import os
import threading
import time

from agentbus.system.files import PRIVATE

_PAUSES_SECONDS = (0.0002, 0.001, 0.004, 0.016, 0.05)


class FairLock:
    """A FairLock excludes every other FairLock on the same path. Only one thread may use it."""

    def __init__(self, path: str) -> None:
        os.makedirs(os.path.dirname(path), exist_ok=True)
        self.path = path
        self.descriptor = os.open(path, os.O_RDWR | os.O_CREAT, PRIVATE)
        self._changed = threading.Condition(threading.Lock())
        self._queued = False  # True means that a background thread is blocked in flock.
        self._wanted = False  # True means that `acquire` is still waiting for that thread.

    def acquire(self, timeout: float) -> bool:
        """Take the lock, waiting up to `timeout` seconds. Return whether that succeeded."""
        if self._try():
            return True
        # A few short sleeps come first. They need no thread, and let a busy holder continue with
        # warm caches.
        for pause in _PAUSES_SECONDS:
            if pause >= timeout:
                break
            time.sleep(pause)
            timeout -= pause
            if self._try():
                return True
        return timeout > 0 and self._wait(timeout)

    def _try(self) -> bool:
        if self._queued:
            return False
        try:
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def release(self) -> None:
        fcntl.flock(self.descriptor, fcntl.LOCK_UN)

    def close(self) -> None:
        os.close(self.descriptor)

    def _wait(self, timeout: float) -> bool:
        with self._changed:
            self._wanted = True
            try:
                if not self._queued:
                    # A duplicate descriptor shares the lock, and stays valid after `close`.
                    duplicate = os.dup(self.descriptor)
                    self._queued = True
                    threading.Thread(target=self._queue, args=(duplicate,), daemon=True).start()
                return self._changed.wait_for(lambda: not self._queued, timeout)
            except BaseException:
                if not self._queued:
                    self.release()
                raise
            finally:
                self._wanted = False

    def _queue(self, duplicate: int) -> None:
        """Block until the lock is free, and keep it only if `acquire` is still waiting."""
        try:
            fcntl.flock(duplicate, fcntl.LOCK_EX)
            with self._changed:
                if not self._wanted:
                    fcntl.flock(duplicate, fcntl.LOCK_UN)
                self._queued = False
                self._changed.notify()
        finally:
            os.close(duplicate)
