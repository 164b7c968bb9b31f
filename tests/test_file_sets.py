"""Which files go together, what their columns mean, and what is too large to read."""

import gzip
import subprocess
import sys
import unicodedata

import numpy as np
import pytest
from interior import interior_solve
from program_files import CORE, DEC, MPS, STOCH, TIME

from jaxblock.io import FormatError, read
from jaxblock.models._support import memory

OTHER_CORE = CORE.replace("-3.0", "-30.")
NET = """<NUMBER OF NODES> 3\n<NUMBER OF LINKS> 2\n<END OF METADATA>
~ init_node term_node capacity length free_flow_time b power speed toll link_type ;
1 3 10 7 1 0.15 4 50 40 1 ;\n3 2 10 7 2 0.15 4 50 30 1 ;\n"""
TRIPS = "<NUMBER OF ZONES> 2\nOrigin 1\n2 : 5;\n"


def load(folder, files, **options):
    """Write the files, and read the first."""
    for name, text in files.items():
        raw = text.encode()
        (folder / name).write_bytes(gzip.compress(raw) if name.endswith(".gz") else raw)
    return read(folder / next(iter(files)), **options)


@pytest.mark.parametrize(
    "files",
    [
        {"a10.sto": STOCH, "a.cor": CORE, "a1.cor": OTHER_CORE},
        {"a-2.sto": STOCH, "a.cor": CORE, "a-2.mps": MPS},
        {"a-2.sto": STOCH, "a.cor": OTHER_CORE, "a-2.cor": CORE},
        {"a-2.sto": STOCH, "a.cor": OTHER_CORE, "a-2.mps": CORE, "a-2.tim": TIME},
        {"a.sto": STOCH, "a.mps": CORE},
        {"a.sto": STOCH, "a.cor": CORE, "a.cor.gz": CORE},
        {"a.cor": CORE, "a-1.sto": STOCH, "ab.sto": "x", "a2.sto": "x", "a2.cor": OTHER_CORE},
    ],
)
def test_the_right_core_is_found(tmp_path, files):
    model = load(tmp_path, files | {"a.tim": TIME})
    assert model.objective(interior_solve(model.problem)) == pytest.approx(-7.3)


@pytest.mark.parametrize(
    ("files", "role"),
    [
        ({"a.sto": STOCH, "a.tim": TIME, "a.core": OTHER_CORE, "a.cor": CORE}, "core"),
        ({"a.sto": STOCH, "a.tim": TIME, "a.cor.gz": OTHER_CORE, "a.cor": CORE}, "core"),
        ({"a.cor": CORE, "a.tim": TIME, "a.stoch": "x", "a.sto": STOCH}, "stoch"),
        ({"a.dec": DEC, "a.qps": "x", "a.mps": MPS}, "model"),
        ({"a_net.tntp": NET, "a_trips_am.tntp": "x", "a_trips_pm.tntp": TRIPS}, "trips"),
    ],
)
def test_of_two_candidates_one_must_be_named(tmp_path, files, role):
    with pytest.raises(FormatError, match=f"name one of its {role} files.*--companion {role}="):
        load(tmp_path, files)
    assert load(tmp_path, files, companions={role: tmp_path / list(files)[-1]}).describe()
    with pytest.raises(FormatError, match="'other' is none of them"):
        load(tmp_path, files, companions={"other": tmp_path / list(files)[-1]})


@pytest.mark.parametrize(
    "names",
    [
        ("City_net.tntp", "City_trips_am.tntp"),
        ("City_network_2016_01.tntp", "City_trips_2016_01.tntp"),
        ("net.tntp", "Trips.tntp"),
    ],
)
def test_names_of_public_networks(tmp_path, names):
    load(tmp_path, dict(zip(names, (NET, TRIPS), strict=True)))
    for name in names:
        assert "3 nodes, 2 links, 1 pair" in read(tmp_path / name).describe()


def test_any_names_will_do_when_the_trips_are_named(tmp_path):
    model = load(
        tmp_path, {"a.tntp": NET, "b.txt": TRIPS}, companions={"trips": tmp_path / "b.txt"}
    )
    assert "3 nodes, 2 links, 1 pair" in model.describe()


def link_costs(folder, old, new):
    assert old in NET
    return load(
        folder, {"a_net.tntp": NET.replace(old, new), "a_trips.tntp": TRIPS}, toll_factor=0.1
    ).cost


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("speed toll", "toll speed", [6, 7]),
        ("length free_flow_time", "Free Flow Time (min) Length (ft)", [11, 10]),
        ("~ init", "~ a remark\n~ init", [5, 5]),
        ("free_flow_time", "minutes", [5, 5]),
    ],
)
def test_link_columns_follow_the_header(tmp_path, old, new, expected):
    np.testing.assert_allclose(link_costs(tmp_path, old, new), expected)


def test_a_ninth_column_of_another_name_is_no_toll(tmp_path):
    with pytest.warns(UserWarning, match="no toll column"):
        np.testing.assert_allclose(link_costs(tmp_path, "toll", "critical_speed"), [1, 2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("speed toll", "toll", "names 9 columns, but the links have 10"),
        ("speed", "toll", "names a column twice"),
        ("<END", "<NUMBER OF NODES> 4\n<END", "two different values"),
    ],
)
def test_a_header_in_doubt_is_refused(tmp_path, old, new, message):
    with pytest.raises(FormatError, match=message):
        link_costs(tmp_path, old, new)


@pytest.mark.parametrize("index", ["", "Unnamed: 0", "index"])
def test_row_numbers_and_decomposed_labels(tmp_path, index):
    cells = [
        f"{r},{c},{i * j},0"
        for r, i in (("é", 1), ("b", 2), ("total", 3))
        for c, j in (("x", 1), ("y", 4), ("total", 5))
    ]
    cells[1] = unicodedata.normalize("NFD", cells[1])
    lines = [f"{index},r,c,value,protection", *(f"{k},{cell}" for k, cell in enumerate(cells))]
    plain = ["r,c,value,protection", *(cell.replace(cells[1][:2], "é") for cell in cells)]
    first, second = (load(tmp_path, {"t.csv": "\n".join(text) + "\n"}) for text in (lines, plain))
    assert first.describe() == second.describe()


@pytest.mark.parametrize(
    ("unit", "message"), [("\n", "nearly all empty"), ("* a remark\n", "expands")]
)
def test_an_archive_of_nothing_is_refused_at_once(tmp_path, unit, message):
    member = gzip.compress(unit.encode() * (10**7 // len(unit)))
    (tmp_path / "a.mps.gz").write_bytes(member * 100)
    with pytest.raises(FormatError, match=message):
        read(tmp_path / "a.mps.gz")


@pytest.mark.parametrize(
    "files",
    [
        {"a.dat-s": "1\n1\n14000\n1\n1 1 1 1 1\n"},
        {"a.nod": "250000000 2 1 0\n", "a.arc": "1 1 2 -1 1 -1 0\n", "a.sup": "1 -1 1\n2 -1 -1\n"},
    ],
)
def test_a_model_beyond_the_memory_is_refused_before_it_is_built(tmp_path, monkeypatch, files):
    monkeypatch.setattr(memory, "_memory_limit", lambda: 8e9)
    with pytest.raises(FormatError, match=r"out of memory.*8\.0 GB"):
        load(tmp_path, files)


def test_reading_imports_only_what_it_needs(tmp_path):
    (tmp_path / "a.mps").write_text(MPS)
    script = f"""
import sys, jaxblock
assert "jaxblock.models" not in sys.modules and {{"read", "stack", "models"}} <= set(dir(jaxblock))
import jaxblock.cli
jaxblock.read({str(tmp_path / "a.mps")!r})
assert not {{"highspy", "tqdm", "matplotlib", "jaxblock.plot"}} & set(sys.modules)
from jaxblock import *
from jaxblock.models import *
from jaxblock.models.two_stage import TwoStage
assert callable(jaxblock.models.two_stage) and stack is jaxblock.stack
"""
    child = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
