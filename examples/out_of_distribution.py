"""Notice digits that a classifier has never seen, by the density of its embeddings.

The network learns the digits 0 to 5. A mixture is fitted to its hidden layer, and a low `log_prob`
marks a stranger. The network's own confidence is the usual baseline.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.metrics import roc_auc_score
from torch import nn

import torchdhem as dh
from torchdhem.constraints import EigenvalueFloor

KNOWN, WIDTH = 6, 32

torch.manual_seed(0)
pixels, digits = map(torch.tensor, load_digits(return_X_y=True))
x, known = pixels.float() / 16, digits < KNOWN
test = torch.rand(len(x)) < 0.4
train = known & ~test

encoder = nn.Sequential(nn.Linear(64, WIDTH), nn.Tanh())
classifier = nn.Sequential(encoder, nn.Linear(WIDTH, KNOWN))
optimizer = torch.optim.AdamW(classifier.parameters(), lr=1e-2)
for _ in range(200):
    optimizer.zero_grad()
    nn.functional.cross_entropy(classifier(x[train]), digits[train]).backward()
    optimizer.step()

with torch.no_grad():
    embeddings = encoder(x)
    # A class has about 100 rows in 32 dimensions. The floor keeps its covariance from overfitting.
    density = dh.GaussianMixture(KNOWN, WIDTH, constraints=[EigenvalueFloor(1e-3)])
    dh.fit(density, embeddings[train], init="quick", tol=1e-4)
    scores = {
        "mixture log_prob": density.log_prob(embeddings),
        "softmax confidence": classifier(x).log_softmax(-1).amax(-1),
    }

print(f"{(test & known).sum()} known and {(test & ~known).sum()} unknown test images")
print(f"{'score':<20}AUROC   unknown caught at 5% false alarms")
for name, score in scores.items():
    caught = (score[test & ~known] < score[test & known].quantile(0.05)).double().mean()
    print(f"{name:<20}{roc_auc_score(known[test], score[test]):.3f}   {caught:.1%}")
