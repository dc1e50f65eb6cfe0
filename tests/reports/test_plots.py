import numpy as np
import pytest

import qsweep
from qsweep.reports.plots import Choices, draw, picture_at
from qsweep.reports.plots.figures import figure_of
from qsweep.reports.plots.view import view_of
from studies import grid, queue, repairman


@pytest.fixture(scope="module")
def result():
    study = repairman(
        parameters={"users": 1, "a": 1, "b": 1, "work": "a * b"},
        sweep=grid(b=[1, 2, 3], users=range(12, 0, -1), a={"start": 0.1, "stop": 1, "num": 10}),
    )
    return qsweep.sweep(study)


def figure(result, **choices):
    return figure_of(view_of(result, Choices(**choices)))


def test_two_long_axes_make_a_heat_map(result):
    picture = figure(result)
    axes, bar = picture.axes
    assert (axes.get_xlabel(), axes.get_ylabel(), bar.get_ylabel()) == (
        "users",
        "a",
        "response time",
    )
    assert picture.get_suptitle() == "b = 2"
    expected = result["response_time"].sel(b=2).sortby("users").squeeze().T
    np.testing.assert_array_equal(axes.collections[0].get_array(), expected)


def test_a_short_axis_makes_lines(result):
    picture = figure(result, at={"users": "5"})
    assert [text.get_text() for text in picture.legends[0].texts] == ["1", "2", "3"]
    expected = result["response_time"].sel(users=5, b=3).squeeze()
    np.testing.assert_array_equal(picture.axes[0].lines[2].get_ydata(), expected)


def test_stations_are_lines_or_panels(result):
    lines = figure(result, metric="queue_length", at={"a": "0.1", "b": "1"}).axes[0].lines
    assert [line.get_label() for line in lines] == ["think", "cpu"]
    panels = figure(result, metric="queue_length", x="a", by="users").axes
    assert [panel.get_title() for panel in panels] == ["think", "cpu"]


@pytest.mark.parametrize(
    "choices",
    [
        {"metric": "speed"},
        {"x": "work"},
        {"x": "a", "y": "a"},
        {"at": {"a": "x"}},
        {"at": {"c": "1"}},
    ],
)
def test_bad_choices(result, choices):
    with pytest.raises(qsweep.StudyError):
        figure(result, **choices)


def sample(*names):
    return {"sample": {"points": 8, "over": {name: {"min": 0, "max": 2} for name in names}}}


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize(
    "sweep",
    [{}, grid(rate=[3]), grid(kind=["ps", "delay"]), sample("rate"), sample("rate", "other")],
)
def test_any_result_can_be_drawn(tmp_path, sweep, log):
    parameters = {"rate": 0.5, "other": 1, "kind": "ps"}
    study = queue({"discipline": "$kind"}, parameters=parameters, sweep=sweep, title="$5 or $^")
    draw(qsweep.sweep(study), picture_at(tmp_path / "a.svg", False), Choices(log=log))
    assert "response time" in (tmp_path / "a.svg").read_text()


def test_a_legend_keeps_every_name_and_a_long_title_fits():
    study = repairman(title="a long title " * 20, sweep=grid(users=[1, 2]))
    study["stations"]["_db"] = {"service_time": 1}
    study["classes"]["jobs"]["visits"]["_db"] = 1
    figure = figure_of(view_of(qsweep.sweep(study), Choices("queue_length")))
    assert "_db" in [each.get_text() for each in figure.legends[0].get_texts()]
    figure.draw_without_rendering()
    assert figure.texts[0].get_window_extent().width < figure.bbox.width
