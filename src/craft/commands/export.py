"""Write a checkpoint as a Hugging Face folder, which transformers and vLLM load.

If the run's base model has moved, say where it is now with model.path=FOLDER.

  craft export ckpt_path=RUN/checkpoints/last.ckpt out=DIR
"""

from pathlib import Path

from craft.commands.arguments import override_parser
from craft.commands.help import own_default
from craft.config.composing import take
from craft.errors import CraftError

_DTYPES = ("float32", "bfloat16", "float16")


def main(arguments: list[str]) -> None:
    options = override_parser("export", __doc__).parse_intermixed_args(arguments)
    name, dtype, adapter = (take(options.overrides, key) for key in ("out", "dtype", "adapter"))
    dtype = (dtype or own_default("export", "dtype")).lower()
    adapter = (adapter or own_default("export", "adapter")).lower()
    if name is None:
        raise CraftError("Say where to write, with out=DIR.")
    if dtype not in _DTYPES:
        raise CraftError(f"dtype={dtype} is not one of {', '.join(_DTYPES)}.")
    if adapter not in ("true", "false"):
        raise CraftError(f"adapter={adapter} is neither true nor false.")
    out = Path(name).expanduser().resolve()
    try:
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise CraftError(
                f"out={out} exists and is not an empty folder, so it is left alone. Name another."
            )
    except OSError as error:
        raise CraftError(f"Cannot write out={out}: {error.strerror}") from error

    from craft.commands.saved.model_folder import write_model_folder
    from craft.commands.saved.run import SavedRun

    if (saved := SavedRun.named_in(options.overrides)) is None:
        raise CraftError("Say what to export, with ckpt_path=RUN/checkpoints/last.ckpt.")
    config = saved.compose(options.overrides, options.config_dir, model_only=True)
    write_model_folder(saved, config, out, dtype, adapter == "true")
    print(f"Wrote step {saved.step} to {out}, in {dtype}.")
