"""LP and MPS files as modelling tools and solvers write them, checked entry by entry."""

import contextlib
from math import inf

import pytest

from jaxblock.io import FormatError
from jaxblock.io.mps.lp import parse_lp
from jaxblock.io.mps.parser import parse_mps

pytestmark = pytest.mark.filterwarnings("error")
GUROBI = "\\ LP format - for model browsing. Use MPS format to capture full model detail.\n"


@pytest.fixture
def parsed(tmp_path):
    """A file's program by name, with only what is not a default. It must warn just as told."""

    def parse(text, *warnings):
        (path := tmp_path / "model").write_text(text, encoding="utf-8")
        with pytest.warns(UserWarning) if warnings else contextlib.nullcontext([]) as caught:
            file = (parse_mps if "ENDATA" in text else parse_lp)(path)
            flat, names = file.flat(relax=True), list(file.columns)
        for warning, expected in zip(caught, warnings, strict=True):
            assert expected in str(warning.message)

        def named(values):
            return {name: value for name, value in zip(names, values, strict=True) if value}

        rows = zip(flat.row_lower, map(named, flat.matrix.toarray()), flat.row_upper, strict=True)
        bounds = zip(flat.lower, flat.upper, strict=True)
        parts = {
            "max" if file.maximize else "min": named(flat.c),
            "constant": flat.constant,
            "Q": named(map(named, flat.Q.toarray())),
            "rows": dict(zip(file.rows, rows, strict=True)),
            "bounds": named(None if ends == (0, inf) else ends for ends in bounds),
            "integers": {names[j] for j in file.integers},
        }
        return {key: part for key, part in parts.items() if part}

    return parse


def test_pulp(parsed):
    text = """\\* my_prob *\\
Maximize
the_cost: 5 1st + 12 a:b + 10 bounds + 2 end + 4 free + gen + größe + 3 inf
 + 14 r<s + st
Subject To
1: end - inf >= -1e-07
cap:_a_b: 1st + a:b + bounds + r<s <= 10
Bounds
 -1 <= 1st <= 1
 -inf <= a:b <= 2
 bounds free
 end free
 -inf <= free <= 2
 0 <= inf <= 3
 st <= 4
Generals
end
gen
inf
Binaries
r<s
End
"""
    costs = {"1st": 5, "a:b": 12, "bounds": 10, "end": 2, "free": 4, "gen": 1, "größe": 1}
    bounds = {"1st": (-1, 1), "a:b": (-inf, 2), "bounds": (-inf, inf), "end": (-inf, inf)}
    assert parsed(text, "'1st' could be one name") == {  # because `st` is a variable too
        "max": costs | {"inf": 3, "r<s": 14, "st": 1},
        "rows": {
            "1": (-1e-7, {"end": 1, "inf": -1}, inf),
            "cap:_a_b": (-inf, {"1st": 1, "a:b": 1, "bounds": 1, "r<s": 1}, 10),
        },
        "bounds": bounds | {"free": (-inf, 2), "inf": (0, 3), "st": (0, 4), "r<s": (0, 1)},
        "integers": {"end", "gen", "inf", "r<s"},
    }


def test_pyomo(parsed):
    text = (
        "\\* Source Pyomo model name=unknown *\\\n\nmin \no:\n"
        "+7 ONE_VAR_CONSTANT\n+1 x(_1e_06__1)\n"
        "+ [\n+2 end ^ 2\n+6 end * binary\n] / 2\n\ns.t.\n\nr_l_c_:\n+1 end\n-2 binary\n>= -1\n\n"
        "bounds\n   1 <= ONE_VAR_CONSTANT <= 1\n   -inf <= end <= +inf\n   0 <= binary <= 5\n"
        "general\n  binary\n  end\nend\n"
    )
    assert parsed(text) == {
        "min": {"ONE_VAR_CONSTANT": 7, "x(_1e_06__1)": 1},
        "Q": {"end": {"end": 2, "binary": 3}, "binary": {"end": 3}},
        "rows": {"r_l_c_": (-1, {"end": 1, "binary": -2}, inf)},
        "bounds": {"ONE_VAR_CONSTANT": (1, 1), "end": (-inf, inf), "binary": (0, 5)},
        "integers": {"binary", "end"},
    }


@pytest.mark.parametrize(
    "name",
    ["p(gas-north,2020-01-0100:00:00)#0", "p(a/b<c=d)#0", "p(q(1)-r)#0", "1_y#0", "p(+(t)#0"],
)
def test_linopy(parsed, name):
    text = f"min\n\nobj:\n\n+5.0 {name}\n\n\ns.t.\n\nb(-1)#0:\n+1.0 {name}\n-2.0 k#1\n= 3.0\n\n\n"
    text += f"bounds\n\n+0.0 <=  {name} <= +9.0\n\n\ngeneral\n\n k#1\nend\n"
    assert parsed(text) == {
        "min": {name: 5},
        "rows": {"b(-1)#0": (3, {name: 1, "k#1": -2}, 3)},
        "bounds": {name: (0, 9)},
        "integers": {"k#1"},
    }


def test_highs(parsed):
    text = (
        "\\ File written by HiGHS .lp file handler\nmin\n"
        " obj: +1 gen +2 inf + [ +2 1x * 1x -2 1x * gen +4 gen * gen  ]/2  -7\n"
        "st\n inf: +1 inf -1 free = +0\n r_ekk1: >= -1\n"
        "bounds\n 1x <= 4\n inf <= 3\n free = 2\nbin\ngen\n 1x\nsemi\nend\n"
    )
    assert parsed(text) == {
        "min": {"gen": 1, "inf": 2},
        "constant": -7,
        "Q": {"1x": {"1x": 2, "gen": -1}, "gen": {"1x": -1, "gen": 4}},
        "rows": {"inf": (0, {"inf": 1, "free": -1}, 0), "r_ekk1": (-1, {}, inf)},
        "bounds": {"1x": (0, 4), "inf": (0, 3), "free": (2, 2)},
        "integers": {"1x"},
    }


def test_glpk(parsed):
    text = (
        "\\* Problem: g *\\\n\nMaximize\n gain: + x(New~York) + x('a_b')\n"
        "\\* constant term = -7.5 *\\\n\nSubject To\n r: + free - ~r_2 = 1\n\n"
        "Bounds\n 0 <= ~r_2 <= 3\n -Inf <= free <= 3\n\nEnd\n"
    )
    assert parsed(text, "line 5: the constant -7.5") == {
        "max": {"x(New~York)": 1, "x('a_b')": 1},
        "constant": -7.5,
        "rows": {"r": (1, {"free": 1, "~r_2": -1}, 1)},
        "bounds": {"~r_2": (0, 3), "free": (-inf, 3)},
    }


@pytest.mark.parametrize("name", ["New-York", "a->b", "cap1e+06", "2nd", "a+b", "f[a b]", "bounds"])
def test_gurobi(parsed, name):
    text = f"{GUROBI}Maximize\n  {name} + 5 y\nSubject To\n r-1: 2 {name} - y >= 4\n"
    text += f"Lazy Constraints 2\n s->t: {name} <= 3\nBounds\nEnd\n"
    assert parsed(text) == {
        "max": {name: 1, "y": 5},
        "rows": {"r-1": (4, {name: 2, "y": -1}, inf), "s->t": (-inf, {name: 1}, 3)},
    }


def test_an_objective_of_one_variable_named_like_a_keyword(parsed):
    text = "Minimize\n  gen\nSubject To\n R0: gen >= 1\nEnd\n"
    assert parsed(text) == {"min": {"gen": 1}, "rows": {"R0": (1, {"gen": 1}, inf)}}


@pytest.mark.parametrize(
    ("heading", "objective", "row", "expected", "warning"),
    [
        ("", "x + y", "x-y", {"x": 1, "y": -1}, "read as formulas"),
        ("", "x+y", "x-y", {"x": 1, "y": -1}, None),
        ("", "3x + 2y", "4x-y", {"x": 4, "y": -1}, None),
        ("", "New-York + y", "2 New-York", {"New-York": 2}, "'New-York' could be one name"),
        ("", "a->b + 2 2nd", "a+c", {"a+c": 1}, "read as names"),
        (GUROBI.replace(" ", "\xa0"), "2nd + y", "2nd", {"2nd": 1}, None),
        ("", "a->b + y", "a->b", {"a->b": 1}, "read as names"),
        ("\\* title *\\\n", "3x + 2y", "4x + 5y", {"x": 4, "y": 5}, "read as formulas"),
        ("\\* by_pulp *\\\n", "1st + y", "1st", {"1st": 1}, "read as names"),
        (GUROBI, "x + y", "x-y", {"x-y": 1}, "read as names"),
    ],
)
def test_a_word_that_can_be_read_in_two_ways(parsed, heading, objective, row, expected, warning):
    text = f"{heading}min\n {objective}\nst\n c: {row} >= 1\nend"
    assert parsed(text, *filter(None, [warning]))["rows"] == {"c": (1, expected, inf)}


@pytest.mark.parametrize("heading", ["", "\\* title *\\\n"])
@pytest.mark.parametrize("row", ["2*x + 3*y", "x*y", "x^2 + y^2"])
def test_a_product_is_not_taken_for_a_name(parsed, heading, row):
    with pytest.raises(FormatError, match="expected a linear row"):
        parsed(f"{heading}min\n x + y\nst\n c: {row} >= 1\nend")


@pytest.mark.parametrize(
    ("body", "rows", "warning"),
    [
        ("\\*****\n c: x <= 4\n\\ *****\\", {"c": (-inf, 4)}, None),
        ("\\* off *\\ c: x <= 4\n d: x <= 9", {"d": (-inf, 9)}, "'c: x <= 4' is left out"),
        ("c: 0.1 <= 1 x <= 0.3\n d: 4 >= x >= -inf", {"c": (0.1, 0.3), "d": (-inf, 4)}, None),
        ("-inf <= 1 x <= 4\n x => 1", {"#1": (-inf, 4), "#2": (1, inf)}, None),
        ("c: x <= 9\n c: x <= 4", {"c": (-inf, 9), "c#2": (-inf, 4)}, None),
        ("inf: x >= 1\n free: x <= inf", {"inf": (1, inf), "free": (-inf, inf)}, None),
        ("c: 3 x - 2 x <= 9\nLazy Constraints\n l: x = 4", {"c": (-inf, 9), "l": (4, 4)}, None),
        ("c: x <= 9\nUser Cuts\n u: x <= 4", {"c": (-inf, 9)}, "user cuts are left out"),
        ("c: x + 1e-13 y <= 9", {"c": (-inf, 9)}, "such as 1e-13, are dropped"),
    ],
)
def test_rows(parsed, body, rows, warning):
    assert parsed(
        f"Maximize\n obj: x + 2 x\nSubject To\n{body}\nEnd", *filter(None, [warning])
    ) == {
        "max": {"x": 3},
        "rows": {name: (low, {"x": 1}, high) for name, (low, high) in rows.items()},
    }


@pytest.mark.parametrize(
    ("body", "bounds", "warning"),
    [
        (" x free\n x <= 3", {"x": (-inf, 3)}, None),
        (" x <= 5\n x <= 6", {"x": (0, 6)}, "the last, 6, replaces 5"),
        (" x = 1\n x free", {"x": (-inf, inf)}, "two lower bounds"),
        (" x <= 5\nBinary\n z", {"x": (0, 5), "z": (0, 1)}, "'z' is in no row"),
        (" x/2 <= 5", {"x/2": (0, 5)}, "'x/2' is read as a name"),
        (" bin <= 5\ngeneral\nbin\nx", {"bin": (0, 5), "x": (0, 1)}, "'bin' above is read as a"),
    ],
)
def test_bounds(parsed, body, bounds, warning):
    assert parsed(f"min\n x\nbounds\n{body}\nend", *filter(None, [warning]))["bounds"] == bounds


MPS = "NAME\nROWS\n N f\n G c\nCOLUMNS\n x[a-b] f 1 c 1\nRHS\n RHS1 f 7 c 1\nENDATA\n"
MEANT = {"min": {"x[a-b]": 1}, "constant": -7, "rows": {"c": (1, {"x[a-b]": 1}, inf)}}


def test_glpk_has_its_own_sign_for_the_constant_and_gives_no_sense(parsed):
    heading = "* Problem:\n* Class:      LP\n* Non-zeros:  1\n* Format:     Free MPS\n*\n"
    assert parsed(heading + MPS, "so it is minimised", "read as 7") == MEANT | {"constant": 7}
    assert parsed("* Source:     Pyomo MPS Writer\n* Format:     Free MPS\n*\n" + MPS) == MEANT


def test_lazy_rows_of_an_mps_file_are_rows(parsed):
    text = MPS.replace(" G c", "LAZYCONS\n G c\nLAZYCONS 2\n L d")
    assert parsed(text)["rows"] == MEANT["rows"] | {"d": (-inf, {}, 0)}


def test_a_free_column_of_an_mps_file_may_be_bounded_later(parsed):
    text = MPS.replace("ENDATA", "BOUNDS\n FR b x[a-b]\n UP b x[a-b] 3\nENDATA")
    assert parsed(text, "3 replaces inf")["bounds"] == {"x[a-b]": (-inf, 3)}


def test_a_marked_column_without_bounds_is_binary_with_a_warning(parsed):
    text = MPS.replace("COLUMNS", "COLUMNS\n m 'MARKER' 'INTORG'")
    assert parsed(text, "are read as binary")["bounds"] == {"x[a-b]": (0, 1)}
