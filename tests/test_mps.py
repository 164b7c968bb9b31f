import itertools
import re

import numpy as np
import pytest
from interior import interior_solve
from program_files import DEC, MPS, write

from jaxblock.io import FormatError, read


def optimum(tmp_path, text, **options):
    model = read(write(tmp_path, "model.mps", text), **options)
    return model.objective(interior_solve(model.problem))


def test_sense_ranges_constant_and_names(tmp_path, capfd):
    model = read(write(tmp_path, "model.mps", MPS))
    assert capfd.readouterr() == ("", "")
    solution = interior_solve(model.problem)
    assert model.objective(solution) == pytest.approx(23)
    _, rows = model.table(solution)
    assert [row[1] for row in rows] == ["x", "y", "z", "room", "gap", "total"]
    np.testing.assert_allclose([row[2] for row in rows], [3, 1, 2, 4, 2, 3], atol=1e-6)
    np.testing.assert_allclose(model.duals(solution), [2, 1, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"),
        ("OBJSENSE\n    MAX", "OBJSENSE\nMAX"),
        ("ROWS\n", "OBJNAME gain\nROWS\n N  first\n"),
        (" L  room", " L  room $ a remark"),
        ("room      1.0\n", "room      1.0 *a remark\n* another\n"),
        ("    rhs       ", "    "),
        ("    rhs       ", "RHS "),
        (" bnd       ", " "),
        ("FR bnd       y", "FR bnd       y 0"),
        ("3.0", "0.3D1"),
        ("NAME          SMALL\nOBJSENSE\n    MAX", "*SENSE:Maximize\nNAME"),
        ("NAME ", "* sense: MAX\nNAME "),
        ("    MAX", " Maximise $ profit"),
        ("RANGES", "    rhs room 4\nRANGES"),
        ("    x   ", "    x 1 "),
        ("    x    ", "    RHS  "),
        ("room", "$oom"),
        ("room", "größe"),
        ("ENDATA\n", "ENDATA\nWritten by a tool.\n"),
    ],
)
def test_other_spellings(tmp_path, old, new):
    assert old in MPS
    assert optimum(tmp_path, MPS.replace(old, new)) == pytest.approx(23)


@pytest.mark.parametrize(
    "section",
    [
        "QUADOBJ\n x x 2\n x y 1\n y y 4",
        "QMATRIX\n x x 2\n x y 1\n y x 1\n y y 4",
        "QSECTION f\n x x 2\n y x 1\n y y 4",
    ],
)
def test_quadratic_sections(tmp_path, section):
    text = f"NAME\nROWS\n N f\nCOLUMNS\n x f -3\n y f -5\n z f 1\n{section}\nENDATA"
    assert optimum(tmp_path, text) == pytest.approx(-4)  # at x = y = 1


@pytest.mark.parametrize("order", list(itertools.permutations(range(4))))
def test_sections_after_the_columns_may_come_in_any_order(tmp_path, order):
    head, *parts, _ = re.split(
        r"(?m)^(?=RHS|RANGES|BOUNDS|ENDATA)", MPS.replace("OBJSENSE\n    MAX\n", "")
    )
    parts.append("OBJSENSE\n MAX\n")
    assert optimum(tmp_path, head + "".join(parts[k] for k in order) + "ENDATA") == pytest.approx(
        23
    )


@pytest.mark.parametrize(
    ("kind", "width", "ends"),
    [("L", -4, (6, 10)), ("G", -4, (10, 14)), ("E", 4, (10, 14)), ("E", -4, (6, 10))],
)
def test_ranges(tmp_path, kind, width, ends):
    text = f"ROWS\n N f\n {kind} r\nCOLUMNS\n x f 1 r 1\n y f 1 r 1\n"
    text += f"RANGES\n s r {width}\nRHS\n b r 10\nENDATA"
    assert [optimum(tmp_path, f"OBJSENSE {s}\n{text}") for s in ("MIN", "MAX")] == pytest.approx(
        ends
    )


@pytest.mark.parametrize(
    "opening", ["* to be maximized\nNAME", "NAME LINDO GENERATED MPS FILE( MAX)"]
)
def test_a_mere_mention_of_maximising_is_warned_of(tmp_path, opening):
    with pytest.warns(UserWarning, match="line 1: .* so it is minimised"):
        assert optimum(
            tmp_path,
            f"{opening}\nROWS\n N f\n G r\nCOLUMNS\n x f 1 r 1\n y f 1 r 1\nRHS\n b r 2\nENDATA",
        ) == pytest.approx(2)


def test_a_repeated_entry_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="line 12: .* counts once"):
        assert optimum(tmp_path, MPS.replace("unused    9.0", "room 1")) == pytest.approx(23)


def test_a_dec_file_may_have_an_empty_block(tmp_path):
    text = DEC.replace("NBLOCKS 1", "NBLOCKS 2").replace("MASTER", "BLOCK 2\nMASTER")
    assert read(write(tmp_path, "small.dec", text)).problem.links == 1


def test_integers_need_relax(tmp_path):
    text = MPS.replace("\n    z ", "\n    m 'MARKER' 'INTORG'\n    z ")
    with pytest.raises(FormatError, match=r"such as 'z'.*--relax"):
        optimum(tmp_path, text)
    assert optimum(tmp_path, text, relax=True) == pytest.approx(23)


def test_a_dropped_entry_is_reported(tmp_path):
    with pytest.warns(UserWarning, match="1e-15"):
        optimum(tmp_path, MPS.replace("unused    9.0", "total 1e-15"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ENDATA", "", "truncated"),
        ("NAME ", "*SENSE:Minimize\nNAME ", "line 1: .* contradicts"),
        ("    MAX", " MAX\n MIN", "both MAX and MIN"),
        ("\n    MAX", " MAX MIN", "not a line of the OBJSENSE"),
        ("\n    MAX", "", "neither MAX nor MIN"),
        ("ENDATA", "QUADOBJ\n x y 1\n y x 1\nENDATA", "given twice.*QMATRIX"),
        ("ENDATA", "QSECTION gain\n x x 1\n x x 1\nENDATA", "given twice"),
        ("ENDATA", "QMATRIX\n x y 1\nENDATA", "must hold both triangles"),
        ("3.0    ", "3,0    ", "line 11: value must be a number.*decimal point"),
        ("rhs       total", "rhs       tatol", "line 18: row 'tatol' is not in"),
        ("bnd       z", "bnd       w", "line 22: column 'w' is not in"),
        ("FR bnd       y", "FR bnd       w", "line 23: column 'w' is not in"),
        ("x         gap ", "x         gain", "line 12: 'gain' is given two different values"),
        (" E  total", " E  gap", "line 8: row 'gap' is declared twice"),
        ("z         gain", "x         gain", "line 15: .* must stand together"),
        ("rhs       total", "two       total", "line 18: 'two' starts a second RHS set"),
        ("RANGES", "RANGE", "line 19: unknown section 'RANGE'"),
        ("RANGES", "SOS", "line 19: SOS is not supported"),
        (" UP ", " SC ", "line 22: a bound is"),
        ("5.0", "-5.0", "upper = -5, at 'z'"),
        (" FR bnd       y", " UP bnd       z 6", "duplicate.*'z'|'z'.*duplicate"),
        ("ENDATA", "ENDATA\nQUADOBJ\n x x 1", "follows ENDATA"),
        ("ENDATA", "QUADOBJ\n x y 1\n y x 2\nENDATA", "line 26: 'x' is given two"),
    ],
)
def test_faults_are_named(tmp_path, old, new, message):
    with pytest.raises(FormatError, match=message):
        optimum(tmp_path, MPS.replace(old, new))


def test_a_dec_file_gives_the_blocks(tmp_path):
    model = read(write(tmp_path, "small.mps"))
    assert "given 2 blocks" in model.describe() and model.problem.links == 1
    assert model.objective(interior_solve(model.problem)) == pytest.approx(23)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("gap", "gaps", "line 7: 'gaps' is no keyword or row"),
        ("total", "gap", "two places"),
        ("NBLOCKS 1", "NBLOCKS 2", "NBLOCKS is 2, but 1"),
        ("PRESOLVED\n0", "PRESOLVED\n1", "presolved"),
    ],
)
def test_faults_of_a_dec_file(tmp_path, old, new, message):
    with pytest.raises(FormatError, match=message):
        read(write(tmp_path, "small.dec", DEC.replace(old, new)))


def test_a_large_public_model_shows_its_blocks(data):
    problem = read(data / "mps" / "pds-06.mps.gz").problem
    assert sum(group.count for group in problem.blocks if group.rows) >= 11
    assert 0 < problem.links <= 696 and len(problem.blocks) <= 2


def test_small_models_of_similar_size_are_one_block_of_one_shape(tmp_path):
    def plants(count):
        rows = "".join(f" G r{i}\n" for i in range(count))
        columns = "".join(f" x{i} f 1 r{i} 1\n y{i} f 3 r{i} 2\n" for i in range(count))
        sides = "".join(f" b r{i} 1\n" for i in range(count))
        text = f"ROWS\n N f\n{rows}COLUMNS\n{columns}RHS\n{sides}ENDATA\n"
        return read(write(tmp_path, "model.mps", text))

    first, second = plants(17), plants(19)
    assert first.problem.shapes == second.problem.shapes == ((1, 40, 20),)
    solution = interior_solve(first.problem)
    assert first.objective(solution) == pytest.approx(17) and first.problem.links == 0
    assert len(first.table(solution)[1]) == 3 * 17 and "17 rows and 34 columns" in first.describe()


def test_trailing_comments_do_not_empty_the_model(data):
    model = read(data / "mps" / "comment.mps")
    assert model.objective(interior_solve(model.problem)) == pytest.approx(-4)
