"""One `covey serve` process."""

import json
import os
import re
import signal
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._client import Client
from .._errors import TimeoutError, UnavailableError
from ._support import WAIT_TIMEOUT, wait_until

_RELOAD_OUTCOME = re.compile(r" reloaded\n| (?P<refused>reload refused: .*)\n")


class ClusterError(RuntimeError):
    """A node did not start, crashed, exited with an error or refused its config."""


class Node:
    """A member of a `Cluster`. It keeps its name, port and log through restarts."""

    def __init__(
        self,
        name: str,
        endpoint: str,
        binary: str,
        directory: Path,
        shared_config: Callable[[], dict[str, Any]],
        keys: dict[str, Any],
    ) -> None:
        self.name = name
        self.endpoint = endpoint
        """Where the node listens."""
        self.listing: dict[str, Any] = {"endpoint": endpoint}
        """Its entry under `nodes`, in every node's config."""
        self.overrides: dict[str, Any] = {}
        """Top-level settings that are different in this node's config."""
        self.config_path = directory / f"{name}.yaml"
        self.log_path = directory / f"{name}.log"
        self.client = Client(endpoint, timeout=WAIT_TIMEOUT, route=False, **keys)
        """A client with a long timeout that talks to this node only."""
        self.frozen = False
        self._binary = binary
        self._shared_config = shared_config
        self._process: subprocess.Popen[bytes] | None = None

    def __repr__(self) -> str:
        return f"<covey node {self.name} at {self.endpoint}>"

    @property
    def running(self) -> bool:
        """From `start` until `stop` or `kill`, frozen or not."""
        return self._process is not None

    @property
    def pid(self) -> int:
        return self._running_process().pid

    def start(self) -> None:
        """Starts the node with the current config, and waits until it answers."""
        self.launch()
        self.wait_until_ready()

    def launch(self) -> None:
        """The first half of `start`, for starting several nodes in parallel."""
        if self._process:
            raise ClusterError(f"node {self.name} is already running")
        self.write_config()
        command = [self._binary, "serve", str(self.config_path)]
        if "discovery" in self.config():
            command += ["--endpoint", self.endpoint]
        else:
            command += ["--node", self.name]
        with self.log_path.open("ab") as log:
            self._process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def wait_until_ready(self) -> None:
        def responds() -> bool:
            self.check()
            try:
                self.client.ping(timeout=1)
            except (UnavailableError, TimeoutError):
                return False
            return True

        wait_until(responds, f"node {self.name} to answer")

    def stop(self, signal_number: int = signal.SIGTERM) -> None:
        """Shuts the node down gracefully. Raises ClusterError unless it exits with 0."""
        self.send_signal(signal_number)
        self.thaw()
        self.wait_for_exit()

    def wait_for_exit(self) -> None:
        """The second half of `stop`, after `send_signal`."""
        try:
            status = self._running_process().wait(2 * WAIT_TIMEOUT)
        except subprocess.TimeoutExpired:
            self.kill()
            raise self._error("did not stop, and was killed") from None
        self._process = None
        if status:
            raise self._error(_describe_exit(status))

    def kill(self) -> None:
        """Ends the node with SIGKILL, as a crash would."""
        self.send_signal(signal.SIGKILL)
        self._running_process().wait()
        self._process = None
        self.frozen = False

    def restart(self) -> None:
        self.stop()
        self.start()

    def freeze(self) -> None:
        """Suspends the node with SIGSTOP: its connections stay open and silent."""
        self.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        self.frozen = True

    def thaw(self) -> None:
        if self.frozen:
            self.send_signal(signal.SIGCONT)
            self.frozen = False

    def reload(self) -> None:
        """Writes the current config and sends SIGHUP. Raises ClusterError if it is refused."""
        self.write_config()
        logged = len(self.log)
        self.send_signal(signal.SIGHUP)
        if refusal := self.wait_for_log(_RELOAD_OUTCOME, start=logged)["refused"]:
            raise ClusterError(f"node {self.name}: {refusal}")

    def send_signal(self, signal_number: int) -> None:
        self.check()
        self._running_process().send_signal(signal_number)

    def check(self) -> None:
        """Raises ClusterError, with the end of the log, if the process exited unexpectedly."""
        status = self._process.poll() if self._process else None
        if status is not None:
            self._process = None
            self.frozen = False
            raise self._error(_describe_exit(status))

    def config(self) -> dict[str, Any]:
        return self._shared_config() | self.overrides

    def write_config(self) -> None:
        # JSON is YAML, as long as it does not escape characters as surrogate pairs.
        text = json.dumps(self.config(), indent=2, ensure_ascii=False, default=os.fspath)
        self.config_path.write_text(text + "\n", encoding="utf-8")

    @property
    def log(self) -> str:
        """Everything that the node has printed."""
        return self.log_path.read_text("utf-8", "replace") if self.log_path.exists() else ""

    def wait_for_log(self, pattern: str | re.Pattern[str], *, start: int = 0) -> re.Match[str]:
        """Waits until a regular expression matches `log[start:]`."""

        def search() -> re.Match[str] | None:
            self.check()
            return re.search(pattern, self.log[start:])

        return wait_until(search, f"{pattern!r} in the log of node {self.name}")

    def counter(self, group: str, name: str) -> int:
        """One of a group's counters on this node."""
        return int(self.client.stats()["groups"][group][name])

    def _running_process(self) -> subprocess.Popen[bytes]:
        if self._process is None:
            raise ClusterError(f"node {self.name} is not running")
        return self._process

    def _error(self, what: str) -> ClusterError:
        tail = "\n".join(self.log.splitlines()[-200:])
        return ClusterError(f"node {self.name} {what}. Its log ends:\n{tail}")


def _describe_exit(status: int) -> str:
    if status < 0:
        return f"was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"exited with status {status}"
