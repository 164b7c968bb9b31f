"""The flow, TNTP, Mnetgen and table readers, and the text layer under all readers."""

import bz2
import gzip
import lzma
import random
import re
import warnings

import jax
import numpy as np
import pytest
from network_samples import FLOW, MNETGEN, SAMPLES, TABLE, TNTP, edited, write
from numpy.testing import assert_allclose

import jaxblock as jb
from jaxblock.io import FormatError, text

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
each_sample = pytest.mark.parametrize("files", SAMPLES.values(), ids=SAMPLES)


def content(path):
    model = jb.read(path)
    return model.describe(), [np.asarray(a).tolist() for a in jax.tree.leaves(model.problem)]


def test_flow_file(tmp_path):
    path = write(tmp_path, FLOW)
    model = jb.read(path)
    assert_allclose([model.cost, model.capacity], [[1.5, 1, 7], [4, np.inf, 10]])
    assert_allclose(model.problem.blocks[1].b, [[6, 0, -6], [0, 1, -1]])
    assert_allclose(jb.read(path, objective="kleinrock").cost, [1 / 4, 0, 1 / 10])


def test_tntp_files(tmp_path):
    path = write(tmp_path, TNTP)
    model = jb.read(path, toll_factor=0.02, distance_factor=0.5)
    assert_allclose(model.cost, [2.5 + 1 + 2, 1.5, 2])
    assert_allclose(model.demand, [2, 30.5])
    assert model.network.is_zone.tolist() == [True, True, False]
    assert_allclose(model.network.coordinates, [[0, 0], [2, 0], [1, 1.5]])
    tagged = edited(TNTP, "<FIRST", "<TOLL FACTOR> 0.1\n<DISTANCE FACTOR> 1\n<FIRST")
    assert_allclose(jb.read(write(tmp_path, tagged)).cost, [2.5 + 5 + 4, 2, 3])


def test_mnetgen_files_solve_and_explain_infeasibility(tmp_path):
    model = jb.read(write(tmp_path, MNETGEN))
    solution = jb.solve(model.problem, tol=1e-8)
    assert model.objective(solution) == pytest.approx(5 * 2 + 2 * 5)
    expected = [[1, 1, 2, 1, 2], [1, 1, 2, 2, 3], [2, 2, 3, 1, 2], [2, 2, 3, 2, 3]]
    expected += [[3, 1, 3, 1, 2], [3, 1, 3, 2, 0]]
    assert_allclose(list(model.table(solution)[1]), expected, atol=1e-5)

    model = jb.read(write(tmp_path, {**MNETGEN, "m.mut": "1 0.5\n"}))
    message = model.diagnose(jb.solve(model.problem, tol=1e-8))
    assert re.search(r"commodities 2 cannot .* arcs 1 -> 2 \(0.5\)", message)


def test_table_file(tmp_path):
    model = jb.read(write(tmp_path, TABLE), objective="l1")
    assert model.describe() == "l1 table protection: 2 x 2 cells, 2 sensitive, free margins"
    box = model.problem.blocks[0].domain
    assert_allclose(box.lower, [[-1200.5, -20, -1220.5], [-30, 0, 2]])
    assert_allclose(box.upper, [[-4, np.inf, np.inf], [np.inf, 0, np.inf]])


SAVED_AS = {
    "bom": (lambda s: s.encode("utf-8-sig"), ""),
    "utf16": (lambda s: s.encode("utf-16"), ""),
    "utf16-unmarked": (lambda s: s.encode("utf-16-be"), ""),
    "crlf": (lambda s: s.replace("\n", "\r\n").encode(), ""),
    "cr": (lambda s: s.replace("\n", "\r").encode(), ""),
    "blank-lines": (lambda s: ("\n" + s.replace("\n", " \n\n")).encode(), ""),
    "tabs": (lambda s: re.sub("[ ,]", "\t", s).encode(), ""),
    "case": (lambda s: s.swapcase().encode(), ""),
    "gz": (lambda s: gzip.compress(s.encode()), ".gz"),
    "bz2": (lambda s: bz2.compress(s.encode()), ".bz2"),
    "xz": (lambda s: lzma.compress(s.encode()), ".XZ"),
}


@each_sample
@pytest.mark.parametrize("way", SAVED_AS.values(), ids=SAVED_AS)
def test_ways_of_saving_give_the_same_model(tmp_path, files, way):
    assert content(write(tmp_path / "a", files, *way)) == content(write(tmp_path / "b", files))


@pytest.mark.parametrize(
    "restyle",
    [
        lambda s: s.replace(",", ";").replace(".", ","),
        lambda s: re.sub(r"1(2\d\d),5", r"1.\1,5", s.replace(",", ";").replace(".", ",")),
        lambda s: re.sub(r"1(2\d\d)\.5", r'"1,\1.5"', s),
        lambda s: re.sub(r"1(2\d\d)\.5", "1\N{NO-BREAK SPACE}\\1.5", s),
        lambda s: "Turnover, by region\n,,,\n" + s.replace("\n", ",\n"),
        lambda s: s.replace(",0\n", ",\n").replace(",", ", "),
    ],
)
def test_spreadsheet_styles_give_the_same_table(tmp_path, restyle):
    path = write(tmp_path / "a", {"t.csv": restyle(TABLE["t.csv"])})
    assert content(path) == content(write(tmp_path / "b", TABLE))


@each_sample
def test_any_file_of_a_set_may_be_named_in_any_case(tmp_path, files):
    expected = content(write(tmp_path / "a", files))
    write(tmp_path / "b", {name.upper(): s for name, s in files.items()})
    assert all(content(tmp_path / "b" / name.upper()) == expected for name in files)


@pytest.mark.parametrize("files", [TNTP, TABLE])
def test_the_content_tells_the_format(tmp_path, files):
    renamed = {name.split(".")[0] + ".txt": s for name, s in files.items()}
    assert content(write(tmp_path / "a", renamed)) == content(write(tmp_path / "b", files))


@pytest.mark.parametrize(
    ("files", "old", "new", "message"),
    [
        (FLOW, "1.5", "1,5", "net, line 4: cost must be a number, not '1,5'"),
        (FLOW, "1.5", "nan", "line 4: cost must be a number"),
        (FLOW, "1.5", "1_5", "line 4: cost must be a number"),
        (FLOW, "1.5", "1e999", "line 4: cost must be finite"),
        (FLOW, "1 3 6", "1 4 6", "line 7: destination 4 must lie between 1 and 3"),
        (FLOW, "1 3 6", "1 3 -6", "line 7: demand -6.0 must not be negative"),
        (FLOW, "1 3 6", "1.5 3 6", "line 7: origin must be a whole number"),
        (FLOW, "3\n3\n2\n", "3 2 3\n", "line 4: expected 3 fields"),
        (FLOW, "3\n3\n2\n", "3 999999999999 2\n", "promises 999999999999 arcs"),
        (FLOW, "3\n3\n2\n", "3 3 1e30\n", "number of pairs is too large"),
        (FLOW, "1.5", "\0", "line 4: not a text file"),
        (TNTP, "LINKS> 3", "LINKS> 4", "net.tntp, line 4: <NUMBER OF LINKS> is 4, but 3"),
        (TNTP, "<NUMBER OF NODES> 3\n", "", "<NUMBER OF NODES> is missing"),
        (TNTP, "NODES> 3", "NODES> 2", "line 10: tail 3 must lie between 1 and 2"),
        (TNTP, "\t2.5", "\t", "line 8: the field for the free-flow time is empty"),
        (TNTP, "\t2.5", "", "line 8: 9 fields, where most links have 10"),
        (TNTP, "\t2.5", "\t-2.5", "line 8: free-flow time -2.5 must not be negative"),
        (TNTP, "30.5", "30", "trips.tntp, line 2: <TOTAL OD FLOW> is 32.5, but .* 32"),
        (TNTP, "2 : 30.5", "3 : 30.5", "destination 3 must lie between 1 and 2"),
        (TNTP, "2 : 30.5", "1 : 30.5", "origin 1, destination 1 is already on line 8"),
        (TNTP, "2 : 30.5", "2 30.5", "line 8: expected 'DESTINATION : DEMAND;'"),
        (MNETGEN, "2\n3\n3\n1\n", "2 3 4 1\n", "m.arc: it lists 3 arcs, but m.nod promises 4"),
        (MNETGEN, "2\n3\n3\n1\n", "2 3 3 9999999999\n", "m.mut: it lists 1 pointers"),
        (MNETGEN, "2\n3\n3\n1\n", "9999999999 3 3 1\n", "m.nod: .* exceed the limit"),
        (MNETGEN, "2\n3\n3\n1\n", "3 3 3 1\n", "m.sup: .* only 2 of the 3 commodities"),
        (MNETGEN, "3 1 3 2 9", "3 1 3 1 9", "line 4: arc 3, commodity 1 is already on line 3"),
        (MNETGEN, "3 1 3 2 9", "3 1 3 -1 9", "line 3: arc 3 is also listed for all"),
        (MNETGEN, "3 2 -3", "3 2 -2", "commodity 2 add up to 1, not to 0"),
        (TABLE, "Süd,b,20,0\n", "", r"the cell \('Süd', 'b'\) is missing"),
        (TABLE, "\ntotal,", "\nall,", "the column 'region' never holds total"),
        (TABLE, "Süd,b,20", "Süd,a,20", "line 3: this cell is already on line 2"),
        (TABLE, "Süd,b,20", "Süd,b,21", "line 4: the total is 1220.5, but .* 1221.5"),
        (TABLE, "Süd,b,20", 'Süd,b,"2,0"', "line 3: .* does not fit the file's decimal mark"),
        (TABLE, "Süd,b,20,0", "Süd,b,20", "line 3: 3 fields"),
        (TABLE, "b,0,0", "b,0,1", "line 6: the cell is zero"),
        (TABLE, "protection", "level", "no header with the columns value and protection"),
    ],
)
def test_faults_are_pointed_at(tmp_path, files, old, new, message):
    with pytest.raises(FormatError, match=message):
        jb.read(write(tmp_path, edited(files, old, new)))


def test_an_ambiguous_separator_is_not_guessed(tmp_path):
    table = re.sub(r"1(2\d\d)\.5", r"1.\1", TABLE["t.csv"]).replace(",", ";")
    with pytest.raises(FormatError, match=r"line 2: value '1\.200' may hold a decimal mark or"):
        jb.read(write(tmp_path, {"t.csv": table}))


@pytest.mark.parametrize(
    ("files", "old", "new", "message"),
    [
        (TNTP, "\t10\t4\t2.5", "\t0\t4\t", "line 8: .* closes this link"),
        (TNTP, "\t2.5", "\tinf", "line 8: .* closes this link"),
        (TNTP, "32.5", "32.501", "add up to 32.5"),
        (TNTP, "2\n<TOTAL", "3\n<TOTAL", "<NUMBER OF ZONES> is 2, but town_trips.tntp says 3"),
        (TNTP, "3 1 1.5 ;\n", "", "node 3 has no position"),
    ],
)
def test_oddities_are_read_with_a_warning(tmp_path, files, old, new, message):
    with pytest.warns(UserWarning, match=message):
        jb.read(write(tmp_path, edited(files, old, new)))


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 2: not UTF-8"):
        assert "Süd" in text.read_text(write(tmp_path, TABLE, lambda s: s.encode("cp1252")))


def test_unusable_files_and_options(tmp_path, monkeypatch):
    def refused(path, message, **options):
        with pytest.raises(FormatError, match=message):
            jb.read(path, **options)

    refused(tmp_path / "absent", "no such file")
    refused(tmp_path, "not a file")
    refused(write(tmp_path, {"blank": " \n"}), "empty")
    refused(write(tmp_path, {"letter": "Dear all\n"}), "unknown format")
    refused(write(tmp_path, {"m.nod": MNETGEN["m.nod"]}), "companion file m.arc is missing")
    refused(write(tmp_path, {"town.tntp": "x"}), "must be named NAME_net.tntp")
    refused(write(tmp_path, FLOW, lambda s: gzip.compress(s.encode())[:-9]), "truncated archive")
    refused(write(tmp_path, FLOW), "relax does not apply to the flow format", relax=True)
    refused(write(tmp_path, FLOW), "one of linear, quadratic, kleinrock", objective="l1")
    monkeypatch.setattr(text, "MAX_BYTES", 1000)
    refused(write(tmp_path, FLOW, lambda s: gzip.compress(100 * s.encode())), "limit of 1,000")


@each_sample
def test_no_truncation_changes_the_model_silently(tmp_path, files):
    path = write(tmp_path, files)
    expected = content(path)
    for name, whole in files.items():
        # Mnetgen counts arcs, not lines, so a lost last line is a commodity that lacks an arc.
        unseen = len(whole) - len("3 1 3 2 9 2 0\n") if name == "m.arc" else None
        for size in set(range(len(whole))) - {unseen}:
            write(tmp_path, {**files, name: whole[:size]})
            try:
                assert content(path) == expected
            except (FormatError, UserWarning):
                continue


@each_sample
def test_fuzzed_files_give_a_model_or_a_format_error(tmp_path, files):
    junk = ["", "0", "-1", "2", "1e308", "9" * 15, "inf", "nan", "x", ":", ";", ",", '"', "<", "\n"]
    rng, refused = random.Random(0), 0
    for _ in range(300):
        name = rng.choice(list(files))
        parts = re.split(r"([\s,]+)", files[name])
        for _ in range(rng.randint(1, 3)):
            parts[rng.randrange(len(parts))] = rng.choice(rng.choice([junk, parts]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                jb.read(write(tmp_path, {**files, name: "".join(parts)}))
            except FormatError as error:
                assert str(error).startswith(str(tmp_path)) and error.cause
                refused += 1
    assert 0 < refused < 300
