"""How large a model may be."""

from selfcal._files import PathLike
from selfcal.errors import DataError

MAX_COMPONENTS = 100_000
"""Each component is summed into each visibility, so beyond this an image is far quicker."""


def check_count(count: int, path: PathLike) -> None:
    """Refuse a model file of too many components."""
    if count > MAX_COMPONENTS:
        raise DataError(
            f"{path} has {count:,} components, and the limit is {MAX_COMPONENTS:,}. "
            "Keep the brightest, or give the model as an image or a model column."
        )
