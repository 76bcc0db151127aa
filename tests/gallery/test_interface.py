import dataclasses

import numpy as np
import pytest

from ipde_sparse import ProblemError, Theta, gallery


@pytest.mark.parametrize("name", gallery.names())
def test_every_example_is_complete(name):
    example = gallery.get(name)
    assert example.name == name and name in repr(example)
    assert example.summary and "\n" not in example.summary
    assert len(example.at) == len(example.grid.axes)
    assert (example.horizon is None) == (example.steps is None)
    assert (example.reference is None) == (example.source is None)


def test_an_example_is_frozen_and_shares_nothing():
    example = gallery.get("merton-put")
    with pytest.raises(dataclasses.FrozenInstanceError):
        example.steps = 3
    example.options["order"] = 1
    assert "order" not in gallery.get("merton-put").options


def test_another_resolution_keeps_the_box_and_the_grading():
    usual, other = gallery.get("heston-american-put"), gallery.get("heston-american-put", nodes=(31, 11), steps=5)
    for old, new in zip(usual.grid.axes, other.grid.axes, strict=True):
        np.testing.assert_allclose(new, old[::2], atol=1e-14)
    np.testing.assert_allclose(other.steps, 0.25 * np.linspace(0, 1, 6) ** 2, atol=1e-14)
    assert gallery.get("spread", nodes=9).grid.shape == (9, 9)
    assert gallery.get("spread", steps=[0, 0.1, 1]).steps.tolist() == [0, 0.1, 1]


def test_overrides_replace_the_options():
    example = gallery.get("merton-put", nodes=51, steps=4)
    assert not example.solve().monotone
    assert example.solve(stepping=Theta()).monotone
    assert [row.steps for row in example.converge(levels=3, steps=3).rows] == [3, 6, 12]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("uncertain_mertn", {}, "Did you mean 'uncertain-merton'"),
        ("heston", {}, "'heston-call' or 'heston-american-put'"),
        (7, {}, "It has uncertain-merton, "),
        ("spread", {"nodes": (5, 5, 5)}, "each of the 2 axes"),
        ("merton-put", {"nodes": 2}, "at least 3"),
        ("merton-put", {"nodes": 10.5}, "whole number"),
        ("merton-put", {"steps": 0}, "positive integer"),
        ("disc-exit", {"steps": 5}, "stationary"),
    ],
)
def test_bad_requests_say_what_to_change(name, options, message):
    with pytest.raises(ProblemError, match=message):
        gallery.get(name, **options)
