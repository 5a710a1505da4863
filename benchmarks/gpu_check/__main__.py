"""Checks craft on this machine's GPU with random weights, and writes one JSON file for a bug report.

make gpu-check
make gpu-check ARGS="kernels lora"
make gpu-check ARGS=--tiny
"""

import argparse
import json
import os
import resource
import shutil
import signal
import sys
import time
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gpu_check.job import RAM_DISK, Job, missed_bounds, read_record
from gpu_check.parts import MACHINE, PARTS, Part
from gpu_check.privacy import scrubbed
from gpu_check.processes import Workers

_USUAL_SECONDS = 480
_SECONDS_TO_START_AND_END = 20
_ROOMY_RAM_DISK = 48 * 2**30
_HUNG = 3  # Times a part's guess.
_SPEED_OF = {"craft": "full", "plain": "plain", "trl": "trl"}
_NO_GPU = "PyTorch sees no GPU, so nothing was checked. `make gpu-check ARGS=--tiny` runs on the CPU."
_NO_LIBRARY = "Install craft first, or bring its wheels: docs/how-to/gpus.md says how."


class Check:
    def __init__(self, options: argparse.Namespace, scratch: Path, workers: Workers) -> None:
        self._options, self._scratch, self._workers = options, scratch, workers
        self._started = time.monotonic()
        self.machine: dict[str, Any] = {}
        self.parts: dict[str, dict[str, Any]] = {}

    @property
    def _left(self) -> float:
        return self._options.seconds - _SECONDS_TO_START_AND_END - (time.monotonic() - self._started)

    def run(self, parts: Sequence[Part]) -> bool:
        """Whether it passed."""
        self._write("unfinished")
        self.machine = self._attempt(MACHINE, self._options.layers, self._left)
        if self.machine["status"] == "ok" and not (self._options.tiny or self.machine["gpus"]):
            self.machine |= {"status": "failed", "reason": _NO_GPU}
        elif any("ModuleNotFoundError" in line for line in self.machine.get("output", ())):
            self.machine["reason"] = _NO_LIBRARY
        _show(MACHINE.name, self.machine)
        if self.machine["status"] != "ok":
            self.parts = {part.name: _skipped("the machine cannot run the check") for part in parts}
            self._write("failed")
            return False
        for index, part in enumerate(parts):
            self._write("unfinished")
            later = [other for other in parts[index + 1 :] if not other.needs(self.machine)]
            self.parts[part.name] = self._outcome(part, later)
            _show(part.name, self.parts[part.name])
        passed = all(outcome["status"] != "failed" for outcome in self.parts.values())
        self._write("passed" if passed else "failed")
        return passed

    def _outcome(self, part: Part, later: Sequence[Part]) -> dict[str, Any]:
        if reason := part.needs(self.machine):
            return _skipped(reason)
        # An optional part never takes the time of one that is needed.
        room = self._left - sum(other.seconds for other in later if part.optional and not other.optional)
        late = {
            "status": "skipped" if part.optional else "failed",
            "reason": f"the time ran out: run `make gpu-check ARGS={part.name}`",
        }
        if room < part.seconds / 2:
            return late
        whole, few = self.machine["model"]["layers"], self.machine["model"]["few_layers"]
        layers, guess = few if part.layers == "few" else whole, part.seconds
        if part.layers == "as time allows":
            at_full_size = 1.5 * self.parts.get("full", {}).get("seconds", 2 * part.seconds)
            fits = at_full_size < room - sum(other.seconds for other in later)
            layers, guess = (whole, max(guess, at_full_size)) if fits else (few, guess)
        # With more than the usual time, each part may take that much longer.
        patience = _HUNG * max(1, self._options.seconds / _USUAL_SECONDS)
        outcome = {"layers": layers} | self._attempt(part, layers, min(room, patience * guess))
        was_cut_short = outcome["status"] == "failed" and outcome["seconds"] >= round(room, 1)
        return outcome | late if was_cut_short and not missed_bounds(outcome) else outcome

    def _attempt(self, part: Part, layers: int | None, seconds: float) -> dict[str, Any]:
        job = Job(part.name, self._scratch, self._options.tiny, layers, list(part.overrides))
        job.folder.mkdir()
        started, output = time.monotonic(), []
        for stage in part.stages:
            if output := self._workers.run(stage, job, started + seconds - time.monotonic()):
                break
        record = read_record(job.folder)
        shutil.rmtree(job.folder, ignore_errors=True)
        missed = missed_bounds(record)
        outcome: dict[str, Any] = {"status": "ok", "seconds": round(time.monotonic() - started, 1)}
        if output or missed:
            output = [scrubbed(line)[:400] for line in output]
            outcome |= {"status": "failed", "reason": "; ".join(missed + output[-1:]), "output": output[:-1]}
        return outcome | record

    def _write(self, result: str) -> None:
        speed: dict[str, dict[str, Any]] = {}
        for side, name in _SPEED_OF.items():
            for phase, figures in self.parts.get(name, {}).get("speed", {}).items():
                speed.setdefault(phase, {})[side] = figures
        report = {"version": 1, "result": result, "seconds": round(time.monotonic() - self._started, 1)}
        report |= {"tiny": self._options.tiny, "machine": self.machine, "speed": speed, "parts": self.parts}
        self._options.out.write_text(json.dumps(report, indent=1) + "\n")


def _skipped(reason: str) -> dict[str, Any]:
    return {"status": "skipped", "reason": reason}


def _show(name: str, outcome: dict[str, Any]) -> None:
    details = [f"{outcome['seconds']:.0f} s"] if "seconds" in outcome else []
    details += [f"{outcome['layers']} layers"] if "layers" in outcome else []
    details += [outcome["reason"]] if "reason" in outcome else []
    print(f"{outcome['status']:<9}{name:<17}{', '.join(details)}", flush=True)
    for line in outcome.get("output", [])[-8:]:
        print(f"{'':<9}{line}", flush=True)


def _options(arguments: Sequence[str] | None) -> argparse.Namespace:
    names = [part.name for part in PARTS]
    parser = argparse.ArgumentParser(
        "make gpu-check", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"by default all of {', '.join(names)}")
    parser.add_argument("--out", type=Path, default=Path("gpu-check.json"))
    parser.add_argument("--seconds", type=float, default=_USUAL_SECONDS, help="it ends within this time")
    parser.add_argument("--layers", type=int, help="by default Qwen2.5-1.5B's 28, or as many as fit")
    parser.add_argument("--tiny", action="store_true", help="try the check itself, on the CPU")
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.parts if name not in names]:
        parser.error(f"{unknown[0]} is not one of {', '.join(names)}")
    if not options.seconds > _SECONDS_TO_START_AND_END:
        parser.error(f"--seconds must be above {_SECONDS_TO_START_AND_END}")
    if options.layers is not None and options.layers < 1:
        parser.error("--layers must be 1 or more")
    if options.out.is_dir() or not options.out.parent.is_dir():
        parser.error("--out must name a file in a folder that exists")
    return options


def _ram_disk() -> Path | None:
    """A slow disk would spend minutes of the check on one checkpoint."""
    roomy = os.access(RAM_DISK, os.W_OK) and shutil.disk_usage(RAM_DISK).free > _ROOMY_RAM_DISK
    return RAM_DISK if roomy and "TMPDIR" not in os.environ else None


def main(arguments: Sequence[str] | None = None) -> int:
    options = _options(arguments)
    parts = [part for part in PARTS if part.name in options.parts or not options.parts]
    with (
        TemporaryDirectory(prefix="craft-gpu-check-", dir=_ram_disk(), ignore_cleanup_errors=True) as scratch,
        closing(Workers(Path(scratch), options.tiny)) as workers,
    ):
        passed = Check(options, Path(scratch), workers).run(parts)
    print(f"The check {'passed' if passed else 'failed'}. Its figures are in {options.out}.")
    return 0 if passed else 1


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # A stage's core dump would fill the disk.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # Stages and scratch files must not stay.
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    sys.exit(main())
