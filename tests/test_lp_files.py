"""CPLEX's LP format."""

import random

import highspy
import numpy as np
import pytest
from interior import interior_solve
from program_files import DEC, MPS

from jaxblock.io import FormatError, read

# The program of `MPS`: 23 at x = 3, y = 1, z = 2.
LP = """\
\\ a remark
Maximize
 gain: 3 x + 2 y + z + 10
Subject To
 room: x + y <= 4
 gap: x - y >= 1
 x - y <= 2
 total: y + z = 3
Bounds
 z <= 5
 y free
End
"""


def load(tmp_path, text, **options):
    (tmp_path / "model.lp").write_text(text, encoding="utf-8")
    return read(tmp_path / "model.lp", **options)


def optimum(model):
    return model.objective(interior_solve(model.problem))


def test_names_and_values(tmp_path, capfd):
    model = load(tmp_path, LP)
    assert capfd.readouterr() == ("", "")
    _, rows = model.table(interior_solve(model.problem))
    assert [row[1] for row in rows] == ["x", "y", "z", "room", "gap", "#3", "total"]
    np.testing.assert_allclose([row[2] for row in rows], [3, 1, 2, 4, 2, 2, 3], atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Maximize\n", "MAXIMISE "),
        ("Subject To", "s.t."),
        ("\\ a remark", "\\* two\n\\ lines *\\"),
        (" x", " inflow"),
        (" x", " nano"),
        (" x", " gen"),
        (" x", " flow[1,2]"),
        (" x", " größe(a,b)"),
        ("3 x", "3x"),
        ("- y", "\N{MINUS SIGN} y"),
        ("3 x", "x + 2 x"),
        ("3 x", "- - .3e1 x"),
        ("+ 10", "+ 4\n + 6"),
        ("room: x + y <=", "room : 2 x + y\n - x =<"),
        ("x - y >= 1", "-x + y < -1"),
        ("y free", "-inf <= y <= +Infinity"),
        ("y free", "y >= -1e30"),
        ("z <= 5", "2 = z"),
        ("z <= 5", "5 >= z >= -1"),
        ("End", "Generals\nBinaries\nSemi-continuous\nEnd"),
    ],
)
def test_other_spellings(tmp_path, old, new):
    assert old in LP
    assert optimum(load(tmp_path, LP.replace(old, new))) == pytest.approx(23)


@pytest.mark.parametrize(
    ("objective", "expected"),
    [
        ("min\n -3 x - 5 y + [ 2 x^2 + 2 x * y + 4 y ^ 2 ] / 2", -4),
        ("min\n [ x^2 + x * x + x * y + y * x + 4 y^2 ]/2 - 3 x - 5 y", -4),
        ("max\n 3 x + 5 y - [ 2 x^2 + 2 x * y + 4 y^2 ] / 2", 4),
        ("max\n 3 x - [ - y^2 + 2 x^2 + 2 x * y + 5 y^2 ] / 2 + 5 y", 4),
    ],
)
def test_quadratic_objectives(tmp_path, objective, expected):
    text = f"{objective}\nst\n w + x + y <= 9\nend"
    assert optimum(load(tmp_path, text)) == pytest.approx(expected)


def test_what_highs_writes_is_read(tmp_path):
    (tmp_path / "a.mps").write_text(MPS)
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(str(tmp_path / "a.mps"))
    highs.writeModel(str(tmp_path / "a.lp"))
    assert optimum(read(tmp_path / "a.lp")) == pytest.approx(23)


@pytest.mark.parametrize(("section", "expected"), [("General", 23), ("Binary", 16)])
def test_integers_need_relax(tmp_path, section, expected):
    text = LP.replace("End", f"{section}\n x\nEnd").replace("z <= 5", "z <= 3")
    with pytest.raises(FormatError, match=r"such as 'x'.*--relax"):
        load(tmp_path, text)
    assert optimum(load(tmp_path, text, relax=True)) == pytest.approx(expected)


def test_an_integer_that_nothing_depends_on_needs_no_relax(tmp_path):
    model = load(tmp_path, LP.replace("End", " 1.5 <= k <= 9\nGeneral\n k\nEnd"))
    np.testing.assert_allclose(model.x(interior_solve(model.problem)), [3, 1, 2, 2], atol=1e-6)
    with pytest.raises(FormatError, match="such as 'k'"):
        load(tmp_path, LP.replace("End", " 1.5 <= k <= 1.6\nGeneral\n k\nEnd"))


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
def test_fuzzing_gives_only_clear_errors(tmp_path):
    rng, refused = random.Random(0), 0
    odd = [
        "",
        "\n",
        "-",
        "inf",
        "free",
        "[",
        "]/2",
        "^2",
        ":",
        "a-b",
        "2x",
        "\\",
        "\nbin\n",
        "1e999",
    ]
    for _ in range(300):
        words = LP.split(" ")
        for _ in range(rng.randint(1, 2)):
            words[rng.randrange(len(words))] = rng.choice(rng.choice([odd, words]))
        try:
            assert load(tmp_path, " ".join(words), relax=True).describe()
        except FormatError:
            refused += 1
    assert 100 < refused < 300


def test_a_dec_file_gives_the_blocks(tmp_path):
    (tmp_path / "model.dec").write_text(DEC)
    assert "given 2 blocks" in load(tmp_path, LP).describe()
    assert optimum(read(tmp_path / "model.dec")) == pytest.approx(23)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("End", "", "truncated"),
        ("End", "End\n x <= 1", "line 13: text follows End"),
        ("Maximize\n gain", "max", "line 2: .* must open with"),
        ("3 x + 2 y", "3 x 2 y", "line 3: expected an objective"),
        ("3 x", "3,5 x", "line 3"),
        ("+ 10", "+ [ x^2 ]", "line 3"),
        ("x + y <= 4", "x + y + 1 <= 5", "line 5: expected a linear row"),
        ("x + y <= 4", "x <= 4 - y", "line 5"),
        ("x + y <= 4", "0 <= x + y >= 4", "line 5: the two comparisons"),
        ("x + y <= 4", "x + y-1 <= 3", "line 5: .* if 'y-1' is meant as one name"),
        ("x + y <= 4", "2(x-y) <= 4", "line 5"),
        ("x + y <= 4", "x + y <= 4\n >= 1", "line 6"),
        ("x + y <= 4", "1e999 x <= 4", "line 5: value must be finite"),
        ("3 x", "1e20 x", "line 3: the costs must be finite"),
        ("\\ a remark", "\\* two\nlines *\\", "line 2: .* must open with"),
        ("x + y <= 4", "[ x^2 ] <= 4", "line 5"),
        ("x + y <= 4", "z = 1 -> x <= 4", "line 5"),
        ("z <= 5", "z <= -5", "upper = -5, at 'z'"),
        ("z <= 5", "2 z <= 5", "line 10: expected a bound"),
        ("End", "Generals\n x 3\nEnd", "line 13: expected the name of a variable"),
        ("End", "SOS\n s: S1:: x:1 y:2\nEnd", "line 13: only linear rows"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(FormatError, match=message):
        load(tmp_path, LP.replace(old, new))
