"""docs/codes.md lists every warning and error code in the source, each with its cure, and no other."""

import ast
import re

import pytest

from tests.environment import ROOT

CODE = re.compile(r"[a-z]+(_[a-z]+)*")


def code_positions(trees):
    """Return where each function or dataclass that takes a `code` has it among its arguments."""
    positions = {}
    for node in (node for tree in trees for node in ast.walk(tree)):
        if isinstance(node, ast.FunctionDef):
            names = [argument.arg for argument in node.args.args if argument.arg != "self"]
        elif isinstance(node, ast.ClassDef):
            names = [field.target.id for field in node.body if isinstance(field, ast.AnnAssign)]
        else:
            continue
        if "code" in names:
            positions[node.name] = names.index("code")
    return positions | {"ProblemError": positions["__init__"]}


def is_message(node):
    if isinstance(node, ast.Constant):
        return isinstance(node.value, str) and node.value.count(" ") >= 4
    return isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Name) and node.id == "message")


def expressions_for_codes(node, positions):
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name), args=arguments, keywords=keywords):
            yield from (keyword.value for keyword in keywords if keyword.arg == "code")
            if len(arguments) > max(positions.get(name, len(arguments)), 1):
                yield arguments[positions[name]]
        case ast.Assign(targets=[ast.Name(id="code")], value=value):
            yield value
        case ast.Tuple(elts=[first, second, last]) if is_message(last) and not is_message(second):
            # A finding: the triangles or contracts concerned and the code, in either order, then the message.
            if isinstance(first, ast.Constant) != isinstance(second, ast.Constant) or ast.unparse(first) == "True":
                yield from (first, second)


def literals(node, constants):
    match node:
        case ast.Constant(value=str(value)) if CODE.fullmatch(value):
            yield value
        case ast.IfExp(body=one, orelse=other):
            yield from (*literals(one, constants), *literals(other, constants))
        case ast.Name(id=name) if name in constants:
            yield from literals(constants[name], {})


def codes_in(sources):
    trees = [ast.parse(source) for source in sources]
    positions, codes = code_positions(trees), set()
    for tree in trees:
        constants = {ast.unparse(node.targets[0]): node.value for node in tree.body if isinstance(node, ast.Assign)}
        for node in ast.walk(tree):
            for expression in expressions_for_codes(node, positions):
                codes.update(literals(expression, constants))
    return codes


@pytest.fixture(scope="module")
def rows():
    lines = re.findall(r"^\| `.*", (ROOT / "docs/codes.md").read_text(), re.MULTILINE)
    return [[cell.strip() for cell in line.strip("|").split(" | ")] for line in lines]


def test_the_page_lists_the_codes_of_the_source(rows):
    in_source = codes_in(path.read_text() for path in (ROOT / "app").rglob("*.py"))
    on_page = {code for row in rows for code in re.findall(r"`(\w+)`", row[0])}
    assert (sorted(in_source - on_page), sorted(on_page - in_source)) == ([], [])


def test_each_code_has_a_meaning_and_a_cure(rows):
    assert [row[0] for row in rows if len(row) < 3 or not all(row)] == []
