"""Write a release's fixtures.zip and interface.json, with that release's own code.

Copy this folder into a checkout of 0.1.0 (commit f5a1bff) or 0.2.0 (a453e6d), and there run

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
from unittest import mock

import torch

import torchdhem as dh
from tests.release import cases
from tests.release.interface import parameters
from tests.release.releases import RELEASES, V0_2
from torchdhem.sklearn import GaussianMixture

RELEASE = {release.version: release for release in RELEASES}.get(dh.__version__)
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
MEMBERS_0_2 = {
    "torchdhem.LatentModel": "distribution log_parameter_prior feature_names",
    "torchdhem.StudentMixture": f"{MODEL} distribution",
    "torchdhem.FactorMixture": MODEL,
    "torchdhem.VonMisesFisherMixture": MODEL,
    "torchdhem.RegressionMixture": f"{MODEL} predict_mean distribution",
    "torchdhem.MixtureDensity": f"{MODEL} distribution",
    "torchdhem.ZeroInflatedPoissonRegression": "predict_mean",
    "torchdhem.Mixture": "components",
    "torchdhem.LatentClass": "level_names",
    "torchdhem.DHEM": "status",
    "torchdhem.FixedHomotopy": "at_end calibrate relax",
    "torchdhem.AdaptiveHomotopy": "at_end calibrate relax",
    "torchdhem.TensorBoardLogger": "log close",
    "torchdhem.fitting.many.result.ManyResult": "estimates posterior",
}
# When the job of a fit by 0.2.0 is at each stage.
STAGES = {
    "starts": lambda job: job.search._portfolio and not job.search.standing.leaders,
    "moves": lambda job: job.search.standing.leaders and not job.search.finished,
    "paths": lambda job: job.run is None and job._best_trial,
    "mini-batches": lambda job: job.search._stepwise_em and job.search._stepwise_em.latest,
    "race": lambda job: job.search.pilot and job.search.standing.leaders and job.run is None,
    "sample": lambda job: job.run and job.run.rows and job.run.history,
    "climb": lambda job: job.run and job.run.rows is None and job.run.history,
    "end": lambda job: False,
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
    for name, (build, data, _) in RELEASE.cases.MODELS.items():
        if name in RELEASE.cases.REFITTED:
            keep(f"unfitted/{name}", pickled=build(), expected=facts(build(), data()))
        result = dh.fit(model := build(), data())
        wanted = facts(model, data()) | {"maximum": result.log_likelihood}
        keep(f"fitted/{name}", pickled=model, state=model.state_dict(), expected=wanted)
        if name in RELEASE.cases.SAVED:
            dh.save(model, folder / "model")
            files[f"fitted/{name}.safetensors"] = (folder / "model").read_bytes()
    model = cases.MODELS["full"].build()
    keep("unfitted/full", state=model.state_dict())
    dh.save(model, folder / "model")
    files["unfitted/full.safetensors"] = (folder / "model").read_bytes()


def checkpoints(folder):
    for name, (build, data, options) in RELEASE.cases.CHECKPOINTS.items():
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
        dh.load(folder / name, model)  # which an interrupt may have left further on
        keep(f"checkpoints/{name}", expected=facts(model, data()) | wanted)
        print(f"{name}: stopped after {half} of {len(whole.history)} steps")


def stages(folder):
    from torchdhem.fitting.checkpoint import Checkpoint

    for name, (build, data, _) in RELEASE.cases.STAGES.items():
        stage, path, seen = name.partition("/")[2], folder / name.replace("/", "-"), []

        def interrupt(keeper, event, see=Checkpoint.see, reached=STAGES[stage], seen=seen):
            see(keeper, event)
            seen += [event] * isinstance(event, dh.Step)
            if reached(keeper._job):
                raise KeyboardInterrupt

        with (
            contextlib.suppress(KeyboardInterrupt),
            mock.patch.object(Checkpoint, "see", interrupt),
        ):
            dh.fit(build(), data(), checkpoint=path)
            assert stage == "end", f"{name} was never reached"
        files[f"stages/{name}.safetensors"] = path.read_bytes()
        wanted = {"history": steps(seen), "maximum": dh.fit(build(), data()).log_likelihood}
        keep(f"stages/{name}", expected=facts(dh.load(path), data()) | wanted)
        print(f"{name}: stopped after {len(seen)} steps")


def runs():
    for name, case in RELEASE.cases.ENGINES.items():
        em = cases.engine(case)
        for _ in range(4):
            em.step()
        assert not em.done
        wanted = facts(em.model, case.data()) | {"r": em.scheduler.r, "xi": em.scheduler.xi}
        keep(f"engines/{name}", pickled=em, state=em.state_dict())
        while not em.done:
            step = em.step()
        keep(f"engines/{name}", expected=wanted | {"maximum": step.log_likelihood})
    for name, case in RELEASE.cases.STREAMS.items():
        online, before, after = cases.stream(case)
        for batch in before:
            online.step(batch)
        wanted = facts(online.model, case.data())
        wanted |= {"r": online.scheduler.r, "xi": online.scheduler.xi}
        keep(f"streams/{name}", pickled=online, state=online.state_dict())
        for batch in after:
            online.step(batch)
        wanted["per_row"] = online.model.log_prob(case.data()).mean()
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


def objects_0_2():
    cases = RELEASE.cases
    many = dh.fit_many(cases.bounded(), cases.problems())
    wanted = {"estimates": many.estimates(), "log_likelihood": many.log_likelihood}
    keep("many", pickled=many, expected=wanted | {"posterior": many.posterior(cases.problems())})

    result = dh.fit(cases.named(), cases.table()[:90], validation=cases.table()[90:])
    keep("named-result", pickled=result, expected=result.validation_log_likelihood)

    model, held = pickle.loads(files["fitted/full.pickle"]), cases.constraints()
    keep("constraints", pickled=held, expected=[c.slack(model) for c in held])

    estimator = GaussianMixture(2, covariance_type="diag", n_init=2, random_state=0)
    scores = estimator.fit(cases.table()).score_samples(cases.table()[:8])
    keep("named-estimator", pickled=estimator, expected=scores)


def interface():
    """Each public name with its parameters, or with None if it has no signature to keep."""
    names = []
    for module in ("torchdhem", "torchdhem.constraints", "torchdhem.sklearn", "torchdhem.plot"):
        names += [f"{module}.{name}" for name in importlib.import_module(module).__all__]
    owners = [*MEMBERS.items(), *(MEMBERS_0_2.items() if RELEASE is V0_2 else ())]
    members = [f"{owner}.{name}" for owner, some in owners for name in some.split()]

    def signature(name):
        thing = pkgutil.resolve_name(name)
        error = isinstance(thing, type) and issubclass(thing, Exception)
        return parameters(thing) if callable(thing) and not error else None

    return {"exported": names, "signatures": {name: signature(name) for name in names + members}}


def main():
    assert RELEASE, f"{dh.__version__} is not a frozen release"
    torch.set_num_threads(1)
    warnings.simplefilter("error", dh.FitWarning)
    with tempfile.TemporaryDirectory() as folder:
        models(Path(folder))
        checkpoints(Path(folder))
        if RELEASE is V0_2:
            stages(Path(folder))
            objects_0_2()
    runs()
    objects()
    with zipfile.ZipFile(RELEASE.archive, "w") as archive:
        for name, content in sorted(files.items()):
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, 9)
    found = interface()
    lines = ",\n".join(
        f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in found["signatures"].items()
    )
    text = f'{{"exported": {json.dumps(found["exported"])},\n"signatures": {{\n{lines}\n}}}}\n'
    RELEASE.interface.write_text(text)


if __name__ == "__main__":
    main()
