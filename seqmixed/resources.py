"""Where the data sets and model templates lie."""

from pathlib import Path


def folder(name: str) -> Path:
    """The folder ``name``: at the top of a checkout, or inside the installed package."""
    package = Path(__file__).parent
    installed = package / "data" / name
    return installed if installed.is_dir() else package.parent / name
