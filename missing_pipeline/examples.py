"""The bundled example project. A wheel carries it inside the package; in a checkout it is the repository."""

from pathlib import Path


def project_file(name: str) -> Path:
    package = Path(__file__).parent
    return (package / "bundled" if (package / "bundled").is_dir() else package.parent) / name


def examples_folder() -> Path:
    return project_file("assets")
