"""The package as a whole: imports, packaging, the kernel cache, and the manual's examples."""

import ast
import doctest
import importlib.util
import inspect
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import baselines
import qbench as studies
import qenv

ROOT = Path(__file__).parent.parent
LAYERS = ["qenv", "baselines", "agents", "qbench"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python(*arguments, **kwargs):
    return subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **kwargs)


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way_and_only_agents_imports_torch(package):
    forbidden = {*LAYERS[LAYERS.index(package) + 1 :], "scripts"}
    forbidden |= set() if package == "agents" else {"torch", "stable_baselines3", "sb3_contrib"}
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [node.module] if isinstance(node, ast.ImportFrom) else [alias.name for alias in node.names]
                assert not forbidden & {name.partition(".")[0] for name in names}, path


def test_importing_the_core_loads_nothing_heavy():
    code = "import sys, qenv, baselines; print({'torch', 'matplotlib', 'pandas'} & set(sys.modules))"
    assert python("-c", code).stdout == "set()\n"


def test_the_wheel_ships_its_data(tmp_path):
    python("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT, check=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    scenarios = [f"qenv/scenario/builtin/{name}.toml" for name in qenv.builtin_scenarios()]
    assert {*scenarios, *(f"{package}/py.typed" for package in LAYERS), "qbench/views/page.html"} <= set(names)
    assert "baselines/pretrained/weights.npz" in names
    assert {f"qbench/studies/benchmark/suites/{name}.json" for name in ("unseen", "unseen/cmu")} <= set(names)
    assert any(name.endswith("LICENSE") for name in names)


@pytest.mark.slow
def test_kernels_are_cached_outside_the_install_and_notice_edits_to_what_they_call(tmp_path):
    package = shutil.copytree(ROOT / "qenv", tmp_path / "qenv", ignore=shutil.ignore_patterns("__pycache__"))
    (package / "inner.py").write_text("from qenv.support.jit import helper\n@helper\ndef one(): return 1")
    (package / "outer.py").write_text(
        "from qenv.support.jit import kernel\nfrom qenv.inner import one\n@kernel\ndef f(): return one()"
    )
    code = (
        "from qbench.cli.terminal import working\nfrom qenv.outer import f\nwith working(): answer = f()\nprint(answer)"
    )

    def run():
        result = python("-B", "-c", code, cwd=tmp_path, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")})
        return result.stdout.strip(), "Compiling" in result.stderr

    assert [run(), run()] == [("1", True), ("1", False)]
    (package / "inner.py").write_text("from qenv.support.jit import helper\n@helper\ndef one(): return 2")
    assert run() == ("2", True) and not list(package.rglob("*.nbi"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_a_solve_past_a_memory_cap_is_refused_rather_than_killed():
    code = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31)); import baselines, qenv\n"
        "try: baselines.solve(qenv.load_scenario('two-server').replace(horizon=2000))\n"
        "except qenv.TooLargeError as error: print(error)"
    )
    assert "this scenario is too large" in python("-c", code).stdout


@pytest.mark.slow
def test_the_example_scripts_run(tmp_path):
    trained = python(ROOT / "scripts/train.py", "backlog", "agent", "--steps", 9000, cwd=tmp_path)
    assert "above optimal" in trained.stdout
    scored = studies.benchmark(f"{ROOT}/scripts/maskable_ppo.py:learn", seeds=1, seconds=0.5, only="backlog").to_frame()
    assert scored["gap"].between(0, 100).all() and (scored["steps"] > 0).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor


FULL_BUDGET = ("analysts.md", "benchmark.md", "commands.md", "long-run.md", "paper.md", "researchers.md", "ward.md")


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in FULL_BUDGET)) for page in PAGES]
)
def test_the_manuals_examples_run(page, qbench, request):
    """Python blocks run in order, TOML blocks that start with a file name are saved, and qbench lines run.

    In a console block, every line of output must appear in what the command prints.
    """
    if page.name != "analysts.md":  # It quotes what a full search finds.
        request.getfixturevalue("briefly")
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            if (other := re.match(r"from (torchrl|tianshou)", block)) and not importlib.util.find_spec(other[1]):
                pytest.skip("the rest of this page needs: make other-libraries")
            exec(block, names)
        elif language == "toml" and (name := re.match(r"# (\S+\.toml)", block)):
            Path(name[1]).write_text(block, encoding="utf-8")
        elif language in ("sh", "console"):
            printed = ""
            for line in block.splitlines():
                if line.removeprefix("$ ").startswith("qbench "):
                    printed = " ".join(qbench(*shlex.split(line.removeprefix("$ "), comments=True)[1:]).stdout.split())
                elif language == "console" and line != "…":
                    assert " ".join(line.split()) in printed


PUBLIC_FUNCTIONS = {
    f"{package.__name__}.{name}": getattr(package, name)
    for package in (qenv, baselines, studies)
    for name in package.__all__
    if inspect.isfunction(getattr(package, name))
}


@pytest.mark.parametrize("name", PUBLIC_FUNCTIONS)
def test_a_public_function_documents_each_parameter_and_its_example_runs(name, qbench):
    text = inspect.getdoc(PUBLIC_FUNCTIONS[name])
    assert re.findall(r"^    (\w+): ", text, re.MULTILINE) == list(inspect.signature(PUBLIC_FUNCTIONS[name]).parameters)
    names = {"qenv": qenv, "baselines": baselines, "qbench": studies, "pd": pd}
    result = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, names, name, None, None))
    assert result.attempted and not result.failed
