"""The configs that come with the package."""

from pathlib import Path

from torchrotor.support.errors import InputError

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has them inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.yaml"))


def text_of(name: str) -> str:
    if name not in names():
        raise InputError(f"No shipped config is called {name}. There are {', '.join(names())}.")
    return (FOLDER / f"{name}.yaml").read_text(encoding="utf-8")


def listing() -> str:
    """Each name, with the first line of its file."""
    width = max(map(len, names()), default=0)
    return "\n".join(f"{name:<{width}}  {text_of(name).splitlines()[0].removeprefix('# ')}" for name in names())


def resolve(given: Path) -> Path:
    """The user's file if there is one, or else the shipped config with this bare name.

    A missing path is never taken for a shipped config, as the user's own file may differ from it.
    """
    if given.is_file() or given.stem not in names():
        return given
    if str(given) != given.stem:
        raise InputError(f"There is no file {given}. For the shipped config, give just its name: {given.stem}.")
    return FOLDER / f"{given}.yaml"
