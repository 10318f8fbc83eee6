"""Every public function and class is documented in full, and every example runs."""

import ast
import doctest
import importlib
import inspect
import io
import pkgutil
import textwrap

import gymnasium as gym
import pytest
from matplotlib import pyplot

from source_files import MODULES
from tools import api

PUBLIC = {path: pkgutil.resolve_name(path) for path in api.public_paths()}
WITH_EXAMPLES = [name for name, path in MODULES.items() if ">>> " in path.read_text("utf-8")]


def raises(documented):
    """Whether a function's own body, or a class's constructor, refuses anything."""
    (node,) = ast.parse(textwrap.dedent(inspect.getsource(documented))).body
    functions = [node]
    if inspect.isclass(documented):
        functions = [x for x in node.body if getattr(x, "name", "").endswith("init__")]
    return any(
        isinstance(x, ast.Raise)
        or (isinstance(x, ast.Call) and ast.unparse(x.func).startswith(("check_", "require_")))
        for function in functions
        for statement in function.body
        if not isinstance(statement, ast.FunctionDef)  # that runs later, if ever
        for x in ast.walk(statement)
    )


def omissions(documented):
    """What a docstring lacks. A warning or an error needs only a description and an example."""
    parsed = api.parse_docstring(documented)
    sections = {section.kind.value: section.value for section in parsed}
    needed = {"a description": "text" in sections}
    needed["Example"] = bool(doctest.DocTestParser().get_examples(documented.__doc__ or ""))
    is_class = inspect.isclass(documented)
    if not (is_class and issubclass(documented, Exception)):
        described = [*sections.get("parameters", []), *sections.get("attributes", [])]
        names = {entry.name.lstrip("*") for entry in described}
        signature = inspect.signature(documented)
        needed |= {f"Args: {x}": x in names for x in signature.parameters if x[0] != "_"}
        if is_class:
            needed["Args or Attributes"] = bool({"parameters", "attributes"} & set(sections))
        elif signature.return_annotation not in (None, "None"):
            needed["Returns"] = "returns" in sections
        needed["Raises"] = "raises" in sections or not raises(documented)
    return [what for what, present in needed.items() if not present]


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_docstring_is_complete(path):
    assert omissions(PUBLIC[path]) == []


def test_each_omission_is_noticed():
    def root(x, tolerance=0) -> float:
        """A square root.

        Args:
            x: The square.
        """
        if x < -tolerance:
            raise ValueError
        return x**0.5

    assert omissions(root) == ["Example", "Args: tolerance", "Returns", "Raises"]


@pytest.fixture
def run_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    registered = set(gym.registry)

    def run(tests):
        flags = doctest.ELLIPSIS | doctest.FAIL_FAST
        runner, report = doctest.DocTestRunner(verbose=False, optionflags=flags), io.StringIO()
        for test in tests:
            runner.run(test, out=report.write)
        assert not runner.failures, report.getvalue()
        return runner.tries

    yield run
    pyplot.close("all")
    for name in set(gym.registry) - registered:
        del gym.registry[name]


def examples_of(documented):
    """Those of a class include its methods'. They start with no names, as a reader does."""
    return doctest.DocTestFinder().find(documented, globs={})


@pytest.mark.parametrize("path", PUBLIC)
def test_a_public_example_runs_by_itself(path, run_examples):
    assert run_examples(examples_of(PUBLIC[path])) > 0


def test_the_examples_of_modules_and_internal_names_run(run_examples):
    public = {test.docstring for x in PUBLIC.values() for test in examples_of(x)}
    modules = map(importlib.import_module, WITH_EXAMPLES)
    tests = [test for module in modules for test in doctest.DocTestFinder().find(module)]
    assert public & {test.docstring for test in tests}  # the search finds examples
    run_examples(test for test in tests if test.docstring not in public)
