"""MkDocs hooks. The site has the repository's layout, so that one link serves in both."""

import ast
import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[1]
_LINK = re.compile(r"\]\((?!\w+:|#)([^)#]+)")
_MARK = "<!-- docstrings -->"
_RECORDS = (
    "jaxmc.api.estimate.Details",
    "jaxmc.link.paths.Paths",
    "jaxmc.estimators.outputs.Offsets",
    "jaxmc.learning.site.Site",
    "jaxmc.experiments.results.Results",
    "jaxmc.learning.recipe.Recipe",
)


def on_files(files: Files, config: Any) -> Files:
    """The README, the manual, and whatever they link to."""
    kept = [file for file in files if file.src_dir != config.docs_dir]  # the theme's
    pages = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
    linked = {path for page in pages for path in _targets(page)}
    folders = {path for path in linked if path.is_dir()}
    inside = {path for folder in folders for path in folder.iterdir() if path.is_file()}
    for path in sorted({*pages, *linked, *inside} - folders):
        kept.append(File(_name(path), str(ROOT), config.site_dir, config.use_directory_urls))
    for folder in sorted(folders):
        entries = (f"- [{path.name}]({path.name})" for path in sorted(inside & {*folder.iterdir()}))
        listing = "\n".join([f"# {_name(folder)}\n", *entries])
        kept.append(File.generated(config, f"{_name(folder)}/index.md", content=listing))
    return Files(kept)


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    def to_listing(link: re.Match[str]) -> str:
        is_folder = (ROOT / page.file.src_uri).parent.joinpath(link[1]).is_dir()
        return f"{link[0].rstrip('/')}/index.md" if is_folder else link[0]

    markdown = _LINK.sub(to_listing, markdown)
    return markdown.replace(_MARK, _reference()) if _MARK in markdown else markdown


def _targets(page: Path) -> list[Path]:
    """Those that exist. MkDocs reports the others."""
    links = _LINK.findall(page.read_text(encoding="utf-8"))
    paths = (Path(os.path.normpath(page.parent / link)) for link in links)
    return [path for path in paths if path.exists() and path.is_relative_to(ROOT)]


def _name(path: Path) -> str:
    return path.relative_to(ROOT).as_posix()


def _reference() -> str:
    sections = {
        "jaxmc": _imported("__init__.pyi"),
        "Returned records": _RECORDS,
        "jaxmc.baselines": _imported("baselines.py"),
        "jaxmc.sionna": ["jaxmc.sionna.ChannelEstimator", "jaxmc.sionna.whitened"],
    }
    return "\n\n".join(
        "\n\n".join([f"## {title}", *(f"::: {name}" for name in names)])
        for title, names in sections.items()
    )


def _imported(source: str) -> list[str]:
    """Where each public name of a module is defined."""
    tree = ast.parse((ROOT / "jaxmc" / source).read_text(encoding="utf-8"))
    imports = [node for node in tree.body if isinstance(node, ast.ImportFrom) and node.module]
    homes = {
        alias.name: "jaxmc." * node.level + node.module for node in imports for alias in node.names
    }
    return [f"{homes[name]}.{name}" for name in sorted(homes, key=str.lower) if name[0] != "_"]
