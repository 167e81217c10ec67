"""docs/api.md names the whole interface, and the docstrings behind it are complete and true."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import pyro_nig
from docs.public_names import entries

PACKAGE = Path(pyro_nig.__file__).parent
ENTRIES = entries()
MODULES = sorted({entry.module for entry in ENTRIES if entry.is_exported})
#: Classes whose instances users only receive.
NOT_CONSTRUCTED = ("Comparison", "MixturePosterior", "ModelFileError")


def callables():
    for entry in ENTRIES:
        owner = entry.load()
        if entry.is_exported and entry.name not in NOT_CONSTRUCTED:
            yield pytest.param(owner, id=entry.path)
        for name in entry.members:
            if inspect.isroutine(member := getattr(owner, name, None)):
                yield pytest.param(member, id=f"{entry.path}.{name}")


def sections(function):
    """The body of each section of a NumPy-style docstring, by title."""
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}$", inspect.getdoc(function) or "", flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


def described(section):
    """The names that have a type, as in "low, high : float", or an indented description."""
    heads = re.findall(r"^(\S[^:\n]*?)(?: : \S|\n +\S)", section, re.M)
    return {name.strip(" *\\") for head in heads for name in head.split(",")}


def modules_with_examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>> " in path.read_text("utf-8"):
            parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
            yield ".".join(parts).removesuffix(".__init__")


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_lists_exactly_the_exported_names(module):
    rows = [entry for entry in ENTRIES if entry.module == module]
    listed = {name for entry in rows for name in (entry.name, *entry.aliases)}
    assert listed == set(importlib.import_module(module).__all__)


def test_the_reference_lists_every_public_module():
    folders = {f"pyro_nig.{path.parent.name}" for path in PACKAGE.glob("[!_]*/__init__.py")}
    assert folders - set(MODULES) == {"pyro_nig.cli"}


@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry.path)
def test_the_reference_lists_the_members_that_exist(entry):
    owner = entry.load()
    assert [name for name in entry.members if not hasattr(owner, name)] == []
    assert [name for name in entry.members if not inspect.getdoc(getattr(owner, name))] == []
    if entry.is_exported:
        methods = {
            name
            for name, member in inspect.getmembers(owner, inspect.isroutine)
            if not name.startswith("_")
            and (getattr(member, "__module__", None) or "").startswith("pyro_nig")
            and ":meta private:" not in (inspect.getdoc(member) or "")
        }
        assert methods - {"expand", "infer_shapes"} <= set(entry.members)  # Pyro documents these


@pytest.mark.parametrize("function", [*callables()])
def test_every_parameter_and_result_is_documented(function):
    signature, found = inspect.signature(function), sections(function)
    parameters = set(signature.parameters) - {"self"}
    documented = described(found.get("Parameters", ""))
    assert parameters - documented == set(), "not described"
    if not any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values()):
        assert documented - parameters == set() or inspect.isclass(function), "not in the signature"
    if not inspect.isclass(function) and signature.return_annotation not in (None, "None"):
        assert found.get("Returns", "").strip(), "no Returns section"


@pytest.mark.parametrize("module", [*modules_with_examples()])
def test_the_examples_in_docstrings_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Public classes give their public module as __module__, which testmod would take as foreign.
    source = importlib.import_module(module)
    examples = doctest.DocTestFinder().find(source)
    for member in vars(source).values():
        moved = inspect.isclass(member) and member.__module__ != module
        if moved and re.search(rf"^class {member.__name__}\b", inspect.getsource(source), re.M):
            examples += doctest.DocTestFinder().find(member, module=False, globs=vars(source))
    runner = doctest.DocTestRunner()
    for example in examples:
        runner.run(example)
    assert runner.failures == 0
    assert runner.tries == inspect.getsource(source).count(">>> ")
