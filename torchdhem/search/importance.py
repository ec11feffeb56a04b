"""A reserve of rows that does not miss small clusters."""

from torch import Tensor

from torchdhem.data.fields import Batch
from torchdhem.data.sampling import Reserve
from torchdhem.data.source import Source
from torchdhem.data.survey import reserve_rows
from torchdhem.engine.space import Space
from torchdhem.models.evaluation import evaluate
from torchdhem.numerics import exp_in_place, placed
from torchdhem.parameters.theta import Theta
from torchdhem.search.subset import Subset

_ROWS = 4096  # on which a typical row's likelihood is measured
_OUTLIERS = 0.01  # the share of those that is left out of their spread
_ORDINARY = 2.0  # every row's importance, to which its surprise and its component's rarity add
_MEAN_IMPORTANCE = 4.0  # about; so a row of this over the sample's share is surely drawn


def important_rows(space: Space, source: Source, theta: Theta) -> Reserve:
    """One pass, which favours rows that θ explains badly or puts in a small component."""
    subset = Subset(space, source, source.survey.reserve.sample(_ROWS))
    log_joint, share = subset.log_joint(theta).double(), subset.weight / subset.weight.sum()
    rarity = 1 / (len(log_joint) * (log_joint.softmax(0) @ share).clamp_min(1e-9))
    rows = log_joint.logsumexp(0)
    typical = rows.median()
    spread = (
        (rows.clamp_min(rows.quantile(_OUTLIERS)) - typical).square().mean().sqrt().clamp_min(1e-6)
    )
    certain, model = _MEAN_IMPORTANCE / min(subset.source.share, 1), space.working_on(source)
    rarity, typical, spread = (placed(t, source.device) for t in (rarity, typical, spread))

    def importance(batch: Batch) -> Tensor:
        log_joint = evaluate(model, batch).T
        peak = log_joint.amax(0)
        z = exp_in_place(log_joint - peak)
        total = z.sum(0)
        surprise = ((typical - peak - total.log()) / spread).clamp_min(0).square()
        score = _ORDINARY + surprise / 2 + rarity.to(z.dtype) @ z / total
        return score.nan_to_num(certain).clamp_max(certain)

    with model.at(theta.to(source.device)):
        width = model.work_width(source.spare_row())
        return source.resample(importance, reserve_rows(source.row_width), width)
