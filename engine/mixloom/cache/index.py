"""The one function that joblib caches. Editing it would make joblib empty every user's index."""


def receipt_for(key: str, text: str | None) -> str:
    if text is None:
        raise KeyError(key)
    return text
