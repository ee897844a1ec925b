"""The design, held in place: which subpackage imports which, and where a policy or a key is added."""

import ast
import graphlib
import importlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from samples import REFERENCE, named

import baselines
import qenv
from baselines import registry
from baselines.exact.general import GeneralOperator
from baselines.exact.maximal import MaximalOperator
from baselines.exact.solver import whole_size
from qenv.scenario.keys import JobClass

ROOT = Path(__file__).parent.parent
PACKAGES = ["qenv", "baselines", "agents", "qbench"]
# A subpackage imports only from earlier layers. Those in one layer know nothing of each other.
LAYERS = {
    "qenv": ["support", "scenario", "periods", "events", "envs", "env vector wrappers"],
    "baselines": ["registry", "rules choice", "region fluid", "pretrained", "exact", "names", "grading", "tuning"],
    "qbench": ["support", "logs", "studies", "views", "api", "cli", "__main__"],
}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in PACKAGES
    for path in (ROOT / package).rglob("*.py")
}


def imports(path):
    """The modules that a file imports, inside functions too."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in MODULES else node.module for name in names}
    return found


IMPORTS = {module: imports(path) for module, path in MODULES.items()}


@pytest.mark.parametrize("package", LAYERS)
def test_subpackages_import_only_from_the_layers_below(package):
    layer = {part: level for level, parts in enumerate(LAYERS[package]) for part in parts.split()}
    part = {module: module.split(".")[1] for module in MODULES if module.startswith(f"{package}.")}
    assert set(part.values()) == layer.keys()
    upwards = [
        (module, other)
        for module in part
        for other in IMPORTS[module] & part.keys()
        if part[other] != part[module] and layer[part[other]] >= layer[part[module]]
    ]
    assert upwards == []
    through_the_front = [module for module in part if package in IMPORTS[module] and part[module] != "cli"]
    assert through_the_front == []


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: others & MODULES.keys() for module, others in IMPORTS.items()}
    assert "qbench.views.compare_page" in graph["qbench.api.compare"]  # It is imported inside a function.
    graphlib.TopologicalSorter(graph).prepare()


def test_studies_import_no_plotting_and_no_terminal():
    studies = ", ".join(module for module in MODULES if module.startswith("qbench.studies."))
    unwanted = {"matplotlib", "jinja2", "rich", "typer"}
    for module in studies.split(", "):
        assert not unwanted & {name.partition(".")[0] for name in IMPORTS[module]}, module
    code = f"import sys, {studies}; print({unwanted} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_the_help_loads_no_library_that_is_slow_to_import():
    command = [sys.executable, "-X", "importtime", "-m", "qbench", "compare", "--help"]
    loaded = set(re.findall(r"\| +(\w+)$", subprocess.run(command, capture_output=True, text=True).stderr, re.M))
    assert "typer" in loaded and not loaded & {"numpy", "numba", "pandas", "scipy", "qenv"}


@pytest.mark.parametrize(
    "script", sorted({path.name for path in ROOT.glob("scripts/*.py")} - {"speed.py", "speed_cases.py", "suites.py"})
)
def test_scripts_use_public_names_only(script):
    path, used = ROOT / "scripts" / script, []
    assert not imports(path) & MODULES.keys() - set(PACKAGES)
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module in PACKAGES:
            used += [(node.module, alias.name) for alias in node.names]
        elif isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name) and node.value.id in PACKAGES:
            used.append((node.value.id, node.attr))
    assert [(package, name) for package, name in used if name not in importlib.import_module(package).__all__] == []


ENTRY = """Family("thrifty", "a new rule", "new_rule:make", Number("κ", 9, tune=(1, 2, 4)),
            default_name="thrifty:1", line_style=10),
        Family("""
NEW_RULE = """
from baselines.rules.index import priority

def make(scenario, name, kappa):
    return priority(scenario, name, [1, 0] if kappa == 4 else [0, 1])
"""
USES = """
import baselines, qbench, qenv
from qbench.views.plotting import looks
from qbench.cli import app
from typer.testing import CliRunner

SHORT = qenv.load_scenario("two-server").replace(horizon=2)
print(baselines.evaluate("two-server", baselines.make_policy("thrifty:4", "two-server")))
print(all("a new rule" in " ".join(CliRunner().invoke(app, [c, "--help"]).stdout.split()) for c in COMMANDS))
print(*(CliRunner().invoke(app, ["compare", "two-server", "--policy", p]).stderr for p in WRONG), sep="", end="")
print(*(row.get("tuned", row["policy"]) for row in qbench.compare(SHORT, tune=True).to_dict()["policies"]))
print(qbench.compare("two-server", "thrifty:tuned").to_dict()["policies"][0]["tuned"])
print(looks(["mine", "thrifty:1"])[1] == looks(["thrifty:2"])[0] != looks(["mine", "yours"])[1])
"""


def test_one_registry_entry_brings_a_rule_to_make_policy_the_help_errors_tuning_and_plots(tmp_path):
    # Only the registry is copied, since kernels in another folder would be compiled again.
    real, copy = ROOT / "baselines", tmp_path / "baselines"
    front, families = ((real / name).read_text(encoding="utf-8") for name in ("__init__.py", "registry.py"))
    copy.mkdir()
    (copy / "__init__.py").write_text(f"__path__.append({str(real)!r})\n{front}", encoding="utf-8")
    (copy / "registry.py").write_text(families.replace("        Family(", f"        {ENTRY}", 1), encoding="utf-8")
    (tmp_path / "new_rule.py").write_text(NEW_RULE)
    code = f"COMMANDS, WRONG = ['compare', 'decide', 'replay'], ['thrifti:κ', 'thrifty:10']{USES}"
    environment = os.environ | {"PYTHONUTF8": "1"}
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment, encoding="utf-8")
    cost, in_help, misspelled, out_of_range, compared, tuned, keeps_its_look = printed.splitlines()
    small_first = baselines.evaluate("two-server", baselines.make_policy("priority:small>big", "two-server"))
    assert float(cost) == pytest.approx(small_first) and (in_help, keeps_its_look) == ("True", "True")
    assert "Did you mean 'thrifty:κ'" in misspelled and "κ must be a number from 0 to 9" in out_of_range
    assert compared.split()[0] == "thrifty:1" and compared.count("thrifty:") == 2 and tuned == "thrifty:4"


@pytest.mark.parametrize("name", [*registry.FAMILIES, *registry.ARGUMENT_SEARCHES])
def test_every_policy_has_its_row_in_the_manual(name):
    first_cells = re.findall(r"^\| ([^|]+) \|", (ROOT / "docs/policies.md").read_text(encoding="utf-8"), re.M)
    assert re.search(f"`{name}[`:]", " ".join(first_cells))


class Balking(JobClass):
    balking: int = 0


class Extended(qenv.Scenario):
    setup_time: int = 0
    classes: tuple[Balking, ...]


@pytest.mark.parametrize(
    ("top", "job", "step"),
    [({}, {}, MaximalOperator), ({"setup_time": 1}, {}, GeneralOperator), ({}, {"balking": 1}, GeneralOperator)],
)
def test_a_key_that_the_fast_solver_does_not_know_sends_a_scenario_to_the_general_one(top, job, step):
    document = named("two-server").to_dict() | top
    document["classes"][1] |= job
    scenario = Extended.parse(document)
    assert type(whole_size(scenario).step) is step
    assert baselines.solve(scenario).cost == pytest.approx(REFERENCE["two-server"]["optimal"])
