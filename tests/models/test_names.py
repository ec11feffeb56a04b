"""A user's model owns its names."""

import ast
import copy
import json
import pickle
import re
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.distributions import Gamma, Normal, constraints

import torchdhem as dh
from tests.support import ROOT, blobs
from torchdhem.constraints import GreaterThan
from torchdhem.data.layout import Layout
from torchdhem.ownership import PLAIN, RESERVED, SharedNames, is_built_in

# What each class read as `self.<name>` when it was first released. Add a class at its release,
# and never add to one: later members are read as `ours(self).<name>`.
FIRST_NAMES = json.loads(Path(__file__).with_name("first_names.json").read_text())
X = torch.tensor(blobs(90, d=1, k=2, gap=8.0)[0])


def reserved(cls):
    names = {name.removeprefix(RESERVED) for name in dir(cls) if name.startswith(RESERVED)}
    return {name for name in names if hasattr(cls, name)}


def model_classes(cls=SharedNames):
    return {
        c for sub in cls.__subclasses__() if is_built_in(sub) for c in {sub} | model_classes(sub)
    }


def collisions(source):
    """Where the source reads or sets a name on a model in a way that a user's name could meet."""
    classes = {cls.__name__: cls for cls in model_classes()}
    first = {name for names in FIRST_NAMES.values() for name in names}
    later = {n for name in FIRST_NAMES if name in classes for n in reserved(classes[name])} - first
    found = []
    for top in ast.parse(source).body:
        cls = classes.get(getattr(top, "name", None))
        for node in (n for n in ast.walk(top) if isinstance(n, ast.Attribute)):
            holder, name = ast.unparse(node.value), node.attr
            if holder == "self" and cls is not None and cls.__name__ in FIRST_NAMES:
                known = {n for base in cls.__mro__ for n in FIRST_NAMES.get(base.__name__, ())}
                safe = name in known | PLAIN or name.startswith(RESERVED)
                safe = safe or hasattr(nn.Module(), name)
            elif holder == "self":
                safe = cls is None or name not in reserved(dh.LatentModel)
            else:
                safe = name not in later or not re.fullmatch(r"(.*\.)?_?(model|owner|twin)", holder)
            found += [] if safe else [f"{holder}.{name} in line {node.lineno}"]
    return found


def test_the_package_reaches_its_later_names_through_ours():
    files = [path for path in (ROOT / "torchdhem").rglob("*.py") if path.parent.name != "sklearn"]
    assert {str(path): found for path in files if (found := collisions(path.read_text()))} == {}


@pytest.mark.parametrize(
    "source",
    [
        "def f(space): space.model.layout()",
        "class LatentModel:\n def f(self): self.offsets = 0",
        "class GaussianMixture:\n def f(self): self.marginal([0])",
    ],
)
def test_a_new_name_that_could_collide_is_found(source):
    assert len(collisions(source)) == 1


class Pair(dh.LatentModel):
    def __init__(self):
        super().__init__([GreaterThan("centres", -5.0)])
        self.register_constrained("centres", [-1.0, 6.0], constraints.real)

    def log_joint(self, x):
        return -(x - self.centres).square() / 2


def take(model, name, kind):
    if kind == "setting":
        setattr(model, name, 7)
    elif kind == "layer":
        setattr(model, name, nn.Identity())
    elif kind == "added layer":
        model.add_module(name, nn.Identity())
    elif kind == "buffer":
        model.register_buffer(name, torch.tensor(7.0))
    elif kind == "parameter":
        setattr(model, name, nn.Parameter(torch.tensor(7.0).double(), requires_grad=False))
    else:
        model.register_constrained(name, 7.0, constraints.real)
        getattr(model, f"raw_{name}").requires_grad_(False)


KINDS = ["setting", "layer", "added layer", "buffer", "parameter", "constrained"]


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_with_all_our_names_for_its_own(kind):
    model, names = Pair(), reserved(dh.LatentModel)
    assert {"parts", "layout", "natural", "feature_names", "embed", "_table_names"} < names
    for name in names:
        take(model, name, kind)
    model._theta = 7
    result = dh.fit(pickle.loads(pickle.dumps(model)), X)
    assert result.log_likelihood == pytest.approx(dh.fit(Pair(), X).log_likelihood)
    assert result.model(X).sum().item() == pytest.approx(result.log_likelihood)
    for value in (getattr(result.model, name) for name in {*names, "_theta"}):
        assert isinstance(value, nn.Identity) or value == 7


def refuse(self, *arguments):
    raise AssertionError("the package has called a method of the user's")


@pytest.mark.parametrize(
    ("family", "arguments", "options", "data"),
    [
        (dh.GaussianMixture, (2, 1), {"prior": "conjugate"}, X),
        (dh.GaussianMixture, (2, 1, "EEE"), {}, X),
        (dh.ZeroInflatedPoisson, (), {}, X[:, 0].abs().round()),
        (dh.Mixture, (Gamma,), {"concentration": [2.0, 9.0], "rate": [1.0, 1.0]}, X[:, 0].abs()),
    ],
)
def test_a_subclass_of_a_family_with_all_its_later_names(family, arguments, options, data):
    first = {name for base in family.__mro__ for name in FIRST_NAMES.get(base.__name__, ())}
    names = reserved(family) - first - {"estimates", "slots", "embed", "log_prob", "settings"}
    expected = dh.fit(family(*arguments, **options), data, init="quick").log_likelihood
    methods = type("Methods", (family,), dict.fromkeys(names, lambda self, a, b, c: refuse(self)))
    layers = type("Layers", (family,), {})(*arguments, **options)
    for name in names:
        take(layers, name, "layer")
    for model in (methods(*arguments, **options), layers):
        assert dh.fit(model, data, init="quick").log_likelihood == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("layout", lambda self: "grid"),
        ("layout", lambda self, width: refuse(self)),
        ("layout", property(refuse)),
        ("parts", lambda self, x: x.split(1)),
        ("parts", lambda self, survey: [survey]),
        ("ceilings", lambda self: {"centres": 3.0}),
        ("own_constraints", lambda self: ["positive"]),
        ("log_parameter_prior", lambda self, scale: refuse(self)),
        ("natural", refuse),
    ],
)
def test_a_method_that_does_not_fit_a_hook_is_the_user_s_own(name, method):
    model = type("Own", (Pair,), {name: method})()
    assert dh.fit(model, X).log_likelihood == pytest.approx(dh.fit(Pair(), X).log_likelihood)


def test_a_method_that_fits_a_hook_is_that_hook():
    class Hooks:
        def own_constraints(self):
            return [*super().own_constraints(), GreaterThan("centres", 1.0)]

        def layout(self):
            return Layout(least_rows=50)

    class Own(Hooks, Pair):
        pass

    assert dh.fit(Own(), X).model.centres.min().item() == pytest.approx(1, abs=1e-3)
    with pytest.raises(ValueError, match="50"):
        dh.fit(Own(), X[:20])
    with pytest.raises(AssertionError, match="called"):
        dh.fit(type("Refuses", (Pair,), {"parts": lambda self, survey: refuse(self)})(), X)


def test_a_mixin_after_the_base_class_keeps_its_names():
    class Drawing:
        def layout(self):
            return "grid"

    model = type("Own", (Pair, Drawing), {})()
    assert model.layout() == "grid" and dh.fit(model, X).converged


def test_feature_names_of_a_user_s_model_read_back_as_given():
    model = Pair()
    for value in (("a",), "a", {"a": 0}, None):
        model.feature_names = value
        assert copy.deepcopy(model).feature_names == value


class Noisy(dh.GaussianMixture):
    def log_joint(self, x):
        scale = (self.covariances + 0.3).sqrt()
        return self.weights.log() + Normal(self.means, scale).log_prob(x[:, None]).sum(-1)


@pytest.mark.parametrize("method", ["maximize", "statistics", "parts"])
def test_a_subclass_is_fitted_by_its_own_density_whatever_else_it_overrides(method):
    def inherited(self, *arguments):
        return getattr(dh.GaussianMixture, method)(self, *arguments)

    x = 2 * X
    result = dh.fit(type("Own", (Noisy,), {method: inherited})(2, 1, "diag"), x, init="quick")
    plain = dh.fit(dh.GaussianMixture(2, 1, "diag"), x, init="quick")
    assert result.log_likelihood == pytest.approx(result.model.log_prob(x).sum().item())
    assert torch.allclose(result.model.covariances + 0.3, plain.model.covariances, rtol=1e-3)


def test_a_16_bit_layer_is_found_whatever_its_name():
    class Own(Pair):
        def __init__(self):
            super().__init__()
            self.raw_net = nn.Linear(1, 2)

        def log_joint(self, x):
            return self.raw_net(x).log_softmax(-1)

    assert Own().bfloat16().log_prob(X.float()).abs().max() < 0.02
