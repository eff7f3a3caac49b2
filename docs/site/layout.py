"""A MkDocs hook that lays the site out like the repository.

The README is then the home page, and a relative link works both on the site and in a clone.
"""

from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, set_exclusions

ROOT = Path(__file__).parents[2]
# What the pages link to outside docs/.
LINKED = (
    "README.md",
    "LICENSE",
    "notebooks/*.ipynb",
    "notebooks/README.md",
    "benchmarks/results/**/*.*",
    "benchmarks/papers/results/*.*",
    "benchmarks/papers/data/*.*",
)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    docs = [file for file in files if file.src_dir == config.docs_dir]
    for file in docs:
        files.remove(file)
    paths = [Path(file.abs_src_path) for file in docs if file.inclusion.is_included()]
    paths += [path for pattern in LINKED for path in sorted(ROOT.glob(pattern))]
    for path in paths:
        source = path.relative_to(ROOT).as_posix()
        files.append(File(source, str(ROOT), config.site_dir, config.use_directory_urls))
    set_exclusions(files, config)
    return files
