"""What MkDocs needs to build the site from pages that are written to be read as plain files."""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_PUBLISHED = ("*.md", "LICENSE", "docs/*.md", "docs/*.css", "docs/images/*", "notebooks/*", "examples/*")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """The site has the repository's layout, so that one relative link serves both."""
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = (
        path.relative_to(ROOT).as_posix()
        for pattern in _PUBLISHED
        for path in ROOT.glob(pattern)
        if path.is_file()
    )
    ours = [File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]
    packages = re.findall(r"api/([\w.]+)\.md", str(config.nav))
    reference = [File.generated(config, path, content=text) for path, text in _reference(packages)]
    return Files([*theme, *ours, *reference])


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Equations become MathML, which a browser typesets with no script and no network."""
    return re.sub(
        r"^\$\$(.*?)\$\$$",
        lambda found: f"<div>{convert(found[1], display='block')}</div>",
        markdown,
        flags=re.M | re.S,
    )


def _reference(packages: list[str]) -> Iterator[tuple[str, str]]:
    """The path and text of each package's page. A name that two of them offer is on the first."""
    described: set[str] = set()
    for package in packages:
        module = importlib.import_module(package)
        sources = [_source(getattr(module, name), name) for name in sorted(module.__all__)]
        entries = [f"::: {source}" for source in sources if source not in described]
        described.update(sources)
        yield f"api/{package}.md", "\n\n".join([f"# {package}", *entries])


def _source(value: Any, name: str) -> str:
    """Public names are imported lazily, so the reader of docstrings must be told where each is defined."""
    return value.__name__ if inspect.ismodule(value) else f"{value.__module__}.{name}"
