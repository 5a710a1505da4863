"""Fetch and index an environment's data, and count its tasks. Needs no GPU and no model.

craft prepare experiment=search_qwen3b
craft prepare env=webshop env.products=full
"""

from collections import Counter

from craft.commands.arguments import override_parser
from craft.errors import CraftError, printable

_KINDS_SHOWN = 12


def main(arguments: list[str]) -> None:
    options = override_parser("prepare", __doc__).parse_intermixed_args(arguments)

    from craft.config import build, compose, read_settings
    from craft.envs import Environment
    from craft.envs.tasks import read_split

    settings = read_settings(compose(options.overrides, options.config_dir))
    env = build("env", settings.env, Environment)  # type: ignore[type-abstract]
    env.prepare()
    faults = []
    for split in dict.fromkeys((settings.rollout.train_split, settings.evaluation.split)):
        try:
            kinds = Counter(task.kind for task in read_split(env, split))
        except CraftError as error:
            faults.append(str(error))
            continue
        print(printable(f"{split}: {kinds.total():,} tasks"))
        for kind, count in kinds.most_common(_KINDS_SHOWN) if len(kinds) > 1 else ():
            print(printable(f"  {count:>9,}  {kind or 'other'}"))
        if len(kinds) > _KINDS_SHOWN:
            print(f"  and {len(kinds) - _KINDS_SHOWN:,} more types")
    if faults:
        raise CraftError("\n".join(faults))
    for name, fact in env.facts().items():
        print(printable(f"{name}: {fact}"))
    print(f"{type(env).__name__} is ready.")
