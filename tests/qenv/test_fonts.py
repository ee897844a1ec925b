"""These tests see only Matplotlib's own fonts and those that they build, whatever the machine has."""

import warnings
from pathlib import Path

import matplotlib
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from samples import DATA, one_class

import qenv
from qbench.views import plotting
from qenv.envs import rendering
from qenv.support import fonts

CHINESE, HINDI = "重症患者", "गंभीर"
pytestmark = pytest.mark.filterwarnings("error::qenv.ResultWarning")


@pytest.fixture(autouse=True)
def installed(monkeypatch):
    """The paths of the system's fonts."""
    manager, paths = font_manager.fontManager, []
    own = [font for font in manager.ttflist if Path(font.fname).is_relative_to(matplotlib.get_data_path())]
    monkeypatch.setattr(manager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    caches = (fonts._fallbacks, fonts._installed_families, rendering._warn_once, manager._findfont_cached)
    for cache in caches:
        cache.cache_clear()
    yield paths
    for cache in caches:
        cache.cache_clear()


def solid_font(path, characters):
    """A font that draws each of these characters as a filled square."""
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    for corner in ((0, 900), (1000, 900), (1000, 0)):
        pen.lineTo(corner)
    pen.closePath()
    builder = FontBuilder(1000)
    builder.setupGlyphOrder([".notdef", "square"])
    builder.setupCharacterMap(dict.fromkeys(map(ord, characters), "square"))
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "square": pen.glyph()})
    builder.setupHorizontalMetrics({".notdef": (1000, 0), "square": (1000, 0)})
    builder.setupHorizontalHeader(ascent=900, descent=-100)
    builder.setupNameTable({"familyName": path.stem, "styleName": "Regular", "psName": path.stem})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


def picture(name):
    env = qenv.ResourceQueueEnv(one_class(name=name), render_mode="rgb_array")
    env.reset(seed=0)
    return env.render()


def plot(path, title):
    with plotting.styled():
        figure, (axes,) = plotting.panels(1)
        axes.set_title(title)
        plotting.save(figure, path)


def test_a_font_installed_after_matplotlib_listed_them_is_used(tmp_path, installed):
    def black(name):
        return int((picture(name) == 0).all(axis=2).sum())

    (tmp_path / "damaged.ttf").write_bytes(b"junk")
    installed += [str(tmp_path / "damaged.ttf"), solid_font(tmp_path / "Solid.ttf", CHINESE)]
    assert black(CHINESE) - black(".") > 4 * 100  # Four squares of about 14 by 12 pixels.
    plot(tmp_path / "p.pdf", CHINESE)
    assert b"Solid" in (tmp_path / "p.pdf").read_bytes()


@pytest.mark.parametrize("suffix", [".png", ".pdf"])
def test_text_that_no_font_has_is_named_with_the_way_out(tmp_path, installed, suffix):
    installed.append(solid_font(tmp_path / "Half.ttf", CHINESE[:2]))
    with pytest.warns(qenv.ResultWarning, match=f"'{CHINESE}'.*Install a font.*svg"):
        plot(tmp_path / f"p{suffix}", CHINESE)


def test_the_environment_warns_once_rather_than_at_every_frame():
    with warnings.catch_warnings(record=True, action="always") as caught:
        picture(CHINESE)
        picture(CHINESE)
    (message,) = [str(warning.message) for warning in caught if warning.category is qenv.ResultWarning]
    assert CHINESE in message and "ansi" in message


@pytest.mark.parametrize("name", [HINDI, "حرج", "קשה"])
def test_a_script_that_needs_shaping_warns_only_where_matplotlib_cannot_shape(tmp_path, installed, name):
    installed.append(solid_font(tmp_path / "Hindi.ttf", HINDI))
    if matplotlib.__version_info__ >= (3, 11):
        plot(tmp_path / "p.png", name)
    else:
        with pytest.warns(qenv.ResultWarning, match=f"cannot join and order the letters of '{name}'.*svg"):
            plot(tmp_path / "p.png", name)


def test_svg_and_the_default_fonts_scripts_need_no_warning(tmp_path):
    plot(tmp_path / "p.png", "Sévère\xa0Ωμέγα тяжёлый a\u200db")
    plot(tmp_path / "p.svg", f"{CHINESE}\u3000{HINDI}\u200d")
    assert f">{CHINESE}\u3000{HINDI}\u200d</text>" in (tmp_path / "p.svg").read_text(encoding="utf-8")


def test_a_command_says_which_names_became_boxes(qbench):
    said = qbench("stability", DATA / "cases/other-scripts.json", "--plot", "p.png").stderr
    (line,) = [line for line in said.splitlines() if line.startswith("Warning: No installed font")]
    assert CHINESE in line and HINDI in line
