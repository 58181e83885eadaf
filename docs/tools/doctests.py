"""A Griffe extension, so that a docstring's `>>>` lines are shown as code."""

from typing import Any

import griffe


class Doctests(griffe.Extension):
    """Griffe reads `Examples:` as a console session, but `Example:` as Markdown."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
