"""Each stage has a process of its own, so that neither a crash nor a hang ends the check."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from gpu_check.job import Job

_OF_A_LAUNCHER = ("SLURM_", "TORCHELASTIC_", "MASTER_", "RANK", "LOCAL_RANK", "NODE_RANK", "WORLD_SIZE")
_LOG_LINES = 40


def _environment(tiny: bool) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(_OF_A_LAUNCHER)}
    own = {"HF_HUB_OFFLINE": "1", "MASTER_ADDR": "127.0.0.1", "PYTHONFAULTHANDLER": "1"}
    own |= {"PYTHONUNBUFFERED": "1", "HF_HUB_DISABLE_PROGRESS_BARS": "1"}
    if sys.platform == "linux":
        own |= {"GLOO_SOCKET_IFNAME": "lo", "NCCL_SOCKET_IFNAME": "lo"}
    if tiny:
        own |= {"CUDA_VISIBLE_DEVICES": "", "OMP_NUM_THREADS": "1"}
        own |= {"VLLM_CPU_KVCACHE_SPACE": "1", "VLLM_CPU_OMP_THREADS_BIND": "nobind"}
    return inherited | own


class _Worker:
    def __init__(self, order: Path, tiny: bool) -> None:
        self._order, self._log = order, order.with_suffix(".log")
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-m", "gpu_check.worker", str(order)],
                env=_environment(tiny),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def run(self, stage: str, job: Job, seconds: float) -> list[str]:
        order = {"stage": stage, "name": job.name, "tiny": job.tiny, "layers": job.layers}
        written = self._order.with_suffix(".partial")
        written.write_text(json.dumps(order | {"overrides": job.overrides}))
        written.replace(self._order)
        try:
            status = self._process.wait(max(seconds, 0))
            # vLLM's allocator only prints its errors as the process ends.
            if status == 0 and "cuda error" not in self._log.read_text(errors="replace").lower():
                return []
            what = f"ended with status {status}" if status >= 0 else f"was ended by signal {-status}"
        except subprocess.TimeoutExpired:
            what = f"was stopped after {seconds:.0f} s"
            self._process.send_signal(signal.SIGABRT)  # Python then writes where each thread stands.
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(2)
        lines = self._log.read_text(errors="replace").splitlines()
        # Of a dump, the thread that was running comes last, and then a long list of modules.
        kept = [line for line in lines if line.strip() and not line.startswith("Extension modules")]
        return [*kept[-_LOG_LINES:], f"{stage.lstrip('.')} {what}."]

    def end(self) -> None:
        """With the ranks that it started. A process that a driver holds may never answer."""
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(3)


class Workers:
    def __init__(self, scratch: Path, tiny: bool) -> None:
        self._scratch, self._tiny, self._count = scratch, tiny, 0
        self._next = self._start()

    def _start(self) -> _Worker:
        self._count += 1
        return _Worker(self._scratch / f"order-{self._count}.json", self._tiny)

    def run(self, stage: str, job: Job, seconds: float) -> list[str]:
        """If the stage fails, the end of its output, and how it ended."""
        worker, self._next = self._next, self._start()
        try:
            return worker.run(stage, job, seconds)
        finally:
            worker.end()

    def close(self) -> None:
        self._next.end()
