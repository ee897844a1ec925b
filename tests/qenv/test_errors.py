import pytest

from qenv.support.errors import choices, printable, quoted, shown

# Joiners, wide and no-break spaces, direction marks, a soft hyphen, private use, and an emoji of Unicode 16.
ORDINARY = "\u200c\u200d\u3000\xa0\u202f\u200e\u200f\u061c\xad\ue000\U0001fae9"
UNSAFE = "\0\t\n\r\x1b\x7f\x85\x9b\u2028\u2029\u202a\u202e\u2066\u2069\ud800\udfff\ufffe\uffff"


@pytest.mark.parametrize("character", ORDINARY, ids=ascii)
def test_ordinary_text_is_kept(character):
    name = f"a{character}b"
    assert printable(name) == name
    assert (quoted(name), shown([name])) == (f"'{name}'", f"['{name}']")
    assert choices(name + "c", [name]) == f"Did you mean '{name}'? Allowed: {name}"


@pytest.mark.parametrize("character", UNSAFE, ids=ascii)
def test_what_could_steer_a_terminal_or_break_a_page_is_spelled_out(character):
    assert printable(f"a{character}b") == f"a{ascii(character)[1:-1]}b"


@pytest.mark.parametrize("name", ["", "it's", 'a "b"', "'\"", "a\\n", "a\n"])
def test_quoting_is_pythons_own(name):
    assert quoted(name) == shown(name) == repr(name)


def test_a_long_value_is_shown_by_its_ends():
    assert shown("a" * 500 + "b" * 500) == f"'{'a' * 37}...{'b' * 37}'"
