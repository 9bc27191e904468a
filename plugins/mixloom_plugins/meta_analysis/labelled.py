"""The studies' own posteriors: a list, whose items can also be had by a study's label."""

from collections.abc import Callable
from typing import Any

from mixloom.kit import ModelError, suggest


class Labelled(list[Any]):
    labels: Callable[[], list[str]] | None = None

    def by_label(self, label: str) -> Any:
        labels = self.labels() if self.labels else []
        if labels.count(label) > 1:
            raise ModelError(f"several studies are called {label!r}. Give a position instead.")
        if label not in labels:
            raise ModelError(f"no study is called {label!r}.{suggest(label, labels)}")
        return self[labels.index(label)]

    def __getitem__(self, key: Any) -> Any:
        return self.by_label(key) if isinstance(key, str) else super().__getitem__(key)
