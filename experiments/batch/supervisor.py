"""Running a task in a process of its own, so that a hang or a crash costs one row and nothing more.

Local threads and Dask workers both call `run_task`. No Pyomo runs in either, so threads are safe there.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
from collections import defaultdict
from typing import Any

from hovtcs.experiments.batch.store import Record, SweepStopped

_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}

_guard = threading.Lock()
_idle: dict[str, list["_Process"]] = defaultdict(list)  # by sweep
_all: dict[str, set["_Process"]] = defaultdict(set)
_ended: set[str] = set()


def run_task(sweep: str, task: dict[str, Any], time_limit: float) -> Record:
    with _guard:
        if sweep in _ended:
            raise SweepStopped("The sweep has ended.")
        process = _idle[sweep].pop() if _idle[sweep] else _Process()
        _all[sweep].add(process)
    reusable = False
    try:
        record = process.run(task, time_limit)
        reusable = process.is_alive()
        return record
    finally:
        with _guard:
            if reusable and sweep not in _ended:
                _idle[sweep].append(process)
            else:
                _all.get(sweep, set()).discard(process)
                process.close()


def end_sweep(sweep: str) -> None:
    with _guard:
        _ended.add(sweep)
        for process in _all.pop(sweep, ()):
            process.kill()
        for process in _idle.pop(sweep, ()):
            process.close()


class _Process:
    def __init__(self) -> None:
        # Its own session keeps Ctrl-C from it, which would otherwise be recorded as a crash.
        self._child: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", "hovtcs.experiments.batch.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._ready = False

    def run(self, task: dict[str, Any], time_limit: float) -> Record:
        while not self._ready:
            line = self._child.stdout.readline()
            if not line:
                raise SweepStopped("A worker process could not start; its own message is above.")
            self._ready = line == "ready\n"
        expired = threading.Event()

        def expire() -> None:
            expired.set()
            self.kill()

        timer = threading.Timer(time_limit, expire)
        timer.daemon = True
        timer.start()
        answer = ""
        with contextlib.suppress(OSError):  # on Windows a dead worker's pipe gives EINVAL
            print(json.dumps(task), file=self._child.stdin, flush=True)
            answer = self._child.stdout.readline()
        timer.cancel()
        timer.join()
        if answer.endswith("\n") and not expired.is_set():
            return json.loads(answer)
        code = self._child.wait()
        if expired.is_set():
            return {"status": "timeout", "reason": f"The run passed its time limit of {time_limit:g} s."}
        cause = f"signal {-code}" if code < 0 else f"exit status {code}"
        return {"status": "crashed", "reason": f"The run's worker process died with {cause}."}

    def is_alive(self) -> bool:
        return self._child.poll() is None

    def kill(self) -> None:
        with contextlib.suppress(OSError):
            if hasattr(os, "killpg") and self._child.returncode is None:
                os.killpg(self._child.pid, signal.SIGKILL)  # with any solver that it started
            self._child.kill()

    def close(self) -> None:
        self.kill()
        self._child.wait()
        for pipe in (self._child.stdin, self._child.stdout):
            with contextlib.suppress(OSError):
                pipe.close()
