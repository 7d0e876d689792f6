"""What all models share."""

from collections.abc import Iterable
from dataclasses import dataclass

from bayespcm.data.checks import check_unique, one_or_many


@dataclass(frozen=True, eq=False)
class Model:
    """A named hypothesis about the second moment G of the activity patterns."""

    name: str

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise TypeError(
                f"The first argument of {type(self).__name__} is the model's name, but it is "
                f"{'empty' if isinstance(self.name, str) else type(self.name).__name__}. "
                "Pass a non-empty string."
            )


Models = Model | Iterable[Model]


def as_models(models: Models) -> tuple[Model, ...]:
    """Collect one or many models with distinct names."""
    found: tuple[Model, ...] = one_or_many(models, Model, "models")
    check_unique((model.name for model in found), "model names")
    return found
