"""`with_wheels.py FOLDER ARGUMENTS` is `python ARGUMENTS`, with this checkout and the gathered wheels.

It installs nothing and needs no pip. Only the wheels that this Python lacks are unpacked, into a temporary
folder. Without FOLDER, the installed packages must do.
"""

import os
import signal
import subprocess
import sys
import zipfile
from importlib import metadata
from pathlib import Path
from tempfile import TemporaryDirectory

PROJECT = Path(__file__).resolve().parents[1]


def unpack_missing(folder: Path, site: Path) -> None:
    from packaging.requirements import Requirement  # transformers brings packaging.
    from packaging.tags import sys_tags
    from packaging.utils import canonicalize_name, parse_wheel_filename

    wheels = {parse_wheel_filename(wheel.name)[0]: wheel for wheel in folder.glob("*.whl")}
    waiting = [Requirement(line) for line in (folder / "wanted.txt").read_text().splitlines()]
    while waiting:
        wanted = waiting.pop()
        installed = next(iter(metadata.distributions(name=wanted.name)), None)
        if installed and wanted.specifier.contains(installed.version, prereleases=True):
            continue
        if not (wheel := wheels.pop(canonicalize_name(wanted.name), None)):
            continue  # It is unpacked already, or is the machine's own to have, as PyTorch is.
        if parse_wheel_filename(wheel.name)[3].isdisjoint(sys_tags()):
            flags = "--python {}.{} --machine {}".format(*sys.version_info[:2], os.uname().machine)
            sys.exit(f"{wheel.name} does not suit this machine. Gather the wheels with {flags}.")
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(site)
        (unpacked,) = metadata.distributions(name=wanted.name, path=[str(site)])
        for need in map(Requirement, unpacked.requires or ()):
            if not need.marker or any(
                need.marker.evaluate({"extra": extra}) for extra in ("", *wanted.extras)
            ):
                waiting.append(need)


def main(folder: str, *arguments: str) -> int:
    with TemporaryDirectory(prefix="craft-wheels-") as scratch:
        site = Path(scratch, "site-packages")
        site.mkdir()
        if Path(folder, "wanted.txt").is_file():
            try:
                unpack_missing(Path(folder), site)
            except ModuleNotFoundError:
                sys.exit("This Python has no transformers. Name the one that has, with `make PYTHON=...`.")
        paths = [PROJECT / "src", PROJECT / "benchmarks", site, *filter(None, [os.getenv("PYTHONPATH")])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, paths))}
        process = subprocess.Popen([sys.executable, *arguments], env=environment)
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # The terminal sends it to the child too.
        signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        return process.wait()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
