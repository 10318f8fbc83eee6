"""Code asks a model questions. It seldom tests the model's kind, and never a system's class."""

import ast

import pytest

from source_files import MODULES

ABOUT_ONE_SYSTEM = ("cbm_baselines.papers.", "cbm_experiments.reproduce.")


@pytest.fixture(scope="module")
def trees():
    return {name: ast.parse(path.read_text("utf-8")) for name, path in MODULES.items()}


def subclasses(base, trees):
    """The names of the source's classes that derive from `base`, directly or not."""
    found = set()
    for node in (node for tree in trees.values() for node in tree.body):
        if isinstance(node, ast.ClassDef) and any(mentions(x, {base}) for x in node.bases):
            found |= {node.name} | subclasses(node.name, trees)
    return found


def subjects(node):
    """What `node` tests a value against, if it is any way of branching on a class."""
    match node:
        case ast.Call(func=ast.Name("isinstance" | "issubclass"), args=[_, classes]):
            return [classes]
        case ast.MatchClass(cls=kind):
            return [kind]
        case ast.Compare():
            return [node]
        case ast.Dict(keys=keys):
            return [key for key in keys if isinstance(key, ast.Name | ast.Attribute)]
        case ast.FunctionDef(decorator_list=[decorator]) if ".register" in ast.unparse(decorator):
            return [ast.Tuple([decorator, node.args.args[0]])]  # singledispatch
    return []


def mentions(node, names):
    """Whether one of `names` occurs in `node`, other than to read a member of that class."""
    match node:
        case ast.Name(name) | ast.Constant(str(name)) | ast.Attribute(attr=name) if name in names:
            return True
        case ast.Attribute(attr=member) if not member.startswith("__"):
            return False
    return any(mentions(child, names) for child in ast.iter_child_nodes(node))


def branches_on(names, trees):
    return [
        f"{module}:{node.lineno}"
        for module, tree in trees.items()
        for node in ast.walk(tree)
        for subject in subjects(node)
        if mentions(subject, names)
    ]


def test_at_most_25_places_test_the_kind_of_a_model(trees):
    kinds = subclasses("Model", trees) | subclasses("Simulator", trees)
    assert {"ComponentModel", "NoisyModel", "RenewalModel", "TableModel", "NoisySimulator"} <= kinds
    found = branches_on(kinds | {"structure"}, trees)  # `Model.structure` is a tag of the kind
    assert len(found) <= 25, "\n".join(found)


def test_only_code_about_one_system_tests_its_class(trees):
    systems = subclasses("System", trees)
    assert {"LoadSharing", "Series", "Geometric", "Tubes", "Bridge", "KOutOfN"} <= systems
    general = {name: x for name, x in trees.items() if not name.startswith(ABOUT_ONE_SYSTEM)}
    assert branches_on(systems, general) == []


@pytest.mark.parametrize(
    "code",
    [
        "isinstance(x, int | models.Kind)",
        "type(x) is Kind",
        "type(x).__name__ == 'Kind'",
        "name in (Kind.__name__, 'int')",
        "{Kind: f, int: g}[type(x)]",
        "match x:\n case Kind(): pass",
        "@f.register\ndef _(x: Kind): pass",
    ],
)
def test_each_way_of_branching_counts_once(code):
    assert len(branches_on({"Kind"}, {"sample": ast.parse(code)})) == 1
    assert branches_on({"Other"}, {"sample": ast.parse(code)}) == []
