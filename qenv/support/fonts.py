"""Finding fonts for names in any script. Matplotlib is imported only when a figure is drawn."""

import contextlib
import functools
import re
import unicodedata
from typing import TYPE_CHECKING

from qenv.support.errors import quoted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Matplotlib's own warnings come one per character, and name neither the text nor a way out.
GLYPH_WARNINGS = "Glyph .* missing|Matplotlib currently does not support"
# The scripts of South and South-East Asia, Tibet and Mongolia, whose letters join, stack or change places.
_JOINING = re.compile(r"[\u0900-\u109f\u1780-\u18af\u1900-\u1c4f\ua800-\uaaff\U00011000-\U00011fff]")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f](.*[^\x00-\x7f])?")


def choose_fonts(figure: "Figure") -> list[str]:
    """Let a figure's text fall back on installed fonts.

    Returns what will still be drawn wrongly, and the remedy, as sentences that the caller ends with its own way out.
    """
    from matplotlib.text import Text

    texts = figure.findobj(Text)
    lacking: dict[str, set[str]] = {}
    for text in texts:
        if match := _BEYOND_ASCII.search(text.get_text().replace("\u200b", "")):
            lacking[match[0]] = _lacking(_visible(match[0]), text.get_fontfamily())
    fallbacks, nowhere = _fallbacks(frozenset().union(*lacking.values()))
    if fallbacks:
        for text in texts:
            text.set_fontfamily(list(dict.fromkeys([*text.get_fontfamily(), *fallbacks])))

    faults = []
    if boxed := [words for words, characters in lacking.items() if characters & nowhere]:
        faults.append(
            f"No installed font has all the characters of {_listed(boxed)}, so they are drawn as boxes. "
            "Install a font that has them, such as one of the Noto family"
        )
    if not can_shape() and (unshaped := [words for words in lacking if _needs_shaping(words)]):
        faults.append(
            f"This Matplotlib cannot join and order the letters of {_listed(unshaped)}. "
            "Install Matplotlib 3.11 or later"
        )
    return faults


def can_shape() -> bool:
    """Whether Matplotlib lays out whole words, rather than one glyph after another from the left."""
    from matplotlib import ft2font

    return hasattr(ft2font, "__libraqm_version__")


def _needs_shaping(words: str) -> bool:
    return bool(_JOINING.search(words)) or any(unicodedata.bidirectional(c) in ("R", "AL") for c in words)


def _visible(words: str) -> set[str]:
    """The characters that need a glyph. A shaper needs none for joiners, direction marks and variation selectors."""
    if not can_shape():
        return set(words)
    return {c for c in words if unicodedata.category(c) != "Cf" and "VARIATION SELECTOR" not in unicodedata.name(c, "")}


def _listed(texts: list[str]) -> str:
    more = f" and {len(texts) - 5} more" if len(texts) > 5 else ""
    return ", ".join(map(quoted, texts[:5])) + more


def _lacking(characters: set[str], families: list[str]) -> set[str]:
    """The characters that none of these families has."""
    from matplotlib.font_manager import FontProperties, findfont, get_font

    for family in families:
        with contextlib.suppress(ValueError, OSError, RuntimeError):  # The font is gone, or damaged.
            font = get_font(findfont(FontProperties(family=[family]), fallback_to_default=False))
            characters = {c for c in characters if not font.get_char_index(ord(c))}
    return characters


@functools.lru_cache(maxsize=64)
def _fallbacks(characters: frozenset[str]) -> tuple[list[str], set[str]]:
    """A few families that have these characters between them, and the characters that no family has."""
    chosen: list[str] = []
    left = set(characters)
    families = _installed_families() if left else []
    lacks = {family: _lacking(left, [family]) for family in families}
    while left and lacks:
        best = min(lacks, key=lambda family: (len(left & lacks[family]), "Sans" not in family, len(family), family))
        if left <= lacks[best]:
            break
        chosen.append(best)
        left &= lacks[best]
    return chosen, left


@functools.cache
def _installed_families() -> list[str]:
    from matplotlib.font_manager import findSystemFonts, fontManager

    # Matplotlib lists the fonts once and keeps that list on disk, so it misses any that were installed since.
    for path in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with contextlib.suppress(OSError, RuntimeError, ValueError):  # It is damaged, or holds only bitmaps.
            fontManager.addfont(path)
    regular = {font.name for font in fontManager.ttflist if font.style == "normal" and font.weight in (400, "normal")}
    # A font of last resort has a box for every character.
    return sorted(family for family in regular if "lastresort" not in family.lower().replace(" ", ""))
