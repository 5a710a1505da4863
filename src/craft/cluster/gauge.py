"""The most memory that this rank has held in each phase."""

import threading
from collections import defaultdict

import psutil
import torch


class Gauge:
    """RAM is read on a thread. A GPU is read only at `enter`, as PyTorch keeps what it has once taken.

    Its figure is the driver's, so it has vLLM's pool, the CUDA context and other processes in it.
    """

    def __init__(self, device: torch.device) -> None:
        self.ram: defaultdict[str, int] = defaultdict(int)
        self.gpu: defaultdict[str, int] = defaultdict(int)
        self._device, self._phase, self._process = device, "loading", psutil.Process()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def _watch(self) -> None:
        while not self._closed.wait(0.02):
            self._read_ram()

    def _read_ram(self) -> None:
        phase, held = self._phase, self._process.memory_info().rss
        self.ram[phase] = max(self.ram[phase], held)

    def enter(self, phase: str) -> None:
        """Also within a phase: by the time that the next one begins, vLLM has gone to sleep."""
        if self._device.type == "cuda":
            free, total = torch.cuda.mem_get_info(self._device)
            self.gpu[self._phase] = max(self.gpu[self._phase], total - free)
        if phase != self._phase:
            self._read_ram()
            torch.cuda.empty_cache()
            self._phase = phase

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
