"""The warnings that a policy gives rise to, as sentences for a study's result."""

from contextlib import AbstractContextManager

from qenv.support.errors import diverted_warnings


def noting_doubts(label: str, doubts: list[str]) -> AbstractContextManager[None]:
    """Add each `ResultWarning` inside this block to ``doubts``, once, saying which policy it is about."""

    def note(text: str) -> None:
        sentence = f"{text}." if text.startswith(f"{label} ") else f"Under {label}, {text}."
        if sentence not in doubts:
            doubts.append(sentence)

    return diverted_warnings(note)
