# first line: 4
def receipt_for(key: str, text: str | None) -> str:
    if text is None:
        raise KeyError(key)
    return text
