"""Every link between our files leads somewhere. Links to other sites are not followed."""

import re
from collections import Counter
from functools import cache
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt  # It comes with rich.
from support import ROOT

MARKDOWN = MarkdownIt().enable("table")
FOLDERS = ("docs", "examples", "src", "configs", "benchmarks", "scripts")
NAMED_PATH = re.compile(r"(?<![\w/.-])(?:docs|examples)/[\w/.#-]*[\w/]")


def files(root, *suffixes):
    found = [*root.iterdir(), *(path for folder in FOLDERS for path in (root / folder).rglob("*"))]
    return sorted(path for path in found if path.suffix in suffixes and path.is_file())


@cache
def parsed(page):
    return MARKDOWN.parse(page.read_text(encoding="utf-8"))


@cache
def anchors(page):
    """As GitHub makes them: a repeated heading gets -1, then -2."""
    tokens, seen, found = parsed(page), Counter(), set()
    for heading in (tokens[n + 1] for n, token in enumerate(tokens) if token.type == "heading_open"):
        text = "".join(part.content for part in heading.children if part.type in ("text", "code_inline"))
        slug = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
        found.add(f"{slug}-{seen[slug]}" if seen[slug] else slug)
        seen[slug] += 1
    return found


def leads_somewhere(target, anchor):
    return target.exists() and (not anchor or target.suffix != ".md" or anchor in anchors(target.resolve()))


def dead_links(root):
    for page in files(root, ".md"):
        parts = (part for token in parsed(page) for part in token.children or ())
        for link in filter(None, (part.attrGet("href") or part.attrGet("src") for part in parts)):
            url = urlsplit(link)
            target = page.parent / unquote(url.path) if url.path else page
            if not url.scheme and not leads_somewhere(target, unquote(url.fragment)):
                yield f"{page.relative_to(root)}: {link}"


def dead_paths(root):
    for file in files(root, ".py", ".yaml", ".html", ".js", ".toml"):
        for named in NAMED_PATH.findall(file.read_text(encoding="utf-8")):
            path, _, anchor = named.partition("#")
            if not leads_somewhere(root / path, anchor):
                yield f"{file.relative_to(root)}: {named}"


def test_no_page_has_a_dead_link():
    assert list(dead_links(ROOT)) == []


def test_source_and_configs_name_only_pages_and_examples_that_exist():
    assert list(dead_paths(ROOT)) == []


def test_dead_links_and_paths_are_found(tmp_path):
    texts = {
        "docs/page.md": "# The `env=x` key\n## Twice\n## Twice\n```sh\n# no heading\n[a](in-code.md)\n```\n",
        "README.md": "[a](docs/page.md#the-envx-key) [b](docs/page.md#twice-1) [c](https://example.org/gone)\n"
        "[d](docs/gone.md) [e](docs/page.md#no-heading) ![f](gone.png) [g](#gone)\n",
        "examples/one/README.md": "| a |\n|---|\n| [b](../../docs/page.md) [c](../two) |\n",
        "src/code.py": '"""See docs/page.md#twice. Or docs/old.md, docs/page.md#old and examples/one."""',
        "configs/env.yaml": "# As in examples/two/run.py.\n",
    }
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(dead_links(tmp_path)) == [
        "README.md: docs/gone.md",
        "README.md: docs/page.md#no-heading",
        "README.md: gone.png",
        "README.md: #gone",
        "examples/one/README.md: ../two",
    ]
    assert list(dead_paths(tmp_path)) == [
        "configs/env.yaml: examples/two/run.py",
        "src/code.py: docs/old.md",
        "src/code.py: docs/page.md#old",
    ]
