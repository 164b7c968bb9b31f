import numpy as np
import pytest
from interior import interior_solve
from program_files import CORE, STOCH, TIME, write

from jaxblock.io import FormatError, read


def load(tmp_path, body, **options):
    return read(write(tmp_path, "news.sto", f"STOCH\n{body}\nENDATA\n"), **options)


def optimum(model):
    return model.objective(interior_solve(model.problem))


def news_vendor(demand, probabilities, price=3.0, crop=1.0, cost=1.0):
    """The least expected cost, by trying every order at which the slope changes."""
    orders = [0, 10, *np.minimum(np.divide(demand, crop), 10)]
    return min(
        cost * x - np.dot(probabilities, price * np.minimum(crop * x, demand)) for x in orders
    )


@pytest.mark.parametrize("name", ["news.cor", "news.tim", "news.sto"])
def test_any_of_the_three_files_reads_the_model(tmp_path, name):
    model = read(write(tmp_path, name))
    solution = interior_solve(model.problem)
    assert model.objective(solution) == pytest.approx(-7.3)
    _, rows = model.table(solution)
    assert [row[:3] for row in rows[:2]] == [("", 1, "buy"), ("1", pytest.approx(0.3), "sell")]
    np.testing.assert_allclose([row[3] for row in rows], [5, 2, 5, 5], atol=1e-6)


HALVES, QUARTERS = [0.5, 0.5], [0.25] * 4


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("INDEP DISCRETE\n RHS demand 2 .5\n RHS demand 8 .5", news_vendor([2, 8], HALVES)),
        ("INDEP DISCRETE ADD\n B demand -3 .5\n B demand 3 .5", news_vendor([2, 8], HALVES)),
        ("INDEP DISCRETE MULTIPLY\n B demand .4 .5\n B demand 1 .5", news_vendor([2, 5], HALVES)),
        ("INDEP\n UP b sell 2 TWO .5\n UP b sell 4 TWO .5", news_vendor([2, 4], HALVES)),
        ("INDEP\n buy cost 1 .5\n buy cost 3 .5", news_vendor([5], [1], cost=2)),
        ("INDEP\n B cost 1 .5\n B cost 3 .5", news_vendor([5], [1]) - 2),
        ("INDEP\n buy demand 1 1", -5),  # an entry that the core lacks: buy + sell <= 5
        (
            "INDEP\n B demand 2 .5\n B demand 8 .5\n sell cost -1 .5\n sell cost -6 .5",
            news_vendor([2, 2, 8, 8], QUARTERS, price=np.array([1, 6, 1, 6])),
        ),
        (
            "BLOCKS\n BL a TWO .5\n B demand 4\n buy stock -.5\n BL a TWO .5\n buy stock -2",
            news_vendor([4, 4], HALVES, crop=np.array([0.5, 2])),
        ),
        (
            "SCENARIOS\n SC a ROOT .25 TWO\n B demand 9\n SC b a .25 TWO\n sell cost -9\n"
            " SC c 'ROOT' .5 TWO\n sell cost -2 stock 1",
            news_vendor([9, 9, 5], [0.25, 0.25, 0.5], price=np.array([3, 9, 2])),
        ),
    ],
)
def test_what_can_be_random(tmp_path, body, expected):
    assert optimum(load(tmp_path, body, inherit="parent")) == pytest.approx(expected)


def test_a_range_moves_with_its_right_side(tmp_path):
    core = CORE.replace("ENDATA", "RANGES\n r demand 1\nENDATA")
    # Selling at least 7 in the last scenario forces an order of 7.
    assert optimum(read(write(tmp_path, "news.cor", core))) == pytest.approx(7 - 3 * 4.7)


def test_maximisation(tmp_path):
    core = CORE.replace("ROWS", "OBJSENSE MAX\nROWS").replace("cost      1", "cost -1")
    assert optimum(read(write(tmp_path, "news.cor", core.replace("-3", "3")))) == pytest.approx(7.3)


def test_the_first_stage_may_start_at_the_objective(tmp_path):
    model = read(write(tmp_path, "news.tim", TIME.replace("budget", "cost")))
    assert optimum(model) == pytest.approx(-7.3)


def test_sampling_is_seeded_and_reported(tmp_path):
    first, again, other = (
        load(tmp_path, "INDEP UNIFORM\n B demand 0 9", scenarios=400, seed=s) for s in (1, 1, 2)
    )
    assert "400 draws from a continuous distribution, with seed 1" in first.describe()
    assert optimum(first) == optimum(again) != optimum(other)
    assert optimum(first) == pytest.approx(-6, abs=0.6)  # order 6 and sell 4 on average


def test_a_normal_law_is_given_by_its_variance(tmp_path):
    model = load(tmp_path, "INDEP NORMAL\n B demand 50 4", scenarios=2000)
    demand = np.asarray(model.problem.blocks[1].b.upper)[:, 1]
    assert (demand.mean(), demand.std()) == pytest.approx((50, 2), abs=0.15)


def test_too_many_scenarios_are_sampled_with_their_probabilities(tmp_path):
    rare = "".join(f" B demand {k / 1000} .00001\n" for k in range(5000))
    body = f"INDEP\n{rare} B demand 7 .95\n sell cost -3 .5\n sell cost -4 .5"
    model = load(tmp_path, body)
    assert "200 draws from 10,002" in model.describe()
    assert np.sort(model.probabilities)[-2:].sum() == pytest.approx(0.95, abs=0.04)
    assert "draws" not in read(write(tmp_path, "news.sto"), scenarios=3).describe()


def test_an_infeasible_scenario_is_named(tmp_path):
    model = load(tmp_path, "SCENARIOS\n SC good ROOT .5 TWO\n SC bad ROOT .5 TWO\n B demand -1")
    assert model.diagnose(interior_solve(model.problem)).split(" in ")[1].startswith("scenario bad")


def test_one_core_serves_several_stochastic_files(tmp_path):
    write(tmp_path, "news.sto").rename(tmp_path / "news-3.sto")
    assert optimum(read(tmp_path / "news.cor")) == pytest.approx(-7.3)
    (tmp_path / "news_b.sto").write_text(STOCH)
    assert optimum(read(tmp_path / "news_b.sto")) == pytest.approx(-7.3)
    with pytest.raises(FormatError, match=r"name one of .*news-3\.sto, news_b\.sto"):
        read(tmp_path / "news.cor")


@pytest.mark.parametrize("name", ["news.cor", "news.tim", "news.sto"])
def test_a_missing_companion_is_named(tmp_path, name):
    write(tmp_path, name).unlink()
    with pytest.raises(FormatError, match=f"{name} is missing"):
        read(next(tmp_path.glob("news.*")))


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("news.tim", "ENDATA", " sell demand THREE\nENDATA", "must follow the order"),
        ("news.tim", "sell", "sale", "line 4: 'sale' is not in the core file"),
        ("news.tim", "stock", "demand", "row 'stock' holds second-stage column 'sell'"),
        ("news.tim", "PERIODS", "PERIODS EXPLICIT", "IMPLICIT"),
        ("news.sto", "0.4", "0.3", "line 3: the probabilities of 'B demand' add up to 0.9"),
        ("news.sto", "0.4", "-0.4", "line 4: a probability must be from 0 to 1"),
        ("news.sto", "B    ", "sel  ", "line 3: 'sel' is not a column or the right-hand side"),
        ("news.sto", "demand", "budget", "'budget' is in the first stage"),
        ("news.sto", "DISCRETE", "GAMMA", "'GAMMA' is not supported"),
        ("news.sto", "ENDATA", "BLOCKS\n BL a TWO 1\n B demand 1\nENDATA", "another distribution"),
        ("news.sto", "ENDATA", "SCENARIOS\n SC a b 1 TWO\nENDATA", "the parent 'b'"),
        ("news.sto", "ENDATA", "BLOCKS\n B stock 1\nENDATA", "must follow a BL"),
        ("news.sto", "ENDATA", " UP b sell -1 1\nENDATA", "bounds of column 'sell' cross"),
        ("news.cor", "ENDATA", "BOUNDS\n UI b buy 1e30\nENDATA", "--relax"),
    ],
)
def test_faults_are_named(tmp_path, name, old, new, message):
    text = {"news.cor": CORE, "news.tim": TIME, "news.sto": STOCH}[name]
    with pytest.raises(FormatError, match=message):
        read(write(tmp_path, name, text.replace(old, new)))


def test_absurd_samples_are_refused(tmp_path):
    with pytest.raises(FormatError, match="limit"):
        load(tmp_path, "INDEP UNIFORM\n B demand 0 9", scenarios=10**12)
    with pytest.raises(ValueError, match="scenarios must be"):
        read(write(tmp_path, "news.sto"), scenarios=0)
