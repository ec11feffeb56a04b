"""Write fixtures.zip and interface.json. To be run on release 0.1.0, commit f5a1bff, only.

Copy this folder into a checkout of that commit, and there run

    python -m tests.release.make_fixtures

Fixtures from later code would prove nothing: when a test of them fails, mend the library.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pickle
import pkgutil
import tempfile
import warnings
import zipfile
from pathlib import Path

import torch

import torchdhem as dh
from tests.release import cases
from tests.release.interface import parameters
from torchdhem.sklearn import GaussianMixture

MODEL = "log_prob forward posterior predict estimates assign sample barrier loss log_joint"
SCHEDULER = "r xi judge advance state_dict load_state_dict"
MEMBERS = {
    "torchdhem.LatentModel": f"{MODEL} register_constrained check_rows embed",
    "torchdhem.ClosedFormModel": "statistics expected maximize",
    "torchdhem.GaussianMixture": MODEL,
    "torchdhem.PoissonMixture": MODEL,
    "torchdhem.ZeroInflatedPoisson": MODEL,
    "torchdhem.ZeroInflatedPoissonRegression": MODEL,
    "torchdhem.WeibullMixture": f"{MODEL} bathtub hazard survival quantile",
    "torchdhem.LatentClass": MODEL,
    "torchdhem.DINA": MODEL,
    "torchdhem.Mixture": MODEL,
    "torchdhem.DHEM": "step done state_dict load_state_dict",
    "torchdhem.OnlineDHEM": "step state_dict load_state_dict",
    "torchdhem.FixedHomotopy": f"{SCHEDULER} step",
    "torchdhem.AdaptiveHomotopy": SCHEDULER,
    "torchdhem.FitResult": "summary converged aic bic",
    "torchdhem.constraints.Constraint": "slack pull_back project",
    "torchdhem.sklearn.GaussianMixture": "fit fit_predict predict predict_proba score "
    "score_samples sample aic bic",
}
RESULT = (
    "log_likelihood status converged feasible active_constraints kkt_residual safeguards "
    "aic bic icl n_parameters n_rows passes"
)
ESTIMATOR = (
    "weights_ means_ covariances_ precisions_ precisions_cholesky_ lower_bound_ lower_bounds_ "
    "converged_ n_iter_ n_features_in_"
)
files = {}


def keep(name, *, pickled=None, state=None, expected=None):
    if pickled is not None:
        files[f"{name}.pickle"] = pickle.dumps(pickled, protocol=4)
    if state is not None:
        torch.save(state, buffer := io.BytesIO())
        files[f"{name}.pt"] = buffer.getvalue()
    if expected is not None:
        files[f"{name}.json"] = json.dumps(expected, default=lambda v: v.tolist()).encode()


def facts(model, data):
    arguments = inspect.signature(type(model)).parameters
    settings = {name: getattr(model, name, None) for name in arguments if name != "constraints"}
    return {
        "estimates": model.estimates(),
        "log_prob": model.log_prob(cases.head(data)),
        "barrier": model.barrier(),
        "constraints": [repr(c) for c in model.constraints],
        "settings": {k: v for k, v in settings.items() if isinstance(v, int | float | str)},
    }


def steps(history):
    return [dataclasses.asdict(step) for step in history]


def models(folder):
    for name, (build, data, _) in cases.MODELS.items():
        keep(f"unfitted/{name}", pickled=build(), expected=facts(build(), data()))
        result = dh.fit(model := build(), data())
        wanted = facts(model, data()) | {"maximum": result.log_likelihood}
        keep(f"fitted/{name}", pickled=model, state=model.state_dict(), expected=wanted)
        if name in cases.SAVED:
            dh.save(model, folder / "model")
            files[f"fitted/{name}.safetensors"] = (folder / "model").read_bytes()
    model = cases.MODELS["full"].build()
    keep("unfitted/full", state=model.state_dict())
    dh.save(model, folder / "model")
    files["unfitted/full.safetensors"] = (folder / "model").read_bytes()


def checkpoints(folder):
    for name, (build, data, options) in cases.CHECKPOINTS.items():
        whole, seen = dh.fit(build(), data(), **options), []
        half = len(whole.history) // 2
        assert whole.converged, name

        def interrupt(model, step, seen=seen, half=half):
            seen.append(step)
            if len(seen) == half:
                raise KeyboardInterrupt

        # Where the search leaves a single step, the run is stopped between the search and that.
        stop = {"callbacks": [interrupt]} if half else {"max_steps": 0}
        model = build()
        with contextlib.suppress(KeyboardInterrupt), warnings.catch_warnings(action="ignore"):
            dh.fit(model, data(), checkpoint=folder / name, **stop, **options)
        files[f"checkpoints/{name}.safetensors"] = (folder / name).read_bytes()
        wanted = {"history": steps(seen), "maximum": whole.log_likelihood}
        wanted["end"] = whole.model.estimates()
        keep(f"checkpoints/{name}", expected=facts(model, data()) | wanted)
        print(f"{name}: stopped after {half} of {len(whole.history)} steps")


def runs():
    for name, case in cases.ENGINES.items():
        em = cases.engine(name)
        for _ in range(4):
            em.step()
        assert not em.done
        wanted = facts(em.model, case.data()) | {"r": em.scheduler.r, "xi": em.scheduler.xi}
        keep(f"engines/{name}", pickled=em, state=em.state_dict())
        while not em.done:
            step = em.step()
        keep(f"engines/{name}", expected=wanted | {"maximum": step.log_likelihood})
    for name, case in cases.STREAMS.items():
        online, before, after = cases.stream(name)
        for batch in before:
            online.step(batch)
        wanted = facts(online.model, case.data())
        wanted |= {"r": online.scheduler.r, "xi": online.scheduler.xi}
        keep(f"streams/{name}", pickled=online, state=online.state_dict())
        for batch in after:
            online.step(batch)
        keep(f"streams/{name}", expected=wanted | {"end": online.model.estimates()})


def objects():
    result = dh.fit(cases.bounded(), cases.counts(), scheduler=cases.short_path())
    wanted = {name: getattr(result, name) for name in RESULT.split()}
    keep("result", pickled=result, expected=wanted | {"history": steps(result.history)})

    selection = dh.select([dh.PoissonMixture(k) for k in (1, 2)], cases.counts(), "aic")
    keep("selection", pickled=selection, expected=[r.aic for r in selection.results])

    adaptive = dh.AdaptiveHomotopy(r_init=0.4, xi_init=2.0, levels=6, eta=0.3)
    for name, scheduler in {"fixed": cases.short_path(), "adaptive": adaptive}.items():
        scheduler.advance(2)
        keep(f"schedulers/{name}", pickled=scheduler, state=scheduler.state_dict())
        path = []
        for _ in range(7):
            path.append([scheduler.r, scheduler.xi])
            scheduler.advance()
        keep(f"schedulers/{name}", expected=path)

    x, held = cases.points(), [dh.constraints.MeanSeparation(2.0)]
    estimator = GaussianMixture(2, reg_covar=1e-3, constraints=held, random_state=0).fit(x)
    wanted = {"attributes": {name: getattr(estimator, name) for name in ESTIMATOR.split()}}
    wanted |= {"scores": estimator.score_samples(x[:8]), "bic": estimator.bic(x)}
    wanted["probabilities"] = estimator.predict_proba(x[:8])
    keep("estimator", pickled=estimator, expected=wanted)


def interface():
    """Each public name with its parameters, or with None if it has no signature to keep."""
    names = []
    for module in ("torchdhem", "torchdhem.constraints", "torchdhem.sklearn", "torchdhem.plot"):
        names += [f"{module}.{name}" for name in importlib.import_module(module).__all__]
    members = [f"{owner}.{name}" for owner, some in MEMBERS.items() for name in some.split()]

    def signature(name):
        thing = pkgutil.resolve_name(name)
        error = isinstance(thing, type) and issubclass(thing, Exception)
        return parameters(thing) if callable(thing) and not error else None

    return {"exported": names, "signatures": {name: signature(name) for name in names + members}}


def main():
    torch.set_num_threads(1)
    warnings.simplefilter("error", dh.FitWarning)
    with tempfile.TemporaryDirectory() as folder:
        models(Path(folder))
        checkpoints(Path(folder))
    runs()
    objects()
    with zipfile.ZipFile(cases.ARCHIVE, "w") as archive:
        for name, content in sorted(files.items()):
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 9)
    found = interface()
    lines = ",\n".join(
        f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in found["signatures"].items()
    )
    text = f'{{"exported": {json.dumps(found["exported"])},\n"signatures": {{\n{lines}\n}}}}\n'
    cases.ARCHIVE.with_name("interface.json").write_text(text)


if __name__ == "__main__":
    main()
