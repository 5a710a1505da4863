"""Writes docs/reference/keys.md from the comments in the YAML files."""

from collections.abc import Iterable, Iterator
from itertools import groupby

from markdown_text import FOLDER, ROOT, item, joined, paragraph

from craft.commands.help import own_keys
from craft.config.keys import Catalogue, Key, as_typed

PATH = FOLDER / "keys.md"
COMMANDS = sorted(path.stem for path in (ROOT / "src/craft/commands").glob("*.yaml"))
_INTRODUCTION = """\
# Config keys

This page lists every key with its default and its meaning.
[Configuration](../how-to/configuration.md) shows how to set them.
The terminal has the same text, with the values that your own overrides give:

```sh
craft train --help                  # every key of the demo's config
craft train --help rollout          # only the rollout keys
craft train env=prompts --help env  # the keys of env=prompts
```

- An environment or an experiment may replace a default. Its entry below says which values it sets.
- Without `experiment=`, the values of [`experiment=demo`](#experimentdemo) apply.
  With `env=prompts` and the like, those of [`experiment=own_task`](#experimentown_task) do.
- A key that is shown with a `+` is absent from the config, so the command line needs the `+` too.
- `${name}` stands for the value of another key, and `${packaged:PATH}` for a folder that comes with craft.
- `_target_` names a class. The keys beside it are that class's arguments."""


def _is_template(key: Key) -> bool:
    return "\n" in as_typed(key.default)


def _definitions(keys: Iterable[Key]) -> str:
    def default(key: Key) -> str:
        if key.default == "???":
            return "required"
        return "a template" if _is_template(key) else f"`{as_typed(key.default)}`"

    return "\n".join(item(f"**`{key.name}`** ({default(key)}). {key.meaning}") for key in keys)


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _shared(catalogue: Catalogue) -> Iterator[str]:
    def section(key: Key) -> str:
        return key.name.partition(".")[0] if "." in key.name else ""

    yield "## Keys of every run"
    yield "These are defined in [config.yaml](../../configs/config.yaml), which also has the templates."
    yield _definitions(key for key in catalogue.root.keys if not section(key))
    for name, keys in groupby(filter(section, catalogue.root.keys), section):
        yield f"### `{name}.*`"
        yield paragraph(catalogue.root.sections[name])
        yield _definitions(keys)


def _option(catalogue: Catalogue, group: str, name: str) -> Iterator[str]:
    file, defined = catalogue.option(group, name), catalogue.defined_by(group, name)
    yield f"### `{group}={name}`"
    yield paragraph(f"{file.summary} ([File](../../configs/{group}/{name}.yaml))")
    yield _definitions(defined)
    choices = [
        f"`{entry.name.removeprefix('override /').partition('@')[0]}={entry.default}`"
        for entry in file.defaults
        if entry.name.startswith("override /")
    ]
    values = [
        f"its own `{key.name}`" if _is_template(key) else f"`{key.name}={as_typed(key.default)}`"
        for key in file.keys
        if key not in defined and key.name != f"{group}._target_"
    ]
    sentences = [f"It starts from `{group}={parent}`." for parent in catalogue.parents(group, name)[-1:]]
    sentences += [f"It chooses {_listed(choices)}."] if choices else []
    sentences += [f"It sets {_listed(values)}."] if values else []
    yield paragraph(" ".join(sentences))


def page() -> str:
    catalogue = Catalogue()
    parts = ["[keys of every run](#keys-of-every-run)"]
    parts += [f"[`{group.name}`](#the-{group.name}-group)" for group in catalogue.groups]
    parts += ["[keys of single commands](#keys-of-single-commands)"]
    blocks = [_INTRODUCTION, paragraph(f"Contents: {', '.join(parts)}."), *_shared(catalogue)]
    for group in catalogue.groups:
        default = f"The default is `{group.default}`." if group.default else "By default there is none."
        blocks += [f"## The `{group.name}` group", paragraph(f"{group.meaning} {default}")]
        for name in catalogue.options(group.name):
            blocks += _option(catalogue, group.name, name)
    blocks += [
        "## Keys of single commands",
        "These [commands](commands.md) take the keys above, and a few more.",
    ]
    for command in COMMANDS:
        blocks += [f"### `craft {command}`", _definitions(own_keys(command))]
    return joined(blocks, "the comments in the YAML files")


if __name__ == "__main__":
    PATH.write_text(page(), encoding="utf-8")
