"""What holds for all of the MPS, SMPS and SDPA readers."""

import bz2
import csv
import gzip
import random
import re

import jax
import numpy as np
import pytest
from interior import interior_solve
from program_files import FILES, write

import jaxblock as jb
from jaxblock.io import FormatError, read

SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "tabs": lambda text: re.sub(" +", "\t", text).encode(),
    "blank lines": lambda text: text.replace("\n", " \n\n").encode(),
    "indented": lambda text: re.sub("(?m)^", "  ", text).encode(),
    "lower case": lambda text: text.lower().encode(),
    "upper case": lambda text: text.upper().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
}


@pytest.mark.parametrize("name", ["small.mps", "news.sto", "small.dat-s"])
@pytest.mark.parametrize("way", SAVED)
def test_the_way_of_saving_changes_nothing(tmp_path, name, way):
    clean = jax.tree.leaves(read(write(tmp_path, name)).problem)
    for other, text in FILES.items():
        (tmp_path / other).write_bytes(SAVED[way](text))
    for got, expected in zip(jax.tree.leaves(read(tmp_path / name).problem), clean, strict=True):
        np.testing.assert_array_equal(got, expected)


@pytest.mark.parametrize("name", ["small.mps", "news.cor", "news.tim", "news.sto"])
def test_every_truncation_is_refused(tmp_path, name):
    path = write(tmp_path, name)
    for length in range(len(FILES[name]) - 1):
        path.write_text(FILES[name][:length])
        with pytest.raises(FormatError):
            read(path)


ODD = ["", "\n", "0", "-1", "1e30", "-1e30", "1e308", "inf", "nan", "9" * 30, "x", "*", "$", "é"]
ODD += ["BL", "SC", "UP", "RHS", "\nBLOCKS\n", "\nSCENARIOS\n", "\nQUADOBJ\n", "\nINDEP NORMAL\n"]


def mutated(text, rng):
    parts = re.split(r"(\s+)", text) if rng.random() < 0.7 else text.splitlines(keepends=True)
    for _ in range(rng.randint(1, 2)):
        parts[rng.randrange(len(parts))] = rng.choice(rng.choice([ODD, parts]))
    return "".join(parts)


@pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("name", FILES)
def test_fuzzing_gives_only_clear_errors(tmp_path, name):
    path, rng, refused = write(tmp_path, name), random.Random(0), 0
    for _ in range(200):
        path.write_text(mutated(FILES[name], rng))
        try:
            assert read(path).describe()
        except FormatError as error:
            assert error.file.startswith(str(tmp_path)) and len(error.cause) < 200
            refused += 1
    assert 50 < refused < 200


@pytest.mark.parametrize(
    "name",
    [
        *("mps/" + name for name in ("boeing2.mps", "e226.mps", "ship04s.mps", "galenet.mps")),
        *("mps/" + name for name in ("gap84.mps", "retail3.mps", "HS21.qps", "CVXQP1_S.qps")),
        *("smps/lands/lands-blocks.sto", "smps/assets/assets-small.sto", "sdpa/truss3.dat-s"),
    ],
)
def test_public_files_are_formulated_right(data, name):
    with open(data / "reference.csv") as file:
        row = next(row for row in csv.DictReader(file) if row["file"] == name)
    model = read(data / name, **({"relax": True} if row["options"] else {}))
    solution = interior_solve(model.problem)
    assert model.status(solution).name.lower() == row["status"]
    if row["objective"]:
        assert model.objective(solution) == pytest.approx(float(row["objective"]), rel=1e-6)


@pytest.mark.slow
def test_a_ray_with_entries_of_very_different_sizes_is_found(data):
    model = read(data / "mps/gas11.mps")
    assert model.status(jb.solve(model.problem)) == jb.Status.DUAL_INFEASIBLE
