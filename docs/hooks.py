"""MkDocs hooks that bring the README, the notebooks and the three source folders into the site."""

import re
import shutil
import tempfile
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = {"reparam": "reparam", "inference": "reparam/inference", "models": "reparam/models"}
_FIRST = 100  # a priority that puts a hook before the plugins
_sources = tempfile.TemporaryDirectory()


@event_priority(_FIRST)
def on_config(config):
    """mkdocstrings reads folders, so give it a copy of the package laid out as it is installed."""
    shutil.rmtree(Path(_sources.name, "reparam"), ignore_errors=True)
    skipped = shutil.ignore_patterns("__pycache__")
    for folder, target in FOLDERS.items():
        shutil.copytree(ROOT / folder, Path(_sources.name, target), ignore=skipped)
    # It formats a section as code only if the heading is in the plural.
    for path in Path(_sources.name).rglob("*.py"):
        source = re.sub(r"(?m)^( *)Example:$", r"\1Examples:", path.read_text(encoding="utf-8"))
        path.write_text(source, encoding="utf-8")
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_sources.name]


@event_priority(_FIRST)
def on_files(files, config):
    """Add the README as the home page, and the notebooks."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        name = f"notebooks/{path.name}"
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_content(html, page, **_):
    """Point the links between notebooks at their pages."""
    if page.file.src_uri.endswith(".ipynb"):
        return re.sub(r'href="([\w-]+)\.ipynb"', r'href="\1.html"', html)
    return html
