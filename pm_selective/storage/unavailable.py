"""What stands in a loaded selection for an argument that was code."""

from dataclasses import dataclass
from typing import Any, NoReturn

from pm_selective.errors import UnsupportedError


@dataclass(frozen=True, repr=False)
class Unavailable:
    """An argument of a rule that was not stored, such as a function. ``text`` was its ``repr``.

    Tables and models never need it; running the rule again does. ``reason`` is why, if not a file.
    """

    text: str
    reason: str = ""

    def refuse(self) -> NoReturn:
        """Say why the rule cannot be run again."""
        if self.reason:
            raise UnsupportedError(
                f"The rule cannot be run again from this selection: {self.reason}. To study it, "
                "pass pms.calibrate a function of X and y that makes the selection."
            )
        raise UnsupportedError(
            f"The rule cannot be run again: this selection was loaded from a file, which holds no "
            f"code, and so lacks {self.text}. Call the rule again with the same arguments and "
            "random_seed, and use that selection."
        )

    def __call__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        self.refuse()

    def __repr__(self) -> str:
        return f"<not stored: {self.text}>"
