"""Selection among many candidates, most of which get only a rough fit."""

import dataclasses

import numpy as np
import pytest

import torchdhem as dh
from tests.support import blobs
from torchdhem.parameters.structures import STRUCTURES

X = blobs(120, k=2, gap=6.0)[0]


def test_the_winner_of_many_has_its_own_full_fit():
    models = [dh.GaussianMixture(1, 2, name) for name in STRUCTURES]
    models += [dh.GaussianMixture(2, 2, name) for name in ("EII", "EEE", "VVV")]
    chosen = dh.select(models, X)
    alone = [dh.fit(dh.GaussianMixture(2, 2, m.covariance), X).bic for m in models[14:]]
    assert chosen.best.bic == pytest.approx(min(alone), abs=1e-6)
    assert [result.model for result in chosen.results] == models
    assert chosen.rough and max(chosen.rough) < 14
    assert str(chosen).count("one start") == len(chosen.rough)


def test_a_large_gain_from_a_search_brings_more_candidates_within_reach(monkeypatch):
    result, searched = dh.fit(dh.PoissonMixture(1), [1, 2, 3]), []

    def select(gains, **options):
        """Candidate i has a rough log-likelihood of −i, and its gain above that in a full fit."""
        models = [dh.PoissonMixture(1) for _ in range(30)]
        models[29].assign(rates=[3.3])

        def fit(model, data, init="auto", **_):
            i = models.index(model)
            searched.extend([i] * (init == "auto"))
            reached = gains.get(i, 0) * (init == "auto") - i
            return dataclasses.replace(result, model=model, log_likelihood=reached)

        monkeypatch.setattr("torchdhem.inference.selection.fit", fit)
        searched.clear()
        return models.index(dh.select(models, None, **options).best.model)

    assert select({}) == 0 and searched == [*range(8), 29]  # an assigned start is not overwritten
    assert select({12: 12.5}) == 0
    assert select({7: 6.2, 12: 12.5}) == 12 and searched == [*range(25), 29]
    assert select({20: 40.0}, init="auto") == 20 and searched == [*range(30)]


def test_callbacks_from_a_generator_serve_every_candidate():
    seen = set()
    callbacks = (f for f in [lambda model, step: seen.add(model.n_components)])
    dh.select([dh.GaussianMixture(k, 2) for k in (1, 2)], X, init="quick", callbacks=callbacks)
    assert seen == {1, 2}


def test_of_models_with_the_same_held_out_likelihood_the_smallest_wins():
    """Two components that are tied are one."""
    x = np.random.default_rng(0).poisson(4.0, 300)
    models = [dh.PoissonMixture(2, [dh.constraints.Tied("rates")]), dh.PoissonMixture(1)]
    selection = dh.select(models, x[:200], "validation", validation=x[200:])
    assert selection.best.model is models[1]
