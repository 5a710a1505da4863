"""Gathers the wheels that `make gpu-check` and `make gpu-test` need on a machine without a network.

    python3 scripts/gather_wheels.py
    python3 scripts/gather_wheels.py --python 3.11 --machine aarch64

That machine runs Linux, and has PyTorch and transformers. Nothing else is taken for granted.
"""

import argparse
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

PROJECT = Path(__file__).resolve().parents[1]
MOST_MIB = 50
# With transformers' own large requirements. Small ones come along, for a machine whose own are too old.
GIVEN = ("torch==2.11", "transformers==5.17", "numpy==2.0", "huggingface-hub==1.5", "safetensors==0.8")
TOO_LARGE = ("pyarrow", "scipy")  # Parquet files, and the statistics of `craft compare`, `hints` and `audit`.
FOR_TESTS = ("pytest",)
WITHOUT_A_WHEEL = (
    "antlr4-python3-runtime==4.9.*"  # Hydra needs it. It is pure Python, so any machine builds it.
)


def name_of(requirement: str) -> str:
    return re.split(r"[^\w.-]", requirement)[0].lower().replace("_", "-")


def stand_in(pin: str, folder: Path) -> Path:
    """An empty wheel, by which pip takes a package as given. It has no such switch for downloads."""
    name, version = name_of(pin).replace("-", "_"), pin.partition("==")[2]
    path, info = folder / f"{name}-{version}-py3-none-any.whl", f"{name}-{version}.dist-info"
    with zipfile.ZipFile(path, "w") as wheel:
        wheel.writestr(f"{info}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n")
        wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n")
    return path


def pip(*arguments: object) -> None:
    if subprocess.run([sys.executable, "-m", "pip", "--quiet", *map(str, arguments)]).returncode:
        sys.exit("pip could not gather the wheels.")


def gather(options: argparse.Namespace, scratch: Path) -> None:
    given, built, fetched = [*GIVEN, *options.has], scratch / "built", scratch / "fetched"
    left_out = {*map(name_of, given), *TOO_LARGE}
    needed = tomllib.loads((PROJECT / "pyproject.toml").read_text())["project"]["dependencies"]
    wanted = [line for line in needed if name_of(line) not in left_out] + [*FOR_TESTS, *options.also]
    pins = [
        line
        for line in (PROJECT / "constraints.txt").read_text().splitlines()
        if name_of(line) not in left_out
    ]
    (scratch / "pins.txt").write_text("\n".join(pins))
    stand_ins = [stand_in(pin, scratch) for pin in given]
    systems = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(17, 29))]
    target = [
        f"--python-version={options.python}",
        *(f"--platform={name}_{options.machine}" for name in systems),
    ]
    pip("wheel", "--no-deps", f"--wheel-dir={built}", WITHOUT_A_WHEEL)
    sources = ["--only-binary=:all:", f"--find-links={built}", f"--constraint={scratch / 'pins.txt'}"]
    pip("download", f"--dest={fetched}", *target, *sources, *stand_ins, *wanted)

    wheels = [wheel for wheel in fetched.iterdir() if scratch / wheel.name not in stand_ins]
    if (size := sum(wheel.stat().st_size for wheel in wheels) / 2**20) >= MOST_MIB:
        largest = max(wheels, key=lambda wheel: wheel.stat().st_size).name
        sys.exit(f"The wheels take {size:.0f} MiB, and {MOST_MIB} is the limit. The largest is {largest}.")
    options.out.mkdir(parents=True, exist_ok=True)
    for earlier in options.out.glob("*.whl"):
        earlier.unlink()
    for wheel in wheels:
        (options.out / wheel.name).write_bytes(wheel.read_bytes())
    (options.out / "wanted.txt").write_text("\n".join(wanted) + "\n")
    print(f"{len(wheels)} wheels for Python {options.python} take {size:.1f} MiB in {options.out}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--python", default="3.12", help="that machine's version (default: 3.12)")
    parser.add_argument("--machine", default="x86_64", help="what `uname -m` prints there (default: x86_64)")
    parser.add_argument("--also", nargs="+", default=[], metavar="NAME", help="more packages, such as trl")
    parser.add_argument("--has", nargs="+", default=[], metavar="NAME==VERSION", help="more that it has")
    parser.add_argument("--out", type=Path, default=PROJECT / "wheels", help="(default: wheels/)")
    options = parser.parse_args()
    if not all(re.fullmatch(r"[\w.-]+==[\d.]+", pin) for pin in options.has):
        parser.error("--has takes packages with their versions, such as pyarrow==24.0")
    if any(options.out.glob("*.whl")) and not (options.out / "wanted.txt").is_file():
        parser.error(f"{options.out} holds other wheels. Name a new folder with --out.")
    with TemporaryDirectory() as scratch:
        gather(options, Path(scratch))


if __name__ == "__main__":
    main()
