"""What the commands that need the optional extra `models` have in common."""

from importlib.util import find_spec

import click

from scrubd.errors import ScrubdError

_LIBRARIES = {"numpy": "NumPy", "matplotlib": "Matplotlib"}

plot_option = click.option(
    "--plot",
    "plot_path",
    metavar="FILE",
    type=click.Path(),
    help="Also draw the result into a .png, .svg or .pdf file.",
)
seed_option = click.option(
    "--seed",
    type=click.IntRange(0, 2**63 - 1),
    default=1,
    show_default=True,
    metavar="N",
    help="The same seed gives the same figures.",
)


def need_models() -> None:
    """Raise unless NumPy and Matplotlib are installed. Call it before importing a model."""
    missing = [name for module, name in _LIBRARIES.items() if find_spec(module) is None]
    if missing:
        raise ScrubdError(
            f"this command needs {' and '.join(missing)}, from scrubd's optional extra `models`",
            "with the Debian package, run `apt install python3-numpy python3-matplotlib`; "
            "in a venv, run its `pip install 'PATH[models]'` with the path of scrubd's source, "
            "or `pip install 'scrubd[models] @ git+URL'` with its git URL",
        )
